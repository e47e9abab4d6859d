"""A diagonal for the metric, learnt from the secant pairs at no cost in evaluations."""

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._curvature.probe import probe
from pnkhb._parallel.reducer import Reducer, largest

_MEMORY = 0.8
"""The weight that the sums keep at each new pair."""
_FLOOR = 0.01
"""Each pair also credits every variable with this share of its mean square, so that one that
hardly moves is taken to be typical."""
_DOUBT = 1.8
"""The estimate scatters by about this factor even where the true diagonal is constant, so only
what lies beyond it is believed."""
_UNEVEN = 1.55
"""A little above 1.48, the ratio of the two means in `is_uneven` for normal random numbers."""


class Diagonal:
    """The inverse curvature of each variable, relative to the typical one.

    Over recent pairs (s, y), √(Σs²/Σy²) is the diagonal h that minimises Σ sᵀh⁻¹s + yᵀhy, which is
    least when h·y = s.
    """

    def __init__(self, size: int) -> None:
        self.squares: Array = np.zeros((2, size))
        """The fading sums of s² and of y²."""
        self.totals: Array = np.zeros(2)
        """Their sums over all variables, on all shards."""
        self._floors = np.zeros(2)
        self.count = 0

    def begin(self, norms: Array, count: int) -> None:
        """Prepare for a pair with sᵀs and yᵀy in `norms`, on `count` moving variables."""
        self.count += 1
        self.totals = _MEMORY * self.totals + norms
        self._floors = _FLOOR * norms / count

    def learn(self, part: slice, step: Array, change: Array, scratch: Array) -> None:
        """Add one block of that pair."""
        for sums, values, floor in zip(self.squares, (step, change), self._floors, strict=True):
            block = sums[part]
            block *= _MEMORY
            block += np.square(values, out=scratch)
            block += floor

    def estimate(self, part: slice, out: Array, scratch: Array) -> None:
        typical = self.totals[0] / self.totals[1]
        np.divide(self.squares[0, part], self.squares[1, part], out=out)
        out /= out.clip(typical / _DOUBT**2, typical * _DOUBT**2, out=scratch)
        np.sqrt(out, out=out)


def is_uneven(hessian: Operator, fixed: Mask, reducer: Reducer) -> bool:
    """Whether the Hessian's rows differ enough in length for a diagonal to help.

    Rows of one length turn a vector of random signs into entries that spread no more than normal
    random numbers do. The pairs cannot tell: on a grid, their ratios vary with smoothness too.
    """
    signs = np.sign(probe(np.arange(len(fixed)), len(fixed), reducer))
    signs[fixed] = 0.0
    image = np.abs(hessian(signs)[~fixed])
    with np.errstate(all="ignore"):
        image /= reducer.max(largest(image))
        count, squares, roots = reducer.sum((len(image), image @ image, np.sqrt(image).sum()))
        return bool(np.sqrt(squares / count) > _UNEVEN * (roots / count) ** 2)
