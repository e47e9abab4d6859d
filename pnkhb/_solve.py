"""One run from a point of the box to its result, however it ends."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pnkhb._arrays import Array
from pnkhb._curvature.sources import Source
from pnkhb._loop import iterate
from pnkhb._output.reporter import Reporter
from pnkhb._output.result import attach_inverse, attach_state, make_result
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._problem.stationarity import measure_stationarity
from pnkhb._run import Run
from pnkhb._status import Status, Stop
from pnkhb._stopping.judge import Ending, judge
from pnkhb._stopping.messages import UNCONFIRMED

_OWN_PARTS = "The run used your own {}, which oracles.audit can check."
_TOO_SHORT = (
    "Resumed runs have spent maxfev without a step, so the run could not confirm that little is "
    "left to gain. Raise maxfev."
)
_IDLE_PIECES = 3
"""A run ends after this many resumed pieces without a step. Two may go on refining differences."""


def solve(
    x: Array,
    evaluator: Evaluator,
    options: Options,
    reporter: Reporter,
    state: dict[str, Any] | None = None,
    *,
    jacobian: Source | None = None,
    restate: Callable[[OptimizeResult, Point], OptimizeResult] = lambda result, point: result,
) -> OptimizeResult:
    """A fit has its `jacobian`, and may `restate` the result from the point that it describes."""
    run, idle = None, 0 if state is None else state.get("idle_pieces", 0)

    def conclude(ending: Ending) -> OptimizeResult:
        if run is not None:
            return restate(*_conclude(run, ending, idle))
        # The run ended while its first gradient was being taken.
        assert evaluator.best is not None
        return restate(
            make_result(evaluator.best, np.nan, *ending, evaluator, reporter), evaluator.best
        )

    try:
        if state is not None:
            evaluator.restore(state)
        run = Run(_evaluate_start(x, evaluator), evaluator, options, reporter, jacobian)
        if state is not None:
            run.restore(state)
        ending = iterate(run, lambda *facts: judge(*facts, run.tolerances))
        evaluator.reducer.max(0.0)  # Brings out a failure on one shard in the last callback.
    except Stop as stop:
        ending = Ending(stop.status)
    except BaseException as error:
        with contextlib.suppress(Exception):
            result = conclude(Ending(Status.INTERRUPTED))
            reporter.ended(None, result.get("state"))
            if not hasattr(error, "result"):
                error.result = result  # type: ignore[attr-defined]
        raise
    finally:
        evaluator.close()
    result = conclude(ending)
    reporter.ended(result.message, result.get("state"))
    return result


def _evaluate_start(x: Array, evaluator: Evaluator) -> Point:
    value = evaluator.value(x)
    if value == np.inf:
        raise ValueError("fun is NaN or infinite at x0 (after clipping x0 to the bounds)")
    evaluator.remember_value(x, value)
    point = evaluator.point(x, value)
    evaluator.replace_infinite_slopes(x, point.gradient)
    if evaluator.reducer.max(len(x) - np.count_nonzero(np.isfinite(point.gradient))):
        raise ValueError(
            "the gradient (jac) is NaN or infinite at x0 (after clipping x0 to the bounds)"
        )
    evaluator.remember(point)
    return point


def _conclude(run: Run, ending: Ending, idle: int) -> tuple[OptimizeResult, Point]:
    """The result at the point that passed the test, or else at the lowest one."""
    evaluator, point, stationarity, options = (
        run.evaluator,
        run.point,
        run.stationarity,
        run.options,
    )
    status, notes = ending.status, list(ending.notes)
    idle = idle + 1 if status is Status.MAXFEV and not run.progress.steps else 0
    if idle > _IDLE_PIECES:
        status, notes = Status.STALLED, [_TOO_SHORT]
    if status not in (Status.CONVERGED, Status.CALLBACK, Status.INTERRUPTED, Status.UNBOUNDED):
        notes += [UNCONFIRMED] * (stationarity.optimality <= options.gtol and not notes)
        notes += [_OWN_PARTS.format(" and ".join(options.own_parts))] * bool(options.own_parts)
    # After an exception the other shards may be gone, so nothing more is asked of them.
    alone = status is Status.INTERRUPTED and run.reducer.distributed
    if status is not Status.CONVERGED and not alone and evaluator.best not in (None, point):
        assert evaluator.best is not None
        point = evaluator.best
        stationarity = measure_stationarity(point, run.box, options, run.reducer)
    evaluator.best = point  # Frees a probe's point before the result's arrays are made.
    optimality = np.nan if np.isnan(point.gradient[:1]).any() else stationarity.optimality
    result = make_result(point, optimality, status, notes, evaluator, run.reporter)
    state = run.state(final=True) | ({"idle_pieces": idle} if idle else {})
    attach_state(result, state)
    if not run.reducer.distributed:
        pairs = run.inverse_hessian() or (state["steps"], state["changes"])
        attach_inverse(result, pairs, run.chooser.inverse_diagonal())
    return result, point
