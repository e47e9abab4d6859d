"""What the two doors share: SciPy's bounds and `verbose`, and a fit's way to its result."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from pnkhb._arrays import Array, finite_array
from pnkhb._least_squares.fit import Fit
from pnkhb._least_squares.jacobian import is_operator
from pnkhb._least_squares.objective import FitObjective
from pnkhb._least_squares.result import FitResult, fit_result
from pnkhb._least_squares.run import FitRun
from pnkhb._least_squares.stopping import FitStopping
from pnkhb._minimize import solve
from pnkhb._output.callback import wants_result
from pnkhb._output.reporter import Reporter
from pnkhb._output.table import print_message
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import Box, make_box
from pnkhb._problem.options import Options, read_options


def read_start(x0: Any) -> Array:
    x = np.atleast_1d(finite_array(x0, "x0"))
    if x.ndim != 1 or not x.size:
        raise ValueError(f"x0 must be a vector with at least one entry, but has shape {x.shape}")
    return x


def read_box(bounds: Any, size: int) -> Box:
    if isinstance(bounds, Bounds):
        return make_box(bounds.lb, bounds.ub, size, prefix="bounds: ")
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds or the pair (lower, upper), and not one pair "
            "for each variable as in minimize"
        ) from None
    return make_box(lower, upper, size, prefix="bounds: ")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if np.ndim(value) or value not in choices:
        raise ValueError(f"{name} must be one of {tuple(choices)}, not {value!r}")


def read_settings(verbose: Any, **given: Any) -> Options:
    """`given` holds options of `minimize`, some under SciPy's names for them."""
    check_choice("verbose", verbose, (0, 1, 2))
    names = {"max_nfev": "maxfev", "max_iter": "maxiter", "tol": "gtol"}
    try:
        options = {names.get(name, name): value for name, value in given.items()}
        return read_options(options | {"disp": verbose == 2}, None)
    except ValueError as error:
        ours, _, cause = str(error).partition(" ")
        theirs = next((name for name in given if names.get(name) == ours), ours)
        raise ValueError(f"{theirs} {cause}") from None


def solve_fit(
    fit: Fit,
    x: Array,
    box: Box,
    options: Options,
    *,
    verbose: int,
    callback: Any = None,
    x_scale: Array | None = None,
) -> FitResult:
    objective = FitObjective(fit, box, options)

    def tell(intermediate_result: OptimizeResult) -> None:
        local = fit.kept(intermediate_result.x)
        assert local is not None
        fields = dict(intermediate_result) | {"fun": local.residuals.copy()}
        callback(intermediate_result=OptimizeResult(fields, cost=intermediate_result.fun))

    reporter = Reporter(objective, options, tell if wants_result(callback) else callback, SERIAL)
    make_run = partial(FitRun, x_scale=x_scale)
    try:
        ended = solve(
            x, objective, options, reporter, SERIAL, make_run=make_run, make_stopping=FitStopping
        )
    except BaseException as error:
        # The result so far is this run's, unless the user's function was itself a run.
        attached = vars(error).get("result")
        if isinstance(attached, OptimizeResult) and attached.get("history") is reporter.history:
            del vars(error)["result"]
            if (local := fit.kept(attached.x)) is not None:
                vars(error)["result"] = fit_result(attached, local, box, linear=fit.linear)
        raise
    local = fit.kept(ended.x)
    # An adjoint code's operator holds only at the point of its last forward run.
    stale = local is not None and is_operator(local.derivative.matrix) and not fit.is_latest(local)
    if local is None or (stale and not fit.linear and ended.nfev != options.maxfev):
        fit.cost(ended.x.copy())
        local, ended.nfev, ended.njev = fit.latest(), ended.nfev + 1, ended.njev + 1
    result = fit_result(ended, local, box, linear=fit.linear)
    if verbose:
        if verbose == 1:
            print_message(result.message)
        print_message(
            f"{result.nit} steps and {result.nfev} evaluations, cost {result.cost:.4e}, "
            f"optimality {result.optimality:.2e}."
        )
    return result
