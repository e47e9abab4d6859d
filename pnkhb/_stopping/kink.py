"""Whether a run has stalled on a kink."""

from itertools import pairwise

import numpy as np

from pnkhb._curvature.probe import probe
from pnkhb._run import Run

_LENGTHS = (1e-3, 1e-4, 1e-5)
"""Shares of each size, long enough to reach a kink that the run has stopped just short of."""


def is_on_kink(run: Run) -> bool:
    """As its step shrinks tenfold, a second difference of f falls a hundredfold where f is smooth,
    tenfold across a kink, and not at all in noise. This costs at most six values."""
    point, box, objective = run.point, run.step_box, run.objective
    x, sizes = point.x, objective.sizes.cautious(point.x)
    inside = np.minimum(box.upper - x, x - box.lower) > _LENGTHS[0] * sizes
    if not run.reducer.max(float(inside.any())):
        return False
    direction = probe(np.arange(len(x)), len(x), run.reducer) * sizes * inside
    seconds = (
        sum(objective.value(x + side * length * direction) - point.fun for side in (1, -1))
        for length in _LENGTHS
    )
    return all(0 < 6 * short < long < 16 * short for long, short in pairwise(seconds))
