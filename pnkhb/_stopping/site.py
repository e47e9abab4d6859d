"""The point at which a look is taken, and the probes that every kind of look makes there."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import EPS, Array, Mask, Operator, some
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.reducer import largest
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.point import Point
from pnkhb._problem.probe import probe
from pnkhb._stopping.evidence import Limits
from pnkhb._stopping.tolerances import DISTANCE

_FIRM = 1e3
"""A bound holds its variable firmly if the slope there is this many times any free variable's, each
over its size. A weaker one might let go once the others have moved."""
_SHORT_PATH = 1e-3
"""The share of the sizes below which a run's whole path takes their place."""
_TRIALS = 10
"""A direction is tried at up to this many lengths, each at least four times shorter or longer."""
_FIRST = 0.9
"""The first is this share of the sizes. At 1 it would put a width or a rate exactly on 0."""
_ONWARD = 0.1
"""A longer move must gain this share more, or it would follow an asymptote far out."""
_UNITS = 1e12
"""A size may be off by this factor, as when a frequency in hertz starts at 0."""
_SMOOTH = 0.1
"""A slope that is above this share of its change over one difference may be a jump, or noise."""
_KINK_LENGTHS = (1e-3, 1e-4, 1e-5)
"""Shares of each size, long enough to reach a kink that the run has stopped just short of."""


class Direction(NamedTuple):
    """A move along which f may fall, with the curvature that was seen along it."""

    move: Array
    curvature: float
    sure: bool = False
    """That curvature is negative by more than its error."""


