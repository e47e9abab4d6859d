"""The bounds: reading them in each spelling, and what they say about a point."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from pnkhb._arrays import Array, Mask, every, real_array, some
from pnkhb._kernels.points import BLOCK, land, measure, slope_along
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.threads import Spans

_UNSCALED = np.empty(0)
_PAIRS = "bounds must be a scipy.optimize.Bounds or one (low, high) pair for each variable"


@dataclass(frozen=True, eq=False)
class Box:
    """lower ≤ x ≤ upper. A bound that many variables share is stored once, with stride 0."""

    lower: Array
    upper: Array

    @cached_property
    def fixed(self) -> Mask:
        return self.lower == self.upper

    @cached_property
    def packed(self) -> tuple[Array, Array]:
        """The bounds as the kernels take them: whole, or one block of a shared value."""
        return _packed(self.lower), _packed(self.upper)

    @cached_property
    def spans(self) -> Spans:
        return Spans(len(self.lower))

    @cached_property
    def measure(self) -> Callable[..., tuple[int, float, float]]:
        return self.spans.bind(measure, sums=1)

    @cached_property
    def slope_along(self) -> Callable[[Array, Array, Array], tuple[float, float]]:
        return self.spans.bind(slope_along, sums=1)

    def clip(self, x: Array) -> Array:
        out = np.maximum(x, self.lower)
        return np.minimum(out, self.upper, out=out)

    def land(self, start: Array, move: Array, scaling: Array | None = None) -> Array:
        """start + move/scaling, exactly on each bound that the move reaches."""
        scaling = _UNSCALED if scaling is None else scaling
        land(start, move, scaling, *self.packed, x := np.empty(len(start)))
        return x

    def take(self, which: Any) -> "Box":
        """The bounds of some of the variables."""
        return Box(self.lower[which], self.upper[which])

    def room(self, x: Array) -> Array:
        """The distance from each variable to the further of its bounds."""
        return np.maximum(self.upper - x, x - self.lower)

    def clearance(self, x: Array) -> Array:
        """The distance from each variable to the nearer of its bounds."""
        return np.minimum(self.upper - x, x - self.lower)

    def towards_room(self, x: Array, lengths: Array | float) -> Array:
        """A move of these lengths, each towards the further of its variable's bounds."""
        return np.copysign(lengths, 0.5 - (self.upper - x < x - self.lower))

    def downhill_end(self, x: Array, gradient: Array) -> Mask:
        """The variables on the lower bound where the slope is positive, and else on the upper."""
        return np.where(gradient > 0, x == self.lower, x == self.upper)

    def residual(self, x: Array, gradient: Array) -> Array:
        """x − clip(x − g), in a form that cannot lose a small g to rounding."""
        return np.minimum(np.maximum(gradient, x - self.upper), x - self.lower)


def _packed(bound: Array) -> Array:
    if not bound.strides[0]:
        return bound[:BLOCK].copy()
    return bound if bound.flags.carray else bound.copy()


def read_bounds(bounds: Any, size: int) -> Box:
    """Read None, a `Bounds`, or (low, high) pairs in which None is no bound."""
    if bounds is None:
        return Box(_spread(-np.inf, size), _spread(np.inf, size))
    if isinstance(bounds, Bounds):
        return make_box(bounds.lb, bounds.ub, size, prefix="bounds: ")
    try:
        numeric = isinstance(bounds, np.ndarray) and bounds.dtype != object
        pairs = bounds if numeric else _pairs(list(bounds))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{_PAIRS}: {error}") from None
    if pairs.shape[:1] == (0,):
        return read_bounds(None, size)
    if pairs.shape not in ((size, 2), (1, 2)):
        raise ValueError(f"{_PAIRS}: x0 has {size} variables, but bounds has shape {pairs.shape}")
    return make_box(pairs[:, 0], pairs[:, 1], size, prefix="bounds: ")


def _pairs(pairs: list[Any]) -> np.ndarray:
    # Pairs of plain numbers are by far the commonest, and may be millions.
    with contextlib.suppress(TypeError, ValueError):
        lower = np.array([-np.inf if low is None else low for low, _ in pairs])
        upper = np.array([np.inf if high is None else high for _, high in pairs])
        if lower.ndim == upper.ndim == 1 and {lower.dtype.kind, upper.dtype.kind} <= {"i", "f"}:
            return np.array((lower, upper)).T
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
    if some(crossed := low > high):
        i = int(crossed.argmax())
        raise ValueError(f"{prefix}lower > upper at index {i}: {low[i]} > {high[i]}")
    return Box(low, high)


def _side(value: Any, absent: float, size: int, name: str) -> Array:
    if not isinstance(value, np.ndarray):
        entries = value if isinstance(value, list | tuple) else (value,)
        value = np.array(value, float if {*map(type, entries)} <= {float, int} else object)
    if value.dtype.kind == "O":
        value = np.where(value == np.array(None), absent, value)
    side = real_array(value, name)
    if side.shape not in ((), (1,), (size,)):
        raise ValueError(f"{name} must be a scalar or have shape ({size},), not {side.shape}")
    side = side.ravel()
    if not every(side < np.inf if absent < 0 else side > -np.inf):
        if np.isnan(side).any():
            i = int(np.isnan(side).argmax())
            raise ValueError(f"{name} is NaN at index {i}; use None or {absent} for no bound")
        raise ValueError(f"{name} is {-absent} at index {int((side == -absent).argmax())}")
    shared = len(side) != size or (size > BLOCK and side.min() == side.max())
    return _spread(side[0], size) if shared else side.copy()


def _spread(value: float, size: int) -> Array:
    return np.full(size, value) if size <= BLOCK else np.broadcast_to(value, (size,))
