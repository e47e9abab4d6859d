"""The size of each variable, as its start and its box suggest it."""

from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array
from pnkhb._kernels.probes import write_room, write_sizes
from pnkhb._problem.box import Box

ON_BOUND = 1e-6
"""A variable rests on a bound within this share of its size, since users write 1e-10 for 0."""
_MANY = 4096
"""From this many variables on, the start is kept in single precision, enough for a guess."""


class Surroundings(NamedTuple):
    """What this shard's variables have around them at a point."""

    cautious: Array
    room: Array
    """The distance downhill to the bound."""
    resting: int
    """The number that are on a bound without pressing on it."""
    gain: float
    """The most that a slope promises over its variable's size."""


class Sizes:
    """A size is a guess at the distance over which f changes. Whatever rests on one checks it."""

    def __init__(self, start: Array, box: Box) -> None:
        self._box = box
        self._start = start if len(start) < _MANY else start.clip(-1e38, 1e38).astype(np.float32)

    def at(self, x: Array) -> Array:
        """|x|, but no less than at a small start, or than 1, and no more than the box is wide."""
        return self._both(x)[0]

    def cautious(self, x: Array) -> Array:
        """A variable may be large only because its origin is far away. So a size above 1 is
        believed only as far as the variable has moved."""
        return self._both(x)[1]

    def around(self, x: Array, gradient: Array, gtol: float = 0.0) -> Surroundings:
        (sizes, cautious), room, box = self._both(x), np.empty(len(x)), self._box
        resting, gain = box.spans.run_with_maxima(
            write_room, 1, x, gradient, *box.packed, sizes, ON_BOUND, gtol, room
        )
        return Surroundings(cautious, room, resting, gain)

    def _both(self, x: Array) -> tuple[Array, Array]:
        start, sizes, cautious = np.asarray(self._start, float), np.empty(len(x)), np.empty(len(x))
        self._box.spans.run(write_sizes, x, start, *self._box.packed, sizes, cautious)
        return sizes, cautious
