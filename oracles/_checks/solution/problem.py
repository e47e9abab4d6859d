"""The problem as the judge sees it: values, gradients and Hessian products, within a budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oracles._inputs.differences import estimate_gradient, estimate_noise
from oracles._inputs.objective import Objective
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, Team, norm

_GRADIENT_STEPS = (
    *((6e-6, floor) for floor in (1.0, 1e-3, 1e-6, 1e-9, 1e-12)),
    (1e-8, 1.0),
    (1e-3, 1.0),
    (2e-2, 1.0),
)
"""Steps to try, as a fraction of |x|, and the fraction of its size below which |x| is not taken.
The first is ε^⅓, and the others suit tiny variables, narrow features and noisy gradients."""
_AGREEMENT = 1e-8
"""A step whose product changes by less than this on a third of it needs no alternative."""


class NotFinite(ArithmeticError):
    """A derivative cannot be had. The message says which."""


@dataclass(frozen=True)
class Point:
    x: Array
    value: float
    gradient: Array
    error: Array
    """A bound on the error in each entry of the gradient."""


@dataclass(frozen=True)
class Hessian:
    product: Callable[[Array], Array]
    precision: float
    """The relative error of a product."""
    cost: int
    """Calls for one product."""


class Problem:
    """The user's functions on a box. `sizes` holds the least size of each variable."""

    linearise: Callable[[Array, Array], tuple[Array, Array] | None] | None = None
    """A fit's `SumOfSquares.linearise`."""

    def __init__(
        self, objective: Objective, x: Array, box: tuple[Array, Array], sizes: Array, budget: int
    ) -> None:
        self.objective, (self.lower, self.upper), self.sizes = objective, box, sizes
        self.budget, self.calls = budget, 0
        self.use_hessian = objective.has_hessian
        self.rng = np.random.default_rng(0)
        self.noise = self._noise_near(x)
        self._step_rule: tuple[float, float, float] | None = None

    def resize(self, sizes: Array, x: Array) -> None:
        """Take better sizes, and measure the noise near x with them."""
        if not np.array_equal(sizes, self.sizes):
            self.sizes, self._step_rule = sizes, None
            self.noise = self._noise_near(x)

    @property
    def movable(self) -> Array:
        return self.lower < self.upper

    @property
    def remaining(self) -> int:
        return self.budget - self.calls

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def size(self, x: Array) -> Array:
        return np.maximum(np.abs(x), self.sizes)

    def signs(self) -> Array:
        return np.where(self.rng.random(self.sizes.size) < 0.5, -1.0, 1.0) * self.movable

    def blur(self, value: float) -> float:
        """The change in f, from this value, that may be only rounding or noise."""
        return 4 * self.objective.precision["fun"] * abs(value) + 2 * self.noise

    def value(self, x: Array) -> float:
        self.calls += 1
        return self.objective.probe(x)

    def _noise_near(self, x: Array) -> float:
        unit = _power_of_two(self.size(x))
        box = self.lower / unit, self.upper / unit
        return estimate_noise(lambda u: self.value(u * unit), x / unit, box, Team())

    def point(self, x: Array, value: float) -> Point:
        """The point with its gradient, which may hold infinities but no NaN."""
        objective, movable = self.objective, self.movable
        if objective.has_gradient:
            self.calls += 1
            gradient = objective.gradient(x)
            error = np.where(np.isfinite(gradient), objective.precision["jac"] * abs(gradient), 0)
        else:
            unit, axes = _power_of_two(self.sizes), np.flatnonzero(movable)
            scaled = x / unit, value, (self.lower / unit, self.upper / unit)
            precision, self.noise = objective.precision["fun"], self._noise_near(x)
            noise = max(self.noise, precision * abs(value))
            found = estimate_gradient(
                lambda u: self.value(u * unit), *scaled, precision, axes=axes, noise=noise
            )
            error = found.error / unit
            gradient = np.where(error < np.inf, found.gradient / unit, np.nan)
        if (unknown := np.flatnonzero(movable & np.isnan(gradient))).size:
            raise NotFinite(f"the slope of f along x[{unknown[0]}] is not a number")
        return Point(x, value, np.where(np.isnan(gradient), 0.0, gradient), error)

    def hessian(self, point: Point) -> Hessian:
        """The user's products where they are finite, and otherwise central differences."""
        if self.use_hessian:
            given = self.objective.hessian(point.x)
            if np.isfinite(given(self.signs())[self.movable]).all():
                precision = 100 * self.objective.precision["hessp"]
                return Hessian(self._checked(given, calls=1), precision, 1)
        if self.objective.has_gradient:
            return self._from_gradients(point.x)
        return self._from_values(point)

    def _checked(self, product: Callable[[Array], Array], calls: int) -> Callable[[Array], Array]:
        fixed = np.flatnonzero(~self.movable)

        def checked(v: Array) -> Array:
            self.calls += calls
            image = product(v) if v.any() else np.zeros(v.size)
            image[fixed] = 0
            if not np.isfinite(image).all():
                raise NotFinite("the curvature of f is not finite near x")
            return image

        return checked

    def _centre(self, x: Array, steps: Array) -> Array:
        """The nearest point to x about which these steps stay in the box."""
        return np.minimum(np.maximum(x, self.lower + steps), self.upper - steps)

    def _from_gradients(self, x: Array) -> Hessian:
        def steps_for(fraction: float, floor: float) -> Array:
            wanted = fraction * np.maximum(np.abs(x), floor * self.sizes)
            return np.minimum(wanted, (self.upper - self.lower) / 2)

        def change(centre: Array, move: Array) -> Array:
            self.calls += 2
            ahead, behind = (self.objective.gradient(self.clip(centre + w)) for w in (move, -move))
            return np.where(self.movable, ahead - behind, 0.0) / 2

        if self._step_rule is None:
            self._step_rule = math.inf, *_GRADIENT_STEPS[0]
            for rule in _GRADIENT_STEPS:
                steps = steps_for(*rule)
                centre, move = self._centre(x, steps), steps * self.signs()
                long, short = steps * change(centre, move), 3 * steps * change(centre, move / 3)
                # A gradient that does not resolve a step agrees with itself, but tells nothing.
                disagreement = norm(long - short) / norm(short) if short.any() else 1.0
                if disagreement < self._step_rule[0]:
                    self._step_rule = disagreement, *rule
                if disagreement <= _AGREEMENT:
                    break
        disagreement, *rule_found = self._step_rule
        steps = steps_for(*rule_found)
        centre, inverse = self._centre(x, steps), _inverse(steps)

        def product(v: Array) -> Array:
            length = np.abs(v * inverse).max()
            return length * change(centre, v / length)

        return Hessian(self._checked(product, calls=0), min(10 * disagreement + 1e-10, 0.01), 2)

    def _from_values(self, point: Point) -> Hessian:
        axes, steps = np.flatnonzero(self.movable).tolist(), np.zeros(point.x.size)
        bends, blur = np.zeros(point.x.size), self.blur(point.value)
        for i in axes:
            steps[i], bends[i] = self.axis_step(point.x, i, blur)
        centre, inverse = self._centre(point.x, 2 * steps), _inverse(steps)

        def product(v: Array) -> Array:
            length, image = np.abs(v * inverse).max(), np.zeros(v.size)
            ends = centre + v / length, centre - v / length
            for i in axes:
                ahead, behind = (self._along(end, i, (steps[i], -steps[i])) for end in ends)
                mixed = (ahead[0] - ahead[1]) - (behind[0] - behind[1])
                image[i] = 0.0 if abs(mixed) <= 2 * blur else length * mixed / (4 * steps[i])
            return image

        weakest = bends[bends > 2 * blur].min(initial=math.inf)
        precision = min(max(blur / weakest * math.sqrt(len(axes)), 1e-7), 0.01)
        return Hessian(self._checked(product, calls=0), precision, 4 * len(axes))

    def axis_step(self, x: Array, i: int, blur: float) -> tuple[float, float]:
        """A step along axis i whose second difference stands clear of f's noise, and that."""
        size = max(abs(x[i]), self.sizes[i])
        longest = min(size / 8, (self.upper[i] - self.lower[i]) / 4)
        first = max(1e-6 * abs(x[i]), 1e-30 * size) if x[i] else 1e-13 * size
        step, found = min(first, longest), (0.0, 0.0)
        while True:
            inward = np.clip(x[i], self.lower[i] + step, self.upper[i] - step) - x[i]
            values = self._along(x, i, (inward - step, inward, inward + step))
            bend = abs(values[0] - 2 * values[1] + values[2])
            if not math.isfinite(bend):
                return found if found[0] else (step, 0.0)
            # Where the curvature has changed by more than noise explains, the step is too long.
            if found[1] > 100 * blur:
                change = abs(bend / found[1] * (found[0] / step) ** 2 - 1)
                if change > 1e-4 + 4 * blur / found[1]:
                    return found
            # Longer steps bring truncation error, so they are taken only for fewer digits.
            digits = 1e8 if step < 1e-3 * size else 1e4 if step < 2e-2 * size else 1e2
            wanted, found = digits * (blur + EPS * max(map(abs, values))), (step, bend)
            if bend > wanted or step >= longest:
                return found
            growth = np.clip(math.sqrt(wanted / bend), 2, 30) if bend else 30
            step = min(
                step * (growth if step < 1e-4 * size and bend < blur else min(growth, 4)), longest
            )

    def _along(self, x: Array, i: int, offsets: tuple[float, ...]) -> list[float]:
        probe, values = self.clip(x), []
        for offset in offsets:
            probe[i] = min(max(x[i] + offset, self.lower[i]), self.upper[i])
            values.append(self.value(probe))
        return values


def _power_of_two(sizes: Array) -> Array:
    """Units near these sizes, in which x and its bounds lose no bit."""
    return np.ldexp(0.5, np.frexp(sizes)[1])


def _inverse(steps: Array) -> Array:
    return np.divide(1, steps, out=np.zeros(steps.size), where=steps > 0)
