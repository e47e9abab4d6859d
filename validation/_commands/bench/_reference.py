"""The least objective value that a problem is known to reach, from which gaps are measured."""

import math
import sys

from validation._commands.bench._referee import Referee
from validation._commands.bench._results import REFERENCE, Folder
from validation._commands.bench._solvers import SOLVERS
from validation._runner import Record
from validation.problems._problem import Array, Problem

_STALL = 1e-9
"""A run has ended when its latest fifth gained less than this share of the whole decrease."""
_MAX_TIME = 300.0


def reference(folder: Folder, name: str, problem: Problem, *, restart: bool) -> Record:
    """The stored reference if the problem's size and start still match it, or else a new one."""
    known = folder.get(REFERENCE, name)
    if not (
        known
        and known["n"] == problem.x0.size
        and math.isclose(known["start"], problem.fun(problem.x0), rel_tol=1e-9)
        and math.isclose(known["slope"], _slope(problem), rel_tol=1e-9)
    ):
        print(f"{name}: computing the reference optimum, once", file=sys.stderr)
        ours = "pnkhb-precond" if problem.precond else "pnkhb"
        known = _compute(problem, [ours, "lbfgsb"] if restart else [ours])
        folder.save(REFERENCE, name, known)
    return known


def _compute(problem: Problem, solvers: list[str]) -> Record:
    """Run each solver from x0 until it stalls, then L-BFGS-B from the best point found."""
    start = problem.fun(problem.x0)
    best = _Descent(start, start, problem.x0)
    runs = []
    for solver, polish in [*((solver, False) for solver in solvers), ("lbfgsb", True)]:
        descent = _Descent(start, best.lowest, best.x) if polish else _Descent(start, start, best.x)
        referee = Referee(problem, descent.stalled, max_time=_MAX_TIME)
        record = referee.race(SOLVERS[solver].solve, best.x if polish else None)
        if record["outcome"] == "error":
            raise RuntimeError(f"{solver} failed on {problem.name}: {record['message']}")
        runs.append(
            {"solver": solver, "polish": polish, "fun": descent.lowest}
            | {key: record[key] for key in ("outcome", "work", "time")}
        )
        best = min(best, descent, key=lambda run: run.lowest)
    return {
        "n": problem.x0.size,
        "start": start,
        "slope": _slope(problem),
        "optimum": best.lowest,
        "runs": runs,
    }


def gap(known: Record, value: float) -> float:
    """(f − f*)/(f₀ − f*)."""
    return (value - known["optimum"]) / (known["start"] - known["optimum"])


def _slope(problem: Problem) -> float:
    return float(abs(problem.jac(problem.x0)).sum())


class _Descent:
    """Keeps the best point of a run, and tells when the run has stalled."""

    def __init__(self, start: float, lowest: float, x: Array) -> None:
        self._start, self.lowest, self.x = start, lowest, x
        self._lows: list[float] = []

    def stalled(self, x: Array, value: float, gradient: Array) -> bool:
        if value < self.lowest:
            self.lowest, self.x = value, x.copy()
        self._lows.append(self.lowest)
        window = max(25, len(self._lows) // 5)
        if len(self._lows) <= window:
            return False
        return self._lows[-window] - self.lowest < _STALL * (self._start - self.lowest)
