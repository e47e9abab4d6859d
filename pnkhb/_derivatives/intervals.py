"""The search for each variable's difference interval, and the error that it leaves in the slopes.

Too long an interval truncates, and too short a one magnifies the noise. As in Shi, Xie, Xuan and
Nocedal, "Adaptive finite-difference interval estimation for noisy derivative-free optimization"
(2022), the ratio of the two tells which way to go.
"""

from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Mask
from pnkhb._derivatives.stencil import Stencil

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
LEAST_ULPS = 8
"""An interval spans at least this many units in the last place of x."""


class Weighing(NamedTuple):
    """How f depends on each of a function's values."""

    slopes: Array
    """The derivative of f by each value."""
    weights: Array
    """The weight of each in the length of a column, which is small for an outlier."""


class Fitted(NamedTuple):
    slopes: Array
    errors: Array
    """A bound on the error of each of those entries."""
    intervals: Array
    treads: Array
    """The noise of each entry that comes from the rounding of its variable alone."""


def fit_intervals(
    stencil: Stencil,
    intervals: Array,
    wanted: Mask,
    order: int,
    weighing: Weighing,
    *,
    noise: Array,
    treads: Array,
    precision: float,
    sizes: Array,
    given: bool,
) -> Fitted:
    """The best slopes of this order, starting from `intervals`, which are never shortened if the
    user has `given` them. A column that is not finite on either side is NaN."""
    x, box, layout = stencil.x, stencil.box, stencil.layout
    column, weights = layout.by_column, layout.by_row(weighing.weights)
    pulls, magnitudes = layout.by_row(weighing.slopes), layout.by_row(np.abs(stencil.values))
    least = intervals if given else np.maximum(LEAST_ULPS * np.spacing(np.abs(x)), 1e-16 * sizes)
    short, flat_over = np.zeros((2, len(x)))
    long, best_error = np.full((2, len(x)), np.inf)
    floor, best = layout.by_row(noise), Fitted(np.zeros(()), np.zeros(()), intervals, treads)

    def norms(entries: Array) -> Array:
        return layout.norms(weights * entries)

    for _ in range(_ROUNDS):
        found = stencil.estimate(intervals, wanted, order, extra=2)
        with np.errstate(all="ignore"):
            change, used = np.maximum(found.highest, -found.lowest), found.intervals
            slope, bend, truncation, moved = map(norms, (*found[:3], change))
            finite, flat = np.isfinite(slope + truncation), moved == 0
            scatter = np.maximum(floor, _ROUNDING * precision * (magnitudes + change))
            scatter = np.maximum(scatter, treads)
            # Noise may explain why a shorter interval showed nothing. If it does not, the variable
            # is rounded if f falls further out, and is otherwise on a plateau, whose 0 stands.
            hidden = flat_over * (slope + bend * flat_over / used)
            woken = wanted & (flat_over > 0) & ~(hidden <= _GROWTH * norms(scatter))
            falls = layout.sums(np.minimum(pulls * found.highest, pulls * found.lowest)) < 0
            tread = np.maximum(
                found.truncation / column(found.gains), np.abs(found.slopes) * column(flat_over)
            )
            treads = np.where(column(woken & falls & finite), np.maximum(treads, tread), treads)
            wanted, scatter = wanted & (finite | ~woken), np.maximum(scatter, treads)
            level, best_error = woken & ~falls, np.where(woken & falls, np.inf, best_error)

            errors = found.truncation + scatter * column(found.gains)
            rounding = norms(scatter) * found.gains
            error, too_long = truncation + rounding, ~(truncation <= _TOO_LONG * rounding)
            trusted = ~too_long | (truncation < _SMOOTH * (slope + bend))
            # Two slopes differ by more than their errors if the longer interval jumps a feature.
            apart = norms(found.slopes - best.slopes) > _TOO_LONG * (error + best_error)
            jumps = apart & (used > best.intervals)
            better = (best_error == np.inf) | (trusted & ~flat) & np.where(
                apart, ~jumps, error < best_error
            )
            better &= wanted & ~level
            best = Fitted(
                np.where(column(better), found.slopes, best.slopes),
                np.where(column(better), errors, best.errors),
                np.where(better, used, best.intervals),
                treads,
            )
            best_error = np.where(better & trusted & ~flat, error, best_error)

            # Of a slope that presses on a bound, only the sign matters.
            gradient, doubt = layout.sums(pulls * found.slopes), layout.sums(np.abs(pulls) * errors)
            presses = box.downhill_end(x, gradient) & (doubt < _SETTLED * np.abs(gradient))
            allowed = np.maximum(_OF_SLOPE[order] * slope, _OF_BEND[order] * bend)
            enough = ~(flat | level) & (presses | (error <= allowed))

            # What seemed truncation before an interval showed nothing may have been one jump.
            too_long, long = (
                (too_long | jumps) & ~level,
                np.where(flat & (short == 0), np.inf, long),
            )
            cramped = ~too_long & (used < intervals)
            long, short = np.where(too_long, used, long), np.where(too_long, short, intervals)
            flat_over, flat = np.where(flat, used, flat_over * level), flat | level
            balance = np.nan_to_num((rounding / error) ** (1 / (order + 1)), nan=1 / 30)
            shorter = used * np.clip(balance, 1 / _STRIDE, 0.5)
            longer = used * np.where(flat, _STRIDE, np.clip(error / allowed, _GROWTH, _GROWTH**2))
            # An endless range is explored only as far as a unit slope needs to show, or as the
            # function has proved straight. Further out it may not be tame.
            straight = np.where(moved > _GROWTH * norms(scatter), used * slope / (bend + error), 0)
            unit = np.maximum(sizes, 1.0)
            farthest = np.fmax(np.maximum(unit / 4, _STRIDE * norms(scatter)), straight / _GROWTH)
            farthest = np.where(np.isfinite(width := box.upper - box.lower), width, farthest)
            longer = np.minimum(np.maximum(longer, flat * unit / _STRIDE**4), farthest)
            following = np.where(too_long, shorter, np.maximum(longer, intervals))
            between = np.where(long < np.inf, np.sqrt(short) * np.sqrt(long), intervals)
            following = np.where((short < following) & (following < long), following, between)
            following = np.maximum(following, least)
            settled = (long <= _BRACKET * short) | (np.abs(np.log2(following / intervals)) < 0.5)
        wanted = wanted & ~(enough | cramped | settled)
        if not wanted.any():
            break
        intervals = np.where(wanted, following, intervals)
    return best
