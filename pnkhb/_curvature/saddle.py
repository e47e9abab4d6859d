"""Ways down from a stationary point that is not a minimum."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pnkhb._arrays import Array, Index, Mask, Operator
from pnkhb._curvature.lanczos import lanczos, restricted
from pnkhb._curvature.probe import probe
from pnkhb._metric import LowRankMetric
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._projection.arc import MetricArc, StepMetric

_NEGATIVE = 1e-8
"""A Ritz value counts as negative below this share of the largest."""
_EXHAUSTIVE = 30
"""With this many free variables or fewer, the whole spectrum is searched."""


def held_sets(point: Point, box: Box, gtol: float, reducer: Reducer) -> list[Mask]:
    """The held sets under which to look for negative curvature.

    A variable that rests on a bound without pressing on it may move, but only inward. Deciding
    that exactly is NP-hard, so such variables are first left free, and then held.
    """
    on_lower, on_upper = point.x == box.lower, point.x == box.upper
    pressing = (on_lower & (point.gradient > gtol)) | (on_upper & (point.gradient < -gtol))
    pressing |= box.fixed
    resting = reducer.sum(np.count_nonzero((on_lower | on_upper) & ~pressing))
    return [pressing, on_lower | on_upper] if resting else [pressing]


def escapes(
    objective: Objective, point: Point, held: Mask, box: Box, reducer: Reducer
) -> list[tuple[MetricArc, float]]:
    """Both arcs along a direction of negative curvature, downhill first, with that curvature."""
    free = np.flatnonzero(~held)
    found = _negative_curvature(objective, point, free, reducer)
    if found is None:
        return []
    direction, curvature = found
    signs = (-1, 1) if reducer.dot(point.gradient[free], direction) > 0 else (1, -1)
    size, length = reducer.max((largest(point.x), largest(direction)))
    direction *= max(size, 1.0) / length
    return [(escape_arc(point, held, box, sign * direction, reducer), curvature) for sign in signs]


def _negative_curvature(
    objective: Objective, point: Point, free: Index, reducer: Reducer
) -> tuple[Array, float] | None:
    count = int(reducer.sum(len(free)))
    if not count:
        return None
    product = restricted(objective.hessian(point), free, len(point.x))
    start = probe(free, len(point.x), reducer)
    # The search costs a small share of the run, and no memory unless it finds something.
    steps = count if count <= _EXHAUSTIVE else min(count, 12 + objective.budget.nfev // 20)
    if count > _EXHAUSTIVE and not _is_negative(_ritz_values(product, start, steps, reducer)):
        return None
    run, _ = lanczos(product, start, steps, reducer)
    ritz, vectors = np.linalg.eigh(run.tridiagonal)
    return (run.basis @ vectors[:, 0], float(ritz[0])) if _is_negative(ritz) else None


def _is_negative(ritz: Array) -> bool:
    return bool(ritz.min(initial=0.0) < -_NEGATIVE * largest(ritz))


def _ritz_values(product: Operator, start: Array, steps: int, reducer: Reducer) -> Array:
    """Lanczos with no basis kept: lost orthogonality repeats Ritz values but invents none."""
    vector, previous = start / np.sqrt(reducer.dot(start, start)), np.zeros(len(start))
    diagonal, couplings = [], [0.0]
    for _ in range(steps):
        image = product(vector)
        with np.errstate(all="ignore"):
            image -= couplings[-1] * previous
            curvature = reducer.dot(vector, image)
            image -= curvature * vector
            coupling = np.sqrt(reducer.dot(image, image))
        if not np.isfinite(coupling):
            break
        diagonal.append(curvature)
        if coupling <= _NEGATIVE * max(map(abs, diagonal + couplings)):
            break
        couplings.append(coupling)
        previous, vector = vector, image / coupling
    return eigvalsh_tridiagonal(diagonal, couplings[1 : len(diagonal)]) if diagonal else np.zeros(0)


def escape_arc(point: Point, held: Mask, box: Box, direction: Array, reducer: Reducer) -> MetricArc:
    """The clipped line along a direction of the free variables."""
    count = int(reducer.sum(len(direction)))
    empty = np.empty((len(direction), 0))
    identity = LowRankMetric._trusted(empty, np.empty((0, 0)), 1.0, count, reducer.comm)
    shape = StepMetric(identity, None, direction)
    arc = MetricArc(point, held, box, reducer, shape, "dual")
    arc.escape = True
    return arc
