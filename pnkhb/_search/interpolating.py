"""The default search.

The gains quoted here are in evaluations, as geometric means over the runs that are solved either
way: the 143 quickest problems of the `cutest` benchmark, and the 54 of `nist`, with the gradient.
"""

import math

import numpy as np

from pnkhb._arrays import Array, some
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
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
_FIRST_CUT = 0.1
"""The kth cut leaves at least the kth power of this share. One huge value, from a penalty or an
exponential, says little of where f is least, so Dennis and Schnabel hold every cut to this. That
costs 1% on CUTEst and 3% on NIST."""
_DEEPEST_CUT = 1e-3
"""No cut leaves less than this share."""
_BRACKET = 3.0
"""A step that is still steep after a cut is lengthened until a failed one is within this factor.
That saves under 1% with the gradient, and 2% with f alone."""
_ABOVE_SLOPES = 3
"""Along a short step, a smooth f changes by less than its two end slopes together. After a change
that is this many times larger, the noise in f is measured."""
_VANISHED = 1e-6
"""A variable has lost its effect if one step leaves it this share of what it had."""
_SHORT_OF = 0.01
"""A step that would cause that by reaching a bound stops this share of the way short of it."""
_NEAREST = 1e-7
"""From within this share of its size, a variable may reach such a bound, since it belongs there."""


class Interpolating(Search):
    """Start at μ = 1, shorten by interpolation, and lengthen while the slope stays steep.

    Where the change in f sinks into rounding, the slopes at both ends decide instead.
    """

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        super().__init__(evaluator, options)
        self._margins = Margins(evaluator, options.gtol)
        self._largest_fun = 0.0

    def along(self, arc: Arc) -> Outcome:
        outcome, start = self._begin(arc), arc.point.fun
        self._largest_fun = max(self._largest_fun, abs(start))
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
            if (
                point is not None
                and passed
                and outcome.accepted is None
                and _strands(arc, point, attempt, outcome, self.evaluator)
            ):
                return outcome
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
                # A trust region grows by itself, and is overruled only where f is straight.
                if not steep or (arc.in_region and _STEEP * attempt.end_slope < attempt.slope):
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
        return outcome

    def _judge(
        self, arc: Arc, attempt: Attempt, x: Array, outcome: Outcome
    ) -> tuple[Point | None, bool]:
        change = self._evaluate(attempt, x) - arc.point.fun
        if change == math.inf or (self.evaluator.costly_gradient and change > outcome.noise):
            return None, False
        point = self._complete(arc, attempt, x)
        if point is None:
            return None, False
        slopes = _ABOVE_SLOPES * (abs(attempt.slope) + abs(attempt.end_slope))
        if max(slopes, outcome.noise) < change < self.evaluator.precision**0.5 * self._largest_fun:
            outcome.noise = max(outcome.noise, 2 * self.evaluator.measure_noise(arc.point))
        attempt.by_slope = abs(change) <= outcome.noise
        passed = (
            self._slopes_decrease(attempt) if attempt.by_slope else self._decreases(arc, attempt)
        )
        return point, passed

    def _narrow(self, arc: Arc, x: Array, outcome: Outcome) -> bool:
        outcome.box = self._margins.narrowed(arc.point, x, arc.box, arc.reducer)
        return outcome.box is not None


def _strands(
    arc: Arc, point: Point, attempt: Attempt, outcome: Outcome, evaluator: Evaluator
) -> bool:
    """Refuse a trial that has landed on bounds where other variables lose all effect, as when a
    peak's amplitude reaches 0. The `detour` then stops just inside those bounds."""
    start, box = arc.point, arc.box
    if point.influence is None or start.influence is None:
        return False
    if not some(vanished := point.influence < _VANISHED * start.influence):
        return False
    landed = (point.x != start.x) & ((point.x == box.lower) | (point.x == box.upper))
    if not (some(landed) and some(vanished & ~landed)):
        return False
    move = point.x - start.x
    if (np.abs(move) <= _NEAREST * evaluator.sizes.at(start.x))[landed].all():
        return False
    attempt.fun, attempt.gradient = math.inf, None
    outcome.detour = move * np.where(landed, 1 - _SHORT_OF, 1.0)
    return True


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
