"""Weighted sums over the rows of an n×l matrix V: the O(nl²) part of a projection."""

import numpy as np

from pnkhb._arrays import Array, Index
from pnkhb._kernels.compiler import kernel

BLOCK = 512
"""Rows summed at a time: at l = 20, the fastest of 128, 256, 512 and 1,024."""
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
        length = (self._rank + 6) * width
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

    An empty `which` stands for 0, 1, 2, … Rᵀ is copied a block at a time, so that the products
    read whole cache lines for any layout of V. The last three rows of `block` hold the rows of the
    left factor that are in use.
    """
    rank = sums.shape[1]
    for i in range(rank + 3):
        for j in range(rank + 3):
            tiles[i, j] = 0.0
    for start in range(0, len(weights), BLOCK):
        # Unsigned indices need no test for a negative one, which would keep the loops scalar.
        first, size = np.uint64(start), np.uint64(min(BLOCK, len(weights) - start))
        # Four columns share each index. Past the last column, it is repeated.
        for j in range(0, rank, 4):
            a, b = np.uint64(j * across), np.uint64(min(j + 1, rank - 1) * across)
            c, d = (
                np.uint64(min(j + 2, rank - 1) * across),
                np.uint64(min(j + 3, rank - 1) * across),
            )
            for k in range(size):
                row = (np.uint64(which[first + k]) if len(which) else first + k) * np.uint64(down)
                block[j, k], block[j + 1, k] = entries[row + a], entries[row + b]
                block[j + 2, k], block[j + 3, k] = entries[row + c], entries[row + d]
        for i in range(0, rank + 1, 3):
            for place in range(3):
                left, right = block[rank + 3 + place], block[i + place]
                for k in range(size):
                    weighted = i + place < rank
                    left[k] = right[k] * weights[first + k] if weighted else values[first + k]
            _add_strip(block, size, i, tiles)
    for i in range(rank + 1):
        for j in range(rank):
            sums[i, j] = tiles[max(i, j), min(i, j)]


@kernel(callee=True)
def _add_strip(block: Array, size: np.uint64, i: int, tiles: Array) -> None:
    """tiles[i + r, j] += block[r − 3]·block[j] over `size` entries, for r < 3 and j ≤ i + 2.

    Twelve sums, 3 × 4, and their operands fill the 16 vector registers of AVX2. The surplus of a
    tile that hangs over the edge lands in the margin of `tiles`.
    """
    rank = len(block) - 6
    for j in range(0, min(i + 3, rank), 4):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = 0.0
        for k in range(size):
            a, b, c = block[rank + 3, k], block[rank + 4, k], block[rank + 5, k]
            v = block[j, k]
            a0, b0, c0 = a0 + a * v, b0 + b * v, c0 + c * v
            v = block[j + 1, k]
            a1, b1, c1 = a1 + a * v, b1 + b * v, c1 + c * v
            v = block[j + 2, k]
            a2, b2, c2 = a2 + a * v, b2 + b * v, c2 + c * v
            v = block[j + 3, k]
            a3, b3, c3 = a3 + a * v, b3 + b * v, c3 + c * v
        found = (a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3)
        for place in range(12):
            tiles[np.uint64(i + place // 4), np.uint64(j + place % 4)] += found[place]
