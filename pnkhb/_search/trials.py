"""What the searches share: the records of their trials, and the tests on each."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pnkhb._arrays import Array
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Arc, ArcPoint
from pnkhb._status import Status

FAR = 1e30
"""f counts as unbounded if it still falls this many times further out. That is beyond any choice of
physical units, and a power of it up to the tenth does not overflow."""


@dataclass(eq=False, slots=True)
class Attempt:
    """One trial of a search. With d its move, slope = gᵀd and end_slope = g(x + d)ᵀd."""

    step_size: float
    slope: float
    length: float
    """‖d‖∞."""
    fun: float = math.inf
    end_slope: float = math.nan
    evaluated: bool = False
    by_slope: bool = False
    reached: ArcPoint | None = None
    gradient: Array | None = None
    """The last two are kept for an observer only."""


@dataclass(eq=False, slots=True)
class Outcome:
    """What a search found: a point and the attempt that gave it, or the reason for none."""

    noise: float
    attempts: list[Attempt]
    accepted: Attempt | None = None
    point: Point | None = None
    failure: Status = Status.STALLED
    unbounded: bool = False
    detour: Array | None = None
    """A move to take instead, since the arc leads to where variables lose all effect."""
    box: Box | None = None
    """A narrower box in which to go on, if f is singular on a bound that a trial reached."""


class Search(ABC):
    """What the searches share: evaluating a trial, and Armijo's test on it."""

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        self.evaluator, self.options = evaluator, options
        self.step_size = 1.0
        """Where the next search starts, for a search that carries μ over."""

    @abstractmethod
    def along(self, arc: Arc) -> Outcome: ...

    def lower_along(self, arc: Arc) -> Outcome:
        """Take the full step of a line that no metric has made, provided that f falls."""
        outcome = self._begin(arc)
        attempt, x = self._try(arc, 1.0, outcome)
        if attempt.length > 0 and self._evaluate(attempt, x) < arc.point.fun:
            outcome.point = self._complete(arc, attempt, x)
            outcome.accepted = None if outcome.point is None else attempt
        return outcome

    def _begin(self, arc: Arc) -> Outcome:
        return Outcome(self.evaluator.resolution(arc.point), [])

    def _try(self, arc: Arc, step_size: float, outcome: Outcome) -> tuple[Attempt, Array]:
        """The point of the arc at a step size, not yet evaluated."""
        reached = arc.at(step_size)
        attempt = Attempt(step_size, reached.slope, reached.length)
        if self.options.observer is not None:
            attempt.reached = reached
        outcome.attempts.append(attempt)
        return attempt, reached.x

    def _evaluate(self, attempt: Attempt, x: Array) -> float:
        attempt.fun, attempt.evaluated = self.evaluator.value(x), True
        return attempt.fun

    def _complete(self, arc: Arc, attempt: Attempt, x: Array) -> Point | None:
        """Add the gradient to a trial. One that is not finite disqualifies it."""
        best = self.evaluator.best
        if self.evaluator.costly_gradient:
            self.evaluator.remember_value(x, attempt.fun)
        point = self.evaluator.point(x, attempt.fun)
        gradient = point.gradient
        attempt.end_slope = _slope(arc, gradient, x)
        if not math.isfinite(attempt.end_slope):
            self.evaluator.replace_infinite_slopes(x, gradient)
            attempt.end_slope = _slope(arc, gradient, x)
            if not math.isfinite(attempt.end_slope):
                attempt.fun, self.evaluator.best = math.inf, best
                return None
        if attempt.reached is not None:
            attempt.gradient = gradient
        self.evaluator.remember(point)
        return point

    def _decreases(self, arc: Arc, attempt: Attempt) -> bool:
        change = attempt.fun - arc.point.fun
        return change < 0 and change <= self.options.armijo * attempt.slope

    def _slopes_decrease(self, attempt: Attempt) -> bool:
        """Armijo's test on the trapezoid rule, which is exact for a quadratic and needs no f."""
        estimate = (attempt.slope + attempt.end_slope) / 2
        return attempt.slope < 0 and estimate <= self.options.armijo * attempt.slope


def _slope(arc: Arc, gradient: Array, x: Array) -> float:
    return float(arc.reducer.sum(arc.box.slope_along(gradient, arc.point.x, x)[0]))


def diagnose(outcome: Outcome, start: float) -> Status:
    """Why every trial failed."""
    tried = [attempt for attempt in outcome.attempts if attempt.evaluated]
    if tried and all(attempt.fun == np.inf for attempt in tried):
        return Status.NOT_FINITE
    # With a right gradient, a rise in f shrinks faster than the step, or ends on an upward slope.
    # Each cut at least halves its ratio to the slope, so four ratios that agree to a fifth, well
    # above the noise, are no accident.
    rises = [
        (attempt.fun - start) / -attempt.slope
        for attempt in tried
        if attempt.slope < 0 and 10 * outcome.noise < attempt.fun - start < np.inf
        if not attempt.end_slope > 0
    ]
    steady = [abs(late - early) < early / 5 for early, late in pairwise(rises)]
    wrong = any(all(steady[i : i + 3]) for i in range(len(steady) - 2))
    return Status.BAD_GRADIENT if wrong else Status.STALLED
