"""The one runner of `bench` and `paper`: each solver on each problem, under like conditions."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from statistics import median_low
from typing import Any, TypeVar

from validation._problem_file.variant import Variant, open_variants
from validation._runner.conditions import machine, threads

Record = dict[str, Any]
Entry = TypeVar("Entry")


@dataclass(frozen=True)
class Turns:
    """Short runs are repeated in turn, so that a slow spell of the machine falls on all alike."""

    rounds: int = 1
    seconds: float = 0.0
    """No round starts once the runs of the solvers that would take it have this much `time`."""
    cost: str = "time"
    """The field by which a solver's median round is chosen."""


ONCE = Turns()


def run_grid(
    cells: Mapping[str, Sequence[str]],
    prepare: Callable[[str], Callable[[str], Record]],
    turns: Turns = ONCE,
) -> Iterator[tuple[str, str, Record]]:
    """Yield (problem, solver, record) as each run ends, and again after any further rounds.

    `cells` names each problem's solvers. `prepare` builds a problem, and returns the function that
    measures a solver on it. A repeated run's record is that of its median round. It lists the
    cost of each in `rounds`, and those that took turns together have the same `turn`.
    """
    for problem, solvers in cells.items():
        if solvers:
            with threads(1):
                measure = prepare(problem)
            yield from ((problem, *ended) for ended in _take_turns(measure, solvers, turns))
            del measure  # The next problem must not be built beside this one.


def _take_turns(
    measure: Callable[[str], Record], solvers: Sequence[str], turns: Turns
) -> Iterator[tuple[str, Record]]:
    stamp = {"date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M"), "machine": machine()}
    stamp |= {"turn": uuid.uuid4().hex[:8]} if turns.rounds > 1 else {}
    made: dict[str, list[Record]] = {solver: [] for solver in solvers}
    for round_ in range(turns.rounds):
        if round_:
            solvers = [solver for solver in solvers if not cut_short(made[solver][-1])]
            if sum(run["time"] for solver in solvers for run in made[solver]) >= turns.seconds:
                break
        for solver in solvers:
            # Set afresh each time: the last run may have loaded another threaded library.
            with threads(1):
                made[solver].append(measure(solver) | stamp)
            if not round_:
                yield solver, made[solver][0]
    for solver, records in made.items():
        if len(records) > 1:
            costs = [record[turns.cost] for record in records]
            kept = -1 if cut_short(records[-1]) else costs.index(median_low(costs))
            yield solver, records[kept] | {"rounds": costs}


def cut_short(record: Record) -> bool:
    """Whether a run crashed or ran out of time."""
    return record["outcome"] in ("error", "time cap")


@contextmanager
def entering(
    files: Sequence[Path], solvers: dict[str, Entry], prefix: str, make: Callable[[Variant], Entry]
) -> Iterator[list[str]]:
    """Add each file's variant to a table of solvers until the block ends, and give their names."""
    with open_variants(files) as variants:
        entries = {prefix + variant.name: make(variant) for variant in variants}
        solvers.update(entries)
        try:
            yield list(entries)
        finally:
            for name in entries:
                del solvers[name]
