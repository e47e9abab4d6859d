"""Array types, quick questions to an array, and the conversion of a user's argument into one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]
Face = NDArray[np.int8]
"""For each variable: −1 on its lower bound, +1 on its upper bound, 0 between them."""
Operator = Callable[[Array], Array]

EPS = float(np.finfo(np.float64).eps)
_FLOAT64 = np.dtype(np.float64)


def some(mask: Mask) -> bool:
    """`mask.any()`, in a tenth of the time on a few entries."""
    return 1 in mask.tobytes()


def every(mask: Mask) -> bool:
    """Likewise `mask.all()`."""
    return 0 not in mask.tobytes()


def norm(vector: Array) -> float:
    """Likewise `numpy.linalg.norm`."""
    return math.sqrt(vector.dot(vector))


def is_plain(value: Any) -> bool:
    """Whether this is an ordinary array of float64, which needs no conversion."""
    return type(value) is np.ndarray and value.dtype is _FLOAT64


def real_array(value: Any, name: str) -> Array:
    """`value` as float64, without a copy where it already is one. A masked entry is NaN."""
    if is_plain(value):
        return value
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(np.float64, copy=False)
        return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def finite_array(value: Any, name: str) -> Array:
    """Return `value` as float64, refusing NaN, infinity and masked entries."""
    array = real_array(value, name)
    if not every(np.isfinite(array)):
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        found = np.atleast_1d(array)[tuple(where)]
        shown = "NaN" if np.isnan(found) else found
        if np.ma.is_masked(value) and np.atleast_1d(value.mask)[tuple(where)]:
            shown = "masked: leave such entries out, or fill them"
        raise ValueError(f"{name} must be finite, but {name}{where.tolist()} is {shown}")
    return array
