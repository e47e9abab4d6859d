"""What a new process pays before its first answer, with an empty cache and with a filled one."""

import json
import math
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pnkhb
from validation._commands.bench import _report
from validation._commands.bench._comparison import Results, number
from validation._commands.bench._suite import Case, Solver, Suite
from validation._runner import Record, Turns


class Start:
    """A case of `_first_solve.py`. Its cache is a folder of its own, and never the user's."""

    def __init__(self, case: str, *, cached: bool = False) -> None:
        self.case, self.cache = case, TemporaryDirectory(prefix="pnkhb-cache-") if cached else None
        if cached:
            _process("pnkhb", self)


def _process(library: str, start: Start) -> Record:
    script, root = Path(__file__).with_name("_first_solve.py"), Path(pnkhb.__file__).parents[1]
    with TemporaryDirectory(prefix="pnkhb-cache-") as empty:
        ended = subprocess.run(
            [sys.executable, script, library, start.case, root],
            env=os.environ | {"NUMBA_CACHE_DIR": start.cache.name if start.cache else empty},
            capture_output=True,
            text=True,
        )
    if ended.returncode:
        raise RuntimeError(f"the process for {start.case} failed:\n{ended.stderr}")
    return json.loads(ended.stdout.splitlines()[-1])


def _table(results: Results) -> list[_report.Part]:
    caption = "CPU seconds from the start of Python to the first answer, and in the solve itself."
    return [
        *_report.costs(results, caption, lambda r: f"{number(r['time'])} ({number(r['first'])})")
    ]


STARTUP = Suite(
    "the first solve of a new process, with and without Numba's cache",
    {
        "default": Case(partial(Start, "default")),
        "hess": Case(partial(Start, "hess"), small=None),
        "fit": Case(partial(Start, "fit"), small=None),
        "default-cached": Case(partial(Start, "default", cached=True), small=None),
    },
    {
        "pnkhb": Solver("pnkhb", partial(_process, "pnkhb")),
        "scipy": Solver("SciPy", partial(_process, "scipy.optimize")),
    },
    lambda start, solver, cap: solver.solve(start),
    _table,
    {"first": float},
    max_time=math.inf,
    turns=Turns(rounds=5, seconds=6.0),
)
