"""`least_squares` and `lsq_linear` against SciPy's methods, in CPU time to the same gap."""

import _thread
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import optimize

import pnkhb
from validation._commands.bench import _fit_problems as build
from validation._commands.bench import _results
from validation._commands.bench._comparison import capped, mean_ratio, ratio, solved
from validation._commands.bench._conditions import warmed
from validation._commands.bench._fit_problems import Linear, Nonlinear
from validation._commands.bench._report import MISSING, Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._suite import Suite
from validation.problems._problem import Array

GAP = 1e-6
_TOLERANCES = (1e-6, 1e-10, 1e-14)
"""`lsq_linear` cannot be watched, so SciPy's gets the loosest of these that reaches the gap."""
_PROBLEMS: dict[str, tuple[Callable[[int], Linear | Nonlinear], int, int, str]] = {
    "dense": (build.random_dense, 1500, 60, "trf bvls nnls"),
    "sparse": (build.random_sparse, 30_000, 1500, "trf"),
    "splines": (build.splines, 20_000, 1000, "trf"),
    "lines": (build.lines, 3000, 60, "trf dogbox"),
    "ct": (build.tomography, 64, 8, "trf dogbox"),
    "resistivity": (build.resistivity, 36, 9, "trf dogbox"),
    "peaks": (build.peaks, 600, 60, "trf bvls nnls"),
    "decays": (build.decays, 150, 60, "trf bvls nnls"),
}
"""Each problem's builder, its full and its small size, and the peers that apply."""
_SMALL_DENSE = ("peaks", "decays")
_BRIEF = 25.0
"""A run of fewer seconds is made again, since it may have compiled kernels or loaded modules."""


class Fits(Suite):
    summary = "least_squares and lsq_linear against SciPy's, in time to the same gap"
    solvers = ("pnkhb", "trf", "dogbox", "bvls", "nnls")
    in_process = False
    """The suite sees to its own warm-up, so that no run of minutes is made twice."""
    fields = ("cost", "whole_time")
    shapes: ClassVar[dict[str, Any]] = {"trace": [[float]], "claimed": bool}

    def cap(self, solver: str) -> float:
        return (
            1.0
            if self.small and solver != "pnkhb" and not self._chosen_time
            else super().cap(solver)
        )

    def problems(self) -> list[str]:
        return list(_PROBLEMS)

    def applies(self, problem: str, solver: str) -> bool:
        return solver in ("pnkhb", *_PROBLEMS[problem][3].split())

    def prepare(self, problem: str) -> Callable[[str], Record]:
        builder, full, small, _ = _PROBLEMS[problem]
        built: Any = builder(small if self.small else full)
        linear = isinstance(built, Linear)
        ours, peer = (_ours_linear, _peer_linear) if linear else (_ours_nonlinear, _peer_nonlinear)

        def once(solver: str) -> Record:
            if solver == "pnkhb":
                return ours(built, self.cap(solver))
            known = _results.load(self.folder, "pnkhb").get(problem)
            return peer(built, solver, (known or once("pnkhb"))["cost"], self.cap(solver))

        def measure(solver: str) -> Record:
            record = once(solver)
            brief = record["whole_time"] < _BRIEF and not capped(record)
            return warmed(partial(once, solver)) if brief else record

        return measure

    def report(self, results: Results) -> list[Part]:
        ours, names = results.get("pnkhb", {}), self.measured(results)
        rows, best = [], {}
        for name in names:
            runs = {solver: own[name] for solver, own in results.items() if name in own}
            least = min(run["cost"] for run in runs.values())
            if peers := [run for solver, run in runs.items() if solver != "pnkhb"]:
                best[name] = min(peers, key=_rank)
            cells = [
                _cell(runs[solver], least) if solver in runs else MISSING for solver in results
            ]
            rows.append([name, *cells, ratio(best.get(name), ours.get(name), "time")])
        large = {name: run for name, run in best.items() if name not in _SMALL_DENSE}
        mean, count = mean_ratio(large, ours, "time")
        level = [
            [
                name,
                number(run["whole_time"]),
                "yes" if run["claimed"] else "no",
                _level(run, best.get(name)),
            ]
            for name, run in ours.items()
        ]
        return [
            Table(
                "CPU seconds, and in brackets the relative excess in f over the least that any "
                f"solver found. Linear problems: a whole run that ends within {GAP:.0e} of our f. "
                f"Nonlinear ones: the time until f − f* ≤ {GAP:.0e}·(f₀ − f*), with f* from our "
                "whole run. We have our defaults, and SciPy the tolerances that it needs.",
                ["Problem", *results, "Best peer over ours"],
                rows,
            ),
            f"The best peer takes {mean} our time, in geometric mean over {count} large problems.",
            Table(
                "Our whole runs, and our lead at the f where a capped best peer stood.",
                ["Problem", "CPU seconds", "Success", "Lead"],
                level,
            ),
        ]


