"""Armijo searches along the projected arc."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pnkhb._arc import Arc, Landing
from pnkhb._arrays import Array
from pnkhb._objective import Objective, Point
from pnkhb._options import Options
from pnkhb._reducer import largest
from pnkhb._status import Status

_ROUNDING = 100
"""f is trusted to this many units in its last place."""
_STEEP = 0.99
"""A trial is short while this share of the first slope remains: Wolfe's curvature constant."""
_ESCAPE_TRIALS = 10
_STRAIGHT_STEPS = 25
FAR = 1e30
"""f counts as unbounded if it still falls this many times further out."""


@dataclass(eq=False)
class Attempt:
    """One trial of a search. With d its move, slope = gᵀd and end_slope = g(x + d)ᵀd."""

    step_size: float
    slope: float
    length: float
    """‖d‖∞."""
    fun: float = np.inf
    end_slope: float = np.nan
    by_slope: bool = False
    landing: Landing | None = None
    """Kept for an observer only."""


class Accepted(NamedTuple):
    attempt: Attempt
    point: Point
    move: Array


@dataclass(eq=False)
class Outcome:
    """What a search found: a point and the attempt that gave it, or the reason for none."""

    noise: float
    attempts: list[Attempt] = field(default_factory=list)
    accepted: Accepted | None = None
    failure: Status = Status.STALLED
    unbounded: bool = False
    worth_repeating: bool = False
    """The search failed, but learnt something that may let the next one pass."""


class Search(ABC):
    """What the searches share: evaluating a trial, and Armijo's test on it."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self.objective, self.options = objective, options
        self.step_size = 1.0
        """Where the next search starts, for a search that carries μ over."""

    @abstractmethod
    def along(self, arc: Arc) -> Outcome: ...

    def escape(self, arc: Arc, curvature: float) -> Outcome:
        """Search a direction of negative curvature for a lower point.

        Only steps are tried on which that curvature outweighs any gradient that gtol tolerates.
        """
        outcome = self._begin(arc)
        for count in range(min(self.options.maxls, _ESCAPE_TRIALS)):
            attempt, x, move = self._land(arc, 0.25**count, outcome)
            square, total = arc.reducer.sum((move @ move, np.abs(move).sum()))
            if -curvature * square / 2 <= self.options.gtol * total + outcome.noise:
                break
            attempt.fun = self.objective.value(x)
            lower = attempt.fun < arc.point.fun - outcome.noise
            point = self._complete(arc, attempt, x, move) if lower else None
            if point is not None:
                outcome.accepted = Accepted(attempt, point, move)
                break
        return outcome

    def _begin(self, arc: Arc) -> Outcome:
        return Outcome(noise=_ROUNDING * self.objective.precision * abs(arc.point.fun))

    def _land(self, arc: Arc, step_size: float, outcome: Outcome) -> tuple[Attempt, Array, Array]:
        landing = arc.at(step_size)
        move, slope, lengths = np.empty(len(landing.x)), 0.0, [0.0]
        with np.errstate(all="ignore"):
            for part, _ in arc.box.blocks:
                block = np.subtract(landing.x[part], arc.point.x[part], out=move[part])
                slope += arc.point.gradient[part] @ block
                lengths.append(largest(block))
        slope, length = arc.reducer.combine(slope, np.max(lengths))
        attempt = Attempt(step_size, float(slope), float(length))
        if self.options.observer is not None:
            attempt.landing = landing
        outcome.attempts.append(attempt)
        return attempt, landing.x, move

    def _complete(self, arc: Arc, attempt: Attempt, x: Array, move: Array) -> Point | None:
        """Add the gradient to a trial. One that is not finite disqualifies it."""
        gradient = self.objective.gradient(x, attempt.fun)
        # NaN or infinity anywhere in the gradient reaches the product, even where the move is 0.
        with np.errstate(all="ignore"):
            attempt.end_slope = arc.reducer.dot(gradient, move)
            if not np.isfinite(attempt.end_slope):
                self.objective.mend(x, gradient)
                attempt.end_slope = arc.reducer.dot(gradient, move)
        if not np.isfinite(attempt.end_slope):
            attempt.fun = np.inf
            return None
        point = Point(x, attempt.fun, gradient)
        self.objective.remember(point)
        return point

    def _decreases(self, arc: Arc, attempt: Attempt) -> bool:
        change = attempt.fun - arc.point.fun
        return change < 0 and change <= self.options.armijo * attempt.slope

    def _slopes_decrease(self, attempt: Attempt) -> bool:
        """Armijo's test on the trapezoid rule, which is exact for a quadratic and needs no f."""
        estimate = (attempt.slope + attempt.end_slope) / 2
        return attempt.slope < 0 and estimate <= self.options.armijo * attempt.slope


