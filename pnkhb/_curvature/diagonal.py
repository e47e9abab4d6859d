"""A diagonal for the metric, learnt from the secant pairs at no cost in evaluations."""

from typing import Any, NamedTuple

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._kernels.pairs import estimate_inverse
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._parallel.threads import Spans
from pnkhb._problem.probe import probe

# MEMORY, _FLOOR and _DOUBT were set on the large benchmark and smaller versions of its problems.
MEMORY = 0.8
"""The weight that the sums keep at each new pair."""
_FLOOR = 0.01
"""Each pair also credits every variable with this share of its mean square, so that one that
hardly moves is taken to be typical."""
_DOUBT = 1.8
"""The estimate scatters by about this factor even where the true diagonal is constant, so only
what lies beyond it is believed."""
_UNEVEN = 1.55
"""A little above 1.48, the ratio of the two means in `probe_rows` for normal random numbers."""
_DENSE = 0.25
"""Halfway between the shares of signs that a diagonal matrix flips, and one with no diagonal."""


class Diagonal:
    """The inverse curvature of each variable, relative to the typical one.

    Over recent pairs (s, y), √(Σs²/Σy²) is the diagonal h that minimises Σ sᵀh⁻¹s + yᵀhy, which is
    least when h·y = s.
    """

    def __init__(self, spans: Spans) -> None:
        self._estimate = spans.bind(estimate_inverse)
        self.squares: Array = np.zeros((2, spans.size))
        """The fading sums of s² and of y², which are renewed as each pair is stored."""
        self.count = 0
        """The pairs in those sums."""
        self._totals = 0.0, 0.0
        """Their sums over all variables, on all shards."""
        self._floors = 0.0, 0.0
        """What every variable is credited with besides."""

    def learn(self, length: float, size: float, moving: int) -> None:
        """Take note of a pair with sᵀs = `length` and yᵀy = `size`, on `moving` variables."""
        totals, floors, share = self._totals, self._floors, _FLOOR / moving
        self._totals = MEMORY * totals[0] + length, MEMORY * totals[1] + size
        self._floors = MEMORY * floors[0] + share * length, MEMORY * floors[1] + share * size
        self.count += 1

    def estimate(self, held: Mask, inverse: Array) -> None:
        """Renew h on the free variables."""
        if self._totals[1]:
            typical = self._totals[0] / self._totals[1]
            (step_floor, change_floor), spread = self._floors, _DOUBT * _DOUBT
            least, most = typical / spread, typical * spread
            self._estimate(self.squares, step_floor, change_floor, least, most, held, inverse)

    def state(self, *, final: bool) -> dict[str, Any]:
        floors = np.array(self._floors)[:, None]
        squares = np.add(self.squares, floors, out=self.squares if final else None)
        return {"squares": squares, "totals": np.array(self._totals), "diagonal_pairs": self.count}

    def restore(self, state: dict[str, Any]) -> None:
        self.squares[:] = state["squares"]
        self._totals = float(state["totals"][0]), float(state["totals"][1])
        self.count = state.get("diagonal_pairs", len(state["steps"]))


class Rows(NamedTuple):
    """What one product with random signs shows of the Hessian's rows."""

    uneven: bool
    """They differ enough in length for a diagonal to help."""
    dense: bool
    """Their diagonal entries are a small part of them."""


def probe_rows(hessian: Operator, fixed: Mask, reducer: Reducer) -> Rows:
    """Rows of one length turn random signs into entries that spread no more than normal random
    numbers do, and a row that its diagonal dominates keeps its sign.

    The pairs cannot tell: on a grid, their ratios vary with smoothness too.
    """
    signs = np.sign(probe(np.arange(len(fixed)), len(fixed), reducer))
    signs[fixed] = 0.0
    image = hessian(signs)
    with np.errstate(all="ignore"):
        flipped = np.count_nonzero(image * signs < 0)
        image = np.abs(image[~fixed] if fixed.any() else image)
        image /= reducer.max(largest(image))
        sums = len(image), image @ image, np.sqrt(image).sum(), flipped, np.count_nonzero(image)
        count, squares, roots, flipped, nonzero = reducer.sum(sums)
        uneven = np.sqrt(squares / count) > _UNEVEN * (roots / count) ** 2
    return Rows(bool(uneven), bool(flipped > _DENSE * nonzero))
