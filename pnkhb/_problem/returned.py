"""Reading what the user's functions return, in whatever type and shape it comes."""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from pnkhb._arrays import EPS, Array, is_plain, real_array

_IMAGINARY_ULPS = 1e4
"""An imaginary part within this many units of a value's last place is rounding, as a long sum or
an FFT leaves it. A vector is allowed half of its digits, since a gradient's terms cancel."""


class Returned:
    """The results of one function. A masked entry has no value, and so is read as NaN."""

    def __init__(self, name: str, size: int = 1) -> None:
        self._name, self._size, self._shape = name, size, (size,)
        self._largest = 1.0
        """The largest real part of a complex result, which stands for the size of its terms."""
        self.precision = EPS
        """The machine epsilon of the type in which the results come back."""

    def number(self, result: Any) -> float:
        value = self._dense(result)
        if value.size != 1 or result is None:
            found = "None" if result is None else f"shape {value.shape}"
            raise ValueError(f"{self._name} must return one number, but returned {found}")
        if value.dtype.kind == "c" and not self._is_real(value, _IMAGINARY_ULPS * self.precision):
            return np.nan  # Python's own powers turn complex where NumPy's give NaN.
        return float(real_array(value.real, f"{self._name}'s value").item())

    def vector(self, result: Any) -> Array:
        """A fresh, writable, C-contiguous float64 vector. An image is read row by row."""
        if is_plain(result) and result.shape == self._shape:
            return result.copy()
        array = self._dense(result)
        if array.size != self._size or result is None:
            found = "None" if result is None else f"shape {array.shape}"
            raise ValueError(
                f"{self._name} must give an array of shape {self._shape}, like x0, not {found}"
            )
        if array.dtype.kind == "c":
            if not self._is_real(array, self.precision**0.5):
                raise ValueError(
                    f"{self._name} must hold real numbers, but has imaginary parts up to "
                    f"{np.abs(array.imag).max():.3g}. For a real x, return the real part. For a "
                    "complex one, give its real and imaginary parts as separate variables."
                )
            array = array.real
        return real_array(array, self._name).flatten()

    def _dense(self, result: Any) -> np.ndarray:
        try:
            array = np.asarray(result.toarray() if issparse(result) else result)
        except ValueError as error:
            raise ValueError(f"{self._name} must hold real numbers: {error}") from None
        if array.dtype.kind in "fc":
            self.precision = max(EPS, float(np.finfo(array.dtype).eps))
        if isinstance(result, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(result), np.nan, array)
        return array

    def _is_real(self, array: np.ndarray, tolerance: float) -> bool:
        finite = array[np.isfinite(array)]
        size = max(self._largest, float(np.abs(finite.real).max(initial=0.0)))
        if np.abs(finite.imag).max(initial=0.0) > tolerance * size:
            return False
        self._largest = size
        return True
