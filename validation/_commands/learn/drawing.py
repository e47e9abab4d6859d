"""The look that all figures share. Blue is the method, and orange is what breaks it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

import pnkhb
from validation._commands.learn.examples import Array, Example

BLUE, ORANGE, GREEN, GREY, INK = "#0b63b6", "#d1530a", "#12805c", "#8a949e", "#1d232a"


def chart(xlabel: str, ylabel: str, *, log: bool = False) -> tuple[Figure, Axes]:
    """One panel, narrow enough to read on a phone."""
    figure = Figure(figsize=(4.7, 4.1), layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel, yscale="log" if log else "linear")
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=3, steps=[1, 2, 5, 10]))
    return figure, axes


def legend(figure: Figure) -> Figure:
    """Put the legend above the panel, where it hides nothing."""
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def plane(
    example: Example, across: tuple[float, float], up: tuple[float, float]
) -> tuple[Figure, Axes]:
    """A two-variable problem: its box, and the level curves of f."""
    figure, axes = chart("$x_1$", "$x_2$")
    first, second = np.linspace(*across, 50), np.linspace(*up, 50)
    values = np.array([[example.fun(np.array([a, b])) for a in first] for b in second])
    axes.contour(
        first, second, np.sqrt(values - values.min()), 12, colors="#d5dae0", linewidths=0.8
    )
    (left, bottom), (width, height) = example.lower, example.upper - example.lower
    axes.add_patch(Rectangle((left, bottom), width, height, fc="#eaf2fa", ec=GREY, zorder=0))
    axes.set(xlim=across, ylim=up, aspect="equal")
    return figure, axes


def path(axes: Axes, points: Any, style: str = "-", **look: Any) -> None:
    axes.plot(*np.transpose(points), style, **look)


def mark(axes: Axes, point: Array, name: str, colour: str, offset: tuple[int, int]) -> None:
    axes.plot(*point, "o", color=colour, mec="white", ms=8, zorder=5)
    axes.annotate(
        name,
        (point[0], point[1]),
        offset,
        textcoords="offset points",
        color=colour,
        ha="left" if offset[0] > 0 else "right",
    )


def circle(metric: pnkhb.LowRankMetric, centre: Array, through: Array) -> Array:
    """The points that are as far from `centre` as `through` is, in a two-variable metric."""
    angles = np.linspace(0, 2 * np.pi, 240)
    rays, radius = np.column_stack([np.cos(angles), np.sin(angles)]), through - centre
    reach = [np.sqrt(radius @ (metric @ radius) / (ray @ (metric @ ray))) for ray in rays]
    return centre + rays * np.array(reach)[:, None]
