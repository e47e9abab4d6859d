"""The default search."""

import math

from pnkhb._arrays import Array
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._projection.arc import Arc
from pnkhb._search.margins import Margins
from pnkhb._search.trials import Attempt, Outcome, Search, diagnose
from pnkhb._status import Status

_STEEP = 0.99
"""A trial is short while this share of the first slope remains: Wolfe's curvature constant."""
_FIRST_CUT, _DEEPEST_CUT = 0.1, 1e-3
"""A step is cut to no less than the first, then its square, and so on down to the second. One huge
value, from a penalty or an exponential, says little of where f is least. A parabola does."""
_PARABOLA = 0.01
"""f is taken for a parabola along a trial if its cubic term is below this share of its square."""
_LEVEL_TRIALS = 2
"""The trials that f cannot tell from the start, each of which costs a differenced gradient."""
_BRACKET = 3.0
"""A step that is still steep after a cut is lengthened until a failed one is this near."""


class Interpolating(Search):
    """Start at μ = 1, shorten by interpolation, and lengthen while the slope stays steep.

    Where the change in f sinks into rounding, the slopes at both ends decide instead.
    """

    def __init__(self, objective: Objective, options: Options) -> None:
        super().__init__(objective, options)
        self._margins = Margins(objective, options.gtol)
        self._seen_noise = 0.0
        self._largest_fun = 0.0

    def along(self, arc: Arc) -> Outcome:
        outcome, start = self._begin(arc), arc.point.fun
        self._largest_fun = max(self._largest_fun, abs(start))
        outcome.noise = max(outcome.noise, self._seen_noise)
        step_size, self.step_size = self.step_size, 1.0
        too_long, cuts, blind, previous = math.inf, 0, 0, None
        contradicted = False
        while len(outcome.attempts) < self.options.maxls:
            attempt, x = self._try(arc, step_size, outcome)
            usable, shortened = -math.inf < attempt.slope < 0, too_long < math.inf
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
                too_long, blind = step_size, blind + 1
                step_size *= 0.5**blind
                continue
            if len(outcome.attempts) > 1 and self._is_futile(arc, x, outcome):
                break
            previous = attempt
            point, passed = self._judge(arc, attempt, x, outcome)
            steep = attempt.end_slope < _STEEP * attempt.slope
            if attempt.by_slope and steep and -attempt.end_slope > max(self._largest_fun, 1.0):
                # No rounding of f hides a fall larger than f itself.
                contradicted, passed = True, False
                if outcome.accepted is not None and outcome.accepted.by_slope:
                    outcome.accepted = outcome.point = None
            if outcome.accepted is not None:
                passed &= attempt.by_slope or attempt.fun < outcome.accepted.fun
            # A step that is both unmeasurable and short is no evidence of progress.
            if point is not None and passed and not (attempt.by_slope and steep and shortened):
                outcome.accepted, outcome.point = attempt, point
                if not steep:
                    break
                if not shortened:
                    step_size *= _longer(attempt, len(outcome.attempts))
                    continue
            elif outcome.accepted is not None and shortened:
                too_long = step_size
            elif outcome.accepted is not None or passed:
                break
            elif not cuts and (box := self._narrowed(arc, attempt, x)) is not None:
                outcome.box = box
                return outcome
            else:
                # With no value to interpolate, each cut is deeper than the last.
                too_long, cuts = step_size, cuts + 1
                blind = blind + 1 if attempt.fun == math.inf else 0
                step_size *= 0.5**blind if blind else _shorter(attempt, start, cuts)
                continue
            if too_long <= _BRACKET * outcome.accepted.step_size:
                break
            step_size = math.sqrt(too_long * outcome.accepted.step_size)
        if outcome.accepted is None:
            outcome.failure = Status.BAD_GRADIENT if contradicted else diagnose(outcome, start)
            self._measure_noise(outcome, start)
        return outcome

    def _judge(
        self, arc: Arc, attempt: Attempt, x: Array, outcome: Outcome
    ) -> tuple[Point | None, bool]:
        change = self._evaluate(attempt, x) - arc.point.fun
        if change == math.inf or (self.objective.costly_gradient and change > outcome.noise):
            return None, False
        point = self._complete(arc, attempt, x)
        if point is None:
            return None, False
        if len(outcome.attempts) == 1 and arc.curvature == "hessian" and change > outcome.noise:
            # Each shorter trial would cost factorisations, only to draw another rounding error.
            self._measure_noise(outcome, arc.point.fun)
            outcome.noise = max(outcome.noise, self._seen_noise)
        attempt.by_slope = abs(change) <= outcome.noise
        passed = (
            self._slopes_decrease(attempt) if attempt.by_slope else self._decreases(arc, attempt)
        )
        return point, passed

    def _is_futile(self, arc: Arc, x: Array, outcome: Outcome) -> bool:
        """Differences cannot guide a trial shorter than their steps, nor many lost in noise."""
        if not self.objective.differenced:
            return False
        cut = outcome.attempts[-1].step_size < outcome.attempts[-2].step_size
        level = sum(attempt.by_slope for attempt in outcome.attempts)
        return cut and (
            level >= _LEVEL_TRIALS or self.objective.is_within_intervals(arc.point.x, x)
        )

    def _narrowed(self, arc: Arc, attempt: Attempt, x: Array) -> Box | None:
        if attempt.fun == math.inf or self._margins.suspects(arc.box, arc.reducer):
            return self._margins.narrowed(arc.point, x, arc.box, arc.reducer)
        return None

    def _measure_noise(self, outcome: Outcome, start: float) -> None:
        """Cancellation inside f can make it far noisier than its size suggests. A change that
        dwarfs both slopes of its trial is such noise, and later searches allow for it."""
        ceiling = math.sqrt(self.objective.precision) * self._largest_fun
        for attempt in outcome.attempts:
            change = abs(attempt.fun - start)
            if change < ceiling and change > 3 * (abs(attempt.slope) + abs(attempt.end_slope)):
                self._seen_noise = max(self._seen_noise, min(4 * change, ceiling))
        outcome.worth_repeating = self._seen_noise > 2 * outcome.noise


def _shorter(attempt: Attempt, start: float, cuts: int) -> float:
    """The share of a failed trial at which a model of f along it is least."""
    # In units of the first slope: f(t) − f(0) = −t + a·t² + b·t³.
    end = attempt.end_slope / -attempt.slope
    excess = (1 + end) / 2 if attempt.by_slope else (attempt.fun - start) / -attempt.slope + 1
    share = 0.5 / excess if excess > 0 else 0.5
    a, b = 3 * excess - 1 - end, 1 + end - 2 * excess
    if a * a + 3 * b > 0 and (root := a + math.sqrt(a * a + 3 * b)) > 0:
        # Moré and Thuente's choice between the cubic's minimiser and the parabola's.
        share = 1 / root if 1 / root < share else (1 / root + share) / 2
    least = _DEEPEST_CUT if abs(b) <= _PARABOLA * a else max(_FIRST_CUT**cuts, _DEEPEST_CUT)
    return min(max(share, least), 0.5)


def _longer(attempt: Attempt, count: int) -> float:
    """The factor at which the slope would reach zero, held to a limit that grows with each try."""
    flattening = 1 - attempt.end_slope / attempt.slope
    limit = 4.0**count
    return min(1 / flattening, limit * limit) if flattening > 0 else limit
