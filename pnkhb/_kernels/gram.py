"""Weighted sums over the rows of an n×l matrix V: the O(nl²) part of a projection."""

import numpy as np
from numpy.typing import NDArray

from pnkhb._kernels.compiler import kernel

Array = NDArray[np.float64]
Index = NDArray[np.intp]

BLOCK = 256
"""Rows summed at a time. At l = 20, 128 spent more on ending its sums and 1,024 gained nothing."""
_LINE = 8
"""Numbers in a cache line."""
_EVERY_ROW = np.empty(0, np.intp)


class RowSums:
    """Holds V in the one form that the kernel takes, and the kernel's scratch. Not for sharing
    between threads."""

    def __init__(self, V: Array) -> None:
        size, self._rank = V.shape
        by_column = V.flags.f_contiguous
        self._strides = (1, size) if by_column else (self._rank, 1)
        self._entries = V.ravel("F" if by_column else "C")
        self._entries.setflags(write=False)
        # Rows that start on a cache line load faster, and an odd number of lines in each keeps
        # them from competing for the same sets of the cache.
        width = (min(size, BLOCK) // _LINE + 1 | 1) * _LINE
        length = (2 * self._rank + 1) * width
        memory = np.empty(length + _LINE)
        first = -memory.ctypes.data // memory.itemsize % _LINE
        self._block = memory[first : first + length].reshape(-1, width)
        self._tiles = np.empty((self._rank + 3, self._rank + 3))

    def __call__(self, weights: Array, values: Array, which: Index = _EVERY_ROW) -> Array:
        """With R = V[which], the l rows of Rᵀdiag(weights)R, and then the row valuesᵀR."""
        sums = np.empty((self._rank + 1, self._rank))
        down, across = self._strides
        row_sums(
            self._entries, down, across, which, weights, values, self._block, self._tiles, sums
        )
        return sums


@kernel
def row_sums(
    entries: Array,
    down: int,
    across: int,
    which: Index,
    weights: Array,
    values: Array,
    block: Array,
    tiles: Array,
    sums: Array,
) -> None:
    """sums = [diag(weights)R, values]ᵀR, for R[k, j] = entries[which[k]·down + j·across].

    An empty `which` stands for 0, 1, 2, … A block of Rᵀ is copied into `block`, above its weighted
    copy and the values, so that the products read whole cache lines for any layout of V.
    """
    rank = sums.shape[1]
    for i in range(rank + 3):
        for j in range(rank + 3):
            tiles[i, j] = 0.0
    for start in range(0, len(weights), BLOCK):
        size = min(BLOCK, len(weights) - start)
        # Unsigned indices need no test for a negative one, which would keep the loops scalar.
        first, step = np.uint64(start), np.uint64(down)
        for j in range(rank):
            column = np.uint64(j * across)
            for k in range(np.uint64(size)):
                row = np.uint64(which[first + k]) if len(which) else first + k
                entry = entries[column + row * step]
                block[j, k] = entry
                block[rank + j, k] = entry * weights[first + k]
        for k in range(np.uint64(size)):
            block[2 * rank, k] = values[first + k]
        _add_products(block, rank, size, tiles)
    for i in range(rank + 1):
        for j in range(rank):
            sums[i, j] = tiles[max(i, j), min(i, j)]


@kernel(callee=True)
def _add_products(block: Array, rank: int, size: int, tiles: Array) -> None:
    """tiles[i, j] += block[rank + i]·block[j] over `size` entries, for j ≤ i ≤ rank.

    Twelve sums, 3 × 4, and their operands fill the 16 vector registers of AVX2. A tile that hangs
    over the edge repeats the last row, and its surplus lands in the margin of `tiles`.
    """
    last = 2 * rank
    for i in range(0, rank + 1, 3):
        i0, i1, i2 = rank + i, min(rank + i + 1, last), min(rank + i + 2, last)
        for j in range(0, min(i + 3, rank), 4):
            j1, j2, j3 = min(j + 1, rank), min(j + 2, rank), min(j + 3, rank)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = 0.0
            for k in range(size):
                a, b, c = block[i0, k], block[i1, k], block[i2, k]
                v = block[j, k]
                a0, b0, c0 = a0 + a * v, b0 + b * v, c0 + c * v
                v = block[j1, k]
                a1, b1, c1 = a1 + a * v, b1 + b * v, c1 + c * v
                v = block[j2, k]
                a2, b2, c2 = a2 + a * v, b2 + b * v, c2 + c * v
                v = block[j3, k]
                a3, b3, c3 = a3 + a * v, b3 + b * v, c3 + c * v
            found = (a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3)
            for place in range(12):
                tiles[np.uint64(i + place // 4), np.uint64(j + place % 4)] += found[place]
