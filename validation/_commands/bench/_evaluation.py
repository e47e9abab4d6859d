"""The solver's own time for each evaluation against L-BFGS-B's, from 2 variables to a million."""

import math
import time
from functools import partial
from statistics import geometric_mean

from scipy import optimize

import pnkhb
from validation._commands.bench import _report
from validation._commands.bench._comparison import Pair, Results, number, paired, ratio
from validation._commands.bench._suite import Case, Solver, Suite
from validation._runner import Record, Turns
from validation.problems._cheap import Cheap, even, rosenbrock, uneven
from validation.problems._problem import Array

_OPTIONS = {"maxiter": 40, "gtol": 1e-6, "ftol": 0.0}
"""pnkhb's default stop test, which L-BFGS-B gets too."""
_LARGEST_ON_WALL_CLOCK = 1000
"""Reading the CPU clock is a system call, which would weigh on so short a step."""


def measure(problem: Cheap, solver: Solver, cap: float) -> Record:
    """One whole call, less the time inside the function. It has no referee, who would add to it."""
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
    solver.solve(fun_and_jac, problem.x0, jac=True, bounds=problem.bounds, options=_OPTIONS)
    seconds = clock() - start
    overhead = (seconds - inside) / evaluations
    # The task is to take the steps, wherever they end.
    ending = {"outcome": "solved", "n": size, "time": seconds}
    return ending | {"overhead": overhead, "evaluations": evaluations}


def _tables(results: Results) -> list[_report.Part]:
    caption = (
        "Microseconds outside the user's function for each evaluation, through "
        f"scipy.optimize.minimize, over at most {_OPTIONS['maxiter']} steps and their set-up."
    )
    tables = _report.costs(results, caption, lambda run: number(1e6 * run["overhead"]), "overhead")
    if "pnkhb" not in results or "lbfgsb" not in results:
        return [*tables]
    ours, peer = results["pnkhb"], results["lbfgsb"]
    by_size: dict[int, list[Pair]] = {}
    for pair in paired(peer, ours, ours.runs):
        by_size.setdefault(pair[0]["n"], []).append(pair)
    rows = []
    for size, pairs in by_size.items():
        means = (geometric_mean(pair[side]["overhead"] for pair in pairs) for side in (1, 0))
        rows.append(
            [f"{size:,}", *(number(1e6 * mean) for mean in means), ratio(pairs, "overhead")]
        )
    header = ["n", ours.label, peer.label, f"{peer.label} / {ours.label}"]
    return [*tables, _report.Table("sizes", "Their geometric means at each size.", header, rows)]


EVALUATION = Suite(
    "the solver's own time for each evaluation, from n = 2 to 1,000,000",
    {
        f"{build.__name__}-{size}": Case(
            partial(build, int(float(size))), small={} if float(size) <= 1e4 else None
        )
        for size in ("2", "10", "100", "1e3", "1e4", "1e5", "1e6")
        for build in (even, uneven, rosenbrock)
    },
    {
        "pnkhb": Solver("pnkhb", partial(optimize.minimize, method=pnkhb.minimize)),
        "lbfgsb": Solver("SciPy L-BFGS-B", partial(optimize.minimize, method="L-BFGS-B")),
    },
    measure,
    _tables,
    {"n": int, "overhead": float},
    max_time=math.inf,
    turns=Turns(rounds=51, seconds=5.0, cost="overhead"),
)
