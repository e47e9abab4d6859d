"""The test of a user's Jacobian against a difference of the residuals, before a success."""

import numpy as np

from pnkhb._arrays import Array, norm, some
from pnkhb._least_squares.evaluator import Fit
from pnkhb._least_squares.jacobian import is_operator
from pnkhb._least_squares.linearisation import Linearisation
from pnkhb._problem.probe import uneven_shares

_LENGTHS = (1e-6, 1e-5, 1e-8, 1e-7, 1e-4, 1e-3, 1e-2)
"""Shares of each size. The first serves unless there is a mismatch, noise or a narrow feature."""
_AGREEMENT = 1e-2
"""A row agrees if it is within this share of its own change and of a typical one."""
_STEADY = 0.25
"""Two differences refute J if they are closer to each other than this share of their gap to it, and
of their own size."""
_EVENING = 1e3
"""A variable moves up to this many times less, so that its column does not swamp the others."""


@np.errstate(all="ignore")
def find_mismatch(fit: Fit, point: Linearisation) -> str | None:
    """A sentence, if differences along one direction agree with each other and not with J."""
    x, box, sizes = point.x, fit.box, fit.sizes.cautious(point.x)
    effects = point.derivative.norms * sizes
    (ranked := effects[effects > 0]).sort()
    typical = ranked[len(ranked) // 2] if len(ranked) else 1.0
    way = uneven_shares(len(x), fit.reducer)
    way *= sizes * np.minimum(np.maximum(typical / effects, 1 / _EVENING), 1.0)
    way = box.towards_room(x, np.minimum(way, box.room(x) / _LENGTHS[-1]))
    if is_operator(point.derivative.matrix):
        fit.visit(x)
    claimed = (point.derivative.matrix @ way).ravel()
    earlier: Array | float = np.nan
    for length in _LENGTHS:
        if fit.value(box.clip(x + length * way)) == np.inf:
            continue
        seen = (fit.latest[0] - point.residuals) / length
        allowed = _AGREEMENT * (np.abs(seen) + norm(seen) / len(seen) ** 0.5)
        # A huge residual, as of a fill value, rounds its own change away.
        allowed += 4 * fit.precision * np.abs(point.residuals) / length
        if not some(wrong := np.abs(seen - claimed) > allowed):
            return None
        gap = (seen - claimed)[wrong]
        if norm((seen - earlier)[wrong]) < _STEADY * min(norm(gap), norm(seen[wrong])):
            i = np.flatnonzero(wrong)[np.abs(gap).argmax()]
            return (
                f"The Jacobian from jac does not match fun in {wrong.sum()} of {len(seen)} rows: "
                f"along one direction, residual {i} changes at the rate {seen[i]:.4g}, and jac "
                f"gives {claimed[i]:.4g}. Check its weights and signs, or leave it out."
            )
        earlier = seen
    return None
