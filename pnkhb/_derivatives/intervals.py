"""The search for each variable's difference interval, and the error that it leaves in the slopes.

Too long an interval truncates, and too short a one magnifies the noise. As in Shi, Xie, Xuan and
Nocedal, "Adaptive finite-difference interval estimation for noisy derivative-free optimization"
(2022), the ratio of the two tells which way to go.
"""

from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Mask, some
from pnkhb._derivatives.stencil import Estimate, Stencil

_ROUNDS = 10
"""The most intervals that are tried. They span any units, at the longest stride."""
_STRIDE = 1e3
"""The most by which one round changes an interval."""
_GROWTH = 10.0
"""An interval whose error is all noise grows by at least this factor."""
_OF_SLOPE = {2: 1e-8, 4: 1e-13}
"""For each order, an error of this share of the slope ends the search."""
_OF_BEND = {2: 1e-3, 4: 1e-9}
"""So does this share of the slope's change over one interval, which serves where the slope is 0."""
_TOO_LONG = 3.0
"""Noise alone makes the measured truncation about as large as the noise's own error, no larger."""
_SMOOTH = 0.1
"""A truncation of over this share of the slope and its change shows an interval that spans a
feature of the function. Its estimate of its own error is then worthless."""
_BRACKET = 5.0
"""Within this factor of the best interval, the error is within a few times the least."""
_SETTLED = 0.03
"""A sign is believed if the error is this share of the slope. Over an interval that spans a feature
of f, as on CUTEst's PALMER3 and PALMER4, the estimate of the error is a third of a wrong slope."""
_ROUNDING = 2.0
"""A value is off by at least this many times its precision."""
_SHORTEST = 1e-16
"""An interval is at least this share of its variable's size."""
LEAST_ULPS = 8
"""An interval spans at least this many units in the last place of x."""


class Weighing(NamedTuple):
    """How f depends on each of a function's values."""

    slopes: Array
    """The derivative of f by each value."""
    weights: Array | None = None
    """The weight of each in the length of a column, if they differ. It is small for an outlier."""


class _Seen(NamedTuple):
    """What one estimate shows. The first five are lengths of its columns."""

    slope: Array
    bend: Array
    truncation: Array
    moved: Array
    noise: Array
    errors: Array
    """A bound for each entry."""
    flat: Mask
    """Nothing changed."""
    level: Mask
    """The variable is on a plateau, beyond whose edge this interval reaches."""


