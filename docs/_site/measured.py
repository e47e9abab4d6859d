"""The manual's benchmark tables and plots, from the results that are stored in docs/results.

In a page, `<!-- bench SUITE K -->` and `<!-- end -->` enclose the Kth table of that suite's own
report, or its picture if K is `plot`. `<!-- bench headline -->` encloses the README's summary.
"""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from validation._commands.bench import _SUITES, _stored
from validation._commands.bench._comparison import mean_ratio, performance_profiles, solved
from validation._commands.bench._report import Table
from validation._output.markdown import markdown_table

DOCS = Path(__file__).parents[1]
RESULTS = DOCS / "results"
PAGES = [DOCS.parent / "README.md", DOCS / "benchmarks.md"]
BLOCK = re.compile(r"(<!-- bench (\S+) ?(\d*|plot) -->\n).*?(<!-- end -->)", re.DOTALL)
SHOWN = {
    "large": "On each large problem, L-BFGS-B's time and work as a multiple of ours.",
    "cutest": "Performance profiles on CUTEst, in evaluations and in time.",
    "nist": "How many of the 54 fits reach each number of certified digits.",
    "evaluation": "The time outside f for each evaluation, against n, for pnkhb and L-BFGS-B.",
}


def keep(folder):
    """Copy the results of each full-sized suite, without their white space."""
    for path in folder.glob("*/*.json"):
        if path.parent.name in _SUITES:
            copy = RESULTS / path.relative_to(folder)
            copy.parent.mkdir(parents=True, exist_ok=True)
            contents = json.loads(path.read_text(encoding="utf-8"))
            copy.write_text(json.dumps(contents, separators=(",", ":")) + "\n", encoding="utf-8")


@cache
def stored(name):
    return _stored(_SUITES[name](RESULTS / name)) if (RESULTS / name).is_dir() else {}


@cache
def tables(name):
    parts = _SUITES[name](RESULTS / name).report(stored(name))
    return [part for part in parts if isinstance(part, Table)]


def filled(text):
    """A page with each of its blocks written afresh."""

    def block(found):
        opening, name, index, closing = found.groups()
        if name == "headline":
            body = markdown_table(["Benchmark", "pnkhb", "SciPy"], list(headline()))
        elif stored(name) and index == "plot":
            body = f"![{SHOWN[name]}](images/bench-{name}.png)"
        elif stored(name) and int(index) >= len(tables(name)):
            body = "There are none."  # A report leaves out an empty table of failures.
        elif stored(name):
            table = tables(name)[int(index)]
            body = markdown_table(table.header, table.rows)
        elif index == "plot":
            return opening + closing
        else:
            body = f"The manual stores no run of this suite. `pnkhb bench {name}` prints its table."
        return f"{opening}\n{body}\n\n{closing}"

    return BLOCK.sub(block, text)


def headline():
    def score(runs, verb):
        false = sum(run["false_success"] for run in runs.values())
        return f"{sum(map(solved, runs.values()))} {verb}, {false or 'no'} false successes"

    if large := stored("large"):
        time, count = mean_ratio(large["lbfgsb"], large["pnkhb"], "time")
        work = mean_ratio(large["lbfgsb"], large["pnkhb"], "work")[0]
        sizes = [run["n"] for run in large["pnkhb"].values()]
        yield [
            f"{count} large problems, n from {min(sizes):,} to {max(sizes):,}",
            f"{time} faster and {work} less work, in geometric mean",
            "L-BFGS-B is the baseline",
        ]
    if cutest := stored("cutest"):
        yield [
            f"{len(cutest['pnkhb-gradient'])} CUTEst problems, given the gradient",
            score(cutest["pnkhb-gradient"], "solved"),
            "L-BFGS-B: " + score(cutest["lbfgsb"], "solved"),
        ]
    if values := stored("no-gradient"):
        yield [
            f"{len(values['pnkhb'])} of them, given f alone",
            score(values["pnkhb"], "solved"),
            "L-BFGS-B: " + score(values["lbfgsb"], "solved"),
        ]
    if nist := stored("nist"):
        yield [
            f"{len(nist['pnkhb-fit'])} NIST fits by `least_squares`, with defaults",
            score(nist["pnkhb-fit"], "right"),
            score(nist["trf"], "right"),
        ]


def plots():
    if large := stored("large"):
        yield "large", gains(large["pnkhb"], large["lbfgsb"])
    if cutest := stored("cutest"):
        measures = {"evaluations": "evaluations", "time": "time"}
        yield "cutest", performance_profiles(cutest, measures).figure
    if nist := stored("nist"):
        yield "nist", digits(nist)
    if evaluation := stored("evaluation"):
        yield "evaluation", overheads(evaluation["pnkhb"].values())


def gains(ours, peer):
    """L-BFGS-B's cost over ours on each problem that we solve."""
    names = [name for name in ours if name in peer and solved(ours[name])]
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes, places = figure.add_subplot(), np.arange(len(names))
    for offset, field, title in (-0.2, "time", "CPU time"), (0.2, "work", "work"):
        ratios = [peer[name][field] / ours[name][field] for name in names]
        bars = axes.bar(places + offset, ratios, 0.4, label=title)
        signs = ["" if solved(peer[name]) else "≥" for name in names]
        axes.bar_label(bars, [f"{s}{r:.1f}" for s, r in zip(signs, ratios, strict=True)])
    axes.axhline(1, color="0.3", linewidth=0.8)
    axes.set_xticks(places, [f"{name}\n{ours[name]['n']:,}" for name in names])
    axes.set(ylabel="L-BFGS-B's cost over pnkhb's", xlabel="problem and n", ymargin=0.1)
    axes.legend()
    return figure


def digits(results):
    """How many fits reach each number of certified digits."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels = {
        "With derivatives": ("pnkhb-fit", "pnkhb-gradient", "trf", "trf-tight"),
        "Without": ("pnkhb-fit-values", "pnkhb-values", "trf-values", "trf-tight-values"),
    }
    labels = ["pnkhb.least_squares", "pnkhb.minimize", "SciPy's trf", "trf, tolerances of 1e-15"]
    levels = np.linspace(1, 10, 91)
    for axes, title in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        for solver, label, style in zip(panels[title], labels, ["-", "-", "--", ":"], strict=True):
            reached = np.array([run["digits"] for run in results[solver].values()])
            axes.plot(levels, (reached >= levels[:, None]).sum(axis=1), style, label=label)
        axes.set(title=title, xlabel="correct digits, at least")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("fits")
    figure.axes[0].legend(loc="lower left")
    return figure


def overheads(runs):
    """The solvers' own time for each evaluation: a dot for each problem, and their medians."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes, sizes = figure.add_subplot(), np.array([run["n"] for run in runs])
    for field, label, colour in ("overhead", "pnkhb", "C0"), ("peer_overhead", "L-BFGS-B", "C1"):
        times = 1e6 * np.array([run[field] for run in runs])
        medians = [np.median(times[sizes == size]) for size in np.unique(sizes)]
        axes.loglog(sizes, times, ".", color=colour)
        axes.loglog(np.unique(sizes), medians, color=colour, label=label)
    axes.set(xlabel="n", ylabel="µs outside f, for each evaluation")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
