"""A race for robustness on the bound-constrained CUTEst problems."""

import math
from collections.abc import Callable
from typing import Any

from validation._commands.bench import _s2mpj
from validation._commands.bench._comparison import mean_ratio, performance_profiles, solved
from validation._commands.bench._referee import is_feasible, optimality
from validation._commands.bench._report import Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._solvers import is_ours, label, race
from validation._commands.bench._suite import Suite
from validation.problems._problem import Array, Problem

TOLERANCE = 1e-6
MAX_EVALUATIONS = 5000
_SMALL = ["ALLINIT", "BQPGABIM", "HATFLDA", "HS38", "HS45", "NCVXBQP1", "PALMER1B", "TORSION1"]


class Cutest(Suite):
    summary = "problems solved among the 157 bound-constrained ones of CUTEst"
    solvers = ("pnkhb", "pnkhb-gradient", "lbfgsb", "lbfgsb-50", "tnc", "fides")
    other_solvers = ("lbfgsb-20", "fides-2d")
    fields = ("n", "evaluations", "hessians", "false_success", "optimality", "fun")

    def problems(self) -> list[str]:
        return _SMALL if self.small else _s2mpj.bound_constrained()

    def prepare(self, problem: str) -> Callable[..., Record]:
        """The function also takes options for the solver, as keywords."""
        built = _s2mpj.Cutest(problem)
        return lambda solver, **options: measure(built, solver, self.cap(solver), **options)

    def report(self, results: Results) -> list[Part]:
        summary = [
            [
                label(solver),
                f"{sum(map(solved, runs.values()))} of {len(runs)}",
                str(sum(run["false_success"] for run in runs.values())),
                f"{sum(run['evaluations'] for run in runs.values()):,}",
                f"{sum(run['hessians'] for run in runs.values()):,}",
                number(sum(run["time"] for run in runs.values())),
            ]
            for solver, runs in results.items()
        ]
        ours = list(filter(is_ours, results))
        pairs = [
            _pair_row(results, solver, peer)
            for solver in ours
            for peer in results
            if peer not in ours
        ]
        failures = [
            [label(solver), name, str(run["n"]), _ending(run), f"{run['optimality']:.1e}"]
            for solver in ours
            for name, run in results[solver].items()
            if not solved(run) or run["false_success"]
        ]
        tables = [
            Table(
                f"Solved: a feasible point with ‖x − clip(x − g)‖∞ ≤ {TOLERANCE:.0e} within "
                f"{MAX_EVALUATIONS:,} evaluations and the time cap. Totals include failed runs.",
                ["Solver", "Solved", "False successes", "Evaluations", "Hessians", "CPU seconds"],
                summary,
            ),
            Table(
                "The peer's cost over ours, in geometric mean over the problems that both solve.",
                ["Ours", "Peer", "Both solve", "Evaluations", "Time", "Only the peer solves"],
                pairs,
            ),
            Table(
                "The problems that we fail.",
                ["Solver", "Problem", "n", "Ending", "Best optimality"],
                failures,
            ),
        ]
        return [
            *(table for table in tables if table.rows),
            performance_profiles(results, {"evaluations": "evaluations", "time": "time"}),
        ]


def measure(problem: Problem, solver: str, max_time: float, **options: Any) -> Record:
    """One run, and whether it ended by claiming success at a point that fails the test.

    A solver that has this very test is given its tolerance and left to end by itself, so that its
    claim can be checked. Its cost is still that of its first point to pass.
    """
    lowest = least = math.inf

    def passes(x: Array, value: float, gradient: Array) -> bool:
        nonlocal lowest, least
        lowest = min(lowest, value)
        # A wild trial can land on a plateau; only a point that a solver might keep counts.
        if value > lowest + TOLERANCE * max(1, abs(lowest)):
            return False
        least = min(least, optimality(problem, x, gradient))
        return least <= TOLERANCE

    has_test = solver.startswith(("pnkhb", "lbfgsb"))
    if has_test:
        options.setdefault("gtol", TOLERANCE)
    record, _, result = race(
        problem,
        solver,
        passes,
        max_time=max_time,
        max_evaluations=MAX_EVALUATIONS,
        interrupt=not has_test,
        **options,
    )
    claimed = result is not None and bool(result.success)
    upheld = (
        result is not None
        and is_feasible(problem, result.x)
        and optimality(problem, result.x, problem.jac(result.x)) <= TOLERANCE
    )
    if upheld and not solved(record):
        record["outcome"] = "solved"
    return record | {
        "optimality": least,
        "claimed": claimed,
        "false_success": claimed and not upheld,
    }


def _ending(run: Record) -> str:
    return "false success" if run["false_success"] else run["outcome"]


def _pair_row(results: Results, solver: str, peer: str) -> list[str]:
    ours, theirs = (
        {name: run for name, run in results[key].items() if solved(run)} for key in (solver, peer)
    )
    evaluations, count = mean_ratio(theirs, ours, "evaluations")
    lost = ", ".join(name for name in results[solver] if name in theirs and name not in ours)
    time = mean_ratio(theirs, ours, "time")[0]
    return [label(solver), label(peer), str(count), evaluations, time, lost or "none"]
