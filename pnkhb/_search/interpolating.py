"""The default search.

The gains quoted here are in evaluations, as geometric means over the runs that are solved either
way: the 143 quickest problems of the `cutest` benchmark, and the 54 of `nist`, with the gradient.
"""

import math

from pnkhb._arrays import Array
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._projection.arc import Arc
from pnkhb._search.margins import Margins
from pnkhb._search.trials import Attempt, Outcome, Search, diagnose
from pnkhb._status import Status

_STEEP = 0.99
"""Wolfe's curvature constant: a trial is lengthened while this share of the first slope remains.
Never lengthening costs 12% on CUTEst and 6% on NIST, and the usual 0.9 costs 1% on both."""
_GROWTH = 4.0
"""Moré and Thuente's limit on extrapolation. The kth trial is lengthened by its kth power, so that
a few trials span any units. A constant factor costs 2% on NIST."""
_FIRST_CUT, _DEEPEST_CUT = 0.1, 1e-3
"""The kth cut leaves at least the kth power of the first share, and at least the second. One huge
value, from a penalty or an exponential, says little of where f is least, so Dennis and Schnabel
hold every cut to the first. That costs 1% on CUTEst and 3% on NIST."""
_BRACKET = 3.0
"""A step that is still steep after a cut is lengthened until a failed one is within this factor.
That saves under 1% with the gradient, and 2% with f alone."""
_ABOVE_SLOPES, _HEADROOM = 3, 4
"""Along a short step, a smooth f changes by less than its two end slopes together. A change that is
the first number of times larger is noise, and one sample of noise is allowed the second factor.
Measuring noise saves 2% on NIST."""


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
        too_long, cuts, previous, contradicted = math.inf, 0, None, False
        while len(outcome.attempts) < self.options.maxls:
            attempt, x = self._try(arc, step_size, outcome)
            usable, shortened = -math.inf < attempt.slope < 0, too_long < math.inf
            # Once the arc has run into a corner of the box, μ does not move the point.
            cornered = previous is not None and attempt.slope == previous.slope
            if outcome.accepted is not None and (cornered or not usable):
                break
            if attempt.length == 0:
                if shortened:
                    break
                step_size /= _DEEPEST_CUT
                continue
            if not usable or cornered:
                too_long, cuts = step_size, cuts + 1
                step_size *= _deepest_cut(cuts)
                continue
            if (
                previous is None
                and self._margins.has_tiny_bound(arc.box, arc.reducer)
                and self._narrow(arc, x, outcome)
            ):
                return outcome
            first, previous = previous is None, attempt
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
                    step_size *= _GROWTH ** len(outcome.attempts)
                    continue
            elif outcome.accepted is not None and shortened:
                too_long = step_size
            elif outcome.accepted is not None or passed:
                break
            elif first and attempt.fun == math.inf and self._narrow(arc, x, outcome):
                return outcome
            else:
                too_long, cuts = step_size, cuts + 1
                step_size *= min(max(_minimiser(attempt, start), _deepest_cut(cuts)), 0.5)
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

    def _narrow(self, arc: Arc, x: Array, outcome: Outcome) -> bool:
        outcome.box = self._margins.narrowed(arc.point, x, arc.box, arc.reducer)
        return outcome.box is not None

    def _measure_noise(self, outcome: Outcome, start: float) -> None:
        """Cancellation inside f can make it far noisier than its size suggests. A change that
        dwarfs both slopes of its trial is such noise, and later searches allow for it."""
        ceiling = math.sqrt(self.objective.precision) * self._largest_fun
        for attempt in outcome.attempts:
            change = abs(attempt.fun - start)
            if _ABOVE_SLOPES * (abs(attempt.slope) + abs(attempt.end_slope)) < change < ceiling:
                self._seen_noise = max(self._seen_noise, min(_HEADROOM * change, ceiling))
        outcome.worth_repeating = self._seen_noise > 2 * outcome.noise


def _deepest_cut(cuts: int) -> float:
    return max(_FIRST_CUT**cuts, _DEEPEST_CUT)


def _minimiser(attempt: Attempt, start: float) -> float:
    """The share of a failed trial at which a model of f along it is least."""
    # In units of the first slope: f(t) − f(0) = −t + a·t² + b·t³.
    end = attempt.end_slope / -attempt.slope
    excess = (1 + end) / 2 if attempt.by_slope else (attempt.fun - start) / -attempt.slope + 1
    share = 0.5 / excess if excess > 0 else 0.5
    a, b = 3 * excess - 1 - end, 1 + end - 2 * excess
    if a * a + 3 * b > 0 and (root := a + math.sqrt(a * a + 3 * b)) > 0:
        # Moré and Thuente's choice between the cubic's minimiser and the parabola's. The parabola
        # alone costs 2% on CUTEst and 11% on NIST.
        share = 1 / root if 1 / root < share else (1 / root + share) / 2
    return share
