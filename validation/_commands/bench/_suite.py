"""A suite is a table of problems, a table of solvers, and the measure of one on the other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from validation._commands.bench._comparison import Results
from validation._commands.bench._report import Part
from validation._runner import ONCE, Record, Turns


@dataclass(frozen=True)
class Case:
    """A problem, as the function that builds it."""

    build: Callable[..., Any]
    full: Mapping[str, Any] = field(default_factory=dict)
    """Its arguments."""
    small: Mapping[str, Any] | None = field(default_factory=dict)
    """Those that `--small` changes. None leaves the problem out of such a run."""
    without: tuple[str, ...] = ()
    """The solvers that cannot take it."""
    restart: bool = False
    """Whether the search for its least f also runs L-BFGS-B from the start, for other minima."""

    def built(self, *, small: bool) -> Any:
        changes = self.small if small else None
        return self.build(**{**self.full, **(changes or {})})


@dataclass(frozen=True)
class Solver:
    label: str
    """It starts with the name of the library."""
    solve: Callable[..., Any]
    """What the suite's measure calls."""
    needs: str = "scipy"
    """A module without which it is skipped."""
    on_request: bool = False
    has_gtol: bool = True
    """Whether it can be given a tolerance for ‖x − clip(x − g)‖∞."""


@dataclass(frozen=True)
class Suite:
    summary: str
    problems: Mapping[str, Case] | Callable[[], Mapping[str, Case]]
    """A function where it takes an optional library to list them."""
    solvers: Mapping[str, Solver]
    measure: Callable[..., Record]
    """Takes a problem, a solver and a cap in CPU seconds. A record has `outcome` and `time`."""
    report: Callable[[Results], list[Part]]
    fields: Mapping[str, Any]
    """What else the report reads in a record, in the terms of `_output.shapes`."""
    max_time: float = 30.0
    """The cap on a run. It is infinite where the work is fixed."""
    turns: Turns = ONCE
    referenced: bool = False
    """Whether each problem's least f is found once and stored. The measure gets it as `known`."""
    variants: bool = False
    """Whether its solvers are those of `_solvers`, so that a variant can stand among them."""
    warm: Callable[[Solver], None] = lambda solver: None
    """Loads a solver's code cheaply, so that a long run seldom has to be measured again."""

    def cases(self, *, small: bool) -> dict[str, Case]:
        listed = self.problems() if callable(self.problems) else self.problems
        return {name: case for name, case in listed.items() if not small or case.small is not None}
