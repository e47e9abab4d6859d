"""The tuned projection, Algorithm 1 and OSQP, on projections taken from real solves."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

import oracles
import pnkhb
from validation._commands.bench._memory import PeakMemory
from validation._commands.bench._report import MISSING, Part, Table, growth, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._suite import Suite
from validation.problems import Deblurring, Multinomial, Problem
from validation.problems._problem import Array

_RANK, _STEP = 20, 5
_REPEATS, _REPEAT_SECONDS = 15, 2.0
_LABELS = {"auto": "tuned", "ipm": "Algorithm 1", "osqp": "OSQP"}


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
        if method == "osqp":
            return oracles.project(self.metric, self.y, self.lower, self.upper)
        return pnkhb.project(self.metric, self.y, self.lower, self.upper, method=method)


class Projection(Suite):
    summary = "the tuned projection, Algorithm 1 and OSQP, from n = 40,000 to 4,000,000"
    solvers = tuple(_LABELS)
    fields = ("n", "rank", "active", "iterations", "memory", "difference", "solver_time")

    def problems(self) -> list[str]:
        copies = [3, 10] if self.small else [3, 10, 30, 100]
        return ["deblurring", "multinomial", *(f"multinomial-x{count}" for count in copies)]

    def applies(self, problem: str, solver: str) -> bool:
        return solver != "osqp" or "-x" not in problem

    def prepare(self, problem: str) -> Callable[[str], Record]:
        name, _, suffix = problem.partition("-x")
        copies = int(suffix or 1)
        if name == "deblurring":
            case = harvest(Deblurring(side=50 if self.small else 200))
        else:
            case = harvest(Multinomial(features=250 if self.small else 4000))
        answer = np.tile(case.solve("auto").x, copies)
        case = case.tiled(copies)
        return lambda solver: _measure(case, solver, answer)

    def report(self, results: Results) -> list[Part]:
        rows = []
        for name in self.measured(results):
            osqp = results.get("osqp", {}).get(name)
            rows += [
                [
                    f"{name}, l = {run['rank']}, {run['active']:.0%} on a bound",
                    f"{run['n']:,}",
                    _LABELS[solver] + ("" if run["outcome"] == "solved" else ", not converged"),
                    number(1e3 * run["time"]),
                    MISSING if solver == "osqp" else str(run["iterations"]),
                    *(
                        f"{number(osqp[field] / run[field])}×" if osqp else MISSING
                        for field in ("time", "solver_time")
                    ),
                    number(run["memory"] / 1e6),
                    f"{run['difference']:.0e}",
                ]
                for solver, runs in results.items()
                if (run := runs.get(name))
            ]
        header = ["Projection", "n", "Method", "CPU ms", "Iterations", "Faster than the oracle"]
        header += ["Faster than OSQP alone", "Peak MB", "Difference"]
        caption = (
            "Median time of a projection from a cold start. The oracle is CVXPY's modelling, OSQP "
            "and the certificate. OSQP alone is timed by its own wall clock, against ours. The "
            "difference is from the tuned answer, relative to the step."
        )
        series = {
            _LABELS[solver]: [run for name, run in runs.items() if name.startswith("multinomial")]
            for solver, runs in results.items()
        }
        measures = {"seconds": lambda run: run["time"], "peak bytes": lambda run: run["memory"]}
        return [Table(caption, header, rows), *growth(series, measures)]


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
    if method == "osqp":
        import cvxpy  # noqa: F401  (The oracle loads it at first use, which is not to be timed.)
    memory = PeakMemory()
    times: list[float] = []
    walls, inside = [], []
    while len(times) < _REPEATS and sum(times) < _REPEAT_SECONDS:
        cpu, wall = time.process_time(), time.perf_counter()
        found = case.solve(method)
        times.append(time.process_time() - cpu)
        walls.append(time.perf_counter() - wall)
        inside.append(found.solver_time if method == "osqp" else walls[-1])
        if len(times) == 1:
            peak = memory.bytes()
    converged = found.conclusive if method == "osqp" else found.converged
    return {
        "outcome": "solved" if converged else "not converged",
        "n": answer.size,
        "rank": len(case.metric.T),
        "active": np.mean((answer == case.lower) | (answer == case.upper)),
        "time": median(times),
        "wall_time": median(walls),
        "solver_time": median(inside),
        "iterations": None if method == "osqp" else found.iterations,
        "memory": peak,
        "difference": np.linalg.norm(found.x - answer) / np.linalg.norm(answer - case.y),
    }
