"""Newton's method from the answer to the nearby minimiser, to learn how far away that is.

It shares nothing with the solver. Each step is checked against f, so a gain that it reports was
seen, up to the last and negligible step.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from oracles._checks.solution.dense import DenseModel
from oracles._checks.solution.krylov import KrylovModel
from oracles._checks.solution.model import Model, NewtonStep
from oracles._checks.solution.problem import Hessian, NotFinite, Point, Problem
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array

_DENSE = 200
"""Up to this size the whole Hessian takes no more products than a few Krylov solves."""
_STEPS = 100
_NEGLIGIBLE = 0.01
"""A step is the last if it is this fraction of the way so far, which gives two digits."""
_ENDLESS = 1e15
"""f has no minimum if it still falls after a move of this many times a variable's size."""


def quadratic_model(problem: Problem, hessian: Hessian, point: Point, xtol: float) -> Model:
    count = np.count_nonzero(problem.movable)
    if count <= _DENSE and count * hessian.cost <= problem.budget / 3:
        return DenseModel(problem, hessian, point)
    return KrylovModel(problem, hessian, point, xtol)


@dataclass(frozen=True)
class Arrival:
    x: Array
    gain: float
    doubt: Array
    """How far each entry of x may be from the minimiser's."""
    last: Point
    """The last point at which f and its gradient were taken."""
    obstacle: str = ""
    """Why the descent ended short of a minimiser, if it did."""


