"""One MPI rank against two on the obstacle problem, with the messages counted."""

import json
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from validation._commands.bench._report import Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._suite import Suite
from validation._output.errors import UsageError, require

_CASES = {
    "hessian": ("Hessian products", 30),
    "gradient": ("gradients only", 60),
    "paper": ("paper preset, none held", 2),
}
"""Each way of solving, with its label and the number of steps that it is given."""
_INSTALL = 'load the site\'s MPI, or run pip install ".[mpi]" in a clone'


class Ranks(Suite):
    summary = "one MPI rank against two at n = 4,000,000, with bandwidth and message counts"
    solvers = ("1-rank", "2-ranks")
    other_solvers = ("3-ranks", "4-ranks", "8-ranks")
    fields = (
        *("ranks", "n", "steps", "work", "fun", "wall_time", "memory", "rank"),
        "projection_iterations",
        *("rounds", "reductions", "bytes", "largest", "read_bandwidth", "add_bandwidth"),
    )
    in_process = False

    def problems(self) -> list[str]:
        return list(_CASES)

    def prepare(self, problem: str) -> Callable[[str], Record]:
        require("mpi4py", "mpi")
        folders = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
        launcher = shutil.which("mpiexec", path=folders)
        if launcher is None:
            raise UsageError(f"mpiexec is needed here; {_INSTALL}")

        def measure(solver: str) -> Record:
            side = 100 if self.small else 2000
            job = {"case": problem, "side": side, "steps": _CASES[problem][1]}
            worker = [sys.executable, "-m", "validation._commands.bench._rank_worker"]
            worker.append(json.dumps(job | {"max_time": self.cap(solver)}))
            ranks = solver.partition("-")[0]
            # In the user's folder, `-m validation` could find a file of theirs by that name.
            command, home = [launcher, "-n", ranks, *worker], Path(__file__).parents[3]
            ended = subprocess.run(command, cwd=home, capture_output=True, text=True)
            if ended.returncode and "cannot load MPI library" in ended.stderr:
                raise UsageError(f"mpi4py finds no MPI library; {_INSTALL}")
            if ended.returncode:
                raise RuntimeError(f"the job on {solver} failed:\n{ended.stderr}")
            return json.loads(ended.stdout.splitlines()[-1])

        return measure

    def report(self, results: Results) -> list[Part]:
        speed, traffic = [], []
        for name in self.measured(results):
            alone = results.get("1-rank", {}).get(name)
            for run in (runs[name] for runs in results.values() if name in runs):
                gain = _pace(alone) / _pace(run) if alone else math.nan
                first = [_CASES[name][0], str(run["ranks"])]
                speed.append(
                    [
                        *first,
                        f"{run['n']:,}",
                        f"{run['steps']} ({run['work']})",
                        f"{run['fun']:.10g}",
                        *map(number, (run["wall_time"], gain, run["memory"] / 1e6)),
                    ]
                )
                counts = (run[key] / max(run["steps"], 1) for key in _PER_STEP)
                if run["ranks"] > 1:
                    traffic.append(
                        [*first, str(run["rank"]), *map(number, counts), f"{run['largest']:,}"]
                    )
        best = {
            next(iter(runs.values()))["ranks"]: [
                max(run[key] for run in runs.values()) / 1e9
                for key in ("read_bandwidth", "add_bandwidth")
            ]
            for runs in results.values()
        }
        bandwidth = [
            [str(ranks)]
            + [
                f"{number(rate)} ({number(rate / base)}×)"
                for rate, base in zip(rates, best.get(1, [math.nan] * 2), strict=True)
            ]
            for ranks, rates in best.items()
        ]
        tables = [
            Table(
                "A fixed number of steps on the obstacle problem. The speed-up is in wall time for "
                "each unit of work, since rounding can change the path.",
                ["Solver", "Ranks", "n", "Steps (work)", "f", "Wall s", "Speed-up", "MB a rank"],
                speed,
            ),
            Table(
                "Memory bandwidth of all ranks together, in GB/s, on arrays of 8n numbers.",
                ["Ranks", "Read (a·b)", "Read and write (c = a + b)"],
                bandwidth,
            ),
            Table(
                "The solver's messages from each rank, for each step. Reductions that are in "
                "flight together make one round. The objective's halos and sum are not counted.",
                [
                    *("Solver", "Ranks", "l", "Work", "Projection iterations"),
                    *("Rounds", "Reductions", "Bytes", "Largest, bytes"),
                ],
                traffic,
            ),
        ]
        return [table for table in tables if table.rows]


_PER_STEP = ("work", "projection_iterations", "rounds", "reductions", "bytes")


def _pace(run: Record) -> float:
    return run["wall_time"] / run["work"]
