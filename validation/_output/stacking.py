"""A wide figure laid out again for a phone: one panel under another, with text that can be read."""

import math
from copy import deepcopy

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

_WIDTH, _LEAST_HEIGHT = 3.7, 2.5
"""In inches. At 96 pixels an inch, that width fits a screen of 390."""
_WIDEST_LEGIBLE = 5.0
_SMALL_POINTS = 8
"""For legends, and other text that would take the data's room."""
_TICK_CHARACTERS = 36
"""How many fit side by side under a panel."""


def stacked(wide: Figure) -> Figure | None:
    """A copy as wide as a phone, or None if the figure is narrow already or is not one grid."""
    if wide.get_figwidth() <= _WIDEST_LEGIBLE or wide.subfigs:
        return None
    figure = deepcopy(wide)
    bars = []
    for axes in figure.axes:
        for shown in *axes.images, *axes.collections:
            if bar := shown.colorbar:
                bars.append((axes, shown, bar.ax.get_ylabel() or bar.ax.get_xlabel()))
                bar.remove()
    for axes in figure.axes:
        if not (axes.has_data() or axes.texts or axes.get_title() or axes.get_legend()):
            axes.remove()
    cells = {axes: cell for axes in figure.axes if (cell := axes.get_subplotspec())}
    if not cells or len(cells) < len(figure.axes):
        return None
    for axes in cells:
        _stand_alone(axes, cells)

    order = sorted(dict.fromkeys(cells.values()), key=lambda cell: cell.num1)  # Twins share one.
    if all(map(_is_picture, cells)):
        # They need little room, so two go in a row, and the views of one thing stay together.
        titles = {cell: axes.get_title() for axes, cell in cells.items()}
        order.sort(key=lambda cell: list(titles.values()).index(titles[cell]))
        across, heights = 2, [_WIDTH / 2] * math.ceil(len(order) / 2)
    else:
        shares = [len(cell.rowspan) / cell.get_geometry()[0] for cell in order]
        across, heights = 1, [max(wide.get_figheight() * s, _LEAST_HEIGHT) for s in shares]
    grid = figure.add_gridspec(len(heights), across, height_ratios=heights)
    for axes, cell in cells.items():
        axes.set_subplotspec(grid[order.index(cell)])
        axes.set_anchor("C")
    figure.set_layout_engine("constrained")
    for owner, shown, label in bars:
        line = order.index(cells[owner]) // across
        above = [axes for axes, cell in cells.items() if order.index(cell) // across == line]
        figure.colorbar(shown, ax=above, label=label, location="bottom")
    for text in figure.texts:
        text.set_wrap(True)
    figure.set_size_inches(_WIDTH, max(sum(heights), _WIDTH) + _narrow_legends(figure))
    return figure


def _is_picture(axes: Axes) -> bool:
    return bool(axes.images) and not (axes.axison and len(axes.get_xticks()))


def _stand_alone(axes: Axes, cells: dict[Axes, SubplotSpec]) -> None:
    """Give a panel the labels that it left to its neighbours, and make them fit."""
    own = cells[axes]
    row = [a for a, cell in cells.items() if cell.rowspan == own.rowspan and cell != own]
    column = [a for a, cell in cells.items() if cell.colspan == own.colspan and cell != own]
    picture = _is_picture(axes)
    # A title says what a plot shows, so its axes need not be those of its neighbours.
    alike = picture or not axes.get_title()
    for name, line, outer in ("x", column, "labelbottom"), ("y", row, "labelleft"):
        axis, shared = getattr(axes, f"{name}axis"), getattr(axes, f"get_shared_{name}_axes")()
        for other in line:
            if joined := shared.joined(axes, other):
                axis.set_tick_params(which="both", **{outer: True})
            if (joined or alike) and not axis.get_label_text():
                axis.set_label_text(getattr(other, f"get_{name}label")())
    if picture:
        above = [other.get_title() for other in column if cells[other].num1 < own.num1]
        axes.set_title(axes.get_title() or (above[-1] if above else ""), fontsize=_SMALL_POINTS)
    for text in axes.title, axes.xaxis.label:
        text.set_wrap(True)
    legend = axes.get_legend()
    for text in *axes.texts, *(legend.texts if legend else ()):
        text.set_fontsize(min(text.get_fontproperties().get_size(), _SMALL_POINTS))
    names = [label.get_text() for label in axes.get_xticklabels()]
    lines = [line for name in names if "$" not in name for line in name.split("\n")]
    longest = max(map(len, lines), default=0)
    if longest > 5 and longest * len(names) > _TICK_CHARACTERS:
        axes.tick_params("x", labelrotation=90)


def _narrow_legends(figure: Figure) -> float:
    """Draw the figure's legends again in as many columns as fit. Returns their height in inches."""
    height = 0.0
    for legend in list(figure.legends):
        handles = [handle for handle in legend.legend_handles if handle]
        labels = [text.get_text() for text in legend.texts]
        for columns in 2, 1:
            figure.legends.remove(legend)  # A copy's own `remove` acts on the original's list.
            legend = figure.legend(
                handles,
                labels,
                loc="outside upper center",
                ncols=columns,
                frameon=False,
                fontsize=_SMALL_POINTS,
            )
            box = legend.get_window_extent()
            if box.width / figure.dpi <= _WIDTH:
                break
        height += box.height / figure.dpi
    return height
