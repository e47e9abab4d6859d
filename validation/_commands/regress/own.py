"""Regression tests for a user's own problem files."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from validation._commands.regress.outcome import Outcome, judge
from validation._commands.regress.record import Record, solve
from validation._commands.regress.rounding import Jitter
from validation._output.errors import UsageError
from validation._problem_file import open_problem


@dataclass(frozen=True)
class _Own:
    arguments: dict[str, Any]

    def measure(self, jitter: Jitter | None = None) -> Record:
        return solve(jitter.around(self.arguments) if jitter else self.arguments)


def judge_files(
    files: Sequence[Path],
    argv: Sequence[str],
    baseline: Path,
    stored: dict[str, Record],
    update: bool,
) -> Iterator[Outcome]:
    """A run is named by the way from the baseline to its file, so both can move together."""
    for file in files:
        try:
            way = Path(os.path.relpath(file.resolve(), baseline.resolve().parent))
        except ValueError:  # Windows has no way from one drive to another.
            way = file.resolve()
        name = " ".join([way.as_posix(), *argv])
        with open_problem(file, argv) as problem:
            outcome = judge(name, _Own(problem.arguments), stored.get(name), update)
        if update and outcome.record["status"] == "MAX_TIME":
            raise UsageError(f"{file}: a run that max_time ends cannot be repeated; use maxiter")
        yield outcome
