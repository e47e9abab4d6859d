"""The gradient by finite differences, and the choice of their formulas."""

from typing import Any

import numpy as np

from pnkhb._arrays import Array, Index
from pnkhb._derivatives.calibration import Calibration, tabulate
from pnkhb._derivatives.complex_step import RELATIVE_STEP, complex_step_gradient
from pnkhb._derivatives.intervals import SLOPE_SHARE, IntervalSearch, Slope
from pnkhb._derivatives.noise import measure_noise
from pnkhb._derivatives.sampler import Sampler
from pnkhb._derivatives.stencil import Axis, sample_together
from pnkhb._derivatives.steps import Steps
from pnkhb._problem.box import Box
from pnkhb._problem.functions import Functions
from pnkhb._problem.options import Options

_TARGET = 0.1
"""Intervals are chosen for an error of this share of gtol."""
_REACH = 1e-3
"""The errors hold within this share of each size, but for no more than 100 intervals."""
_NOT_ANALYTIC = (
    'fun does not carry a complex x through to its value, as jac="cs" needs, so real differences '
    "were used."
)
_LOST = "Differences over {} were lost in the noise of f, so longer steps were used from then on."


class Differences:
    """Forward differences while they serve, then formulas of higher order with a known error."""

    def __init__(
        self, functions: Functions, box: Box, options: Options, scheme: Any, notes: dict[str, None]
    ) -> None:
        self._functions, self._box, self._gtol, self._notes = functions, box, options.gtol, notes
        self._steps = Steps(box, options)
        self.sampler = Sampler(functions, options.workers, notes)
        self._movable = np.flatnonzero(box.lower < box.upper)
        self._orders = np.full(len(box.lower), 2)
        self.complex, self.forward = scheme == "cs", scheme not in ("3-point", "cs")
        self.finest = False
        """Each slope is to be as accurate as it can be, and not only well within gtol."""
        self._started, self._noise = False, 0.0

    def gradient(self, x: Array, value: float) -> Array:
        """The gradient at x, where f is `value`. It is 0 for a fixed variable."""
        if not self._started:
            self._start(x, value)
        gradient = self._by_complex_steps(x) if self.complex else None
        if gradient is None:
            gradient = self._forward(x, value) if self.forward else self._central(x, value)
        self._functions.budget.njev += 1
        return gradient

    def calibrate(self, x: Array, value: float) -> tuple[Array, Calibration]:
        """Fit each variable's interval to f near x, and return the gradient that they give."""
        self.forward, box = False, self._box
        slopes = self._search(x, value, self._movable)
        self._functions.budget.njev += 1
        noise = self._adopt(x, value, slopes)
        gradient, calibration = tabulate(x, value, self._movable, slopes)
        error = calibration.error
        pressing = box.downhill_end(x, gradient) & (error < np.abs(gradient))
        if self.complex and (exact := self._by_complex_steps(x)) is not None:
            # abs, conj and comparisons spoil a complex step in silence.
            agrees = (np.abs(exact - gradient) <= 10 * error) | (pressing & (exact * gradient > 0))
            if agrees.all():
                gradient, error[:] = exact, 0.0
            else:
                self.complex, self._notes[_NOT_ANALYTIC] = False, None
        inaccurate, intervals = (error > self._gtol) & ~pressing, self.intervals(x)
        lax = (inaccurate & (error <= 5 * SLOPE_SHARE * np.abs(gradient))).any()
        reach = np.clip(_REACH * self._steps.sizes.at(x), intervals, 100 * intervals)
        return gradient, calibration._replace(reach=None if lax else reach, noise=noise)

    def intervals(self, x: Array) -> Array:
        return self._steps.at(x, self._functions.values.precision, forward=self.forward)

    def state(self) -> dict[str, Any]:
        """The fitted formulas, once there are any."""
        fitted = self._steps.fitted
        formulas = {"intervals": fitted.copy(), "orders": self._orders.copy()}
        return formulas | {"finest": int(self.finest)} if fitted.any() else {}

    def restore(self, state: dict[str, Any]) -> None:
        if "intervals" in state and not self._steps.given:
            self.forward, self._steps.fitted = False, state["intervals"].copy()
            self._orders = np.where(state["orders"] == 4, 4, 2)
            self.finest = bool(state.get("finest"))

    def _start(self, x: Array, value: float) -> None:
        self._started, doubtful = True, self._steps.start(x)
        if doubtful.any() and not (self._steps.given or self.complex or self._steps.fitted.any()):
            which = self._movable[doubtful[self._movable]]
            self._steps.follow_curvature(x, value, which, self._search(x, value, which))

    def _search(self, x: Array, value: float, which: Index) -> list[Slope | None]:
        sizes, precision = self._steps.sizes.at(x), self._functions.values.precision
        noise = measure_noise(self.sampler, x, value, self._box, sizes) if len(which) else None
        # The lowest tread of a rounded f is wide, and shows none of the noise seen on the way.
        self._noise = self._noise if noise is None else noise
        target = 0.0 if self.finest else _TARGET * self._gtol
        search = IntervalSearch(self._noise, precision, target, bool(self._steps.given))
        # Of a slope on a bound only the sign is tested, which a long interval can get wrong.
        self._steps.fitted[(x == self._box.lower) | (x == self._box.upper)] = 0.0
        intervals = self._steps.at(x, precision, forward=False)
        tasks = [
            search.slope(axis, float(intervals[i]), int(self._orders[i]), float(sizes[i]))
            for i, axis in zip(which, self._axes(x, value, which), strict=True)
        ]
        return sample_together(self.sampler, x, tasks)

    def _adopt(self, x: Array, value: float, slopes: list[Slope | None]) -> float:
        """Keep the formulas that a search has found, and return the noise that it has seen."""
        precision, given = self._functions.values.precision, self._steps.given
        noise, asked = max(self._noise, 2 * precision * abs(value)), self.intervals(x)
        for i, found in zip(self._movable, slopes, strict=True):
            if found is None:
                continue
            estimate, self._orders[i] = found.estimate, found.order
            # Noise that was too slight to be measured has shown as truncation.
            inside = self._box.lower[i] < x[i] < self._box.upper[i]
            seen = max(found.noise, inside * estimate.truncation / estimate.gain)
            # The rounding of values far out on a long interval is no part of the noise at x.
            if seen > 100 * precision * max(map(abs, estimate.rises)):
                noise = max(noise, seen)
            if not given or estimate.interval > asked[i]:
                self._steps.fitted[i] = estimate.interval
                if given and any(estimate.rises):
                    self._notes[_LOST.format(given)] = None
        return float(noise)

    def _forward(self, x: Array, value: float) -> Array:
        steps, which = self.intervals(x), self._movable
        above, below = self._box.upper - x, x - self._box.lower
        steps = np.where(above >= np.minimum(steps, below), steps, -steps)
        gradient = np.zeros(len(x))
        # Where f has no value on one side, the other is tried.
        for signed in (steps, -steps):
            ahead = self._box.clip(x + signed)
            which = which[ahead[which] != x[which]]
            moves = zip(which.tolist(), ahead[which].tolist(), strict=True)
            values = np.array(self.sampler.along_axes(x, moves))
            with np.errstate(over="ignore"):
                gradient[which] = slopes = (values - value) / (ahead - x)[which]
            which = which[~np.isfinite(slopes)]
            if not len(which):
                break
            gradient[which] = np.nan
        return gradient

    def _central(self, x: Array, value: float) -> Array:
        """The plain central difference where it fits, which is nearly everywhere, in one sweep."""
        intervals, gradient = self.intervals(x), np.zeros(len(x))
        ahead, behind = x + intervals, x - intervals
        plain = (self._orders == 2) & (self._box.lower <= behind) & (ahead <= self._box.upper)
        which = plain.nonzero()[0]
        ends = ahead[which].tolist() + behind[which].tolist()
        values = self.sampler.along_axes(x, zip(2 * which.tolist(), ends, strict=True))
        with np.errstate(all="ignore"):
            high, low = np.reshape(values, (2, -1))
            gradient[which] = (high - low) / (ahead - behind)[which]
        others = self._movable[~(plain & np.isfinite(gradient))[self._movable]]
        if len(others):
            tasks = [
                axis.estimate(float(intervals[i]), int(self._orders[i]))
                for i, axis in zip(others, self._axes(x, value, others), strict=True)
            ]
            found = sample_together(self.sampler, x, tasks)
            gradient[others] = [np.nan if each is None else each.slope for each in found]
        return gradient

    def _by_complex_steps(self, x: Array) -> Array | None:
        steps = self._steps.given_or(x, RELATIVE_STEP * self._steps.sizes.at(x))
        gradient = complex_step_gradient(self.sampler, x, steps, self._movable)
        if gradient is None:
            self.complex, self._notes[_NOT_ANALYTIC] = False, None
        return gradient

    def _axes(self, x: Array, value: float, which: Index) -> list[Axis]:
        columns = (which, x[which], self._box.lower[which], self._box.upper[which])
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [Axis(i, at, lower, upper, value) for i, at, lower, upper in rows]
