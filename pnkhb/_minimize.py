"""The public entry point: from the user's arguments to the result."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pnkhb._arrays import Array, finite_array
from pnkhb._box import Box, read_bounds
from pnkhb._loop import Loop
from pnkhb._objective import Objective, Point
from pnkhb._options import read_options
from pnkhb._reducer import SERIAL, Reducer, largest, reducer_for
from pnkhb._reporting import Reporter
from pnkhb._status import Status, Stop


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
    """Minimise fun(x, *args) subject to bounds."""
    with reducer_for(options.pop("comm", None)) as reducer:
        with reducer.agreeing():
            settings = read_options(options, tol)
            x = np.atleast_1d(finite_array(x0, "x0"))
            if x.ndim != 1:
                raise ValueError(f"x0 must have one dimension, but has shape {x.shape}")
            box = read_bounds(bounds, len(x))
            objective = Objective(fun, args, jac, hess, hessp, box, settings, reducer)
            reporter = Reporter(objective, settings, callback, reducer)
        point = _start(box.clip(x), objective, reducer)
        loop = Loop(point, objective, box, settings, reporter, reducer)
        try:
            status = loop.run()
            reducer.max(0.0)
        except Stop as stop:
            status = stop.status
        point = loop.point if status is Status.CONVERGED else objective.best
        result = _result(point, status, objective, box, reporter, settings.gtol, reducer)
        reporter.ended(result.status)
        return result


def _start(x: Array, objective: Objective, reducer: Reducer) -> Point:
    value = objective.value(x)
    if value == np.inf:
        raise ValueError("fun is NaN or infinite at x0 (after clipping x0 to the bounds)")
    gradient = objective.gradient(x, value)
    if not np.isfinite(reducer.max(largest(gradient))):
        raise ValueError("the gradient is NaN or infinite at x0 (after clipping x0 to the bounds)")
    point = Point(x, value, gradient)
    objective.remember(point)
    return point


def _result(point, status, objective, box, reporter, gtol, reducer):
    x, gradient = point.x, point.gradient
    optimality = float(reducer.max(largest(box.residual(x, gradient))))
    on_lower, on_upper = x == box.lower, x == box.upper
    return OptimizeResult(
        x=x,
        fun=point.fun,
        jac=gradient,
        success=status is Status.CONVERGED,
        status=status,
        message=status.message,
        nit=reporter.steps,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
        optimality=optimality,
        lower_multipliers=np.maximum(gradient, 0.0) * on_lower,
        upper_multipliers=np.maximum(-gradient, 0.0) * on_upper,
        active=np.where(on_lower, -1, on_upper).astype(np.int8),
        history=reporter.history,
    )
