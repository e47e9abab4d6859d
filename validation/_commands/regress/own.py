"""Regression tests for a user's own problem files."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from validation._commands.regress.jitter import Jitter, limits
from validation._commands.regress.noise import Noise, measure_noise
from validation._commands.regress.outcome import Outcome, judge
from validation._commands.regress.record import Record, solve
from validation._output.errors import UsageError
from validation._problem_file import ProblemFile, open_problem


class _Own:
    """A user's problem. Its first measure is without jitter."""

    def __init__(self, problem: ProblemFile) -> None:
        self._problem = problem
        self._end: Any = None

    def measure(self, jitter: Jitter | None = None) -> Record:
        if jitter is not None:
            return solve(jitter.around(self._problem.arguments, self._noise))[0]
        record, self._end = solve(self._problem.arguments)
        return record

    @cached_property
    def _noise(self) -> dict[str, Noise]:
        given = self._problem.given
        try:
            x0 = np.array(given["x0"], dtype=float).ravel()
            start = np.clip(x0, *limits(given.get("bounds")))
            return measure_noise(given, start, self._end)
        except Exception as error:
            # The run never asked for these points, so a failure at one must not fail the run.
            warnings.warn(f"The noise in fun could not be measured: {error!r}", stacklevel=1)
            return {}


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
            outcome = judge(name, _Own(problem), stored.get(name), update)
        if update and outcome.record["status"] == "MAX_TIME":
            raise UsageError(f"{file}: a run that max_time ends cannot be repeated; use maxiter")
        yield replace(outcome, changes=[]) if update and name not in stored else outcome