def _rank(run: Record) -> tuple[bool, bool, float]:
    return not solved(run), not capped(run), run["time"] if solved(run) else run["cost"]


def _cell(run: Record, least: float) -> str:
    excess = f" ({run['cost'] / least - 1:.0e})" if run["trace"] else ""
    return number(run["time"]) + excess + ("" if solved(run) else f", {run['outcome']}")


def _level(ours: Record, peer: Record | None) -> str:
    if peer is None or not capped(peer) or len(peer["trace"]) < 2:
        return MISSING
    seconds = next((at for at, cost in ours["trace"] if cost <= peer["cost"]), math.inf)
    return f"{number(peer['trace'][-1][0] / max(seconds, 1e-9))}×"


class _Watch:
    """The times at which a run saw each of its lowest costs."""

    def __init__(self, start: float) -> None:
        self.start, self.trace = start, list[list[float]]()
        self._began = time.process_time()

    @property
    def elapsed(self) -> float:
        return time.process_time() - self._began

    @property
    def cost(self) -> float:
        return self.trace[-1][1] if self.trace else self.start

    def see(self, residuals: Array) -> Array:
        if (cost := float(residuals @ residuals) / 2) < self.cost:
            self.trace.append([self.elapsed, cost])
        return residuals

    def record(self, goal: float, cap: float, *, claimed: bool) -> Record:
        whole, reached = self.elapsed, [at for at, cost in self.trace if cost <= goal]
        return {
            "outcome": "solved" if reached else "time cap" if whole >= cap else "stopped",
            "time": reached[0] if reached else whole,
            "whole_time": whole,
            "cost": self.cost,
            "claimed": claimed,
            "trace": self.trace[: -1 : 1 + len(self.trace) // 300] + self.trace[-1:],
        }


def _ours_linear(problem: Linear, cap: float) -> Record:
    watch = _Watch(float(problem.target @ problem.target) / 2)
    claimed = False
    with _time_limit(cap):
        result = pnkhb.lsq_linear(*problem, bounds=(0, np.inf))
        watch.see(problem.matrix @ result.x - problem.target)
        claimed = result.success
    return watch.record(watch.cost * claimed, cap, claimed=claimed)


def _peer_linear(problem: Linear, solver: str, optimum: float, cap: float) -> Record:
    for tolerance in _TOLERANCES[-1:] if solver == "nnls" else _TOLERANCES:
        watch, endless = _Watch(float(problem.target @ problem.target) / 2), 10**6
        with _time_limit(cap):
            if solver == "nnls":
                x = optimize.nnls(*problem, maxiter=endless)[0]
            else:
                x = optimize.lsq_linear(
                    *problem, (0, np.inf), solver, tolerance, max_iter=endless
                ).x
            watch.see(problem.matrix @ x - problem.target)
        record = watch.record((1 + GAP) * optimum, cap, claimed=bool(watch.trace))
        if record["outcome"] != "stopped":
            break
    return record


def _start(problem: Nonlinear) -> _Watch:
    """Leaves the problem's cache off the start, so that every solver pays for its evaluation."""
    residuals = problem.residuals(problem.x0)
    problem.residuals(problem.x0 + 1e-3)
    return _Watch(float(residuals @ residuals) / 2)


def _ours_nonlinear(problem: Nonlinear, cap: float) -> Record:
    watch, claimed = _start(problem), False
    with _time_limit(cap):
        claimed = pnkhb.least_squares(
            lambda x: watch.see(problem.residuals(x)), problem.x0, problem.jacobian, problem.bounds
        ).success
    # Only a run that has ended in success knows f*.
    goal = watch.cost + GAP * (watch.start - watch.cost)
    return watch.record(goal * claimed, cap, claimed=claimed)


def _peer_nonlinear(problem: Nonlinear, solver: str, optimum: float, cap: float) -> Record:
    watch = _start(problem)
    goal = optimum + GAP * (watch.start - optimum)

    def residuals(x: Array) -> Array:
        values = watch.see(problem.residuals(x))
        if watch.cost <= goal:
            raise StopIteration
        return values

    solve = partial(optimize.least_squares, method=solver, ftol=1e-15, xtol=1e-15, gtol=1e-15)
    with _time_limit(cap), suppress(StopIteration):
        solve(residuals, problem.x0, problem.jacobian, problem.bounds)
    return watch.record(goal, cap, claimed=False)


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """Leave the block after so much CPU time. SciPy's solvers have no limit of their own."""
    deadline, over = time.process_time() + seconds, threading.Event()

    def wait() -> None:
        while not over.wait(0.05):
            if time.process_time() >= deadline:
                _thread.interrupt_main()
                return

    watcher = threading.Thread(target=wait, daemon=True)
    try:
        try:
            watcher.start()
            yield
        finally:
            over.set()
            watcher.join()
    except KeyboardInterrupt:
        if time.process_time() < deadline:
            raise
