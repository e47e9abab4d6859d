"""Races to a relative gap on large problems, with and without a preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar

from matplotlib.figure import Figure

from validation import problems
from validation._commands.bench import _reference
from validation._commands.bench._comparison import (
    Runs,
    better,
    capped,
    losses,
    mean_ratio,
    performance_profiles,
    ratio,
    solved,
)
from validation._commands.bench._report import MISSING, Part, Plot, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._solvers import is_ours, label, race
from validation._commands.bench._suite import Suite

GAP = 1e-6
_TRACE_POINTS = 150
_SMALL_CAP = 5.0
"""A small run that gets there takes under a second. BNCG does not get there on the small `ct`."""


@dataclass(frozen=True)
class _Entry:
    build: Callable[..., problems.Problem]
    full: dict[str, Any]
    small: dict[str, Any]
    convex: bool = True


class Large(Suite):
    summary = "time and work to a relative gap of 1e-6 on large problems"
    solvers: tuple[str, ...] = ("pnkhb", "pnkhb-gradient", "lbfgsb", "blmvm", "bncg", "tnc")
    other_solvers: tuple[str, ...] = ("pnkhb-precond", "lbfgsb-5", "lbfgsb-20", "blmvm-10")
    fields = ("n", "work", "wall_time", "problem_time", "memory", "optimum", "gap")
    shapes: ClassVar[dict[str, Any]] = {"trace": {"work": [int], "time": [float], "gap": [float]}}
    max_time = 180.0
    shorter_caps: ClassVar[dict[str, float]] = {"tnc": 30.0}
    entries: ClassVar[dict[str, _Entry]] = {
        "resistivity": _Entry(
            problems.Resistivity, {}, {"cells": (12, 12, 4), "sources_per_side": 2}, convex=False
        ),
        "multinomial": _Entry(problems.Multinomial, {}, {"features": 100, "train": 1000}),
        "ct": _Entry(problems.SpectralCT, {}, {"pixels": 16, "angles": 30}, convex=False),
        "torsion": _Entry(problems.Torsion, {"side": 300}, {"side": 40}),
        "bearing": _Entry(problems.JournalBearing, {"side": 300}, {"side": 40}),
        "deblurring": _Entry(problems.Deblurring, {"side": 1000}, {"side": 48}),
        "nnls": _Entry(problems.SparseLeastSquares, {"columns": 200_000}, {"columns": 2000}),
        "nmf": _Entry(
            problems.Factorisation, {}, {"rows": 150, "columns": 100, "rank": 5}, convex=False
        ),
    }

    def cap(self, solver: str) -> float:
        return _SMALL_CAP if self.small and not self._chosen_time else super().cap(solver)

    def problems(self) -> list[str]:
        return list(self.entries)

    def prepare(self, problem: str) -> Callable[..., Record]:
        """The function also takes options for the solver, as keywords."""
        entry = self.entries[problem]
        built = entry.build(**(entry.small if self.small else entry.full))
        known = _reference.reference(self.folder, problem, built, convex=entry.convex)

        def measure(solver: str, **options: Any) -> Record:
            record, referee, _ = race(
                built,
                solver,
                lambda x, value, gradient: _reference.gap(known, value) <= GAP,
                max_time=self.cap(solver),
                **options,
            )
            stride = 1 + len(referee.trace) // _TRACE_POINTS
            kept = referee.trace[:-1:stride] + referee.trace[-1:]
            return record | {
                "optimum": known["optimum"],
                "gap": _reference.gap(known, record["fun"]),
                "trace": {
                    "work": [low["work"] for low in kept],
                    "time": [low["time"] for low in kept],
                    "gap": [_reference.gap(known, low["fun"]) for low in kept],
                },
            }

        return measure

    def current(self, results: Results) -> Results:
        return _reference.current(self.folder, results)

    def report(self, results: Results) -> list[Part]:
        names = self.measured(results)
        known = _reference.stored(self.folder)

        def table(caption: str, cell: Callable[[Record], str]) -> Table:
            rows = [
                [name, f"{known[name]['n']:,}"]
                + [cell(runs[name]) if name in runs else MISSING for runs in results.values()]
                for name in names
            ]
            return Table(caption, ["Problem", "n", *map(label, results)], rows)

        return [
            table(
                f"CPU seconds (evaluations plus Hessian products) to a relative gap of {GAP:.0e}. "
                "A run that did not get there shows what it spent and the gap that it reached.",
                _cost,
            ),
            *_comparisons(results, names),
            table(
                "Peak memory in MB above the problem's own data, and in vectors of length n.",
                _memory,
            ),
            table(
                "Wall seconds, and the share of CPU time spent in the problem's functions.",
                _wall_time,
            ),
            Table(
                "Reference optima, and the gap at which each run behind them ended.",
                ["Problem", "Convex", "f₀", "f*", "Runs"],
                [self._reference_row(name, known[name]) for name in names],
            ),
            performance_profiles(results, {"time": "time", "work": "work"}),
            _convergence(results, names, "time", "CPU seconds"),
            _convergence(results, names, "work", "evaluations plus Hessian products"),
        ]

    def _reference_row(self, name: str, known: Record) -> list[str]:
        runs = ", ".join(
            f"{'then ' * run['polish']}{label(run['solver'])} "
            f"{_reference.gap(known, run['fun']):.0e}{' (capped)' * capped(run)}"
            for run in known["runs"]
        )
        convex = "yes" if self.entries[name].convex else "no"
        return [name, convex, f"{known['start']:.6g}", f"{known['optimum']:.10g}", runs]


class Precond(Large):
    summary = "the same race on torsion at n = 1,000,000, with a multigrid preconditioner"
    solvers = ("pnkhb-precond", "lbfgsb")
    other_solvers = ("pnkhb", "pnkhb-gradient", "blmvm", "bncg", "tnc")
    max_time = 600.0
    entries: ClassVar[dict[str, _Entry]] = {
        "torsion": _Entry(problems.Torsion, {"side": 1000}, {"side": 64})
    }


def _cost(run: Record) -> str:
    cost = f"{number(run['time'])} ({run['work']:,})"
    return cost if solved(run) else f"{cost}, {run['outcome']} at {run['gap']:.0e}"


def _memory(run: Record) -> str:
    return f"{number(run['memory'] / 1e6)} ({number(run['memory'] / 8 / run['n'])})"


def _wall_time(run: Record) -> str:
    return f"{number(run['wall_time'])} ({run['problem_time'] / max(run['time'], 1e-9):.0%})"


def _peers(results: Results, measure: str) -> dict[str, Runs]:
    """Each peer's runs under its label, and the better of TAO's two on each problem."""
    peers: dict[str, Runs] = {label(key): runs for key, runs in results.items() if not is_ours(key)}
    if best := better(results.get("blmvm", {}), results.get("bncg", {}), measure):
        peers["The better of BLMVM and BNCG"] = best
    return peers


def _comparisons(results: Results, names: list[str]) -> list[Table]:
    by_time, by_work = _peers(results, "time"), _peers(results, "work")
    means, singles = [], []
    for solver, peer in product(filter(is_ours, results), by_time):
        ours, first = results[solver], [label(solver), peer]
        time, count = mean_ratio(by_time[peer], ours, "time")
        work = mean_ratio(by_work[peer], ours, "work")[0]
        shared = len(by_time[peer].keys() & ours.keys())
        lost = losses(by_time[peer], ours, "time"), losses(by_work[peer], ours, "work")
        means.append([*first, time, work, f"{count} of {shared}", *lost])
        singles.append(first + [ratio(by_time[peer].get(p), ours.get(p), "time") for p in names])
    caption = (
        "The peer's cost over ours, in geometric mean, and the problems that we lose. "
        "≥, ≤ and ≈ mark means that hold capped runs of the peer, of ours, or of both."
    )
    header = ["Ours", "Peer", "Time", "Work", "Problems", "We are slower on", "We work more on"]
    tables = [
        Table(caption, header, means),
        Table("The peer's time over ours on each problem.", ["Ours", "Peer", *names], singles),
    ]
    return tables if means else []


def _convergence(results: Results, names: list[str], measure: str, title: str) -> Plot:
    columns = min(4, len(names))
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(max(2.7 * columns, 6), 2.4 * rows + 0.6), layout="constrained")
    lines = {}
    for index, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, index, title=name, ylim=(GAP / 3, 2))
        axes.set(xscale="log", yscale="log")
        axes.axhline(GAP, color="0.6", linewidth=0.8)
        for colour, (solver, runs) in enumerate(results.items()):
            if name in runs:
                trace = runs[name]["trace"]
                gaps = [max(gap, GAP / 10) for gap in trace["gap"]]
                (lines[label(solver)],) = axes.plot(trace[measure], gaps, color=f"C{colour}")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4)
    figure.supxlabel(title)
    return Plot(f"The relative gap against {title}.", figure)
