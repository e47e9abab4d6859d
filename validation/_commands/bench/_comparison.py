"""Results, and ratios of them that stay honest about runs that did not finish."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import geometric_mean, median

from validation._runner import Record

MISSING = "–"
MARKS = (
    "A ratio is the peer's cost over ours, so above 1 favours pnkhb. ≥, ≤ and ≈ mark one that "
    "holds capped runs of the peer, of ours, or of both, and † times from separate commands."
)
_TIMES = ("time", "overhead", "solver_time")
"""A suite whose solvers take turns has its rounds in one of these."""
_TINY = 1e-9
"""Stands for a cost that the clock could not tell from 0."""

Pair = tuple[Record, Record]
"""The peer's run and ours."""


@dataclass(frozen=True)
class Column:
    """One solver's records, by problem."""

    label: str
    runs: dict[str, Record]

    @property
    def ours(self) -> bool:
        return self.label.startswith("pnkhb")


Results = dict[str, Column]
"""By the solver's name. Any run may be missing."""


def solved(record: Record) -> bool:
    return record["outcome"] == "solved"


def capped(record: Record) -> bool:
    return record["outcome"].endswith(" cap")


def problems(columns: Iterable[Column]) -> list[str]:
    return list(dict.fromkeys(name for column in columns for name in column.runs))


def paired(peer: Column, ours: Column, names: Iterable[str]) -> list[Pair]:
    """The runs that have a ratio: one of the two solved the problem, and neither gave up."""
    both = [(peer.runs[p], ours.runs[p]) for p in names if p in peer.runs and p in ours.runs]
    return [
        pair
        for pair in both
        if any(map(solved, pair)) and all(solved(run) or capped(run) for run in pair)
    ]


def quotient(peer: Record, ours: Record, field: str) -> float:
    """The peer's cost over ours. For times taken in turn, it is the median of the rounds' own."""
    theirs, mine = peer.get("rounds", []), ours.get("rounds", [])
    if not (field in _TIMES and _together(peer, ours) and len(theirs) == len(mine) > 0):
        theirs, mine = [peer[field]], [ours[field]]
    return median(max(a, _TINY) / max(b, _TINY) for a, b in zip(theirs, mine, strict=True))


def ratio(pairs: Sequence[Pair], field: str) -> str:
    """The geometric mean. A capped run enters at what it had spent, which makes that a bound."""
    if not pairs:
        return MISSING
    mean = geometric_mean(quotient(*pair, field) for pair in pairs)
    too_low, too_high = (any(map(capped, side)) for side in zip(*pairs, strict=True))
    sign = "≈ " if too_low and too_high else "≥ " if too_low else "≤ " if too_high else ""
    apart = field in _TIMES and not all(_together(*pair) for pair in pairs)
    return f"{sign}{number(mean)}×{' †' * apart}"


def number(value: float) -> str:
    """Three significant digits, or all the digits before the point."""
    if not math.isfinite(value):
        return MISSING
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def _together(peer: Record, ours: Record) -> bool:
    return peer.get("turn") == ours.get("turn")
