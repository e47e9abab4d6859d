"""A vector with no preferred direction, for questions that the gradient cannot answer."""

import numpy as np

from pnkhb._arrays import Array, Index
from pnkhb._parallel.reducer import Reducer


def probe(which: Index, size: int, reducer: Reducer, stream: int = 0) -> Array:
    """Pseudo-random numbers in (−1, 1) for some of this shard's `size` variables.

    Each depends only on the `stream` and on its variable's global index, so runs repeat however
    they are sharded.
    """
    # SplitMix64's mixing function (Steele, Lea and Flood).
    first = reducer.offset(size) + 1 + (stream << 40)
    bits = (which + first).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits.view(np.int64) / 2.0**63
