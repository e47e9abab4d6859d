"""Races to a relative gap: on large problems, and where the Hessian is sparse or has factors."""

from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure

from validation import problems
from validation._commands.bench import _comparison, _reference, _report
from validation._commands.bench._comparison import Results, number
from validation._commands.bench._memory import PeakMemory
from validation._commands.bench._referee import Referee
from validation._commands.bench._solvers import some, warm_up
from validation._commands.bench._suite import Case, Solver, Suite
from validation._runner import Record, Turns
from validation.problems import _factor

GAP = 1e-6
_TRACE_POINTS = 150


def measure(problem: problems.Problem, solver: Solver, cap: float, known: Record) -> Record:
    gap, memory = partial(_reference.gap, known), PeakMemory()
    slack = GAP * (known["start"] - known["optimum"])
    referee = Referee(problem, lambda x, value, _: gap(value) <= GAP, max_time=cap, slack=slack)
    record = referee.race(solver.solve)
    kept = referee.trace[: -1 : 1 + len(referee.trace) // _TRACE_POINTS] + referee.trace[-1:]
    trace = {field: [low[field] for low in kept] for field in ("work", "time")}
    return record | {
        "memory": memory.bytes(),
        "optimum": known["optimum"],
        "gap": gap(record["fun"]),
        "trace": trace | {"gap": [gap(low["fun"]) for low in kept]},
    }


def _costs(results: Results) -> list[_report.Part]:
    caption = (
        f"CPU seconds (evaluations plus Hessian products) to a relative gap of {GAP:.0e}. "
        "A run that did not get there shows what it spent and the gap that it reached."
    )
    return [*_report.costs(results, caption, _cost)]


def _cost(run: Record) -> str:
    return number(run["time"]) + (f" ({run['work']:,})" if run["work"] else "")


def _in_full(results: Results) -> list[_report.Part]:
    columns = list(results.values())
    return [
        *_costs(results),
        _report.means(results, ["time", "work"], with_capped=True),
        _report.grid(
            "memory",
            "Peak memory above the problem's own data, in vectors of length n, and in brackets the "
            "share of the time that is spent in the problem's functions.",
            columns,
            _comparison.problems(columns),
            lambda run: (
                f"{number(run['memory'] / 8 / run['n'])} "
                f"({run['problem_time'] / max(run['time'], 1e-9):.0%})"
            ),
        ),
        _report.profiles(results, ["time", "work"]),
        *(
            _report.Plot(f"The relative gap against {title}.", partial(_gaps, results, key, title))
            for key, title in (("time", "CPU seconds"), ("work", "work"))
        ),
    ]


def _gaps(results: Results, field: str, title: str) -> Figure:
    names = _comparison.problems(results.values())
    across = min(4, len(names))
    down = -(-len(names) // across)
    figure = Figure(figsize=(max(2.7 * across, 6), 2.4 * down + 0.6), layout="constrained")
    lines = {}
    for index, name in enumerate(names, 1):
        axes = figure.add_subplot(down, across, index, title=name, ylim=(GAP / 3, 2))
        axes.set(xscale="log", yscale="log")
        axes.axhline(GAP, color="0.6", linewidth=0.8)
        for colour, column in enumerate(results.values()):
            if name in column.runs:
                trace = column.runs[name]["trace"]
                gaps = [max(gap, GAP / 10) for gap in trace["gap"]]
                (lines[column.label],) = axes.plot(trace[field], gaps, color=f"C{colour}")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=3)
    figure.supxlabel(title)
    return figure


_FIELDS = {"n": int, "work": int, "optimum": float, "gap": float}
_TRACE = {"work": [int], "time": [float], "gap": [float]}

LARGE = Suite(
    "time and work to a relative gap of 1e-6 on large problems",
    {
        "resistivity": Case(
            problems.Resistivity, {}, {"cells": (12, 12, 4), "sources_per_side": 2}, restart=True
        ),
        "multinomial": Case(problems.Multinomial, {}, {"features": 100, "train": 1000}),
        "ct": Case(problems.SpectralCT, {}, {"pixels": 16, "angles": 30}, restart=True),
        "torsion": Case(problems.Torsion, {"side": 300}, {"side": 40}),
        "bearing": Case(problems.JournalBearing, {"side": 300}, {"side": 40}),
        "deblurring": Case(problems.Deblurring, {"side": 1000}, {"side": 48}),
        "nnls": Case(problems.SparseLeastSquares, {"columns": 200_000}, {"columns": 2000}),
        "nmf": Case(
            problems.Factorisation, {}, {"rows": 150, "columns": 100, "rank": 5}, restart=True
        ),
    },
    some("pnkhb", "pnkhb-gradient", "pnkhb-precond", "lbfgsb"),
    measure,
    _in_full,
    _FIELDS | {"memory": float, "problem_time": float, "trace": _TRACE},
    max_time=180.0,
    turns=Turns(rounds=5, seconds=12.0),
    referenced=True,
    variants=True,
    warm=warm_up,
)
SPARSE = replace(
    LARGE,
    summary="the same race on stiff problems whose Hessian is a sparse matrix",
    problems={
        "composite": Case(problems.Composite, {"side": 316}, {"side": 30}),
        "plate": Case(problems.Plate, {"side": 316}, {"side": 30}),
        "smoother": Case(problems.Smoother, {"size": 100_000}, {"size": 1000}),
        "phase-field": Case(problems.PhaseField, {"side": 316}, {"side": 30}, without=("piqp",)),
    },
    solvers=some("pnkhb", "pnkhb-gradient", "piqp", "lbfgsb"),
    report=_costs,
    fields=_FIELDS,
    max_time=30.0,
    warm=partial(warm_up, matrix=True),
)
FACTOR = replace(
    SPARSE,
    summary="the same race where hess returns a FactorMetric",
    problems={
        "portfolio": Case(_factor.portfolio, {"size": 100_000}, {"size": 1000}),
        "svm": Case(_factor.svm, {"size": 100_000}, {"size": 1000}),
    },
    solvers=some("pnkhb", "pnkhb-gradient", "lbfgsb"),
    turns=Turns(rounds=5, seconds=8.0),
    warm=warm_up,
)
