"""NIST's 27 nonlinear regressions from both starts, judged by the certified values."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from scipy import optimize

import pnkhb
from validation._commands.bench import _report
from validation._commands.bench._comparison import MISSING, Results, solved
from validation._commands.bench._referee import Referee
from validation._commands.bench._suite import Case, Solver, Suite
from validation._runner import Record
from validation.problems._nist import NAMES, Regression, correct_digits
from validation.problems._problem import Array

DIGITS = 4
FALL = 0.01
"""A success is false if it has fewer digits, and a descent from it lowers f by this fraction."""
TIGHT: dict[str, Any] = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 20_000}
_SMALL = ["Bennett5-2", "Chwirut2-1", "Lanczos3-2", "Misra1a-1"]


def measure(fit: Regression, solver: Solver, cap: float) -> Record:
    """One run, judged by the certified values and not by what the solver says."""
    referee = Referee(fit, max_time=cap)
    record, result = referee.race(solver.solve), referee.result
    x, claimed = (fit.x0, False) if result is None else (result.x, bool(result.success))
    digits = fit.digits(x)
    if result is not None and "cost" in result:
        record["error_digits"] = correct_digits(_errors(result), fit.standard_errors)
    return record | {
        "outcome": "solved" if digits >= DIGITS else record["outcome"],
        "digits": digits,
        "claimed": claimed,
        "false_success": claimed and digits < DIGITS and _can_fall(fit, x),
    }


def _errors(result: Any) -> Array:
    """A fit's own standard errors, or else those that SciPy's `curve_fit` would form from its J."""
    if hasattr(result, "standard_errors"):
        return result.standard_errors
    rows, columns = result.jac.shape
    inverse = np.linalg.pinv(np.nan_to_num(result.jac), rtol=rows * np.finfo(float).eps)
    return np.sqrt(2 * result.cost / (rows - columns)) * np.linalg.norm(inverse, axis=1)


def _can_fall(fit: Regression, x: Array) -> bool:
    """Whether SciPy gets lower from x, within a box of half of each parameter's size."""
    reach = np.abs(np.where(x == 0, fit.certified, x)) / 2
    box = x - reach, x + reach
    with np.errstate(all="ignore"):
        lowest = optimize.least_squares(fit.residuals, x, fit.jacobian, box, x_scale=reach, **TIGHT)
    return bool(lowest.cost < (1 - FALL) * fit.fun(x))


def _right_errors(runs: list[Record]) -> str:
    right = [run["error_digits"] >= 3 for run in runs if "error_digits" in run]
    return str(sum(right)) if right else MISSING


def _tables(results: Results) -> list[_report.Part]:
    rows = {
        **_report.CLAIMS,
        "Other successes": _report.count(
            lambda run: run["claimed"] and not (solved(run) or run["false_success"])
        ),
        "Solved, not claimed": _report.count(lambda run: solved(run) and not run["claimed"]),
        "Errors right to 3 digits": _right_errors,
        "Median evaluations": lambda runs: f"{median(run['evaluations'] for run in runs):,.0f}",
        **_report.TOTALS,
    }
    given = [column for name, column in results.items() if not name.endswith("-values")]
    caption = (
        f"With derivatives. Solved: every parameter has {DIGITS} of its certified digits. Any "
        f"other success is false if a descent from it lowers f by {FALL:.0%}."
    )
    others = [column for column in results.values() if column not in given]
    return [
        _report.scores("scores", caption, given, rows),
        _report.scores("values", "Without derivatives.", others, rows),
        _report.failures(results, lambda run: f"{run['digits']:.1f} digits"),
    ]


def _fit(door: Callable[..., Any], referee: Referee, x0: Array, **options: Any) -> Any:
    return door(referee.residuals, x0, **{"jac": referee.problem.jacobian} | options)


def _minimize(method: Any, referee: Referee, x0: Array) -> Any:
    return optimize.minimize(referee.fun_and_jac, x0, jac=True, method=method)


_FITS = {
    "pnkhb-fit": Solver("pnkhb least_squares", partial(_fit, pnkhb.least_squares)),
    "trf": Solver("SciPy least_squares", partial(_fit, optimize.least_squares)),
    "trf-tight": Solver(
        "SciPy least_squares, tight", partial(_fit, optimize.least_squares, **TIGHT)
    ),
}
NIST = Suite(
    "right answers and false successes on NIST's 27 nonlinear regressions",
    {name: Case(partial(Regression, name), small={} if name in _SMALL else None) for name in NAMES},
    {
        **_FITS,
        "pnkhb-gradient": Solver("pnkhb minimize", partial(_minimize, pnkhb.minimize)),
        "lbfgsb": Solver("SciPy L-BFGS-B", partial(_minimize, "L-BFGS-B")),
        **{
            f"{name}-values": Solver(f"{fit.label}, no Jacobian", partial(fit.solve, jac="2-point"))
            for name, fit in _FITS.items()
        },
    },
    measure,
    _tables,
    {
        "digits": float,
        "error_digits?": float,
        "evaluations": int,
        "false_success": bool,
        "claimed": bool,
    },
)
