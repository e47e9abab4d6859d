"""Array types, and the conversion of a user's argument into one."""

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


def real_array(value: Any, name: str) -> Array:
    """Return `value` as float64, without a copy where it already is one."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def finite_array(value: Any, name: str) -> Array:
    """Return `value` as float64, refusing NaN, infinity and masked entries."""
    if np.ma.is_masked(value):
        where = np.argwhere(np.atleast_1d(np.ma.getmaskarray(value)))[0]
        raise ValueError(f"{name}{where.tolist()} is masked: leave such entries out, or fill them")
    array = real_array(value, name)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        found = np.atleast_1d(array)[tuple(where)]
        shown = "NaN" if np.isnan(found) else found
        raise ValueError(f"{name} must be finite, but {name}{where.tolist()} is {shown}")
    return array