class Site:
    """`box` is the one in which the run steps. A `resumed` run has come further than it knows."""

    def __init__(
        self, evaluator: Evaluator, point: Point, box: Box, limits: Limits, *, resumed: bool
    ) -> None:
        self.evaluator, self.point, self.box, self.limits = evaluator, point, box, limits
        self.reducer = reducer = evaluator.reducer
        x, gradient, self.resumed = point.x, point.gradient, resumed
        self.pressed: Mask = (box.downhill_end(x, gradient) & (gradient != 0)) | box.fixed
        with np.errstate(over="ignore"):
            sizes = evaluator.sizes.at(x)
            pulls = np.abs(gradient) * sizes
            least = _FIRM * max(reducer.max(largest(pulls[~self.pressed])), EPS * abs(point.fun))
        firm = self.pressed & (pulls > max(least, limits.flat))
        if point.error is not None:
            firm &= np.abs(gradient) > point.error
        self.free: Mask = ~(firm | box.fixed)
        """The variables that no bound firmly holds."""

    @property
    def sizes(self) -> Array:
        """It is made anew each time, since memory peaks during the look."""
        return self.evaluator.sizes.cautious(self.point.x)

    @property
    def gradients(self) -> int:
        return self.evaluator.budget.njev

    def cost(self, products: int, began: int) -> int:
        """Of some products that `began` at a count of gradients. Beside a bound, each takes two."""
        return max(products, self.gradients - began)

    @cached_property
    def _path(self) -> float:
        """A size may reflect only a far origin or a start at 0. So a step must also be short beside
        the run's own path, or before the first step beside x."""
        path, extent = self.reducer.max(self.evaluator.sizes.shares(self.point.x))
        path = extent if self.resumed else path or extent
        return min(max(float(path), EPS**4) / _SHORT_PATH, 1.0)

    @np.errstate(all="ignore")
    def length(self, step: Array) -> float:
        """The largest share of its size by which a step moves a variable, beyond x's rounding."""
        lengths = np.abs(step)
        lengths -= 2 * EPS * np.abs(self.point.x)
        lengths /= self.sizes
        return float(self.reducer.max(largest(np.maximum(lengths, 0.0, out=lengths)))) / self._path

    def inward(self) -> Array:
        """1 or −1 for a free variable that can only rise or fall, and 0 for the others. Users write
        1e-10 for a bound of 0, so a variable that is next to its bound counts as on it."""
        x, box, near = self.point.x, self.box, DISTANCE * self.sizes
        return ((x - box.lower <= near).astype(float) - (box.upper - x <= near)) * self.free

    @np.errstate(all="ignore")
    def error_step(self, solve: Operator) -> tuple[Array | float, float]:
        """The longest Newton step that the gradient's errors could make, and its decrement.

        The signs that make it longest are found as in Hager's estimate of a condition number.
        """
        if self.point.error is None:
            return 0.0, 0.0
        errors = np.where(self.free, self.point.error, 0.0)
        step = probe(np.arange(len(errors)), len(errors), self.reducer)
        for _ in range(3):
            step = solve(pull := np.copysign(errors, step))
        return np.abs(step), or_endless(abs(pull.dot(step)) / 2)

    def scaled(self, move: Array, curvature: float, *, sure: bool = False) -> Direction:
        """The same direction, as long as the variables' sizes."""
        with np.errstate(all="ignore"):
            length = np.float64(self.reducer.max(largest(move / self.sizes)))
            return Direction(move / length, float(curvature / length / length), sure)

    def way_down(self, directions: list[Direction]) -> Array | None:
        """The best move along one of these, if it lowers f by more than is negligible."""
        if not directions:
            return None
        evaluator, point, limits = self.evaluator, self.point, self.limits
        # Noise may excuse a fall only where the look adds the errors that it makes in the slopes.
        blur = evaluator.rounding if point.error is None else evaluator.resolution
        least = max(limits.decrement, limits.flat, blur(point))
        falls = (self._fall_along(direction, least) for direction in directions)
        return min(falls, key=lambda fall: fall[0])[1]

    def _fall_along(self, direction: Direction, least: float) -> tuple[float, Array | None]:
        """The lowest f that is found below the point's by `least`, and the move there, if any.

        The trials come down to the length at which the model just promises that much. A tiny size
        may be only a start, so a move may be as long as 1 if it has to be. One that is sure may be
        far longer, for a fall that matters.
        """
        (move, curvature, sure), point, x = direction, self.point, self.point.x
        slope, bend = self.reducer.dot(point.gradient, move), min(curvature, 0.0)
        longest = 1 / self.reducer.max(largest(move / np.maximum(self.sizes, 1.0)) + EPS**4)
        if sure and _length(slope, bend, least) > longest:
            least, longest = max(least, self.limits.material), longest * _UNITS
        needed = _length(slope, bend, least)
        first = share = max(_FIRST, min(needed, longest))
        cut = min(0.25, (needed / first) ** (1 / (_TRIALS - 1))) if sure else 0.25
        lowest, found, aim = point.fun, None, point.fun - least
        for _ in range(_TRIALS if math.isfinite(slope) else 0):
            if not -share * (slope + share * bend / 2) > least:
                break
            there = self.box.clip(x + share * move)
            if not self.reducer.max(float(some(there != x))):
                break
            if (value := self.evaluator.value(there)) < aim:
                lowest, found, aim = value, there - x, value - _ONWARD * (point.fun - value)
                self.evaluator.remember_value(there, value)
                if share < first:
                    break
            elif found is not None:
                break
            share *= cut if found is None else 4
        return lowest, found

    def agrees(self, direction: Array, claimed: float) -> bool:
        """Whether a difference of the gradient bears out the curvature that the user's Hessian has
        `claimed` along a direction. It may be overstated twofold, as Gauss-Newton's can be."""
        image = self.evaluator.products(self.point, given=False)(direction)
        with np.errstate(all="ignore"):
            measured = self.reducer.dot(direction, np.where(direction != 0, image, 0.0))
            return not claimed - measured > abs(measured)

    @np.errstate(all="ignore")
    def is_smooth(self, changes: Array) -> bool:
        """A difference across a kink, or of a noisy gradient, shows a huge curvature that is none.
        The slopes are then about as large as their `changes` over that difference."""
        point = self.point
        slopes = np.abs(point.gradient) + (0.0 if point.error is None else point.error)
        rough = (slopes > _SMOOTH * changes) & (changes > 0) & ~self.pressed
        return not self.reducer.max(float(some(rough)))

    def is_on_kink(self) -> bool:
        """As its step shrinks tenfold, a second difference of f falls a hundredfold where f is
        smooth, tenfold across a kink, and not at all in noise. This costs at most six values."""
        point, box, x, sizes = self.point, self.box, self.point.x, self.sizes
        inside = box.clearance(x) > _KINK_LENGTHS[0] * sizes
        if not self.reducer.max(float(inside.any())):
            return False
        direction = probe(np.arange(len(x)), len(x), self.reducer) * sizes * inside
        seconds = (
            sum(self.evaluator.value(x + side * length * direction) - point.fun for side in (1, -1))
            for length in _KINK_LENGTHS
        )
        return all(0 < 6 * short < long < 16 * short for long, short in pairwise(seconds))

    def name(self, which: Mask) -> tuple[int, ...]:
        """The indices of some of this shard's variables, among all."""
        first = self.reducer.offset(len(which))
        return tuple(first + i for i in which.nonzero()[0].tolist())


@np.errstate(all="ignore")
def _length(slope: float, bend: float, fall: float) -> float:
    """Twice the share of a move at which its model promises a fall, and never 0."""
    return float(np.fmax(4 * fall / (np.sqrt(slope * slope - 2 * fall * bend) - slope), 1 / _UNITS))


def with_error(fall: float, error: float) -> float:
    """A decrement is a squared norm of the gradient, so the roots add."""
    total = math.sqrt(max(fall, 0.0)) + math.sqrt(error)
    return or_endless(total * total)


def or_endless(fall: float) -> float:
    """A promise that could not be computed may be anything."""
    return float(fall) if fall == fall else math.inf
