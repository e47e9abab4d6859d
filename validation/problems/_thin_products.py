"""Products of a large matrix with a few vectors, which are all of the regression's cost.

BLAS first copies the matrix into panels. With nine vectors that copy takes over a third of the
time, so a matrix that is too large for the cache goes to loops that read it in place. They hold a
tile of 4 rows by 3 vectors in twelve of AVX2's sixteen registers.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

Matrix = NDArray[np.floating]

_COMPILED_BYTES = 2**26
"""A smaller matrix does not repay the second or two of compiling."""
_kernel = njit(fastmath={"reassoc", "contract"}, error_model="numpy", nogil=True)


class ThinProducts:
    """For `vectors` vectors at a time, and any block of consecutive rows of `matrix`."""

    def __init__(self, matrix: Matrix, vectors: int) -> None:
        self._compiled = matrix.nbytes >= _COMPILED_BYTES and vectors % 3 == 0
        # Compiling now keeps it out of the first evaluation's time.
        self.combine(self.project(np.zeros((vectors, matrix.shape[1])), matrix[:4]), matrix[:4])

    def project(self, vectors: Matrix, block: Matrix) -> Matrix:
        """vectors @ block.T, in the block's precision."""
        vectors = np.ascontiguousarray(vectors, block.dtype)
        if not self._compiled:
            return vectors @ block.T
        tiled = len(block) // 4 * 4
        product = np.empty((len(vectors), len(block)), block.dtype)
        _project(vectors, block[:tiled], product)
        product[:, tiled:] = vectors @ block[tiled:].T
        return product

    def combine(self, weights: Matrix, block: Matrix) -> Matrix:
        """weights @ block, in the block's precision."""
        weights = np.ascontiguousarray(weights, block.dtype)
        if not self._compiled:
            return weights @ block
        tiled = len(block) // 4 * 4
        product = np.zeros((len(weights), block.shape[1]), block.dtype)
        _combine(weights, block[:tiled], product)
        if tiled < len(block):
            product += weights[:, tiled:] @ block[tiled:]
        return product


@_kernel
def _project(vectors: Matrix, block: Matrix, out: Matrix) -> None:
    """Overwrites the first len(block) columns of `out`."""
    for i in range(0, len(block), 4):
        a, b, c, d = block[i], block[i + 1], block[i + 2], block[i + 3]
        for k in range(0, len(vectors), 3):
            u, v, w = vectors[k], vectors[k + 1], vectors[k + 2]
            au = av = aw = bu = bv = bw = cu = cv = cw = du = dv = dw = out.dtype.type(0)
            for j in range(a.size):
                au, av, aw = au + a[j] * u[j], av + a[j] * v[j], aw + a[j] * w[j]
                bu, bv, bw = bu + b[j] * u[j], bv + b[j] * v[j], bw + b[j] * w[j]
                cu, cv, cw = cu + c[j] * u[j], cv + c[j] * v[j], cw + c[j] * w[j]
                du, dv, dw = du + d[j] * u[j], dv + d[j] * v[j], dw + d[j] * w[j]
            out[k, i], out[k + 1, i], out[k + 2, i] = au, av, aw
            out[k, i + 1], out[k + 1, i + 1], out[k + 2, i + 1] = bu, bv, bw
            out[k, i + 2], out[k + 1, i + 2], out[k + 2, i + 2] = cu, cv, cw
            out[k, i + 3], out[k + 1, i + 3], out[k + 2, i + 3] = du, dv, dw


@_kernel
def _combine(weights: Matrix, block: Matrix, out: Matrix) -> None:
    """Adds to `out`."""
    for i in range(0, len(block), 4):
        a, b, c, d = block[i], block[i + 1], block[i + 2], block[i + 3]
        for k in range(0, len(weights), 3):
            u, v, w = out[k], out[k + 1], out[k + 2]
            au, av, aw = weights[k, i], weights[k + 1, i], weights[k + 2, i]
            bu, bv, bw = weights[k, i + 1], weights[k + 1, i + 1], weights[k + 2, i + 1]
            cu, cv, cw = weights[k, i + 2], weights[k + 1, i + 2], weights[k + 2, i + 2]
            du, dv, dw = weights[k, i + 3], weights[k + 1, i + 3], weights[k + 2, i + 3]
            for j in range(a.size):
                # Read first, or each store to `out` would force the rows to be read again.
                aj, bj, cj, dj = a[j], b[j], c[j], d[j]
                u[j] = u[j] + au * aj + bu * bj + cu * cj + du * dj
                v[j] = v[j] + av * aj + bv * bj + cv * cj + dv * dj
                w[j] = w[j] + aw * aj + bw * bj + cw * cj + dw * dj
