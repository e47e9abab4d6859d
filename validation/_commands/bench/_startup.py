"""What a new process pays before its first answer, with an empty cache and with a filled one."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import pnkhb
from validation._commands.bench._repeats import best_of
from validation._commands.bench._report import MISSING, Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._suite import Suite

_CASES = {"default": "pnkhb", "paper": "pnkhb, paper preset", "hess": "pnkhb, with hess"}
_ROUNDS = 3
_PROCESS = dict.fromkeys(("scipy", "import", "first", "second", "time"), float)


class Startup(Suite):
    summary = "the import and the first solve of a new process, with and without Numba's cache"
    solvers = ("pnkhb",)
    fields = ("kernels", "kernels_at_import")
    shapes: ClassVar[dict[str, Any]] = {"cold": _PROCESS, "warm": _PROCESS, "peer": _PROCESS}
    in_process = False

    def problems(self) -> list[str]:
        return ["default"] if self.small else list(_CASES)

    def prepare(self, problem: str) -> Callable[[str], Record]:
        def measure(solver: str) -> Record:
            # A folder of its own leaves the user's cache as it is.
            with TemporaryDirectory(prefix="pnkhb-cache-") as cache:
                cold = _process(problem, cache)
                runs = {
                    "warm": partial(_process, problem, cache),
                    "peer": partial(_process, "lbfgsb", cache),
                }
                rounds = 1 if self.small else _ROUNDS
                best = best_of(runs, "time", rounds=rounds, max_time=self.cap(solver))
            return {
                "outcome": "solved" if cold["success"] else "stopped",
                "cold": cold,
                **best,
                **{field: cold[field] for field in ("time", *self.fields)},
            }

        return measure

    def report(self, results: Results) -> list[Part]:
        runs = results["pnkhb"]
        peer = min((run["peer"] for run in runs.values()), key=lambda found: found["time"])
        rows = [
            [
                _CASES[name],
                *map(number, (run["warm"]["import"], run["cold"]["first"], run["warm"]["first"])),
                number(run["warm"]["second"]),
                number(run["warm"]["time"]),
                f"{run['kernels']} ({run['kernels_at_import']})",
            ]
            for name, run in runs.items()
        ]
        times = (number(peer[key]) for key in ("first", "first", "second", "time"))
        rows.append(["L-BFGS-B", MISSING, *times, MISSING])
        caption = (
            "CPU seconds in a new process, for a bounded Rosenbrock problem in 10 variables. The "
            "last time is from the start of Python to the first answer, with a filled cache. "
            f"Python, NumPy and scipy.optimize take {number(peer['scipy'])} s of it."
        )
        header = ["Solver", "import pnkhb", "First solve, empty cache", "First solve, filled cache"]
        header += ["Second solve", "To the first answer", "Kernels compiled (by the import)"]
        return [Table(caption, header, rows)]


def _process(case: str, cache: str) -> Record:
    script, root = Path(__file__).with_name("_first_solve.py"), Path(pnkhb.__file__).parents[1]
    ended = subprocess.run(
        [sys.executable, script, case, root],
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        capture_output=True,
        text=True,
    )
    if ended.returncode:
        raise RuntimeError(f"the process for {case} failed:\n{ended.stderr}")
    times = json.loads(ended.stdout.splitlines()[-1])
    return times | {"time": times["scipy"] + times["import"] + times["first"]}