class IntervalSearch:
    """The search on all wanted variables in step, so that workers get whole rounds of points.

    `noise` is that of each value, and `treads` the further noise of each entry whose variable is
    rounded. Intervals that the user has `given` are never shortened.
    """

    slopes: Array
    """The best entries so far. A column that is not finite on either side is NaN."""
    errors: Array
    """A bound on the error of each."""
    intervals: Array
    """The intervals that gave them."""

    def __init__(
        self,
        stencil: Stencil,
        order: int,
        weighing: Weighing,
        *,
        noise: Array,
        treads: Array,
        precision: float,
        sizes: Array,
    ) -> None:
        self._stencil, self._layout, self._order = stencil, stencil.layout, order
        self._pulls, weights = self._layout.by_row(weighing.slopes), weighing.weights
        self._weights = None if weights is None else self._layout.by_row(weights)
        self._noise, self.treads = self._layout.by_row(noise), treads
        self._precision, self._sizes = precision, sizes
        self._short, self._flat_over = np.zeros((2, len(sizes)))
        """The longest interval that has proved too short, and one over which nothing changed."""
        self._long, self._least_error = np.full((2, len(sizes)), np.inf)
        self.slopes = self.errors = np.zeros(())

    def run(self, intervals: Array, wanted: Mask, *, given: bool) -> None:
        x, self.intervals = self._stencil.x, intervals
        least = np.maximum(LEAST_ULPS * np.spacing(np.abs(x)), _SHORTEST * self._sizes)
        least = intervals if given else least
        for _ in range(_ROUNDS):
            found = self._stencil.estimate(intervals, wanted, self._order)
            with np.errstate(all="ignore"):
                seen = self._measure(found, wanted)
                too_long = self._keep_best(found, seen, wanted)
                if not some(wanted := wanted & ~self._suffices(found, seen)):
                    return
                following = np.maximum(self._next(found, seen, too_long, intervals), least)
                cramped = ~too_long & (found.intervals < intervals)
                balanced = np.abs(np.log2(following / intervals)) < 0.5
                settled = cramped | balanced | (self._long <= _BRACKET * self._short)
                wanted = wanted & ~settled
            if not some(wanted):
                return
            intervals = np.where(wanted, following, intervals)

    def _norms(self, entries: Array) -> Array:
        return self._layout.norms(entries if self._weights is None else self._weights * entries)

    def _measure(self, found: Estimate, wanted: Mask) -> _Seen:
        column, change = self._layout.by_column, np.maximum(found.highest, -found.lowest)
        slope, bend, truncation, moved = map(self._norms, (*found[:3], change))
        magnitudes = self._layout.by_row(np.abs(self._stencil.values)) + change
        noise = np.maximum(self._noise, _ROUNDING * self._precision * magnitudes)

        if some(level := wanted & (self._flat_over > 0)):
            level = self._find_treads(found, slope, bend, truncation, noise, level)
        noise = np.maximum(noise, self.treads)
        errors = found.truncation + noise * column(found.gains)
        return _Seen(slope, bend, truncation, moved, self._norms(noise), errors, moved == 0, level)

    def _find_treads(
        self,
        found: Estimate,
        slope: Array,
        bend: Array,
        truncation: Array,
        noise: Array,
        flat: Mask,
    ) -> Mask:
        """Noise may explain why a shorter interval was `flat`. If it does not, the variable is
        rounded if f falls further out. Returns the others, which are on a plateau, with slope 0."""
        column = self._layout.by_column
        hidden = self._flat_over * (slope + bend * self._flat_over / found.intervals)
        woken = flat & ~(hidden <= _GROWTH * self._norms(np.maximum(noise, self.treads)))
        falls = self._layout.sums(
            np.minimum(self._pulls * found.highest, self._pulls * found.lowest)
        )
        rounded = woken & (falls < 0) & np.isfinite(slope + truncation)
        tread = np.maximum(
            found.truncation / column(found.gains), np.abs(found.slopes) * column(self._flat_over)
        )
        self.treads = np.where(column(rounded), np.maximum(self.treads, tread), self.treads)
        self._least_error[rounded] = np.inf
        return woken & ~rounded

    def _keep_best(self, found: Estimate, seen: _Seen, wanted: Mask) -> Mask:
        """Also says which intervals were too long."""
        rounding, column = seen.noise * found.gains, self._layout.by_column
        error, too_long = seen.truncation + rounding, ~(seen.truncation <= _TOO_LONG * rounding)
        trusted = ~seen.flat & (~too_long | (seen.truncation < _SMOOTH * (seen.slope + seen.bend)))
        # Two slopes differ by more than their errors if the longer interval jumps a feature.
        apart = self._norms(found.slopes - self.slopes) > _TOO_LONG * (error + self._least_error)
        jumps = apart & (found.intervals > self.intervals)
        better = trusted & np.where(apart, ~jumps, error < self._least_error)
        better = (better | (self._least_error == np.inf)) & wanted & ~seen.level
        self.slopes = np.where(column(better), found.slopes, self.slopes)
        self.errors = np.where(column(better), seen.errors, self.errors)
        self.intervals = np.where(better, found.intervals, self.intervals)
        self._least_error = np.where(better & trusted, error, self._least_error)
        return (too_long | jumps) & ~seen.level

    def _allowed(self, seen: _Seen) -> Array:
        return np.maximum(_OF_SLOPE[self._order] * seen.slope, _OF_BEND[self._order] * seen.bend)

    def _suffices(self, found: Estimate, seen: _Seen) -> Mask:
        """Of a slope that presses on a bound, only the sign matters. A plateau is followed no
        further than to where f has no value."""
        sums, stencil = self._layout.sums, self._stencil
        gradient, doubt = sums(self._pulls * found.slopes), sums(np.abs(self._pulls) * seen.errors)
        presses = stencil.box.downhill_end(stencil.x, gradient) & (
            doubt < _SETTLED * np.abs(gradient)
        )
        accurate = seen.truncation + seen.noise * found.gains <= self._allowed(seen)
        return np.where(seen.level, ~np.isfinite(gradient), ~seen.flat & (presses | accurate))

    def _next(self, found: Estimate, seen: _Seen, too_long: Mask, asked: Array) -> Array:
        """Narrow the bracket, and choose the next interval inside it."""
        used, rounding, box = found.intervals, seen.noise * found.gains, self._stencil.box
        # What seemed truncation before an interval showed nothing may have been one jump.
        long = np.where(seen.flat & (self._short == 0), np.inf, self._long)
        self._long = long = np.where(too_long, used, long)
        self._short = short = np.where(too_long, self._short, asked)
        self._flat_over = np.where(seen.flat, used, self._flat_over * seen.level)

        error, flat = seen.truncation + rounding, seen.flat | seen.level
        unit = np.maximum(self._sizes, 1.0)
        balance = np.nan_to_num((rounding / error) ** (1 / (self._order + 1)), nan=_GROWTH**-1.5)
        shorter = used * np.clip(balance, 1 / _STRIDE, 0.5)
        growth = np.where(flat, _STRIDE, np.clip(error / self._allowed(seen), _GROWTH, _GROWTH**2))
        longer = np.maximum(used * growth, flat * unit / _STRIDE**4)
        # An endless range is explored only as far as a unit slope needs to show, or as the function
        # has proved straight. Further out it may not be tame.
        straight = (seen.moved > _GROWTH * seen.noise) * used * seen.slope / (seen.bend + error)
        farthest = np.fmax(np.maximum(unit / 4, _STRIDE * seen.noise), straight / _GROWTH)
        farthest = np.where(np.isfinite(width := box.upper - box.lower), width, farthest)
        wanted = np.where(too_long, shorter, np.maximum(np.minimum(longer, farthest), asked))
        between = np.where(long < np.inf, np.sqrt(short) * np.sqrt(long), asked)
        return np.where((short < wanted) & (wanted < long), wanted, between)
