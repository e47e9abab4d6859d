"""The paper's figures, drawn from saved runs."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from validation._commands.paper._experiments import EXPERIMENTS, ITERATIONS, METHODS
from validation._commands.paper._results import Runs
from validation._output.profiles import draw_profiles

_ACROSS = {"step": "step", "work": "evaluations + Hessian products", "cpu_seconds": "CPU seconds"}
_PANELS_A_ROW = 5
_GAPS = (1e-1, 1e-2, 1e-3)
PROFILE_PROBLEMS = (
    "Each experiment counts as three problems: to come within 10%, 1% and 0.1% of the largest "
    "fall in f that any method reached."
)


def profiles(results: dict[str, Runs]) -> Figure:
    """Performance profiles, with Moré and Wild's test, of the methods that ran everywhere."""
    return draw_profiles(
        {_ACROSS[key]: profile_costs(results, key) for key in ("work", "cpu_seconds")}
    )


def profile_costs(results: dict[str, Runs], measure: str) -> dict[str, list[float]]:
    """What each method had spent when it first reached each gap in each experiment."""
    entered = [runs for runs in results.values() if any(METHODS[key].variant for key in runs)]
    shared = [method for method in METHODS if all(method in runs for runs in entered)]
    costs: dict[str, list[float]] = {}
    for runs in entered:
        lowest = min(min(record["curves"]["fun"]) for record in runs.values())
        for method, gap in product(shared, _GAPS):
            curves = runs[method]["curves"]
            goal = lowest + gap * (curves["fun"][0] - lowest)
            spent = (
                cost for cost, f in zip(curves[measure], curves["fun"], strict=True) if f <= goal
            )
            costs.setdefault(METHODS[method].title, []).append(next(spent, np.inf))
    return costs


def overview(results: dict[str, Runs]) -> Figure:
    """Each experiment's objective against work, for the manual."""
    figure = Figure(figsize=(5, 0.8 + 2.4 * len(results)), layout="constrained")
    for index, (name, runs) in enumerate(results.items(), 1):
        axes = figure.add_subplot(len(results), 1, index, title=EXPERIMENTS[name].title)
        for method, record in runs.items():
            curves = record["curves"]
            _line(axes, method, curves["work"], np.divide(curves["fun"], curves["fun"][0]))
        axes.set(yscale="log", ylabel="f / first f")
    axes.set_xlabel(_ACROSS["work"])
    return _with_legend(figure, columns=2)


def convergence(runs: Runs) -> Figure:
    """Objective and projected gradient, each against steps, work and time."""
    figure = Figure(figsize=(11, 6.8), layout="constrained")
    grid = figure.subplots(2, 3, sharex="col")
    labels = {"fun": "f / first f", "gradient": "projected gradient / first"}
    for row, (key, label) in zip(grid, labels.items(), strict=True):
        for axes, across in zip(row, _ACROSS, strict=True):
            for method, record in runs.items():
                curves = record["curves"]
                values = np.divide(curves[key], curves[key][0])
                if across == "step":
                    _line(axes, method, None, values)
                else:
                    _line(axes, method, curves[across], values)
            axes.set_yscale("log")
        row[0].set_ylabel(label)
    for axes, label in zip(grid[-1], _ACROSS.values(), strict=True):
        axes.set_xlabel(label)
    return _with_legend(figure)


def diagnostics(runs: Runs) -> Figure:
    """The size of the augmented index set, and how well each Newton equation was solved."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    held, residual = figure.subplots(1, 2)
    for method, record in runs.items():
        _line(held, method, None, 100 * np.array(record["curves"]["held"]))
        if METHODS[method].published:
            _line(residual, method, None, record["curves"]["residual"])
    held.set(xlabel="step", ylabel="variables in the augmented index, %")
    residual.set(xlabel="step", ylabel="relative Lanczos residual")
    if residual.dataLim.ymax > 0:
        residual.set_yscale("log", nonpositive="mask")
    return _with_legend(figure)


def errors(runs: Runs) -> Figure:
    """Misclassified images against work."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    labels = {"train": "training error, %", "held_out": "held-out error, %"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for method, record in runs.items():
            accuracy = record["accuracy"]
            work = np.take(record["curves"]["work"], accuracy["step"])
            # The start is a blind guess, and would flatten the rest.
            _line(axes, method, work[1:], 100 * (1 - np.array(accuracy[key][1:])))
        axes.set(xlabel=_ACROSS["work"], ylabel=label)
    return _with_legend(figure)


def reconstructions(experiment: str, runs: Runs, when: str) -> Figure:
    """The truth, then each method's "early" or "final" model, in two views."""
    first = next(iter(runs.values()))["images"]
    models = {"truth": first["truth"]}
    models |= {METHODS[method].title: record["images"][when] for method, record in runs.items()}
    bands = -(-len(models) // _PANELS_A_ROW)
    figure = Figure(figsize=(11, 4.1 * bands), layout="constrained")
    grid = figure.subplots(2 * bands, _PANELS_A_ROW, squeeze=False)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for index, (title, values) in enumerate(models.items()):
        band, column = divmod(index, _PANELS_A_ROW)
        pair = grid[2 * band : 2 * band + 2, column]
        pair[0].set_title(title, fontsize=10)
        views, scale = _views(experiment, values, first["shape"])
        for axes, (label, view) in zip(pair, views.items(), strict=True):
            image = axes.imshow(view, origin="lower", extent=(0, 1, 0, 1), **scale)
            axes.set_ylabel("" if column else label)
    unit = "material weight" if experiment == "ct" else "log-conductivity"
    figure.colorbar(image, ax=grid, shrink=0.6, label=unit)
    return figure


def _views(
    experiment: str, values: list[float], shape: list[int]
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    if experiment == "ct":
        acrylic, pvc = np.reshape(values, shape)
        return {"acrylic": acrylic, "PVC": pvc}, {"vmin": 0, "vmax": 1.8, "cmap": "magma"}
    model = np.reshape(values, shape, order="F")
    views = {"top slice": model[:, :, -1].T, "vertical section": model[:, shape[1] // 2].T}
    return views, {"vmin": -4.6, "vmax": -0.5, "cmap": "viridis"}


def _line(axes: Axes, method: str, across: Any, values: Any) -> None:
    """With nothing `across`, the values are plotted against the first 20 steps."""
    if across is None:
        values = values[: ITERATIONS + 1]
        across = range(len(values))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5]))
    style = METHODS[method]
    axes.plot(across, values, style.line, color=style.colour, label=style.title)
    axes.grid(True, alpha=0.3)


def _with_legend(figure: Figure, columns: int = 5) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    return figure
