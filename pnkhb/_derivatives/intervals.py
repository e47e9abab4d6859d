"""The search for a variable's difference interval, and the error that it leaves in the slope.

Too long an interval truncates, and too short a one magnifies the noise in f. As in Shi, Xie, Xuan
and Nocedal, "Adaptive finite-difference interval estimation for noisy derivative-free
optimization" (2022), the ratio of the two tells which way to go.
"""

from math import inf, sqrt, ulp
from typing import NamedTuple

from pnkhb._derivatives.stencil import Axis, Estimate, Sampling

_ROUNDS = 10
_SHARE = 1e-3
"""An error must be within this share of the slope's change over one interval. That condition has no
units, and shows that f is smooth on the scale of the interval."""
SLOPE_SHARE = 1e-6
"""Far from the minimum, an error may miss the target if it is this share of the slope."""
_TOO_LONG = 3.0
"""Noise alone makes the measured truncation about as large as the noise's own error, no larger."""
_MISJUDGED = 100.0
"""The measured noise may be too low by this factor. Beyond it, an error that grows as the interval
shrinks comes from a feature of f that the interval spans."""
_BRACKET = 5.0
"""Within this factor of the best interval, the error is within a few times the least."""
_WORTH_HIGHER_ORDER = 1e5
"""Order 4 is tried if order 2 misses the target by at most this factor. It seldom gains more.
Without it, two more CUTEst problems fail."""
_SETTLED = 0.03
"""A sign is believed if the error is this share of the slope. Over an interval that spans a feature
of f, as on CUTEst's PALMER3 and PALMER4, the estimate of the error is a third of a wrong slope."""
_ROUNDING = 2.0
"""f is off by at least this many times its precision."""
LEAST_ULPS = 8
"""An interval spans at least this many units in the last place of x."""


class Slope(NamedTuple):
    """A slope, with the formula that gave it."""

    estimate: Estimate
    error: float
    order: int
    noise: float


