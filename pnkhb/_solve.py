"""One run from a point of the box to its result, however it ends."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pnkhb._arrays import Array
from pnkhb._curvature.sources import Source
from pnkhb._loop import iterate
from pnkhb._output.reporter import Reporter
from pnkhb._output.result import Ended, attach_inverse, attach_state, make_result
from pnkhb._output.state import blank_state
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._problem.stationarity import measure_stationarity
from pnkhb._run import Run
from pnkhb._status import Status, Stop
from pnkhb._stopping.judge import Ending, judge
from pnkhb._stopping.messages import UNCONFIRMED

_OWN_PARTS = "The run used your own {}, which oracles.audit can check."
_STRAYED = (
    "{} of the run's projections did not converge, so it may have strayed from the method's path; "
    "the status holds all the same. A metric that is out of scale with f is the usual cause: "
    "rescale f or the variables, or give shift=None."
)
_TOO_SHORT = (
    "Resumed runs have spent maxfev without getting on, so the run could not confirm that little "
    "is left to gain. Raise maxfev."
)
_OUT_OF_CALLS = (Status.MAXFEV, Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)
"""After these, the user's functions are not called again."""
_IDLE_PIECES = 8
"""A run ends after this many resumed pieces in a row that neither lowered f nor halved the
gradient. Refining its differences may take a few."""


def solve(
    x: Array,
    evaluator: Evaluator,
    options: Options,
    reporter: Reporter,
    state: dict[str, Any] | None = None,
    *,
    jacobian: Source | None = None,
    describe: Callable[[Ended], OptimizeResult] | None = None,
) -> OptimizeResult:
    """A fit has its `jacobian`, and `describe` makes its result, which has no state."""
    run = None

    def conclude(ending: Ending) -> OptimizeResult:
        ending, idle = _unless_idle(ending, evaluator, reporter, state)
        if run is not None:
            ended = _conclude(run, ending)
        else:
            # The run ended while its first gradient was being taken.
            assert evaluator.best is not None
            ended = Ended(evaluator.best, np.nan, ending.status, list(ending.notes))
        ended.notes.extend(evaluator.notes)
        if count := reporter.unconverged_projections:
            ended.notes.append(_STRAYED.format(count))
        if describe is not None:
            return describe(ended)
        result = make_result(ended, evaluator, reporter)
        learnt = (state or blank_state(len(x))) if run is None else run.state(final=True)
        attach_state(result, learnt | {"idle_pieces": idle})
        if run is not None and not run.reducer.distributed:
            attach_inverse(result, run.chooser.inverse_diagonal(), run.hessian)
        return result

    try:
        if state is not None:
            evaluator.restore(state)
        run = Run(_evaluate_start(x, evaluator), evaluator, options, reporter, jacobian)
        if state is not None:
            run.restore(state)
        ending = iterate(run, partial(judge, tolerances=run.tolerances))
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
    reporter.ended(result["message"], result.get("state"))
    return result


def _evaluate_start(x: Array, evaluator: Evaluator) -> Point:
    value = evaluator.value(x)
    if value == np.inf:
        raise ValueError("fun is NaN or infinite at x0 (after clipping x0 to the bounds)")
    evaluator.remember_value(x, value)
    point = evaluator.point(x, value)
    evaluator.replace_infinite_slopes(x, point.gradient)
    if not evaluator.has_slopes(point):
        raise ValueError(
            "the gradient (jac) is NaN or infinite at x0 (after clipping x0 to the bounds)"
        )
    evaluator.remember(point)
    return point


def _unless_idle(
    ending: Ending, evaluator: Evaluator, reporter: Reporter, state: dict[str, Any] | None
) -> tuple[Ending, int]:
    """Pieces too short to get on must not be resumed for ever. Also returns their count."""
    best, history = evaluator.best, reporter.history
    if ending.status is not Status.MAXFEV or best is None:
        return ending, 0
    if len(history) > 1:
        first, flatter = history[0], min(row["optimality"] for row in history[1:])
        if (
            best.fun < first["fun"] - evaluator.resolution(best)
            or flatter < first["optimality"] / 2
        ):
            return ending, 0
    idle = 1 + int((state or {}).get("idle_pieces", 0))
    return (Ending(Status.STALLED, (_TOO_SHORT,)) if idle > _IDLE_PIECES else ending), idle


def _conclude(run: Run, ending: Ending) -> Ended:
    """The point that passed the test, or else the lowest one."""
    evaluator, options = run.evaluator, run.options
    point, stationarity = run.point, run.stationarity
    status, notes = ending.status, list(ending.notes)
    if status not in (Status.CONVERGED, Status.CALLBACK, Status.INTERRUPTED, Status.UNBOUNDED):
        if stationarity.optimality <= options.gtol and not notes:
            notes.append(UNCONFIRMED)
        if options.own_parts:
            notes.append(_OWN_PARTS.format(" and ".join(options.own_parts)))
    # After an exception the other shards may be gone, so nothing more is asked of them.
    alone = status is Status.INTERRUPTED and run.reducer.distributed
    if status is not Status.CONVERGED and not alone and evaluator.best not in (None, point):
        assert evaluator.best is not None
        point = evaluator.best
        if status not in _OUT_OF_CALLS and point.is_bare:
            with contextlib.suppress(Stop):
                point = evaluator.at(point.x) or point
        stationarity = measure_stationarity(point, run.box, options, run.reducer)
    evaluator.best = point  # Frees a probe's point before the result's arrays are made.
    optimality = np.nan if point.is_bare else stationarity.optimality
    return Ended(point, optimality, status, notes)
