"""Performance profiles of solvers on a set of problems.

OptiProfiler's public `benchmark` draws them only for runs that it makes itself, in evaluations of
f. These are of stored runs, in time and in work too, and `paper` needs them without that library.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

CAPTION = (
    "Performance profiles: the share of problems that a solver solves within a given multiple "
    "of the best solver's cost. Higher is better."
)


def profile_ratios(costs: Mapping[str, Sequence[float]]) -> dict[str, list[float]]:
    """Each solver's cost over the least on that problem, sorted. Failures cost infinity."""
    best = [min(column) for column in zip(*costs.values(), strict=True)]
    return {
        solver: sorted(
            math.inf if math.isinf(cost) else max(cost, 1e-9) / max(least, 1e-9)
            for cost, least in zip(own, best, strict=True)
        )
        for solver, own in costs.items()
    }


def draw_profiles(measures: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """Dolan and Moré's performance profile for each measure of cost."""
    figure = Figure(figsize=(5 * len(measures), 3.8), layout="constrained")
    for index, (measure, costs) in enumerate(measures.items(), 1):
        axes = figure.add_subplot(1, len(measures), index)
        ratios = profile_ratios(costs)
        right = 2 * max((r for own in ratios.values() for r in own if r < math.inf), default=1)
        for (solver, own), style in zip(ratios.items(), cycle(["-", "--", "-.", ":"])):
            factors = [1, *(ratio for ratio in own if ratio < math.inf), right]
            shares = np.searchsorted(own, factors, side="right") / max(len(own), 1)
            axes.step(factors, shares, style, where="post", label=solver)
        axes.set_xscale("log", base=2)
        axes.set(xlim=(1, right), ylim=(0, 1.02), xlabel=f"{measure}, as a multiple of the least")
        axes.set_ylabel("share of problems")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right", fontsize="small")
    return figure