class Halving(Search):
    """The search of the paper's authors: halve μ, carry it over, and let it grow back to 1."""

    _straight_steps = 0

    def along(self, arc: Arc) -> Outcome:
        outcome, start, step_size = self._begin(arc), arc.point.fun, self.step_size
        for count in range(self.options.maxls):
            attempt, x, move = self._land(arc, step_size, outcome)
            if not attempt.length > 0:
                break
            if np.isfinite(attempt.slope):
                attempt.fun = self.objective.value(x)
            passed = self._decreases(arc, attempt)
            attempt.by_slope = not passed and start - outcome.noise <= attempt.fun <= start
            point = self._complete(arc, attempt, x, move) if attempt.fun <= start else None
            if point is not None and (
                passed or (attempt.by_slope and self._slopes_decrease(attempt))
            ):
                self.step_size = step_size if count else min(1.0, 1.5 * step_size)
                outcome.accepted = Accepted(attempt, point, move)
                outcome.unbounded = self._runs_away(arc, outcome.accepted)
                return outcome
            step_size /= 2
        outcome.failure = _diagnose(outcome, start)
        return outcome

    def _runs_away(self, arc: Arc, step: Accepted) -> bool:
        """Steps with μ ≤ 1 would never show that f is unbounded. So after a long run of them
        without positive curvature, look once far along the last."""
        attempt = step.attempt
        straight = attempt.step_size == 1 and attempt.end_slope <= attempt.slope
        self._straight_steps = self._straight_steps + 1 if straight else 0
        if self._straight_steps != _STRAIGHT_STEPS:
            return False
        far = arc.box.clip(step.point.x + FAR * step.move)
        change = self.objective.value(far) - attempt.fun
        return change < self.options.armijo * FAR * attempt.slope


