"""The solver's own time for each evaluation against L-BFGS-B's, from 2 variables to a million."""

import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import pnkhb
from validation._commands.bench._cheap_problems import Cheap, even, rosenbrock, uneven
from validation._commands.bench._repeats import best_of
from validation._commands.bench._report import MISSING, Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._suite import Suite
from validation.problems._problem import Array

_KINDS = {"even": even, "uneven": uneven, "rosenbrock": rosenbrock}
_ROUNDS = {"2": 60, "10": 60, "100": 60, "1e3": 30, "1e4": 7, "1e5": 3, "1e6": 2}
"""Each size, with enough rounds for its best time to settle. Long runs average their own noise."""
_STEPS = 40
_OPTIONS = {"maxiter": _STEPS, "gtol": 1e-6, "ftol": 0.0}
"""pnkhb's default stop test, which L-BFGS-B gets too."""
_LARGEST_ON_WALL_CLOCK = 1000
"""Reading the CPU clock is a system call, which would weigh on so short a step. The best of many
such runs is one that had a core to itself."""
_FLOOR_ROWS, _FLOOR_VECTORS = 16, 31
"""The first pass over 5 pairs moves their 10 rows, the old and new x and g, and both bounds. The
second moves the rows, x, g, both bounds and the next x, which makes 15 more."""
_SMALLEST_WITH_FLOOR = 1000
"""Below this size a pass costs less than the call that starts it."""


class Evaluation(Suite):
    summary = "the solver's own time for each evaluation, from n = 2 to 1,000,000"
    solvers = ("pnkhb",)
    fields = (
        *("n", "overhead", "evaluations", "active"),
        *("peer_overhead", "peer_evaluations", "floor"),
    )

    def problems(self) -> list[str]:
        sizes = list(_ROUNDS)[: 5 if self.small else None]
        return [f"{kind}-{size}" for size in sizes for kind in _KINDS]

    def prepare(self, problem: str) -> Callable[[str], Record]:
        """One record holds both solvers, so that a ratio is always from one run."""
        kind, _, size = problem.partition("-")
        built = _KINDS[kind](int(float(size)))
        runs = {
            "ours": partial(solve, built, pnkhb.minimize),
            "peer": partial(solve, built, "L-BFGS-B"),
        }

        def measure(solver: str) -> Record:
            rounds = 2 if self.small else _ROUNDS[size]
            best = best_of(runs, "overhead", rounds=rounds, max_time=self.cap(solver))
            peer = {f"peer_{field}": best["peer"][field] for field in ("overhead", "evaluations")}
            return best["ours"] | peer | {"floor": floor(built.x0.size)}

        return measure

    def warm(self, solver: str) -> None:
        for build in _KINDS.values():
            for method in pnkhb.minimize, "L-BFGS-B":
                solve(build(1000), method)

    def report(self, results: Results) -> list[Part]:
        runs = results["pnkhb"]
        summary = []
        for size in _ROUNDS:
            found = [runs.get(f"{kind}-{size}") for kind in _KINDS]
            if present := [run for run in found if run]:
                summary.append(
                    [
                        f"{present[0]['n']:,}",
                        _span(1e6 * run["peer_overhead"] for run in present),
                        _span(1e6 * run["overhead"] for run in present),
                        *(f"{_share(run, 'overhead'):.2f}" if run else MISSING for run in found),
                        _span((_share(run, "floor") for run in present), "{:.2f}".format),
                    ]
                )
        details = [
            [
                name,
                f"{run['active']:,}",
                str(run["evaluations"]),
                str(run["peer_evaluations"]),
                *(number(1e6 * run[field]) for field in ("overhead", "peer_overhead", "floor")),
                number(run["overhead"] / run["floor"]),
            ]
            for name, run in runs.items()
        ]
        header = ["Problem", "On a bound", "Our evaluations", "L-BFGS-B's evaluations"]
        return [
            Table(
                "Time outside the user's function for each evaluation, through "
                f"scipy.optimize.minimize, over at most {_STEPS} steps with the set-up counted. "
                "Each problem's column, and the floor of two passes over 5 pairs, are ratios to "
                "L-BFGS-B's time.",
                ["n", "L-BFGS-B, µs", "pnkhb, µs", *map(str.capitalize, _KINDS), "Floor"],
                summary,
            ),
            Table(
                "The runs behind those ratios.",
                [*header, "pnkhb, µs", "L-BFGS-B, µs", "Floor, µs", "Ours over the floor"],
                details,
            ),
        ]


def solve(problem: Cheap, method: Any) -> Record:
    """One call of SciPy's `minimize`, timed from outside, less the time inside the function."""
    size = problem.x0.size
    clock = time.perf_counter if size <= _LARGEST_ON_WALL_CLOCK else time.process_time
    inside, evaluations = 0.0, 0

    def fun_and_jac(x: Array) -> tuple[float, Array]:
        nonlocal inside, evaluations
        evaluations += 1
        entered = clock()
        found = problem.fun_and_jac(x)
        inside += clock() - entered
        return found

    start = clock()
    result = optimize.minimize(
        fun_and_jac, problem.x0, jac=True, bounds=problem.bounds, method=method, options=_OPTIONS
    )
    seconds = clock() - start
    return {
        "outcome": "solved" if result.success else "stopped",
        "n": size,
        "time": seconds,
        "overhead": (seconds - inside) / evaluations,
        "evaluations": evaluations,
        "active": problem.count_on_bounds(result.x),
    }


def floor(size: int) -> float:
    """Seconds to move the vectors of two fused passes, at the speed at which BLAS reads them.

    The block is as large as what one pass touches, so it sits in the same level of the cache.
    """
    if size < _SMALLEST_WITH_FLOOR:
        return math.nan
    block, products = np.ones((_FLOOR_ROWS, size)), np.empty(_FLOOR_ROWS - 1)
    rows, vector, least = block[1:], block[0], math.inf
    for _ in range(max(10, 10**6 // size)):
        start = time.perf_counter()
        np.dot(rows, vector, out=products)
        least = min(least, time.perf_counter() - start)
    return least * _FLOOR_VECTORS / _FLOOR_ROWS


def _share(run: Record, field: str) -> float:
    return run[field] / run["peer_overhead"]


def _span(values: Iterable[float], write: Callable[[float], str] = number) -> str:
    finite = sorted(filter(math.isfinite, values))
    return "–".join(dict.fromkeys(map(write, finite[:1] + finite[-1:]))) or MISSING
