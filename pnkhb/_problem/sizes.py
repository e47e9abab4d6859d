"""The size of each variable, as its start and its box suggest it."""

from typing import Any

import numpy as np

from pnkhb._arrays import Array
from pnkhb._kernels.points import size_up
from pnkhb._parallel.reducer import largest
from pnkhb._problem.box import Box

_MANY = 4096
"""From this many variables on, the start is kept in single precision, enough for a guess."""


class Sizes:
    """A size is a guess at the distance over which f changes. Whatever rests on one checks it."""

    def __init__(self, start: Array, box: Box) -> None:
        self._bounds = box.packed
        self._start: Any = _stored(start)

    def shrink(self, sizes: Array) -> None:
        """Go on as if the variables had started at these sizes, where they are not 0."""
        self._start = np.where(sizes > 0, _stored(sizes), self._start)

    def at(self, x: Array) -> Array:
        """|x|, but no less than at a small start, or than 1, and no more than the box is wide."""
        size_up(x, self._start, *self._bounds, False, sizes := np.empty(len(x)))
        return sizes

    @np.errstate(over="ignore")
    def shares(self, x: Array) -> tuple[float, float]:
        """The largest shares of a cautious size by which a variable has moved, and is not 0."""
        sizes, moved = self.cautious(x), np.subtract(x, self._start, dtype=self._start.dtype)
        return largest(moved / sizes), largest(x / sizes)

    def cautious(self, x: Array) -> Array:
        """A variable may be large only because its origin is far away. So a size above 1 is
        believed only as far as the variable has moved."""
        size_up(x, self._start, *self._bounds, True, sizes := np.empty(len(x)))
        return sizes


def _stored(x: Array) -> Any:
    return x if len(x) < _MANY else x.clip(-1e38, 1e38).astype(np.float32)
