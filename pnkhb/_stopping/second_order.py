"""When a run looks at its Hessian, and what it does with what it sees."""

import math

import numpy as np

from pnkhb._arrays import Array
from pnkhb._curvature.dense import FEW, DenseNewton
from pnkhb._projection.line import line_arc
from pnkhb._run import Run
from pnkhb._search.trials import Outcome
from pnkhb._stopping.look import Look, firmly_held, slack, uses_given_hessian
from pnkhb._stopping.partial import look_in_part
from pnkhb._stopping.whole import judge, look_at_whole

ALWAYS_WHOLE, _ALWAYS_GIVEN, _SHARE = 10, 30, 0.3
"""The whole Hessian is taken for 10 free variables, or 30 if the user gives it, and for 0.3 more
with each step of the run. On CUTEst the look then takes about an eighth of the evaluations."""
_UNEVEN = 1e6
"""Curvatures that differ by less than this are left to the diagonal that the pairs learn."""
_LOOSE = 3e4
"""With this much slack any decrement is negligible, so there is no need to measure it."""


def take_look(run: Run, forecast: float, *, thorough: bool) -> Look:
    """At the whole Hessian if its cost is in proportion to the run's, and otherwise in part.

    `forecast` is what the next step is expected to gain. A `thorough` look is the last resort of a
    run that has stalled, and is whole at any cost.
    """
    free = ~firmly_held(run)
    count = int(run.reducer.sum(np.count_nonzero(free)))
    if not count or (slack(run) > _LOOSE and not thorough):
        return Look(0.0, math.inf, math.inf, [], np.zeros(len(free)))
    newton = run.curvature
    hessian = newton.measured(run.point, free) if isinstance(newton, DenseNewton) else None
    if hessian is not None and not thorough:
        return judge(run, hessian)
    if _affords_whole(run, count, thorough):
        return look_at_whole(run, free, thorough)
    return look_in_part(run, free, 0.0 if thorough else forecast)


def newton_goes_on(run: Run, converging: float) -> bool:
    """Whether the updated matrix of Newton's steps promises more. It is no proof if it does not.

    A decrement that is negligible counts only below `converging`.
    """
    newton = run.curvature
    hessian = newton.updated(~run.stationarity.held) if isinstance(newton, DenseNewton) else None
    if hessian is None:
        return False
    look = judge(run, hessian)
    return look.decrement > look.negligible or look.exhausted < look.decrement < converging


def leave_saddle(run: Run, look: Look) -> Outcome | None:
    """Step along negative curvature, if f falls there by more than Newton's method could gain."""
    objective, point = run.objective, run.point
    least = max(look.decrement, objective.precision * abs(point.fun), objective.value_error(point))
    for direction, curvature in look.descents:
        arc = line_arc(run.point, direction, run.step_box, run.reducer)
        shortest = math.sqrt(2 * least / -curvature)
        if run.accept(arc, outcome := run.search.lower_along(arc, shortest)):
            return outcome
    return None


def adopt(run: Run, look: Look) -> bool:
    """Go on in the Hessian that was measured, or else in its diagonal, if the options allow it."""
    if look.hessian is not None and run.may_use_newton:
        run.newton().adopt(look.hessian, run.point)
        return True
    return rescale(run, look.curvatures)


def _affords_whole(run: Run, count: int, thorough: bool) -> bool:
    objective = run.objective
    if count > FEW or run.reducer.distributed:
        return False
    given = uses_given_hessian(run)
    # A run that is resumed in pieces must get through its look in one of them.
    calls = 0 if given else count * (count + 3) / 2 if objective.differenced else count
    if 2 * calls > (run.options.maxfev or math.inf):
        return False
    in_proportion = count <= (_ALWAYS_GIVEN if given else ALWAYS_WHOLE) + _SHARE * run.age
    return thorough or in_proportion or isinstance(run.curvature, DenseNewton)


@np.errstate(all="ignore")
def rescale(run: Run, curvatures: Array) -> bool:
    """Start the pairs afresh on a measured diagonal, if that is far from their present one."""
    if not run.may_rescale:
        return False
    present, seen = run.policy.measured, curvatures > 0
    relative = (curvatures if present is None else curvatures * present)[seen]
    high, low = run.reducer.max((relative.max(initial=0.0), -relative.min(initial=np.inf)))
    if not high > _UNEVEN * -low:
        return False
    typical = (1.0 if present is None else present) / np.sqrt(high) / np.sqrt(-low)
    run.policy.rescale(np.where(seen, 1 / curvatures, typical).clip(1e-250, 1e250))
    return True