class Interpolating(Search):
    """Start at μ = 1, shorten by interpolation, and lengthen while the slope stays steep.

    Where the change in f sinks into rounding, the slopes at both ends decide instead.
    """

    def __init__(self, objective: Objective, options: Options) -> None:
        super().__init__(objective, options)
        self._seen_noise = 0.0
        self._largest_fun = 0.0

    def along(self, arc: Arc) -> Outcome:
        outcome, start = self._begin(arc), arc.point.fun
        self._largest_fun = max(self._largest_fun, abs(start))
        outcome.noise = max(outcome.noise, self._seen_noise)
        step_size, shortened, blind, previous = 1.0, False, 0, None
        while len(outcome.attempts) < self.options.maxls:
            attempt, x, move = self._land(arc, step_size, outcome)
            usable = -np.inf < attempt.slope < 0
            # Once the arc has run into a corner of the box, μ no longer moves the point.
            cornered = previous is not None and attempt.slope == previous.slope
            if outcome.accepted is not None and (cornered or not usable):
                break
            if attempt.length == 0:
                if shortened:
                    break
                step_size *= 1e3
                continue
            if not usable or cornered:
                shortened, blind = True, blind + 1
                step_size *= 0.5**blind
                continue
            previous = attempt
            point, passed = self._judge(arc, attempt, x, move, outcome.noise)
            steep = attempt.end_slope < _STEEP * attempt.slope
            if outcome.accepted is not None:
                passed &= attempt.by_slope or attempt.fun < outcome.accepted.point.fun
            # A step that is both unmeasurable and short is no evidence of progress.
            if point is not None and passed and not (attempt.by_slope and steep and shortened):
                outcome.accepted = Accepted(attempt, point, move)
                if not steep or shortened:
                    break
                step_size *= _longer(attempt, len(outcome.attempts))
            elif outcome.accepted is not None or passed:
                break
            else:
                # With no value to interpolate, each cut is deeper than the last.
                shortened, blind = True, blind + 1 if attempt.fun == np.inf else 0
                step_size *= 0.5**blind if blind else _shorter(attempt, start)
        if outcome.accepted is None:
            outcome.failure = _diagnose(outcome, start)
            self._measure_noise(outcome, start)
        return outcome

    def _judge(
        self, arc: Arc, attempt: Attempt, x: Array, move: Array, noise: float
    ) -> tuple[Point | None, bool]:
        attempt.fun = self.objective.value(x)
        change = attempt.fun - arc.point.fun
        if change == np.inf or (self.objective.differenced and change > noise):
            return None, False
        point = self._complete(arc, attempt, x, move)
        if point is None:
            return None, False
        attempt.by_slope = abs(change) <= noise
        passed = (
            self._slopes_decrease(attempt) if attempt.by_slope else self._decreases(arc, attempt)
        )
        return point, passed

    def _measure_noise(self, outcome: Outcome, start: float) -> None:
        """Cancellation inside f can make it far noisier than its size suggests. A change that
        dwarfs both slopes of its trial is such noise, and later searches allow for it."""
        ceiling = np.sqrt(self.objective.precision) * self._largest_fun
        for attempt in outcome.attempts:
            change = abs(attempt.fun - start)
            if change < ceiling and change > 3 * (abs(attempt.slope) + abs(attempt.end_slope)):
                self._seen_noise = max(self._seen_noise, min(4 * change, ceiling))
        outcome.worth_repeating = self._seen_noise > 2 * outcome.noise


def _shorter(attempt: Attempt, start: float) -> float:
    """The share of a failed trial at which a model of f along it is least."""
    # In units of the first slope: f(t) − f(0) = −t + a·t² + b·t³.
    end = attempt.end_slope / -attempt.slope
    excess = (1 + end) / 2 if attempt.by_slope else (attempt.fun - start) / -attempt.slope + 1
    share = 0.5 / excess if excess > 0 else 0.5
    a, b = 3 * excess - 1 - end, 1 + end - 2 * excess
    if a * a + 3 * b > 0 and (root := a + np.sqrt(a * a + 3 * b)) > 0:
        # Moré and Thuente's choice between the cubic's minimiser and the parabola's.
        share = 1 / root if 1 / root < share else (1 / root + share) / 2
    return float(min(max(share, 1e-3), 0.5))


def _longer(attempt: Attempt, count: int) -> float:
    """The factor at which the slope would reach zero, held to a limit that grows with each try."""
    flattening = 1 - attempt.end_slope / attempt.slope
    limit = 4.0**count
    return min(1 / flattening, limit * limit) if flattening > 0 else limit


def _diagnose(outcome: Outcome, start: float) -> Status:
    """Why every trial failed."""
    tried = [attempt for attempt in outcome.attempts if attempt.length > 0]
    if tried and all(attempt.fun == np.inf for attempt in tried):
        return Status.NOT_FINITE
    # With a right gradient, a rise in f shrinks faster than the step, or ends on an upward slope.
    rises = [
        (attempt.fun - start) / -attempt.slope
        for attempt in tried
        if attempt.slope < 0 and 10 * outcome.noise < attempt.fun - start < np.inf
        if not attempt.end_slope > 0
    ]
    steady = [abs(late - early) < early / 5 for early, late in pairwise(rises)]
    wrong = any(all(steady[i : i + 3]) for i in range(len(steady) - 2))
    return Status.BAD_GRADIENT if wrong else Status.STALLED
