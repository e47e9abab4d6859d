"""A picture of a run's history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = {"iteration": "iteration", "work": "evaluations + Hessian products", "time": "time (s)"}
_MOST_MARKERS = 60


def plot_history(
    result: Mapping[str, Any], *, against: Literal["iteration", "work", "time"] = "iteration"
) -> Figure:
    """Plot f, optimality, the step size and the number of held variables along a run.

    Parameters
    ----------
    result : OptimizeResult
        A result of `pnkhb.minimize`.
    against : {"iteration", "work", "time"}
        The horizontal axis. Work is evaluations plus Hessian products.

    Returns
    -------
    matplotlib.figure.Figure
        It is pyplot's, so `plt.show()` shows it.

    Examples
    --------
    >>> result = pnkhb.minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0], jac=True)
    >>> validation.plot_history(result, against="work").savefig("history.png")
    """
    if not isinstance(result, Mapping) or "history" not in result:
        raise ValueError("result must come from pnkhb.minimize, but it has no history")
    if against not in _LABELS:
        raise ValueError(f"against must be one of {tuple(_LABELS)}, not {against!r}")
    # Imported here so that `import validation` stays quick.
    from matplotlib import pyplot
    from matplotlib.ticker import MaxNLocator

    rows = [row | {"work": row["nfev"] + row["nhev"]} for row in result["history"]]
    figure, grid = pyplot.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    titles = {
        "fun": "f",
        "optimality": "‖x − clip(x − g)‖∞",
        "step_size": "step size μ",
        "held": "variables held at a bound",
    }
    for axes, (name, title) in zip(grid.flat, titles.items(), strict=True):
        values = [row[name] for row in rows]
        marker = "." if len(rows) <= _MOST_MARKERS else ""
        axes.plot([row[against] for row in rows], values, marker=marker)
        axes.set_title(title)
        axes.grid(alpha=0.3)
        positive = [value for value in values if value > 0]
        if name == "held":
            axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        elif positive and min(positive) < max(positive) / 10 and not min(values) < 0:
            if 0 in values:  # A log scale would drop the exact answer.
                axes.set_yscale("symlog", linthresh=min(positive))
            else:
                axes.set_yscale("log")
    for axes in grid[-1]:
        axes.set_xlabel(_LABELS[against])
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=against != "time"))
    figure.suptitle(result.get("message", "").split(". ")[0], wrap=True)
    return figure
