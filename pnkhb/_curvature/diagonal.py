"""A diagonal for the metric, learnt from the secant pairs at no cost in evaluations."""

from typing import Any

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._curvature.probe import probe
from pnkhb._kernels.pairs import estimate_inverse
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._parallel.threads import Spans

# The first three were set on the large benchmark suite and smaller versions of its problems.
MEMORY = 0.8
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
