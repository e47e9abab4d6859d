"""Slopes from values of f, with steps that are chosen by what f does and not by x's size."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, Team

_RATIO = 4.0
_LEVELS = 24
"""Steps range over 4²⁴ ≈ 3e14 on either side of the first."""
_RELATIVE = 1e-8
"""A slope that is known to this fraction of itself needs no better step."""
_NOISE_POINTS, _FARTHEST = 9, 1e9
_ORDERS = 6
"""The most chords in one formula of high order."""


@dataclass(frozen=True)
class Differences:
    """A gradient from values of f, with a bound on the error of each entry."""

    gradient: Array
    error: Array
    curvature: Array
    """The size of f's second derivative along each axis."""
    noise: float


class _Slope(NamedTuple):
    value: float
    truncation: float
    rounding: float
    curvature: float
    step: float = 0.0

    @property
    def error(self) -> float:
        return self.truncation + self.rounding


def inward_direction(
    x: Array,
    lower: Array,
    upper: Array,
    rng: np.random.Generator,
    least: Array | float | None = None,
) -> Array:
    """A random v with x + v in the box, where there is room a tenth of each entry's size.

    No size counts as below `least`, by default the mean. With 0, variables keep their own units.
    """
    typical = np.abs(x).mean() if x.any() else 1.0
    length = 0.1 * np.maximum(np.abs(x), typical if least is None else least)
    length[length == 0] = 0.1 * typical
    below, above = np.minimum(length, (x - lower) / 2), np.minimum(length, (upper - x) / 2)
    upward = rng.random(x.size) * (below + above) < above
    return np.where(upward, above, -below) * rng.uniform(0.5, 1, x.size)


def estimate_noise(
    fun: Callable[[Array], float], x: Array, box: tuple[Array, Array], team: Team
) -> float:
    """A bound on the error in one value of f near x, from noise, rounding or too few digits.

    Fourth differences on a short line leave only the noise (Moré and Wild). The line is the
    shortest on which f changes from point to point, so that a staircase shows its steps.
    """
    direction = inward_direction(x, *box, np.random.default_rng(team.rank), 0.0)
    size = team.max(np.abs(direction))
    noise = 0.0
    for length in 10.0 ** np.arange(-10, 20, 1.25):
        # Near 0, x says nothing of the scale, and f may first change much further out.
        if length > 1 and (noise or length * size > _FARTHEST):
            break
        places = np.linspace(0, length, _NOISE_POINTS)
        values = np.array([fun(np.clip(x + t * direction, *box)) for t in places])
        if not np.isfinite(values).all():
            break
        # Independent errors of size σ give fourth differences of size σ√70.
        noise = 4 * math.sqrt(np.mean(np.diff(values, 4) ** 2) / 70)
        gaps = np.diff(np.unique(values))
        if len(gaps) >= _NOISE_POINTS // 2:
            # A staircase that the line climbs evenly has no fourth differences.
            return noise if length < 1e-9 else max(noise, float(gaps.min()) / 8)
        noise = max(noise, float(gaps.min()) if gaps.size else 0.0)
    return noise


def estimate_gradient(
    fun: Callable[[Array], float],
    x: Array,
    value: float,
    box: tuple[Array, Array],
    precision: float = EPS,
    *,
    wanted: float = 0.0,
    axes: Iterable[int] | None = None,
    noise: float | None = None,
    refine: bool = True,
) -> Differences:
    """The gradient at x, where fun(x) = `value`, to the accuracy `wanted` or the best there is.

    A fixed variable, or one that is not in `axes`, gets 0. A slope that cannot be measured has an
    infinite error. The `noise` in f is measured unless it is given. With `refine`, formulas of
    high order go on where the first ones fall short.
    """
    noise = estimate_noise(fun, x, box, Team()) if noise is None else noise
    noise = max(precision * abs(value), noise)
    found = np.zeros((3, x.size))
    for i in range(x.size) if axes is None else axes:
        rooms = sorted((box[1][i] - x[i], box[0][i] - x[i]), key=abs, reverse=True)
        for room in filter(None, rooms):
            axis = _Axis(fun, x, value, i, room, noise)
            slope = axis.best(wanted)
            if refine and max(wanted, _RELATIVE * abs(slope.value)) < slope.error < math.inf:
                slope = axis.refined(slope, wanted, abs(rooms[1]))
            found[:, i] = slope.value, slope.error, slope.curvature
            if slope.error < math.inf:
                break
    return Differences(found[0], found[1], found[2], noise)


