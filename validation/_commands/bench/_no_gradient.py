"""The CUTEst problems of up to 100 variables with f alone, judged by the true gradient."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import pnkhb
from validation._commands.bench import _s2mpj
from validation._commands.bench._cutest import TOLERANCE
from validation._commands.bench._referee import NEVER, Stop, is_feasible, optimality
from validation._commands.bench._report import Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._suite import Suite
from validation._output.errors import UsageError, require
from validation.problems._problem import Array

MOST_VARIABLES = 100
GRADIENTS = 500
"""The budget is this many times n + 1 evaluations, the price of so many forward differences."""
DENIED = 100 * TOLERANCE
"""A success is false if the true projected gradient is above this."""
_LAST_RADIUS = 1e-10
"""Where the model-based solvers end, which is 100 to 10,000 times finer than their defaults."""
_SMALL = ["ALLINIT", "HATFLDA", "HS45", "PALMER1B", "TORSION1"]

Function = Callable[[Array], float]
Ending = tuple[Array, bool]
"""A solver's answer, and whether it claims success."""


def _pnkhb(fun: Function, x0: Array, bounds: optimize.Bounds) -> Ending:
    result = pnkhb.minimize(fun, x0, bounds=bounds, gtol=TOLERANCE)
    return result.x, result.success


def _lbfgsb(fun: Function, x0: Array, bounds: optimize.Bounds, jac: str | None = None) -> Ending:
    options = {"ftol": 0.0, "gtol": TOLERANCE, "maxfun": NEVER, "maxiter": NEVER, "maxls": 50}
    result = optimize.minimize(fun, x0, method="L-BFGS-B", jac=jac, bounds=bounds, options=options)
    return result.x, result.success


def _cobyqa(fun: Function, x0: Array, bounds: optimize.Bounds) -> Ending:
    options = {"final_tr_radius": _LAST_RADIUS, "maxfev": NEVER, "maxiter": NEVER}
    result = optimize.minimize(fun, x0, method="COBYQA", bounds=bounds, options=options)
    return result.x, result.success


def _bobyqa(fun: Function, x0: Array, bounds: optimize.Bounds) -> Ending:
    """Its first radius must fit twice into each range, so it gets no fixed variable."""
    free = bounds.lb < bounds.ub
    lower, upper = bounds.lb[free].clip(-1e20), bounds.ub[free].clip(max=1e20)

    def whole(part: Array) -> Array:
        x = x0.copy()
        x[free] = part.clip(lower, upper)
        return x

    result = require("pybobyqa", "bench").solve(
        lambda part: fun(whole(part)),
        x0[free],
        bounds=(lower, upper),
        rhobeg=min(0.1 * max(np.abs(x0[free]).max(), 1.0), 0.49 * (upper - lower).min()),
        rhoend=_LAST_RADIUS,
        maxfun=2 * GRADIENTS * (x0.size + 1),  # It allocates a list this long.
        do_logging=False,
    )
    return whole(result.x), result.flag == result.EXIT_SUCCESS


_SOLVERS: dict[str, tuple[str, Callable[[Function, Array, optimize.Bounds], Ending]]] = {
    "pnkhb": ("pnkhb", _pnkhb),
    "lbfgsb": ("L-BFGS-B", _lbfgsb),
    "lbfgsb-central": ("L-BFGS-B, 3-point", partial(_lbfgsb, jac="3-point")),
    "bobyqa": ("Py-BOBYQA", _bobyqa),
    "cobyqa": ("COBYQA", _cobyqa),
}


