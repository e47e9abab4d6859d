"""The secant pairs' metric on an orthonormal basis, for the general projection and observers."""

import numpy as np

from pnkhb._arrays import Mask
from pnkhb._curvature.pairs import Pairs
from pnkhb._metrics.low_rank import LowRankMetric
from pnkhb._metrics.orthonormal import orthonormalise, pivoted_basis
from pnkhb._problem.point import Point
from pnkhb._projection.arc import StepMetric

_SPREAD = 1e12
"""No eigenvalue is put further than this below the shift."""
_AT_ONCE = 2**15
"""With fewer entries in the pairs than this, calls cost more than arithmetic and copies do."""


def expand(pairs: Pairs, point: Point, held: Mask, shift: float) -> StepMetric:
    """The free rows and columns of the BFGS matrix as a `LowRankMetric`, scaled by its diagonal."""
    order, reducer = pairs.order, pairs.reducer
    scaling = pairs.inverse**-0.5 if pairs.weighted else np.ones(pairs.size)
    found = []
    for which in (np.flatnonzero(~held), np.flatnonzero(held)):
        rows, weights = np.empty((2 * len(order), len(which))), scaling[which]
        if rows.size <= _AT_ONCE and not reducer.distributed:
            rows[::2] = pairs.steps[np.ix_(order, which)] * weights
            rows[1::2] = pairs.changes[np.ix_(order, which)] / weights
            found.append(pivoted_basis(rows))
            continue
        for place, slot in enumerate(order):
            rows[2 * place] = pairs.steps[slot, which] * weights
            rows[2 * place + 1] = pairs.changes[slot, which] / weights
        found.append(orthonormalise(rows, reducer))
    basis = found[0][0]
    coordinates = np.vstack([found[0][1], found[1][1]]).T
    # The update in product form, which rounding cannot make indefinite.
    factor = np.sqrt(shift) * np.eye(coordinates.shape[1])
    for step, change in zip(coordinates[::2], coordinates[1::2], strict=True):
        if not (curvature := step @ change) > 0:
            continue  # The pair was all but orthogonal, and the basis has rounded it.
        unit = step @ factor
        unit /= np.sqrt(unit @ unit)
        factor += (change / np.sqrt(curvature) - factor @ unit)[:, None] * unit
    axes, lengths, _ = np.linalg.svd(factor[: len(basis)], full_matrices=False)
    # Beyond this spread, the rounding in the basis would swamp the small eigenvalues.
    ritz = np.maximum(lengths**2, shift / _SPREAD)
    basis = axes.T @ basis
    scaling = scaling[~held]
    gradient = point.gradient[~held] / scaling
    totals = reducer.sum(np.append(basis @ gradient, len(gradient)))
    inside, count = totals[:-1], int(totals[-1])
    outside = gradient - inside @ basis
    outside -= reducer.sum(basis @ outside) @ basis
    direction = -outside / shift - (inside / ritz) @ basis
    metric = LowRankMetric._trusted(basis.T, np.diag(ritz), shift, count, reducer.comm)
    return StepMetric(metric, scaling, direction)
