"""The manual's benchmark tables and plots, from the results that are stored in docs/results.

In a page, `<!-- bench SUITE NAME -->` and `<!-- end -->` enclose the table of that name in the
suite's own report, or its picture if NAME is `plot`. `<!-- bench headline -->` encloses the
README's summary, and `<!-- bench machine -->` the dates and the machine.
"""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from validation._commands.bench import SUITES
from validation._commands.bench._comparison import paired, quotient, ratio, solved
from validation._commands.bench._report import Table, profiles, provenance
from validation._commands.bench._results import Folder
from validation._output.markdown import markdown_table

DOCS = Path(__file__).parents[1]
RESULTS = DOCS / "results"
PAGES = [DOCS.parent / "README.md", DOCS / "benchmarks.md"]
BLOCK = re.compile(r"(<!-- bench (\S+) ?(\S*) -->\n).*?(<!-- end -->)", re.DOTALL)
SHOWN = {
    "large": "On each large problem, L-BFGS-B's time and work as a multiple of ours.",
    "cutest": "A performance profile on CUTEst, in evaluations.",
    "evaluation": "The time outside f for each evaluation, against n, for pnkhb and L-BFGS-B.",
}


def keep(folder):
    """Replace a suite's stored results by those in its folder, without their white space."""
    found = {path.name: json.loads(path.read_bytes()) for path in folder.glob("*.json")}
    target = RESULTS / folder.name
    target.mkdir(parents=True, exist_ok=True)
    for path in target.glob("*.json"):
        path.unlink()
    for name, contents in found.items():
        text = json.dumps(contents, separators=(",", ":")) + "\n"
        (target / name).write_text(text, encoding="utf-8")


@cache
def stored(name):
    suite = SUITES[name]
    # A suite that lists its problems through an optional library keeps the stored order.
    order = [] if callable(suite.problems) else list(suite.problems)
    return Folder(RESULTS / name, suite).results(suite.solvers, order)


def columns(name, *solvers):
    """Those solvers' results, if all are stored."""
    found = [stored(name).get(solver) for solver in solvers]
    return found if all(found) else None


def filled(text):
    """A page with each of its blocks written afresh."""
    return BLOCK.sub(lambda found: f"{found[1]}\n{body(found[2], found[3])}\n\n{found[4]}", text)


def body(name, key):
    if name == "headline":
        return markdown_table(["Benchmark", "pnkhb", "SciPy"], list(headline()))
    if name == "machine":
        return provenance(map(stored, SUITES))
    if key == "plot" and stored(name):
        return f"![{SHOWN[name]}](images/bench-{name}.png)"
    for part in SUITES[name].report(stored(name)) if stored(name) else []:
        if isinstance(part, Table) and part.name == key:
            return markdown_table(part.header, part.rows) if part.rows else "There are none."
    return f"`pnkhb bench {name}` measures this."


def headline():
    def score(column, verb):
        false = sum(run["false_success"] for run in column.runs.values())
        return f"{sum(map(solved, column.runs.values()))} {verb}, {false or 'no'} false successes"

    if both := columns("large", "lbfgsb", "pnkhb"):
        pairs = paired(*both, both[1].runs)
        sizes = [ours["n"] for _, ours in pairs]
        time, work = ratio(pairs, "time"), ratio(pairs, "work")
        yield [
            f"{len(pairs)} large problems, n from {min(sizes):,} to {max(sizes):,}",
            f"{time} faster and {work} less work, in geometric mean",
            "L-BFGS-B is the baseline",
        ]
    for suite, solvers, title, verb, peer_name in [
        (
            *("cutest", ("pnkhb-gradient", "lbfgsb")),
            *("CUTEst problems, given the gradient", "solved", "L-BFGS-B: "),
        ),
        ("no-gradient", ("pnkhb", "lbfgsb"), "of them, given f alone", "solved", "L-BFGS-B: "),
        ("nist", ("pnkhb-fit", "trf"), "NIST fits by `least_squares`, with defaults", "right", ""),
    ]:
        if both := columns(suite, *solvers):
            ours, peer = both
            yield [f"{len(ours.runs)} {title}", score(ours, verb), peer_name + score(peer, verb)]
    if both := columns("fits", "scipy", "pnkhb"):
        pairs = paired(*both, both[1].runs)
        yield [
            f"{len(pairs)} kinds of bounded fit, of 3 or 4 parameters",
            f"{ratio(pairs, 'time')} the speed, in geometric mean",
            "Its functions of the same names are the baseline",
        ]


def plots():
    if both := columns("large", "lbfgsb", "pnkhb"):
        yield "large", gains(*both)
    if cutest := stored("cutest"):
        yield "cutest", profiles(cutest, ["evaluations"]).draw()
    if evaluation := stored("evaluation"):
        yield "evaluation", overheads(evaluation.values())


def gains(peer, ours):
    """L-BFGS-B's cost over ours on each problem that has a ratio."""
    pairs = {name: found for name in ours.runs if (found := paired(peer, ours, [name]))}
    figure = Figure(figsize=(5, 4.2), layout="constrained")
    axes, places = figure.add_subplot(), np.arange(len(pairs))
    for offset, field, title in (-0.2, "time", "CPU time"), (0.2, "work", "work"):
        ratios = [quotient(*pair, field) for (pair,) in pairs.values()]
        bars = axes.barh(places + offset, ratios, 0.4, label=title)
        axes.bar_label(bars, [ratio(found, field) for found in pairs.values()], padding=2)
    axes.axvline(1, color="0.3", linewidth=0.8)
    axes.set_yticks(places, pairs)
    axes.invert_yaxis()
    axes.set(xlabel="L-BFGS-B's cost over pnkhb's", xmargin=0.2)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def overheads(solvers):
    """The solvers' own time for each evaluation: a dot for each problem, and their medians."""
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.add_subplot()
    for column in solvers:
        sizes, times = np.array(
            [(run["n"], 1e6 * run["overhead"]) for run in column.runs.values()]
        ).T
        medians = [np.median(times[sizes == size]) for size in np.unique(sizes)]
        (line,) = axes.loglog(np.unique(sizes), medians, label=column.label)
        axes.loglog(sizes, times, ".", color=line.get_color())
    axes.set(xlabel="n", ylabel="µs outside f, for each evaluation")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
