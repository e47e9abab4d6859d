"""The bounds: reading them in each spelling, and what they say about a point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from pnkhb._arrays import Array, Mask, blocks, real_array


@dataclass(frozen=True, eq=False)
class Box:
    """lower ≤ x ≤ upper. A bound that all variables share is stored once, with stride 0."""

    lower: Array
    upper: Array

    @cached_property
    def fixed(self) -> Mask:
        return self.lower == self.upper

    @cached_property
    def has_upper(self) -> bool:
        """False for the common box x ≥ l, whose passes are then shorter."""
        return bool((self.upper < np.inf).any())

    @cached_property
    def blocks(self) -> list[tuple[slice, "Box"]]:
        return [(part, self.take(part)) for part in blocks(len(self.lower))]

    def clip(self, x: Array) -> Array:
        out = np.maximum(x, self.lower)
        return np.minimum(out, self.upper, out=out)

    def take(self, which: Any) -> "Box":
        """The bounds of some of the variables."""
        return Box(self.lower[which], self.upper[which])

    def residual(self, x: Array, gradient: Array) -> Array:
        """x − clip(x − g), in a form that cannot lose a small g to rounding."""
        return np.minimum(np.maximum(gradient, x - self.upper), x - self.lower)


def read_bounds(bounds: Any, size: int) -> Box:
    """Read None, a `Bounds`, or (low, high) pairs in which None is no bound."""
    if bounds is None:
        return make_box(None, None, size)
    if isinstance(bounds, Bounds):
        return make_box(bounds.lb, bounds.ub, size, prefix="bounds: ")
    expected = "bounds must be a scipy.optimize.Bounds or one (low, high) pair for each variable"
    try:
        numeric = isinstance(bounds, np.ndarray) and bounds.dtype != object
        pairs = bounds if numeric else _pairs(list(bounds))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}: {error}") from None
    if pairs.shape[0] == 0:
        return make_box(None, None, size)
    if pairs.shape not in ((size, 2), (1, 2)):
        raise ValueError(f"{expected}: x0 has {size} variables, but bounds has shape {pairs.shape}")
    return make_box(pairs[:, 0], pairs[:, 1], size, prefix="bounds: ")


def _pairs(pairs: list[Any]) -> np.ndarray:
    try:
        table = np.array(pairs, dtype=object)
    except ValueError:
        table = np.empty(0)
    if table.ndim == 2 and set(map(type, table.flat)).isdisjoint((np.ndarray, list)):
        return table
    # SciPy also takes arrays of one element as the two ends.
    return np.array([[np.asarray(end).item() for end in pair] for pair in pairs], dtype=object)


def make_box(lower: Any, upper: Any, size: int, prefix: str = "") -> Box:
    """Check a lower and an upper bound, each a scalar, a vector or None."""
    low = _side(lower, -np.inf, size, f"{prefix}lower")
    high = _side(upper, np.inf, size, f"{prefix}upper")
    crossed = low > high
    if crossed.any():
        i = int(crossed.argmax())
        raise ValueError(f"{prefix}lower > upper at index {i}: {low[i]} > {high[i]}")
    return Box(low, high)


def _side(value: Any, absent: float, size: int, name: str) -> Array:
    if not (isinstance(value, np.ndarray) and value.dtype != object):
        value = np.array(value, dtype=object)
    if value.dtype == object:
        value = np.where(value == np.array(None), absent, value)
    side = real_array(value, name)
    if side.shape not in ((), (1,), (size,)):
        raise ValueError(f"{name} must be a scalar or have shape ({size},), not {side.shape}")
    side = side.ravel()
    if np.isnan(side).any():
        i = int(np.isnan(side).argmax())
        raise ValueError(f"{name} is NaN at index {i}; use None or {absent} for no bound")
    if (side == -absent).any():
        raise ValueError(f"{name} is {-absent} at index {int((side == -absent).argmax())}")
    shared = side.size > 0 and side.min() == side.max()
    return np.broadcast_to(side[0] if shared else side.copy(), (size,))
