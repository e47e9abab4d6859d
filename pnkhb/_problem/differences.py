"""Derivatives by finite differences that never leave the box."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pnkhb._arrays import Array, Index
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.complex_step import RELATIVE_STEP, complex_step_gradient
from pnkhb._problem.functions import Functions
from pnkhb._problem.intervals import LEAST_ULPS, SLOPE_SHARE, IntervalSearch, Slope
from pnkhb._problem.noise import measure_noise
from pnkhb._problem.options import Options
from pnkhb._problem.sampler import Sampler
from pnkhb._problem.sizes import Sizes
from pnkhb._problem.stencil import Axis, sample_together

_USUAL_SIZES = 1e-4, 3e2
"""Between these, a forward step keeps five digits whether a variable's scale is its size or 1. A
size below 1 gets the step that is halfway between the two, on a logarithmic scale."""
_TARGET = 0.1
"""Intervals are chosen for an error of this share of gtol."""
_REACH = 1e-3
"""The errors hold within this share of each size, but for no more than 100 intervals."""
_NOT_ANALYTIC = (
    'fun does not carry a complex x through to its value, as jac="cs" needs, so real differences '
    "were used."
)
_LOST = "Differences over {} were lost in the noise of f, so longer steps were used from then on."


class Calibration(NamedTuple):
    """What the search for intervals found at one point, for each variable."""

    x: Array
    fun: float
    reach: Array
    """How far from x the rest holds."""
    error: Array
    """A bound on the error of the slope."""
    curvature: Array
    curvature_error: Array
    noise: float
    accurate: bool
    """The errors are within gtol, so a fall in the noise would change nothing."""

    def holds_at(self, x: Array, fun: float) -> bool:
        """Much noise is in proportion to f, so errors that matter are measured again as f falls."""
        near = bool((np.abs(x - self.x) <= self.reach).all())
        return near and (self.accurate or abs(fun) >= abs(self.fun) / 10)


class Differences:
    """Forward differences while they serve, then formulas of higher order with a known error."""

    def __init__(
        self, functions: Functions, box: Box, options: Options, scheme: Any, notes: dict[str, None]
    ) -> None:
        self._functions, self._box, self._gtol, self._notes = functions, box, options.gtol, notes
        self._absolute, self._relative = options.eps, options.finite_diff_rel_step
        for name, steps in (("eps", self._absolute), ("finite_diff_rel_step", self._relative)):
            if np.shape(steps) not in ((), (1,), box.lower.shape):
                raise ValueError(f"{name} must be a scalar or have x0's shape {box.lower.shape}")
        self._given = self._absolute is not None or self._relative is not None
        self.sampler = Sampler(functions, options.workers, notes)
        self._movable = np.flatnonzero(box.lower < box.upper)
        self._complex, self.forward = scheme == "cs", scheme not in ("3-point", "cs")
        self._start_sizes: Sizes | None = None
        self._stretch = np.ones(len(box.lower))
        """The length over which f varies, over the variable's size."""
        self._fitted = np.zeros(len(box.lower))
        """The interval found for a variable, or 0."""
        self._orders = np.full(len(box.lower), 2)

    def gradient(self, x: Array, value: float) -> Array:
        """The gradient at x, where f is `value`. It is 0 for a fixed variable."""
        if self._start_sizes is None:
            self._size_up(x, value)
        gradient = self._by_complex_steps(x) if self._complex else None
        if gradient is None:
            gradient = self._forward(x, value) if self.forward else self._central(x, value)
        self._functions.budget.njev += 1
        return gradient

    def calibrate(self, x: Array, value: float) -> tuple[Array, Calibration]:
        """Fit each variable's interval to f near x, and return the gradient that they give."""
        self.forward = False
        slopes = self._search(x, value, self._movable)
        gradient, error, curvature, curvature_error = _tabulate(len(x), self._movable, slopes)
        noise, asked = 0.0, self.intervals(x)
        for i, found in zip(self._movable, slopes, strict=True):
            if found is None:
                continue
            estimate = found.estimate
            self._orders[i], inside = found.order, self._box.lower[i] < x[i] < self._box.upper[i]
            # Noise that was too slight to be measured has shown as truncation.
            noise = max(noise, found.noise, inside * estimate.truncation / estimate.gain)
            if not self._given:
                self._fitted[i] = estimate.interval
            elif estimate.interval > asked[i]:
                self._fitted[i] = estimate.interval
                name = "finite_diff_rel_step" if self._absolute is None else "eps"
                self._notes[_LOST.format(name)] = None
        if self._complex and (exact := self._by_complex_steps(x)) is not None:
            # abs, conj and comparisons spoil a complex step in silence.
            if (np.abs(exact - gradient) <= 10 * error).all():
                gradient, error = exact, np.zeros(len(x))
            else:
                self._complex, self._notes[_NOT_ANALYTIC] = False, None
        self._functions.budget.njev += 1
        pressing = x == np.where(gradient > 0, self._box.lower, self._box.upper)
        inaccurate = (error > self._gtol) & ~(pressing & (error < np.abs(gradient)))
        intervals = self.intervals(x)
        reach = np.clip(_REACH * self._sizes(x), intervals, 100 * intervals)
        # A steep slope was allowed a large error, which a flatter one nearby is not.
        if (inaccurate & (error <= 5 * SLOPE_SHARE * np.abs(gradient))).any():
            reach[:] = 0.0
        return gradient, Calibration(
            x, value, reach, error, curvature, curvature_error, noise, not inaccurate.any()
        )

    def survey(self, x: Array, value: float) -> Calibration:
        """Measure each curvature, and size the forward steps by it. The formulas stay."""
        slopes = self._search(x, value, self._movable)
        self._fit_forward(x, value, self._movable, slopes)
        error, curvature, curvature_error = _tabulate(len(x), self._movable, slopes)[1:]
        return Calibration(
            x, value, np.zeros(len(x)), error, curvature, curvature_error, 0.0, False
        )

    def intervals(self, x: Array) -> Array:
        """The spacing of the points that each variable's formula takes around x."""
        precision = self._functions.values.precision
        usual = precision ** (1 / 2 if self.forward else 1 / 3) * self._stretch * self._sizes(x)
        if self._given:
            usual = np.maximum(self._given_steps(x, usual), self._fitted)
            return np.maximum(usual, np.spacing(np.abs(x)))
        if not self.forward:
            usual = np.where(self._fitted > 0, self._fitted, usual)
        return np.maximum(usual, LEAST_ULPS * np.spacing(np.abs(x)))

    def _given_steps(self, x: Array, usual: Array) -> Array:
        """A step that x would absorb gives way to the usual one, as in SciPy."""
        steps = self._relative * np.abs(x) if self._absolute is None else self._absolute
        return np.where(x + steps != x, steps, usual)

    def _sizes(self, x: Array) -> Array:
        assert self._start_sizes is not None
        return self._start_sizes.at(x)

    def _size_up(self, x: Array, value: float) -> None:
        """A start of 1e-9 or 1e9 may give a variable's scale, or only its place. Its curvature
        tells which: f changes by about its own size over the true scale."""
        self._start_sizes = Sizes(x, self._box)
        sizes = self._sizes(x)
        self._stretch = np.maximum(sizes, _USUAL_SIZES[0]).clip(max=1.0) ** -0.5
        unusual = (sizes < _USUAL_SIZES[0]) | (sizes > _USUAL_SIZES[1])
        if self._given or self._complex or not unusual.any():
            return
        which = self._movable[unusual[self._movable]]
        self._fit_forward(x, value, which, self._search(x, value, which))

    def _fit_forward(
        self, x: Array, value: float, which: Index, slopes: list[Slope | None]
    ) -> None:
        sizes = self._sizes(x)
        for i, found in zip(which, slopes, strict=True):
            if found is not None:
                slope, curvature = abs(found.estimate.slope), abs(found.estimate.curvature)
                length = max(sizes[i], 1.0)
                if curvature * found.estimate.interval > 10 * found.error:
                    length = min(length, max((abs(value) / curvature) ** 0.5, slope / curvature))
                self._stretch[i] = max(length, found.estimate.interval) / sizes[i]

    def _search(self, x: Array, value: float, which: Index) -> list[Slope | None]:
        sizes, precision = self._sizes(x), self._functions.values.precision
        noise = cache(lambda: measure_noise(self.sampler, x, value, self._box, sizes))
        search = IntervalSearch(precision, _TARGET * self._gtol, self._given)
        forward, self.forward = self.forward, False
        intervals, self.forward = self.intervals(x), forward
        tasks = [
            search.slope(axis, float(intervals[i]), int(self._orders[i]), float(sizes[i]))
            for i, axis in zip(which, self._axes(x, value, which), strict=True)
        ]
        return sample_together(self.sampler, x, tasks, noise)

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
        intervals, orders = self.intervals(x).tolist(), self._orders.tolist()
        axes = self._axes(x, value, self._movable)
        tasks = [axis.estimate(intervals[axis.variable], orders[axis.variable]) for axis in axes]
        found = sample_together(self.sampler, x, tasks)
        gradient = np.zeros(len(x))
        gradient[self._movable] = [np.nan if each is None else each.slope for each in found]
        return gradient

    def _by_complex_steps(self, x: Array) -> Array | None:
        steps = RELATIVE_STEP * self._sizes(x)
        steps = self._given_steps(x, steps) if self._given else steps
        gradient = complex_step_gradient(self.sampler, x, steps, self._movable)
        if gradient is None:
            self._complex, self._notes[_NOT_ANALYTIC] = False, None
        return gradient

    def _axes(self, x: Array, value: float, which: Index) -> list[Axis]:
        columns = (which, x[which], self._box.lower[which], self._box.upper[which])
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [Axis(i, at, lower, upper, value) for i, at, lower, upper in rows]