class _Axis:
    """One-sided chords along one axis, at steps that differ by powers of 4.

    Each uses f(x) itself, so a step that jumps over a narrow feature cannot look converged.
    """

    def __init__(
        self,
        fun: Callable[[Array], float],
        x: Array,
        value: float,
        i: int,
        room: float,
        noise: float,
    ) -> None:
        self._fun, self._x, self._value, self._i, self._noise = fun, x, value, i, noise
        size = max(abs(x[i]), 1.0)
        self._longest = min(abs(room), size) * (1 - 4 * EPS)
        self._first = math.copysign(min(4e-7 * size, self._longest / _RATIO**2), room)
        self._chords: dict[int, tuple[float, float]] = {}

    def best(self, wanted: float) -> _Slope:
        """Walk to the step at which truncation meets rounding, then trust shorter steps first."""
        level, slopes = 0, {0: self._slope(0)}
        way = 1 if slopes[0].truncation <= slopes[0].rounding else -1
        while abs(level) < _LEVELS and self._fits(level + way):
            slope = slopes[level]
            if slope.error <= max(wanted, _RELATIVE * abs(slope.value)):
                break
            if (slope.truncation <= slope.rounding) != (way > 0):
                break
            level += way
            slopes[level] = self._slope(level)
        best = slopes[min(slopes)]
        for _, slope in sorted(slopes.items()):
            agrees = abs(slope.value - best.value) <= 2 * (slope.error + best.error)
            best = slope if agrees and slope.error < best.error else best
        return best

    def refined(self, best: _Slope, wanted: float, behind: float) -> _Slope:
        """Double the step, with Richardson's extrapolation, until truncation has plainly won.

        Chords are central while there is room `behind` x, and one-sided in a second pass.
        """
        for central in True, False:
            limit = min(self._longest, behind * (1 - 4 * EPS)) if central else self._longest
            step, row, misses = best.step / 2, np.zeros(0), 0
            while abs(step := 2 * step) <= limit and best.error > wanted and misses < _ORDERS:
                ahead, back = self._rise(step), self._rise(-step) if central else (0.0, 0.0)
                chords = [(ahead[1] - back[1]) / (ahead[0] - back[0])]
                misses += 1
                for k, shorter in enumerate(row[: _ORDERS - 1], 1):
                    term = (shorter - chords[-1]) / ((4.0 if central else 2.0) ** k - 1)
                    chords.append(shorter + term)
                    rounding = (2 if central else 8) * self._noise * 2**k / abs(step)
                    slope = best._replace(
                        value=chords[-1], truncation=4 * abs(term), rounding=rounding
                    )
                    agrees = abs(slope.value - best.value) <= slope.error + best.error
                    if agrees and slope.error < best.error and k > 1:
                        best, misses = slope, 0
                row = np.array(chords)
            if central and behind >= self._longest / 8:
                break
        return best

    def _rise(self, step: float) -> tuple[float, float]:
        """The step as x takes it, and the change in f."""
        probe = self._x.copy()
        probe[self._i] += step
        return float(probe[self._i] - self._x[self._i]), self._fun(probe) - self._value

    def _fits(self, level: int) -> bool:
        step = abs(self._first) * _RATIO**level
        return 4 * EPS * abs(self._x[self._i]) < step <= self._longest / _RATIO**2

    def _slope(self, level: int) -> _Slope:
        (h0, c0), (h1, c1), (h2, c2) = (self._chord(level + k) for k in range(3))
        if not (0 < abs(h0) < abs(h1) < abs(h2) and math.isfinite(c0 + c1 + c2)):
            return _Slope(0.0, math.inf, 0.0, 0.0)
        # Newton's divided differences carry the chords to a step of 0.
        first = (c1 - c0) / (h1 - h0)
        last_term = ((c2 - c1) / (h2 - h1) - first) / (h2 - h0) * h0 * h1
        value = c0 - first * h0 + last_term
        return _Slope(value, 4 * abs(last_term), 3 * self._noise / abs(h0), 2 * abs(first), h0)

    def _chord(self, level: int) -> tuple[float, float]:
        if level not in self._chords:
            step, rise = self._rise(self._first * _RATIO**level)
            self._chords[level] = step, rise / step if step else 0.0
        return self._chords[level]
