"""The tuned projection, Algorithm 1, OSQP and the oracle, on projections from real solves."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from statistics import median
from typing import Any, ClassVar

import numpy as np

import oracles
import pnkhb
from validation._commands.bench import _whole_osqp
from validation._commands.bench._memory import PeakMemory
from validation._commands.bench._report import MISSING, Part, Table, growth, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._suite import Suite
from validation.problems import Deblurring, Multinomial, Problem
from validation.problems._problem import Array

_RANK, _STEP = 20, 5
_REPEATS, _REPEAT_SECONDS = 15, 2.0
_LABELS = {"auto": "tuned", "ipm": "Algorithm 1", "osqp": "OSQP", "oracle": "oracle"}
_PEERS = {"osqp", "oracle"}
_RATIOS = {
    "OSQP alone, whole problem": ("osqp", "solver_time"),
    "With CVXPY and the polish": ("osqp", "time"),
    "OSQP alone, in the oracle": ("oracle", "solver_time"),
    "The whole oracle": ("oracle", "time"),
}


@dataclass(frozen=True)
class Case:
    metric: pnkhb.LowRankMetric
    y: Array
    lower: Array
    upper: Array

    def tiled(self, copies: int) -> "Case":
        """The same projection with every variable repeated, whose answer is this one's repeated."""
        basis = np.tile(self.metric.V.T / math.sqrt(copies), copies).T
        metric = pnkhb.LowRankMetric(basis, self.metric.T, self.metric.shift)
        return Case(metric, *(np.tile(v, copies) for v in (self.y, self.lower, self.upper)))

    def solve(self, method: str) -> Any:
        problem = self.metric, self.y, self.lower, self.upper
        if method == "osqp":
            return _whole_osqp.project(*problem)
        if method == "oracle":
            return oracles.project(*problem)
        return pnkhb.project(*problem, method=method)


class Projection(Suite):
    summary = "the tuned projection, Algorithm 1 and OSQP, from n = 40,000 to 4,000,000"
    solvers = tuple(_LABELS)
    fields = ("n", "rank", "active", "memory", "difference", "solver_time")
    shapes: ClassVar[dict[str, Any]] = {"iterations": (int, None)}

    def problems(self) -> list[str]:
        copies = [3, 10] if self.small else [3, 10, 30, 100]
        return ["deblurring", "multinomial", *(f"multinomial-x{count}" for count in copies)]

    def applies(self, problem: str, solver: str) -> bool:
        return solver not in _PEERS or "-x" not in problem

    def prepare(self, problem: str) -> Callable[[str], Record]:
        name, _, suffix = problem.partition("-x")
        copies = int(suffix or 1)
        small, full = (50, 200) if name == "deblurring" else (250, 4000)
        case = _harvested(name, small if self.small else full)
        answer = np.tile(case.solve("auto").x, copies)
        case = case.tiled(copies)
        return lambda solver: _measure(case, solver, answer)

    def warm(self, solver: str) -> None:
        _harvested("deblurring", 16).solve(solver)

    def report(self, results: Results) -> list[Part]:
        times, ratios = [], []
        for name in self.measured(results):
            runs = {solver: own[name] for solver, own in results.items() if name in own}
            for solver, run in runs.items():
                times.append(
                    [
                        f"{name}, l = {run['rank']}, {run['active']:.0%} on a bound",
                        f"{run['n']:,}",
                        _LABELS[solver] + ("" if run["outcome"] == "solved" else ", not converged"),
                        "those that matter" if solver == "oracle" else "all",
                        number(1e3 * run["time"]),
                        number(1e3 * run["solver_time"]) if solver in _PEERS else MISSING,
                        MISSING if solver in _PEERS else str(run["iterations"]),
                        number(run["memory"] / 1e6),
                        f"{run['difference']:.0e}",
                    ]
                )
                if solver not in _PEERS and runs.keys() & _PEERS:
                    cells = [
                        f"{number(runs[peer][field] / run[field])}×" if peer in runs else MISSING
                        for peer, field in _RATIOS.values()
                    ]
                    ratios.append([name, _LABELS[solver], *cells])
        header = ["Projection", "n", "Method", "Bounds given", "CPU ms", "In OSQP, ms"]
        tables = [
            Table(
                "Median time of a projection from a cold start. OSQP gets the whole problem "
                "through CVXPY, and its answer is polished. The oracle gives OSQP a smaller "
                "problem, and certifies the answer. The difference is from the tuned answer, "
                "relative to the step.",
                [*header, "Iterations", "Peak MB", "Difference"],
                times,
            ),
            Table(
                "The peer's time over ours. OSQP alone is the share of the call that OSQP's own "
                "clock reports.",
                ["Projection", "Method", *_RATIOS],
                ratios,
            ),
        ]
        series = {
            _LABELS[solver]: [run for name, run in runs.items() if name.startswith("multinomial")]
            for solver, runs in results.items()
        }
        measures = {"seconds": lambda run: run["time"], "peak bytes": lambda run: run["memory"]}
        return [*(table for table in tables if table.rows), *growth(series, measures)]


@cache
def _harvested(name: str, size: int) -> Case:
    return harvest(Deblurring(side=size) if name == "deblurring" else Multinomial(features=size))


def harvest(problem: Problem) -> Case:
    """The last projection of the paper's method after a few steps, with no variable held."""
    steps: list[pnkhb.Step] = []
    pnkhb.minimize(
        problem.fun_and_jac,
        problem.x0,
        jac=True,
        hessp=problem.hessp,
        bounds=problem.bounds,
        preset="paper",
        projection="auto",
        active_set="none",
        rank=_RANK,
        maxiter=_STEP,
        observer=steps.append,
    )
    step = steps[-1]
    vectors = step.trials[-1].y, step.lower, step.upper
    return Case(step.metric, *(step.scaling * vector[~step.held] for vector in vectors))


def _measure(case: Case, method: str, answer: Array) -> Record:
    memory = PeakMemory()
    times: list[float] = []
    walls, inside = [], []
    while len(times) < _REPEATS and sum(times) < _REPEAT_SECONDS:
        cpu, wall = time.process_time(), time.perf_counter()
        found = case.solve(method)
        times.append(time.process_time() - cpu)
        walls.append(time.perf_counter() - wall)
        # OSQP's clock is a wall clock, so it is read as a share of the call.
        inside.append(times[-1] * (found.solver_time / walls[-1] if method in _PEERS else 1))
        if len(times) == 1:
            peak = memory.bytes()
    converged = found.conclusive if method in _PEERS else found.converged
    return {
        "outcome": "solved" if converged else "not converged",
        "n": answer.size,
        "rank": len(case.metric.T),
        "active": np.mean((answer == case.lower) | (answer == case.upper)),
        "time": median(times),
        "wall_time": median(walls),
        "solver_time": median(inside),
        "iterations": None if method in _PEERS else found.iterations,
        "memory": peak,
        "difference": np.linalg.norm(found.x - answer) / np.linalg.norm(answer - case.y),
    }
