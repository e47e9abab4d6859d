"""What the two doors share: SciPy's bounds and `verbose`, and a fit's way to its result."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from pnkhb._arrays import Array, finite_array
from pnkhb._least_squares.evaluator import Fit
from pnkhb._least_squares.result import fit_result
from pnkhb._least_squares.source import JacobianSource
from pnkhb._output.reporter import Reporter
from pnkhb._output.table import print_message
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import Box, make_box
from pnkhb._problem.options import Options, read_options
from pnkhb._solve import solve


def read_start(x0: Any) -> Array:
    x = np.atleast_1d(finite_array(x0, "x0"))
    if x.ndim != 1 or not x.size:
        raise ValueError(f"x0 must be a vector with at least one entry, but has shape {x.shape}")
    return x.copy()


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
    if getattr(value, "ndim", 0) or value not in choices:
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
    options: Options,
    *,
    verbose: int,
    callback: Any = None,
    x_scale: Array | None = None,
) -> OptimizeResult:
    reporter, source = Reporter(fit, options, callback, SERIAL), JacobianSource(fit, x_scale)
    describe = partial(fit_result, fit, reporter)
    result = solve(x, fit, options, reporter, jacobian=source, describe=describe)
    if verbose:
        if verbose == 1:
            print_message(result.message)
        print_message(
            f"{result.nit} steps and {result.nfev} evaluations, cost {result.cost:.4e}, "
            f"optimality {result.optimality:.2e}."
        )
    return result