class Descent:
    """`variation` is the change in f when every variable changes by its own size."""

    def __init__(self, problem: Problem, start: Point, xtol: float, variation: float) -> None:
        self.problem, self.start, self.xtol, self.variation = problem, start, xtol, variation
        self.point, self.gain, self.sizes = start, 0.0, problem.size(start.x)

    def run(self, model: Model) -> Arrival:
        try:
            return self._run(model)
        except NotFinite as error:
            return self._stopped(str(error))

    def _run(self, model: Model) -> Arrival:
        problem, step = self.problem, model.step(self.point)
        for _ in range(_STEPS):
            last = self._is_last(step)
            # Another direction is worth taking if it does far better than Newton's step.
            escaped = (last or step.straight) and self._escape(model, step, 10 * step.gain)
            # Near a valley of minimisers the curvature along it is negative, and stops a solve.
            unfinished = step.straight and self._length(step.doubt) > self.xtol
            moved = escaped or ((unfinished or not last) and self._search_line(step))
            if last and not moved:
                x = problem.clip(self.point.x + step.move)
                return Arrival(x, self.gain + max(step.gain, 0.0), step.doubt, self.point)
            if not (moved or self._escape(model, step, 0.0)):
                return self._stopped("f does not fall as its derivatives predict")
            # This near the start, the model that was made there serves for the last step.
            near = not escaped and self._length(self._way) <= 10 * self.xtol
            if near and self._is_last(step := model.step(self.point)):
                continue
            if self.point.value == -math.inf or self._length(self._way) >= _ENDLESS:
                return self._stopped("f seems to fall without limit")
            if problem.remaining <= 0:
                return self._stopped(
                    f"the budget of {problem.budget:,} calls ran out; raise maxfun"
                )
            model = quadratic_model(problem, problem.hessian(self.point), self.point, self.xtol)
            step = model.step(self.point)
        return self._stopped(f"f was still falling after {_STEPS} Newton steps")

    @property
    def _way(self) -> Array:
        return self.point.x - self.start.x

    def _stopped(self, obstacle: str) -> Arrival:
        return Arrival(self.point.x, self.gain, np.zeros(self.sizes.size), self.point, obstacle)

    def _length(self, move: Array) -> float:
        return float(np.abs(move / self.sizes).max())

    def _is_last(self, step: NewtonStep) -> bool:
        problem, point = self.problem, self.point
        unseen = step.gain <= problem.blur(point.value)
        if unseen and not problem.objective.has_gradient:
            return True
        # A slope is a sum, so a small entry of x feels the rounding of the large ones.
        grain = 4 * problem.objective.precision["jac"] * self._length(point.x)
        if self._length(step.move) <= grain:
            return True
        short = self._length(step.move) <= _NEGLIGIBLE * max(
            self._length(self._way), 1e-3 * self.xtol
        )
        return short and (unseen or step.gain <= _NEGLIGIBLE * self.gain + EPS * self.variation)

    def _move_to(self, x: Array, value: float) -> None:
        """Go to a lower point. It counts even if no gradient can be had there."""
        old, self.gain = self.point, self.gain + self.point.value - value
        self.point = Point(x, value, old.gradient, np.full(x.size, np.inf))
        if value > -math.inf:
            self.point = finite_slopes(self.problem, self.problem.point(x, value))

    def _search_line(self, step: NewtonStep) -> bool:
        """Take Newton's step, or a part of it, or failing that a step down the gradient."""
        problem, point = self.problem, self.point
        blur, movable = problem.blur(point.value), problem.movable
        gradient = np.where(movable, point.gradient, 0.0)
        steepest = problem.clip(point.x - np.sign(gradient) * np.abs(step.move)) - point.x
        for move in step.move, steepest:
            for fraction in 0.25 ** np.arange(12):
                x = problem.clip(point.x + fraction * move)
                # Rounding must not leave a variable a hair from the bound that it was sent to.
                for bound in problem.lower, problem.upper:
                    x = np.where(fraction * move == bound - point.x, bound, x)
                value, slope = problem.value(x), float(gradient @ (x - point.x))
                if value < point.value - blur:
                    self._move_to(x, value)
                    return True
                if value <= point.value + blur and slope < 0 and problem.objective.has_gradient:
                    # The change is lost in f's rounding, but the slopes at both ends give it.
                    there = finite_slopes(problem, problem.point(x, value))
                    change = (slope + there.gradient[movable] @ (x - point.x)[movable]) / 2
                    if -4 * blur - EPS * self.variation <= change <= 0.1 * slope:
                        self.point, self.gain = there, self.gain - change
                        return True
        return False

    def _escape(self, model: Model, step: NewtonStep, gain: float) -> bool:
        """Look for a point that is lower by `gain`, along zero or negative curvature."""
        problem, point = self.problem, self.point
        x = problem.clip(point.x + step.move)
        # A bound holds a variable only if its multiplier outweighs what curvature could undo.
        firm = point.error + self.xtol**2 * self.variation / (x.size * self.sizes)
        held = (x <= problem.lower) & (point.gradient > firm)
        held |= (x >= problem.upper) & (point.gradient < -firm)
        margin = 4 * problem.blur(point.value) + 100 * EPS * self.variation + max(gain, 0.0)
        suspects = model.suspects(point, problem.movable & ~held)
        rays = [direction / length for direction in suspects if (length := self._length(direction))]
        walks = (self._walk(sign * ray, margin) for ray in rays for sign in (1, -1))
        found = next(filter(None, walks), None)
        if not found and rays and isinstance(model, DenseModel):
            found = self._follow_valley(model, -rays[0], margin)
        if found:
            self._move_to(*found)
        return bool(found)

    def _follow_valley(self, model: Model, ray: Array, margin: float) -> tuple[Array, float] | None:
        """A ray soon leaves the floor of a curved valley, so Newton's steps bring it back."""
        problem = self.problem
        for length in 100 * self.xtol, 10 * self.xtol:
            x = problem.clip(self.point.x + length * ray)
            with suppress(NotFinite):
                for _ in range(2):
                    there = problem.point(x, problem.value(x))
                    if not np.isfinite([there.value, *there.gradient]).all():
                        break
                    x = problem.clip(x + model.step(there).move)
            if (value := problem.value(x)) < self.point.value - margin:
                return x, value
        return None

    def _walk(self, direction: Array, margin: float) -> tuple[Array, float] | None:
        """The lowest point along a ray before f first rises, if it is lower by the margin."""
        problem, point = self.problem, self.point
        best, lowest, previous, length = point.x, point.value, point.x, 1e-3 * self.xtol
        lengths, values = [0.0], [point.value]
        # Where f has not fallen within a thousand sizes of x, it is level.
        while length < (16 * _ENDLESS if lowest < point.value - margin else 1e3):
            x = problem.clip(point.x + length * direction)
            if np.array_equal(x, previous):
                break
            value = problem.value(x)
            lengths, values = [*lengths[-2:], length], [*values[-2:], value]
            if not value <= lowest + margin:
                break
            if value < lowest - margin:
                best, lowest = x, value
            previous, length = x, 4 * length
        if best is point.x:
            return None
        if len(values) == 3 and math.inf > values[2] > values[1] < values[0]:
            x = problem.clip(point.x + _vertex(lengths, values) * direction)
            if (value := problem.value(x)) < lowest:
                return x, value
        return best, lowest


def _vertex(places: list[float], values: list[float]) -> float:
    """Where the parabola through three points is least."""
    slopes = np.diff(values) / np.diff(places)
    bend = (slopes[1] - slopes[0]) / (places[2] - places[0])
    return float((places[0] + places[1] - slopes[0] / bend) / 2)


def finite_slopes(problem: Problem, point: Point) -> Point:
    """Deal with infinite slopes on the bounds, as of √x or x·log x at 0.

    A variable that one presses against its bound stays there for good. For the others the slope
    is taken just inside the box.
    """
    infinite = problem.movable & np.isinf(point.gradient)
    if not infinite.any():
        return point
    x, downhill = point.x, -np.sign(point.gradient) * infinite
    inside = problem.clip(x + 1e-12 * downhill * problem.size(x))
    pressed = infinite & (inside == x)
    problem.lower, problem.upper = (
        np.where(pressed, x, end) for end in (problem.lower, problem.upper)
    )
    near = problem.point(inside, problem.value(inside))
    if not np.isfinite(near.gradient[problem.movable]).all():
        raise NotFinite("the gradient is infinite at x and beside it")
    return near
