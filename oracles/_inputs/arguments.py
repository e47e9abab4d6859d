"""A caller's arguments as arrays, or an error that names the one at fault."""

import inspect
import sys
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from oracles._inputs.reductions import Array

_UNEVALUATED: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    from annotationlib import Format

    _UNEVALUATED["annotation_format"] = Format.FORWARDREF  # They may name types never imported.


def signature_of(function: Any) -> inspect.Signature:
    return inspect.signature(function, **_UNEVALUATED)


def accepts(function: Any, keyword: str, *, any_keyword: bool = False) -> bool:
    """Whether a function names a keyword, or with `any_keyword` has `**kwargs` to take it."""
    try:
        parameters = signature_of(function).parameters
    except (TypeError, ValueError):
        return False
    open_ended = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return keyword in parameters or (any_keyword and open_ended)


def real(value: Any, name: str) -> Array:
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        if value is None:
            raise TypeError("it is None")
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def vector(value: Any, name: str, size: int | None = None, *, finite: bool = True) -> Array:
    """An answer under test is read with finite=False: NaN there fails a check instead."""
    array = real(value, name)
    if array.ndim != 1 or size not in (None, array.size):
        expected = "be a vector" if size is None else f"have shape ({size},)"
        raise ValueError(f"{name} must {expected}, but has shape {array.shape}")
    if finite and not np.isfinite(array).all():
        index = np.flatnonzero(~np.isfinite(array))[0]
        raise ValueError(f"{name} must be finite, but {name}[{index}] is {array[index]}")
    return array


def positive(value: Any, name: str) -> float:
    if isinstance(value, float) and 0 < value < np.inf:
        return float(value)
    number = real(value, name)
    if number.ndim or not 0 < number < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(number)


def box(lower: Any, upper: Any, size: int) -> tuple[Array, Array]:
    """Both bounds at full length. A scalar applies to every variable; None is no bound."""
    sides = [lower, upper]
    ready = all(type(s) is np.ndarray and s.shape == (size,) and s.dtype == float for s in sides)
    # An audit passes the same sound bounds to every check, and NaN fails each comparison.
    if ready and ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        return lower, upper
    sides = []
    for value, name, missing in ((lower, "lower", -np.inf), (upper, "upper", np.inf)):
        side = real(missing if value is None else value, name)
        if side.shape in ((), (1,)):
            side = np.broadcast_to(side, size)
        side = vector(side, name, size, finite=False)
        if np.isnan(side).any() or (side == -missing).any():
            raise ValueError(f"{name} must not hold NaN or {-missing}")
        sides.append(side)
    if (crossed := np.flatnonzero(sides[0] > sides[1])).size:
        i = crossed[0]
        raise ValueError(f"lower[{i}] = {sides[0][i]} is above upper[{i}] = {sides[1][i]}")
    return sides[0], sides[1]


def scipy_box(bounds: Any, size: int) -> tuple[Array, Array]:
    """The box for `minimize`'s argument: None, a Bounds, or (lower, upper) pairs."""
    if bounds is None:
        return box(None, None, size)
    if isinstance(bounds, Bounds):
        pairs = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1).reshape(-1, 2)
    elif isinstance(bounds, np.ndarray) and bounds.ndim == 2 and bounds.shape[1] == 2:
        pairs = np.asarray(bounds)
    else:
        try:
            pairs = np.array([[np.asarray(end).item() for end in pair] for pair in bounds])
            pairs = pairs.reshape(len(pairs), 2)
        except (TypeError, ValueError):
            raise ValueError("bounds must be a Bounds or (lower, upper) pairs") from None
    if not len(pairs) and size:
        return box(None, None, size)
    if pairs.dtype == object:
        pairs = np.where(np.equal(pairs, np.array(None)), [-np.inf, np.inf], pairs)
    return box(pairs[:, 0], pairs[:, 1], size)