class NoGradient(Suite):
    summary = f"CUTEst problems solved from f alone, for n ≤ {MOST_VARIABLES}"
    solvers = ("pnkhb", "lbfgsb", "lbfgsb-central", "bobyqa")
    other_solvers = ("cobyqa",)
    fields = ("n", "evaluations", "false_success", "optimality", "fun")

    def problems(self) -> list[str]:
        if self.small:
            return _SMALL
        sizes = _s2mpj.sizes()
        return [name for name in _s2mpj.bound_constrained() if sizes[name] <= MOST_VARIABLES]

    def warm(self, solver: str) -> None:
        _SOLVERS[solver][1](optimize.rosen, np.full(2, 0.9), optimize.Bounds([0, 0], [0.95, 2]))

    def prepare(self, problem: str) -> Callable[[str], Record]:
        built = _s2mpj.Cutest(problem)
        return lambda solver: measure(built, solver, self.cap(solver))

    def report(self, results: Results) -> list[Part]:
        lowest = {
            name: min(runs[name]["fun"] for runs in results.values() if name in runs)
            for name in self.measured(results)
        }
        rows = [
            [
                _SOLVERS[solver][0],
                f"{sum(run['optimality'] <= TOLERANCE for run in runs.values())} of {len(runs)}",
                str(sum(run["optimality"] <= DENIED for run in runs.values())),
                str(sum(_is_lowest(run["fun"], lowest[name]) for name, run in runs.items())),
                str(sum(run["false_success"] for run in runs.values())),
                str(sum(run["outcome"] == "time cap" for run in runs.values())),
                f"{sum(run['evaluations'] for run in runs.values()):,}",
                number(sum(run["time"] for run in runs.values())),
            ]
            for solver, runs in results.items()
        ]
        failures = [
            [name, str(run["n"]), run["outcome"], f"{run['optimality']:.1e}"]
            for name, run in results.get("pnkhb", {}).items()
            if not run["optimality"] <= DENIED
        ]
        totals = ["False successes", "Out of time", "Evaluations", "CPU seconds"]
        tables = [
            Table(
                "Each solver's answer, or its lowest point if it was capped, within "
                f"{GRADIENTS}(n + 1) evaluations. g is the true projected gradient. The lowest f "
                f"is the least that any solver found, to {TOLERANCE:.0e}·max(1, |f|). A success "
                f"is false if g > {DENIED:.0e}.",
                ["Solver", f"g ≤ {TOLERANCE:.0e}", f"g ≤ {DENIED:.0e}", "Lowest f", *totals],
                rows,
            ),
            Table("The problems that we fail.", ["Problem", "n", "Ending", "g"], failures),
        ]
        return [table for table in tables if table.rows]


def measure(problem: Any, solver: str, max_time: float) -> Record:
    """One run to the solver's own end or to a cap, with its answer judged afterwards."""
    started, budget = time.process_time(), GRADIENTS * (problem.x0.size + 1)
    count, lowest, x = 0, math.inf, problem.x0

    def fun(at: Array) -> float:
        nonlocal count, lowest, x
        if count == budget:
            raise Stop("evaluation cap")
        if time.process_time() - started > max_time:
            raise Stop("time cap")
        count, value = count + 1, problem.value(at)
        if value < lowest and is_feasible(problem, at):
            lowest, x = value, at.copy()
        return float(value)

    claimed, outcome, message = False, "stopped", ""
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            x, claimed = _SOLVERS[solver][1](fun, problem.x0.copy(), problem.bounds)
    except Stop as stop:
        outcome = str(stop)
    except UsageError:
        raise
    except Exception as error:  # One solver's crash is a result, and must not end the suite.
        outcome, message = "error", f"{type(error).__name__}: {error}"
    seconds = time.process_time() - started
    value, gradient = problem.fun_and_jac(x)
    usable = is_feasible(problem, x) and math.isfinite(value) and not np.isnan(gradient).any()
    reached = optimality(problem, x, gradient) if usable else math.inf
    return {
        "n": x.size,
        "outcome": "solved" if reached <= DENIED and outcome != "time cap" else outcome,
        "message": message,
        "evaluations": count,
        "time": seconds,
        "fun": value if usable else math.inf,
        "optimality": reached,
        "claimed": bool(claimed),
        "false_success": bool(claimed) and reached > DENIED,
    }


def _is_lowest(value: float, lowest: float) -> bool:
    return value <= lowest + TOLERANCE * max(1.0, abs(lowest))
