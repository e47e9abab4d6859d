"""A vector with no preferred direction, for questions that the gradient cannot answer."""

import numpy as np

from pnkhb._arrays import Array, Index
from pnkhb._kernels.points import scramble
from pnkhb._parallel.reducer import Reducer


def probe(which: Index, size: int, reducer: Reducer, stream: int = 0) -> Array:
    """Pseudo-random numbers in (−1, 1) for some of this shard's `size` variables.

    Each depends only on the `stream` and on its variable's global index, so runs repeat however
    they are sharded.
    """
    scramble(which, reducer.offset(size) + 1 + (stream << 40), numbers := np.empty(len(which)))
    return numbers


def uneven_shares(size: int, reducer: Reducer) -> Array:
    """Numbers between a half and 1, for a move of every variable that no symmetry cancels."""
    return (1 + np.abs(probe(np.arange(size), size, reducer))) / 2
