"""NIST's 27 nonlinear regressions from both starts, judged by the certified values."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any, ClassVar

import numpy as np
from scipy import optimize
from scipy.optimize import OptimizeResult

import pnkhb
from validation._commands.bench._nist_problems import NAMES, Regression, correct_digits
from validation._commands.bench._report import MISSING, Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._solvers import is_ours
from validation._commands.bench._suite import Suite
from validation.problems._problem import Array

DIGITS = 4
FALL = 0.01
"""A success is false if it has fewer digits, and a descent from it lowers f by this fraction."""
_TIGHT: dict[str, Any] = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 20_000}
_SMALL = ["Bennett5-2", "Chwirut2-1", "Lanczos3-2", "Misra1a-1"]


class _Counted(Regression):
    """Counts the calls of the residuals, whether for f or by themselves."""

    evaluations = 0

    def residuals(self, x: Array) -> Array:
        self.evaluations += 1
        return super().residuals(x)

    def fun_and_jac(self, x: Array, factor: float = 1.0) -> tuple[float, Array]:
        residuals = self.residuals(x)
        return factor * float(residuals @ residuals) / 2, factor * (residuals @ self.jacobian(x))


def _with_gradient(fit: _Counted, **options: Any) -> OptimizeResult:
    return pnkhb.minimize(fit.fun_and_jac, fit.x0, jac=True, **options)


def _trf(fit: Regression, **options: Any) -> OptimizeResult:
    return optimize.least_squares(fit.residuals, fit.x0, **{"jac": fit.jacobian} | options)


def _least_squares(fit: Regression, jac: str | None = None) -> OptimizeResult:
    return pnkhb.least_squares(fit.residuals, fit.x0, jac or fit.jacobian)


_SOLVERS: dict[str, tuple[str, Callable[..., OptimizeResult]]] = {
    "pnkhb-values": ("minimize, f alone", lambda fit: pnkhb.minimize(fit.fun, fit.x0)),
    "pnkhb-gradient": ("minimize, the gradient", _with_gradient),
    "pnkhb-tiny": ("minimize, the gradient, f times 1e-10", partial(_with_gradient, args=1e-10)),
    "pnkhb-hessian": ("minimize, Gauss-Newton", lambda fit: _with_gradient(fit, hess=fit.hess)),
    "pnkhb-fit": ("least_squares", _least_squares),
    "pnkhb-fit-values": ("least_squares, no Jacobian", partial(_least_squares, jac="2-point")),
    "trf": ("trf", _trf),
    "trf-values": ("trf, no Jacobian", partial(_trf, jac="2-point")),
    "trf-tight": ("trf, tight", partial(_trf, **_TIGHT)),
    "trf-tight-values": ("trf, tight, no Jacobian", partial(_trf, jac="2-point", **_TIGHT)),
}


class Nist(Suite):
    summary = "right answers and false successes on NIST's 27 nonlinear regressions"
    solvers = tuple(_SOLVERS)
    fields = ("digits", "evaluations", "excess", "false_success")
    shapes: ClassVar[dict[str, Any]] = {"claimed": bool, "message": str}

    def problems(self) -> list[str]:
        return _SMALL if self.small else NAMES

    def prepare(self, problem: str) -> Callable[[str], Record]:
        return partial(measure, problem)

    def warm(self, solver: str) -> None:
        """Every run is short enough to be measured again."""

    def report(self, results: Results) -> list[Part]:
        failures = [
            [
                _SOLVERS[solver][0],
                name,
                "false success" if run["false_success"] else run["message"].partition(".")[0],
                f"{run['digits']:.1f}",
                f"{run['excess']:.1e}",
            ]
            for solver in filter(is_ours, results)
            for name, run in results[solver].items()
            if run["outcome"] != "solved" or not run["claimed"]
        ]
        tables = [
            Table(
                f"Right: every parameter has {DIGITS} of its certified digits. A success that is "
                f"not right is false if a descent from it lowers f by {FALL:.0%}; otherwise it is "
                "another minimiser, or a plateau. Evaluations are calls of the residuals, those "
                "for differences included. Tight tolerances are 1e-15; all else is the default.",
                [
                    *("Solver", "Right", "Right and claimed", "False successes", "Other successes"),
                    *("Errors right to 3 digits", "Median evaluations", "Evaluations"),
                    "CPU seconds",
                ],
                [_summary(solver, list(runs.values())) for solver, runs in results.items()],
            ),
            Table(
                "Our runs that are not both right and claimed.",
                ["Solver", "Problem", "Ending", "Digits", "Relative excess in f"],
                failures,
            ),
        ]
        return [table for table in tables if table.rows]


def measure(name: str, solver: str) -> Record:
    """One run, judged by the certified values and not by what the solver says."""
    fit = _Counted(name)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        started = time.process_time()
        try:
            result, crashed = _SOLVERS[solver][1](fit), False
        except Exception as error:  # One solver's crash is a result, and must not end the suite.
            result, crashed = OptimizeResult(x=fit.x0, success=False, message=repr(error)), True
        record: Record = {"time": time.process_time() - started, "evaluations": fit.evaluations}
        digits, claimed = fit.digits(result.x), bool(result.success)
        false_success = claimed and digits < DIGITS and _can_fall(fit, result.x)
    if hasattr(result, "standard_errors"):
        record["error_digits"] = correct_digits(result.standard_errors, fit.standard_errors)
    return record | {
        "outcome": "error" if crashed else "solved" if digits >= DIGITS else "stopped",
        "message": str(result.message),
        "digits": digits,
        "excess": 2 * fit.fun(result.x) / fit.sum_of_squares - 1,
        "claimed": claimed,
        "false_success": false_success,
    }


def _can_fall(fit: Regression, x: Array) -> bool:
    """Whether SciPy gets lower from x, within a box of half of each parameter's size."""
    reach = np.abs(np.where(x == 0, fit.certified, x)) / 2
    box = x - reach, x + reach
    lowest = optimize.least_squares(fit.residuals, x, fit.jacobian, box, x_scale=reach, **_TIGHT)
    return bool(lowest.cost < (1 - FALL) * fit.fun(x))


def _summary(solver: str, runs: list[Record]) -> list[str]:
    right = [run for run in runs if run["outcome"] == "solved"]
    upheld = sum(run["claimed"] for run in right)
    false = sum(run["false_success"] for run in runs)
    errors = [run["error_digits"] >= 3 for run in runs if "error_digits" in run]
    evaluations = [run["evaluations"] for run in runs]
    return [
        _SOLVERS[solver][0],
        f"{len(right)} of {len(runs)}",
        str(upheld),
        str(false),
        str(sum(run["claimed"] for run in runs) - upheld - false),
        str(sum(errors)) if errors else MISSING,
        f"{median(evaluations):,.0f}",
        f"{sum(evaluations):,}",
        number(sum(run["time"] for run in runs)),
    ]
