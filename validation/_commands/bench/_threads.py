"""What a second thread gains in wall time, and that it changes no bit of the run."""

import hashlib
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

import pnkhb
from validation._commands.bench._cheap_problems import Cheap, even, uneven
from validation._commands.bench._conditions import threads
from validation._commands.bench._repeats import best_of
from validation._commands.bench._report import Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._suite import Suite
from validation.problems._problem import Array

_KINDS = {"even": even, "uneven": uneven}
_STEPS, _ROUNDS = 40, 3


class Threads(Suite):
    summary = "one thread against two at n = 1,000,000, with a check that the bits are the same"
    solvers = ("pnkhb",)
    fields = ("n", "evaluations", "threads", "wall_time", "own_time")
    shapes: ClassVar[dict[str, Any]] = {
        "same_bits": bool,
        "alone": {"time": float, "wall_time": float, "own_time": float},
    }
    conditions = "with one thread and with two"

    def problems(self) -> list[str]:
        return list(_KINDS)

    def prepare(self, problem: str) -> Callable[[str], Record]:
        # The small size is about the least at which pnkhb starts a thread.
        built = _KINDS[problem](2**18 if self.small else 10**6)
        steps, rounds = (5, 1) if self.small else (_STEPS, _ROUNDS)

        def measure(solver: str) -> Record:
            digests: set[str] = set()
            runs = {str(count): partial(_solve, built, count, steps, digests) for count in (1, 2)}
            best = best_of(runs, "own_time", rounds=rounds, max_time=self.cap(solver))
            record = best["2"] | {"alone": best["1"], "same_bits": len(digests) == 1}
            if not record["same_bits"]:
                record |= {"outcome": "error", "message": "the runs differ in their bits"}
            return record

        return measure

    def warm(self, solver: str) -> None:
        for build in _KINDS.values():
            _solve(build(1000), 1, _STEPS, set())

    def report(self, results: Results) -> list[Part]:
        rows = [
            [
                name,
                f"{run['n']:,}",
                str(run["threads"]),
                number(1e3 * run["alone"]["own_time"] / run["evaluations"]),
                number(1e3 * run["own_time"] / run["evaluations"]),
                *(f"{run['alone'][key] / run[key]:.2f}×" for key in ("own_time", "wall_time")),
                "yes" if run["same_bits"] else "NO",
            ]
            for name, run in results["pnkhb"].items()
        ]
        caption = (
            "Wall time outside the user's function for each evaluation. The function itself has "
            "one thread. The bits are those of every f, and of the last x and gradient."
        )
        header = ["Problem", "n", "Threads used", "ms on one", "ms on two", "Speed-up"]
        return [Table(caption, [*header, "Speed-up of the whole solve", "Same bits"], rows)]


def _solve(problem: Cheap, count: int, steps: int, digests: set[str]) -> Record:
    """One run that may use `count` threads. It adds a digest of its numbers to `digests`."""
    values: list[float] = []
    earlier, started, inside = set(threading.enumerate()), 0, 0.0

    def fun_and_jac(x: Array) -> tuple[float, Array]:
        nonlocal started, inside
        entered = time.perf_counter()
        value, gradient = problem.fun_and_jac(x)
        values.append(value)
        # With one core, or under NUMBA_NUM_THREADS=1, pnkhb uses fewer than it is offered.
        started = max(started, len(set(threading.enumerate()) - earlier))
        inside += time.perf_counter() - entered
        return value, gradient

    with threads(count):
        cpu, wall = time.process_time(), time.perf_counter()
        result = pnkhb.minimize(
            fun_and_jac, problem.x0, jac=True, bounds=problem.bounds, maxiter=steps
        )
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    digests.add(hashlib.sha256(np.concatenate([values, result.x, result.jac]).data).hexdigest())
    return {
        "outcome": "solved" if result.success else "stopped",
        "n": problem.x0.size,
        "time": cpu,
        "wall_time": wall,
        "own_time": wall - inside,
        "evaluations": len(values),
        "threads": 1 + started,
    }
