"""The size of each variable, as its start and its box suggest it."""

import numpy as np

from pnkhb._arrays import Array
from pnkhb._problem.box import Box


class Sizes:
    """A size is a guess at the distance over which f changes. Whatever rests on one checks it."""

    def __init__(self, start: Array, box: Box) -> None:
        self._box = box
        # A guess needs no more digits, and a large problem has no memory to spare.
        self._start = start if len(start) < 4096 else start.clip(-1e38, 1e38).astype(np.float32)

    def at(self, x: Array) -> Array:
        """|x|, but no less than at a small start, or than 1, and no more than the box is wide."""
        sizes = np.abs(self._start, dtype=np.float64)
        sizes[(sizes == 0) | (sizes > 1)] = 1.0
        np.maximum(sizes, np.abs(x), out=sizes)
        # Halves keep the widest box from overflowing.
        half_width = self._box.upper / 2 - self._box.lower / 2
        return np.multiply(
            half_width, 2, out=sizes, where=(half_width < sizes / 2) & (half_width > 0)
        )

    def cautious(self, x: Array) -> Array:
        """A variable may be large only because its origin is far away. So a size above 1 is
        believed only as far as the variable has moved."""
        return np.minimum(self.at(x), np.maximum(np.abs(x - self._start), 1.0))
