"""What every benchmark suite offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

from validation._commands.bench import _solvers
from validation._commands.bench._report import Part
from validation._commands.bench._results import Record, Results


class Suite(ABC):
    """A grid of problems and solvers, with a measurement for each cell and a report on them."""

    summary: str
    solvers: tuple[str, ...]
    """Those that run unless others are chosen."""
    other_solvers: tuple[str, ...] = ()
    fields: tuple[str, ...]
    """The numbers that the report needs in each record, besides `time`."""
    shapes: ClassVar[dict[str, Any]] = {}
    """Its fields that are not numbers, besides `outcome`, in the terms of `_output.shapes`."""
    in_process = True
    """False if the runs are made in child processes, which see to their own warm-up."""
    conditions = "one thread a process"
    max_time = 120.0
    shorter_caps: ClassVar[dict[str, float]] = {}
    """For slow peers that no target depends on."""

    def __init__(self, folder: Path, *, small: bool = False, max_time: float | None = None) -> None:
        self.folder, self.small = folder, small
        self._chosen_time = max_time

    def cap(self, solver: str) -> float:
        """The CPU seconds that one run may take."""
        return self._chosen_time or self.shorter_caps.get(solver, self.max_time)

    @abstractmethod
    def problems(self) -> list[str]:
        """The names of the problems, in order."""

    @abstractmethod
    def prepare(self, problem: str) -> Callable[[str], Record]:
        """Build a problem, and return the function that measures a solver on it."""

    @abstractmethod
    def report(self, results: Results) -> list[Part]:
        """Text, tables and plots, for results in which any cell may be missing."""

    def applies(self, problem: str, solver: str) -> bool:
        """Whether this cell of the grid is measured at all."""
        return True

    def absent(self, solver: str) -> str:
        """Why a peer cannot run here and is skipped, or nothing."""
        return _solvers.absent(solver)

    def warm(self, solver: str) -> None:
        """Load the solver's code cheaply, so that a long run seldom has to be measured again."""
        if solver in _solvers.SOLVERS:
            _solvers.warm_up(solver)

    def current(self, results: Results) -> Results:
        """The stored results, without those that a change of problem has made void."""
        return results

    def measured(self, results: Results) -> list[str]:
        """The problems that have a record."""
        return [name for name in self.problems() if any(name in own for own in results.values())]