class IntervalSearch:
    """An interval that the user has `given` is never shortened, and is lengthened only if the
    differences over it are lost in noise."""

    def __init__(self, noise: float, precision: float, target: float, given: bool) -> None:
        self._noise, self._precision, self._target, self._given = noise, precision, target, given

    def slope(self, axis: Axis, interval: float, order: int, size: float) -> Sampling[Slope | None]:
        """The slope along an axis, or None if f is not finite on either side."""
        found = yield from self._search(axis, interval, order, size, self._noise)
        if found is None or order == 4 or self._presses(axis, found):
            return found
        allowed = self._allowed(found.estimate)
        if 5 * allowed < found.error < (_WORTH_HIGHER_ORDER * allowed if self._target else inf):
            longer = interval if self._given else 10 * found.estimate.interval
            higher = yield from self._search(axis, longer, 4, size, found.noise)
            agrees = higher is not None and not _conflict(found, higher)
            if higher is not None and agrees and higher.error < found.error / 2:
                return higher
        return found

    def _search(
        self, axis: Axis, interval: float, order: int, size: float, noise: float
    ) -> Sampling[Slope | None]:
        least = interval if self._given else max(LEAST_ULPS * ulp(axis.x), 1e-16 * size)
        short, long, flat = 0.0, inf, 0.0
        best: Slope | None = None
        latest: Slope | None = None
        for _ in range(_ROUNDS):
            estimate = yield from axis.estimate(interval, order, extra=2)
            if estimate is None:
                long, wanted = interval, interval / 30
            else:
                previous, latest = latest, self._with_noise(axis, estimate, order, noise)
                too_long = estimate.truncation > _TOO_LONG * latest.noise * estimate.gain
                if missed := _missed_noise(latest, previous, flat, too_long):
                    noise, best, long = missed, None, inf
                    latest = self._with_noise(axis, estimate, order, noise)
                    too_long, flat = False, 0.0
                elif not any(estimate.rises):
                    # What looked like truncation before the first flat may have been one jump.
                    flat, long = estimate.interval, long if flat else inf
                if best is not None and _conflict(best, latest):
                    if estimate.interval > best.estimate.interval:
                        break
                    best = None
                if self._suffices(axis, latest):
                    return latest
                trusted = not too_long or estimate.truncation < _bend(estimate) / 10
                if trusted and (best is None or latest.error < best.error):
                    best = latest
                if too_long or self._rounds_far_out(axis, latest, noise):
                    long, wanted = estimate.interval, self._shorter(latest)
                elif estimate.interval < interval:
                    break  # The box allows no longer one.
                else:
                    short, wanted = interval, self._longer(axis, latest, size)
            if not short < wanted < long:
                wanted = sqrt(short) * sqrt(long) if long < inf else interval
            wanted = max(wanted, least)
            if long <= _BRACKET * short or 0.7 < wanted / interval < 1.4:
                break
            interval = wanted
        return best or latest

    def _with_noise(self, axis: Axis, estimate: Estimate, order: int, noise: float) -> Slope:
        largest = abs(axis.value) + max(map(abs, estimate.rises[:order]))
        noise = max(noise, _ROUNDING * self._precision * largest)
        return Slope(estimate, estimate.truncation + noise * estimate.gain, order, noise)

    def _allowed(self, estimate: Estimate) -> float:
        return max(self._target, SLOPE_SHARE * abs(estimate.slope))

    def _suffices(self, axis: Axis, found: Slope) -> bool:
        estimate = found.estimate
        if self._presses(axis, found):
            return True
        if self._given:
            return any(estimate.rises) and found.error <= 5 * self._allowed(estimate)
        smooth = _SHARE * _bend(estimate)
        return any(estimate.rises) and found.error <= min(self._allowed(estimate), smooth)

    def _presses(self, axis: Axis, found: Slope) -> bool:
        """Of a slope that presses on a bound, only the sign matters."""
        slope = found.estimate.slope
        on_bound = axis.x == (axis.lower if slope > 0 else axis.upper)
        return on_bound and found.error < _SETTLED * abs(slope)

    def _rounds_far_out(self, axis: Axis, found: Slope, noise: float) -> bool:
        """A parabola has no truncation, but its rounding grows with its values."""
        near = max(noise, _ROUNDING * self._precision * abs(axis.value))
        return found.noise > 10 * near and _bend(found.estimate) > abs(found.estimate.slope)

    def _shorter(self, found: Slope) -> float:
        estimate = found.estimate
        rounding = found.noise * estimate.gain
        balanced = (rounding / found.error) ** (1 / (found.order + 1))
        balanced = balanced if estimate.truncation > rounding else 0.0
        needed = min(self._allowed(estimate), _SHARE * _bend(estimate))
        return estimate.interval * min(max(balanced, needed / found.error / 3, 1e-3), 0.5)

    def _longer(self, axis: Axis, found: Slope, size: float) -> float:
        estimate = found.estimate
        change = _SHARE * _bend(estimate)
        factor = max(
            found.error / self._allowed(estimate) if self._allowed(estimate) else inf,
            sqrt(found.error / change) if change else inf,
        )
        wanted = estimate.interval * min(max(3 * factor, 4), 100 if any(estimate.rises) else 1e3)
        if max(map(abs, estimate.rises)) > 10 * found.noise:
            # Beyond the variable's size, what seems a parabola may be the far sides of a valley.
            straight = abs(estimate.slope) / (_bend(estimate) + found.error) / 10
            return min(wanted, max(estimate.interval * max(straight, 1.0), size, 1.0))
        # Nothing shows that f is tame out there, so an endless range is not explored.
        width = axis.upper - axis.lower
        return min(wanted, width if width < inf else max(size, 1.0) / 4)


def _missed_noise(found: Slope, previous: Slope | None, flat: float, too_long: bool) -> float:
    """The noise that this variable shows beyond what was measured, or 0. f is constant over the
    interval `flat`, if that is not 0."""
    estimate = found.estimate
    scatter = estimate.truncation / estimate.gain
    if flat and min(estimate.rises) < -found.noise:
        # f is lower further out, so the variable is rounded, by enough to hide this slope.
        hidden = max(scatter, abs(estimate.slope) * flat)
        return hidden if hidden > _TOO_LONG * found.noise else 0.0
    if not too_long or previous is None or scatter > _MISJUDGED * found.noise:
        return 0.0
    shorter = estimate.interval < previous.estimate.interval
    return scatter if shorter and estimate.truncation > previous.estimate.truncation else 0.0


def _bend(estimate: Estimate) -> float:
    """The change of the slope over one interval."""
    return abs(estimate.curvature) * estimate.interval


def _conflict(trusted: Slope, other: Slope) -> bool:
    """Slopes differ by more than their errors where the longer interval jumps a feature of f."""
    gap = abs(trusted.estimate.slope - other.estimate.slope)
    return gap > 3 * (trusted.error + other.error)
