"""The parts of a report, and their Markdown and HTML forms."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from validation._commands.bench._results import Record
from validation._output.html import Page
from validation._output.markdown import markdown_table
from validation._output.profiles import CAPTION, draw_profiles

MISSING = "–"


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Plot:
    caption: str
    figure: Figure


Part = str | Table | Plot


def number(value: float) -> str:
    """Three significant digits, or all the digits before the point."""
    if not math.isfinite(value):
        return MISSING
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def markdown(parts: Sequence[Part]) -> str:
    """The text and the tables."""
    blocks = []
    for part in parts:
        if isinstance(part, str):
            blocks.append(part)
        elif isinstance(part, Table):
            blocks += [part.caption, markdown_table(part.header, part.rows)]
    return "\n\n".join(blocks)


def page(title: str, parts: Sequence[Part]) -> Page:
    result = Page(title)
    for part in parts:
        if isinstance(part, str):
            result.text(part)
        elif isinstance(part, Table):
            result.table(part.header, part.rows, caption=part.caption)
        else:
            result.figure(part.figure, part.caption)
    return result


def profiles(measures: Mapping[str, Mapping[str, Sequence[float]]]) -> Plot:
    return Plot(CAPTION, draw_profiles(measures))


def growth(
    series: Mapping[str, Sequence[Record]], measures: Mapping[str, Callable[[Record], float]]
) -> list[Part]:
    """How each measure grows with n: the exponents of fitted power laws, and a plot."""
    series = {name: runs for name, runs in series.items() if len(runs) > 1}
    if not series:
        return []
    figure = Figure(figsize=(5 * len(measures), 3.6), layout="constrained")
    rows = {name: [name, f"{runs[0]['n']:,} to {runs[-1]['n']:,}"] for name, runs in series.items()}
    for index, (title, measure) in enumerate(measures.items(), 1):
        axes = figure.add_subplot(1, len(measures), index, xlabel="n", ylabel=title)
        for name, runs in series.items():
            points = np.array([(run["n"], measure(run)) for run in runs if measure(run) > 0])
            if len(points) < 2:
                rows[name].append(MISSING)
                continue
            sizes, values = np.log(points.T)
            rows[name].append(f"{np.polyfit(sizes, values, 1)[0]:.2f}")
            axes.loglog(*points.T, "o-", label=name)
            axes.legend(fontsize="small")
        axes.grid(alpha=0.3)
    caption = "The exponent p of the best fit to c·nᵖ. Linear growth has p = 1."
    return [
        Table(caption, ["Method", "n", *map(str.capitalize, measures)], list(rows.values())),
        Plot("Growth with n, on logarithmic axes.", figure),
    ]
