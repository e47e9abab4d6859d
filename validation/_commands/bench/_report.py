"""The kinds of table and plot that a suite's report is made of, in Markdown and in HTML."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from matplotlib.figure import Figure

from validation._commands.bench._comparison import (
    MISSING,
    Column,
    Results,
    number,
    paired,
    problems,
    ratio,
    solved,
)
from validation._output.html import Page
from validation._output.markdown import markdown_table
from validation._output.profiles import CAPTION, draw_profiles
from validation._runner import Record

Score = Callable[[list[Record]], str]
"""One figure from all of a solver's runs."""


@dataclass(frozen=True)
class Table:
    name: str
    """How the manual asks for it."""
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Plot:
    caption: str
    draw: Callable[[], Figure]


Part = Table | Plot


def grid(
    name: str,
    caption: str,
    columns: Sequence[Column],
    names: Iterable[str],
    cell: Callable[[Record], str],
    field: str | None = None,
) -> Table:
    """A row for each problem and a column for each solver, and then their ratios in `field`."""
    rivals = _rivals(columns) if field else []
    rows = []
    for problem in names:
        runs = [column.runs.get(problem) for column in columns]
        size = next((f"{run['n']:,}" for run in runs if run and "n" in run), MISSING)
        ratios = [ratio(paired(*rival, [problem]), str(field)) for rival in rivals]
        rows.append([problem, size, *(cell(run) if run else MISSING for run in runs), *ratios])
    over = [f"{peer.label} / {ours.label}" for peer, ours in rivals]
    return Table(name, caption, ["Problem", "n", *(c.label for c in columns), *over], rows)


def costs(
    results: Results, caption: str, cost: Callable[[Record], str], field: str = "time"
) -> list[Table]:
    """For each peer, under its name, its cost and ours on the problems that it has run."""

    def cell(run: Record) -> str:
        reached = f" at {run['gap']:.0e}" if math.isfinite(run.get("gap", math.nan)) else ""
        return cost(run) + ("" if solved(run) else f", {run['outcome']}{reached}")

    ours = [column for column in results.values() if column.ours]
    peers = {name: column for name, column in results.items() if not column.ours}
    alone = [name for name in problems(ours) if name not in problems(peers.values())]
    return [
        *(grid(key, caption, [*ours, peer], peer.runs, cell, field) for key, peer in peers.items()),
        grid("alone", caption, ours, alone, cell),
    ]


def scores(name: str, caption: str, columns: Sequence[Column], rows: Mapping[str, Score]) -> Table:
    """A row for each score, and a column for each solver."""
    runs = [list(column.runs.values()) for column in columns]
    cells = [[title, *map(score, runs)] for title, score in rows.items() if runs]
    return Table(name, caption, ["", *(column.label for column in columns)], cells)


def share_solved(runs: list[Record]) -> str:
    return f"{sum(map(solved, runs))} of {len(runs)}"


def count(test: Callable[[Record], bool]) -> Score:
    return lambda runs: str(sum(map(test, runs)))


def total(field: str, write: Callable[[float], str] = "{:,}".format) -> Score:
    return lambda runs: write(sum(run[field] for run in runs))


CLAIMS: dict[str, Score] = {"Solved": share_solved, "False successes": total("false_success")}
TOTALS: dict[str, Score] = {"Evaluations": total("evaluations"), "CPU s": total("time", number)}


def means(results: Results, fields: Sequence[str], *, with_capped: bool) -> Table:
    rows = []
    for peer, ours in _rivals(list(results.values())):
        shared = [name for name in ours.runs if name in peer.runs]
        pairs = [p for p in paired(peer, ours, shared) if with_capped or all(map(solved, p))]
        lost = [name for name in shared if solved(peer.runs[name]) and not solved(ours.runs[name])]
        figures = [f"{len(pairs)} of {len(shared)}", *(ratio(pairs, field) for field in fields)]
        rows.append([f"{peer.label} / {ours.label}", *figures, ", ".join(lost) or "none"])
    header = ["Ratio", "Problems", *map(str.capitalize, fields), "Only the peer solves"]
    return Table("means", "Geometric means over the problems.", header, rows)


def failures(results: Results, reached: Callable[[Record], str]) -> Table:
    """How each solver ends where one of ours fails, or does not know that it has succeeded."""

    def ending(run: Record) -> str:
        unclaimed = ", not claimed" * (solved(run) and not run["claimed"])
        outcome = "false success" if run["false_success"] else run["outcome"] + unclaimed
        return f"{outcome} ({reached(run)})"

    columns = list(results.values())
    failed = {
        name: None
        for column in columns
        for name, run in column.runs.items()
        if column.ours and (run["false_success"] or not (solved(run) and run["claimed"]))
    }
    return grid("failures", "Where pnkhb fails.", columns, failed, ending)


def profiles(results: Results, fields: Sequence[str]) -> Plot:
    """Over the problems that every solver has run."""
    columns = results.values()
    shared = [name for name in problems(columns) if all(name in c.runs for c in columns)]
    measures = {
        f"{field} on {len(shared)} problems": {
            c.label: [c.runs[p][field] if solved(c.runs[p]) else math.inf for p in shared]
            for c in columns
        }
        for field in fields
    }
    return Plot(CAPTION, lambda: draw_profiles(measures))


def every_field(column: Column) -> Table:
    """One solver's records as they are, for a folder that no suite describes."""
    runs = column.runs
    fields = list(dict.fromkeys(field for run in runs.values() for field in run))
    rows = [[name, *(str(run.get(key, MISSING)) for key in fields)] for name, run in runs.items()]
    return Table(column.label, column.label, ["Problem", *fields], rows)


def provenance(all_results: Iterable[Results]) -> str:
    runs = [run for results in all_results for c in results.values() for run in c.runs.values()]
    dates = sorted(run["date"] for run in runs)
    machines = " and on ".join(sorted({run["machine"] for run in runs}))
    return f"Measured from {dates[0]} to {dates[-1]} UTC, with one thread, on {machines}."


def render(title: str, parts: Sequence[Part], notes: Sequence[str]) -> tuple[str, Page]:
    """The report as Markdown, without its plots, and as a page. Empty tables are left out."""
    blocks, page = [], Page(title)
    for part in parts:
        if isinstance(part, Plot):
            page.figure(part.draw(), part.caption)
        elif part.rows:
            blocks += [part.caption, markdown_table(part.header, part.rows)]
            page.table(part.header, part.rows, caption=part.caption)
    for note in notes:
        blocks.append(note)
        page.text(note)
    return "\n\n".join(blocks), page


def _rivals(columns: Sequence[Column]) -> list[tuple[Column, Column]]:
    return [(peer, ours) for ours, peer in product(columns, columns) if ours.ours and not peer.ours]