def _tabulate(size: int, which: Index, slopes: list[Slope | None]) -> Array:
    """Rows of slopes, their errors, curvatures and their errors."""
    table = np.zeros((4, size))
    for i, found in zip(which, slopes, strict=True):
        if found is None:
            table[0, i] = np.nan
            continue
        estimate = found.estimate
        silent = max(map(abs, estimate.rises)) <= 2 * found.noise
        doubt = np.inf if silent else 3 * found.error / estimate.interval
        table[:, i] = estimate.slope, found.error, estimate.curvature, doubt
    return table


def product_by_differences(
    gradient_at: Callable[[Array], Array],
    x: Array,
    gradient: Array,
    vector: Array,
    box: Box,
    precision: float,
    reducer: Reducer,
) -> Array:
    """The Hessian at x times `vector`, from one or two more gradients, which it overwrites.

    The entries that a forward step would take out of the box are stepped backward instead.
    """
    size, length, precision = reducer.max((largest(x), largest(vector), precision))
    step = np.sqrt(precision) * max(size, 1.0) / length
    ahead = x + step * vector
    fits = (box.lower <= ahead) & (ahead <= box.upper)
    del ahead  # Memory peaks here on a large problem, so each vector is made in place.
    product = None
    for part, signed in ((fits, step), (~fits, -step)):
        moved = vector * part
        if reducer.max(largest(moved)):
            moved *= signed
            moved += x
            change = gradient_at(np.clip(moved, box.lower, box.upper, out=moved))
            change -= gradient
            change /= signed
            product = change if product is None else np.add(product, change, out=product)
    return np.zeros(len(x)) if product is None else product
