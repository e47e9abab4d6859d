"""Robustness on the bound-constrained CUTEst problems, with derivatives and with f alone."""

import math
from functools import partial
from typing import Any

import numpy as np

import pnkhb
from validation._commands.bench import _report
from validation._commands.bench._comparison import Results
from validation._commands.bench._referee import Referee, is_feasible, optimality
from validation._commands.bench._report import CLAIMS, TOTALS, count, total
from validation._commands.bench._solvers import lbfgsb, some
from validation._commands.bench._suite import Case, Solver, Suite
from validation._runner import Record
from validation.problems import _s2mpj
from validation.problems._problem import Array

TOLERANCE = 1e-6
MAX_EVALUATIONS = 5000
GRADIENTS = 500
"""With f alone, the budget is the price of so many forward differences."""
LOOSE = 100 * TOLERANCE
"""The tolerance with f alone."""
_SMALL = ["ALLINIT", "BQPGABIM", "HATFLDA", "HS38", "HS45", "NCVXBQP1", "PALMER1B", "TORSION1"]
_FIELDS = {"evaluations": int, "false_success": bool, "claimed": bool, "optimality": float}


def _problems(most_variables: float = math.inf) -> dict[str, Case]:
    return {
        name: Case(partial(_s2mpj.Cutest, name), small={} if name in _SMALL else None)
        for name in _s2mpj.bound_constrained()
        if _s2mpj.sizes()[name] <= most_variables
    }


def measure(problem: Any, solver: Solver, cap: float) -> Record:
    """One run, and whether it ended by claiming success at a point that fails the test.

    A solver that has this very test is given its tolerance and left to end by itself, so that its
    claim can be checked. Its cost is still that of its first point to pass.
    """
    least = math.inf

    def passes(x: Array, value: float, gradient: Array) -> bool:
        nonlocal least
        # A wild trial can land on a plateau; only a point that a solver might keep counts.
        if _is_lowest(value, referee.lowest):
            least = min(least, optimality(problem, x, gradient))
        return least <= TOLERANCE

    referee = Referee(
        problem,
        passes,
        max_time=cap,
        max_evaluations=MAX_EVALUATIONS,
        interrupt=not solver.has_gtol,
    )
    options: dict[str, Any] = {"gtol": TOLERANCE} if solver.has_gtol else {}
    record, result = referee.race(solver.solve, **options), referee.result
    upheld = result is not None and _judged(problem, result.x)[1] <= TOLERANCE
    return record | _verdict(record, result, upheld) | {"optimality": least}


def measure_values(problem: Any, solver: Solver, cap: float) -> Record:
    """One run with f alone. Its answer, or if it was capped its lowest point, is judged after."""
    best = problem.x0

    def keep(x: Array, value: float, _: None) -> bool:
        nonlocal best
        best = x.copy() if value == referee.lowest else best
        return False

    referee = Referee(problem, keep, max_time=cap, max_evaluations=GRADIENTS * (best.size + 1))
    record, result = referee.race(solver.solve, gtol=TOLERANCE), referee.result
    value, reached = _judged(problem, best if result is None else result.x)
    upheld = reached <= LOOSE and record["outcome"] != "time cap"
    return record | _verdict(record, result, upheld) | {"fun": value, "optimality": reached}


def _judged(problem: Any, x: Array) -> tuple[float, float]:
    """f and the true optimality at an answer. Both are infinite at one that is of no use."""
    value, gradient = problem.fun_and_jac(x)
    usable = is_feasible(problem, x) and math.isfinite(value) and not np.isnan(gradient).any()
    return (value, optimality(problem, x, gradient)) if usable else (math.inf, math.inf)


def _verdict(record: Record, result: Any, upheld: bool) -> Record:
    claimed = result is not None and bool(result.success)
    outcome = "solved" if upheld and record["outcome"] != "error" else record["outcome"]
    return {"outcome": outcome, "claimed": claimed, "false_success": claimed and not upheld}


def _is_lowest(value: float, lowest: float) -> bool:
    return value <= lowest + TOLERANCE * max(1.0, abs(lowest))


_OUT_OF_TIME = {"Out of time": count(lambda run: run["outcome"] == "time cap")}


def _with_derivatives(results: Results) -> list[_report.Part]:
    caption = (
        f"Solved: a feasible point with ‖x − clip(x − g)‖∞ ≤ {TOLERANCE:.0e} within "
        f"{MAX_EVALUATIONS:,} evaluations and the time cap. Totals include failed runs."
    )
    rows = CLAIMS | _OUT_OF_TIME | {"Hessians": total("hessians")} | TOTALS
    return [
        _report.scores("scores", caption, list(results.values()), rows),
        _report.means(results, ["evaluations", "time"], with_capped=False),
        _report.failures(results, lambda run: f"{run['optimality']:.0e}"),
        _report.profiles(results, ["evaluations", "time"]),
    ]


def _with_values(results: Results) -> list[_report.Part]:
    columns = list(results.values())
    for column in columns:
        for name, run in column.runs.items():
            run["lowest"] = min(other.runs[name]["fun"] for other in columns if name in other.runs)
    rows = {
        f"g ≤ {TOLERANCE:.0e}": count(lambda run: run["optimality"] <= TOLERANCE),
        "Lowest f": count(lambda run: _is_lowest(run["fun"], run["lowest"])),
    }
    caption = (
        f"Solved: the true projected gradient g is at most {LOOSE:.0e} within {GRADIENTS}(n + 1) "
        "evaluations and the time cap. The lowest f is the least that any solver found, to "
        f"{TOLERANCE:.0e}·max(1, |f|)."
    )
    return [
        _report.scores("scores", caption, columns, CLAIMS | rows | _OUT_OF_TIME | TOTALS),
        _report.failures(results, lambda run: f"{run['optimality']:.0e}"),
    ]


def _differenced(referee: Referee, x0: Array, **options: Any) -> Any:
    return pnkhb.minimize(referee.value, x0, bounds=referee.problem.bounds, **options)


CUTEST = Suite(
    "problems solved among the 157 bound-constrained ones of CUTEst",
    _problems,
    some("pnkhb", "pnkhb-gradient", "lbfgsb", "lbfgsb-50", "fides"),
    measure,
    _with_derivatives,
    _FIELDS | {"hessians": int},
    variants=True,
)
NO_GRADIENT = Suite(
    "those of them with n ≤ 100, solved from f alone",
    partial(_problems, 100),
    {
        "pnkhb": Solver("pnkhb", _differenced),
        "lbfgsb": Solver("SciPy L-BFGS-B", partial(lbfgsb, jac=None)),
        "lbfgsb-central": Solver("SciPy L-BFGS-B, 3-point", partial(lbfgsb, jac="3-point")),
    },
    measure_values,
    _with_values,
    _FIELDS | {"fun": float},
    max_time=5.0,
)
