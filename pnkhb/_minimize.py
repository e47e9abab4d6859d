"""The public entry point: from the user's arguments to the result."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pnkhb._arrays import Array, finite_array
from pnkhb._derivatives.differenced import Differenced
from pnkhb._loop import iterate
from pnkhb._output.reporter import Reporter
from pnkhb._output.result import attach_state, make_result
from pnkhb._output.state import read_state
from pnkhb._parallel.reducer import Reducer, reducer_for
from pnkhb._problem.box import read_bounds
from pnkhb._problem.objective import Objective, Point, given_gradient
from pnkhb._problem.options import Options, read_options
from pnkhb._problem.stationarity import measure_stationarity
from pnkhb._run import Run
from pnkhb._status import Status, Stop
from pnkhb._stopping.progress import Progress
from pnkhb._stopping.reasons import Stopping


def minimize(
    fun: Any,
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    tol: float | None = None,
    callback: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise fun(x, *args) subject to bounds. Also a `method` for `scipy.optimize.minimize`.

    Parameters
    ----------
    fun : returns f, or (f, gradient) with `jac=True`. It is never called outside the bounds.
    x0 : the start, clipped to the bounds.
    jac : the gradient, jac(x, *args). Without it, f is differenced inside the bounds;
        "3-point" and "cs" choose the formula.
    hess, hessp : hess(x, *args) gives an array, a sparse matrix or a `LinearOperator`, and
        hessp(x, v, *args) the Hessian times v. Both are optional.
    bounds : a `scipy.optimize.Bounds`, or (low, high) pairs in which None is no bound.
    tol : the default for `gtol`.
    callback : callback(x) or callback(intermediate_result) after each step. It stops the run by
        raising StopIteration. A pickled `intermediate_result` is a checkpoint for `resume`.

    Options
    -------
    preset : "auto" (the default), or "paper" for Algorithms 1 and 2 as published.
    gtol : success needs ‖x − clip(x − g)‖∞ ≤ gtol at the returned x, and that little is left to
        gain. The default is 1e-6.
    ftol, xtol : further stops, off by default, each with its own status.
    maxiter, maxfev, max_time : budgets. The best point comes back.
    rank, shift : the curvature pairs in the metric, and its value off their span.
    active_set : "augmented", "boundary" or "none".
    projection : "auto", "ipm", "dual" or "euclidean".
    curvature : "auto", "lbfgs" (secant pairs), "lanczos" or "hessian" (the matrix from `hess`).
    diagonal : False learns no diagonal beside the secant pairs, which keeps a minimum-norm answer.
    precond : precond(x) gives an operator or a vector that applies an approximate inverse Hessian.
    armijo, margin, maxls : the search's α, the index set's ε, and the most trials in a search.
    disp : print a table as the run goes.
    observer : called with a `Step` after each line search.
    record_interior : put the interior-point steps in the observer's records.
    resume : an earlier result, whose curvature this run starts with.
    comm : an mpi4py communicator; x0, the bounds and all vectors are then this rank's shard.
    maxcor, maxfun, eps, finite_diff_rel_step, workers, iprint : as for L-BFGS-B.

    Returns
    -------
    An `OptimizeResult` with SciPy's fields, `status` as a `Status`, and `optimality`,
    `lower_multipliers`, `upper_multipliers`, `active`, `history` and `state`. An exception that
    interrupts the run, Ctrl-C included, carries the result so far as its attribute `result`,
    unless it has such an attribute already or takes none.
    """
    with reducer_for(options.pop("comm", None)) as reducer:
        with reducer.agreeing():
            settings = read_options(options, tol)
            x = np.atleast_1d(finite_array(x0, "x0"))
            if x.ndim != 1:
                raise ValueError(f"x0 must have one dimension, but has shape {x.shape}")
            box = read_bounds(bounds, len(x))
            state = read_state(settings.resume, len(x))
            kind = Differenced if given_gradient(jac) is None else Objective
            objective = kind(fun, args, jac, hess, hessp, box, settings, reducer)
            reporter = Reporter(objective, settings, callback, reducer)
        if reducer.distributed:
            reducer.require_same(settings.shared() | objective.kinds() | {"resume": state is None})
        return solve(box.clip(x), objective, settings, reporter, reducer, state)


def solve(
    x: Array,
    objective: Objective,
    options: Options,
    reporter: Reporter,
    reducer: Reducer,
    state: dict[str, Any] | None = None,
    *,
    make_run: Callable[..., Run] = Run,
    make_stopping: Callable[[Run], Progress] = Stopping,
) -> OptimizeResult:
    """One run from a point of the box to its result, however it ends."""
    stopping = None

    def conclude(status: Status) -> OptimizeResult:
        if stopping is not None:
            return _conclude(stopping, status)
        # The run ended while its first gradient was being taken.
        assert objective.best is not None
        return make_result(objective.best, np.nan, status, objective.box, objective, reporter)

    try:
        if state is not None:
            objective.restore(state)
        run = make_run(evaluate_start(x, objective, reducer), objective, options, reporter, reducer)
        if state is not None:
            run.restore(state)
        stopping = make_stopping(run)
        status = iterate(run, stopping)
        reducer.max(0.0)  # Brings out a failure on one shard in the last callback.
    except Stop as stop:
        status = stop.status
    except BaseException as error:
        with contextlib.suppress(Exception):
            result = conclude(Status.INTERRUPTED)
            reporter.ended(None, result.get("state"))
            if not hasattr(error, "result"):
                error.result = result  # type: ignore[attr-defined]
        raise
    finally:
        objective.close()
    result = conclude(status)
    reporter.ended(result.message, result.get("state"))
    return result


def evaluate_start(x: Array, objective: Objective, reducer: Reducer) -> Point:
    value = objective.value(x)
    if value == np.inf:
        raise ValueError("fun is NaN or infinite at x0 (after clipping x0 to the bounds)")
    objective.remember(Point(x, value, np.full(len(x), np.nan)))
    gradient = objective.gradient(x, value)
    objective.replace_infinite_slopes(x, gradient)
    if reducer.max(len(x) - np.count_nonzero(np.isfinite(gradient))):
        raise ValueError(
            "the gradient (jac) is NaN or infinite at x0 (after clipping x0 to the bounds)"
        )
    point = Point(x, value, gradient)
    objective.remember(point)
    return point


def _conclude(stopping: Progress, status: Status) -> OptimizeResult:
    """The result at the point that passed the test, or else at the lowest one."""
    status, run = stopping.final_status(status), stopping.run
    objective, point, stationarity = run.objective, run.point, run.stationarity
    # After an exception the other shards may be gone, so nothing more is asked of them.
    alone = status is Status.INTERRUPTED and run.reducer.distributed
    if status is not Status.CONVERGED and not alone and objective.best not in (None, point):
        assert objective.best is not None
        point = objective.best
        stationarity = measure_stationarity(point, run.box, run.options, run.reducer)
    objective.best = point  # Frees a probe's point before the result's arrays are made.
    result = make_result(point, stationarity.optimality, status, run.box, objective, run.reporter)
    attach_state(result, run.state(final=True), sharded=run.reducer.distributed)
    return result
