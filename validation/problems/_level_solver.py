"""A direct solver for seven-point operators on a grid, in dense matrix products."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse import csr_array, diags_array

from validation.problems._problem import Array


def level_order(levels: NDArray[np.integer]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The node order that `LevelSolver` needs, and where each of its blocks starts and ends.

    A node's level is i + j + k. Even levels come first, then the odd ones, one block each.
    """
    order = np.lexsort((levels, levels % 2))
    sizes = np.bincount(levels)
    return order, sizes[::2].sum() + np.concatenate([[0], np.cumsum(sizes[1::2])])


class LevelSolver:
    """Solves AX = B for a positive definite A in which only adjacent levels are coupled.

    The even levels form a diagonal block. Eliminating it leaves a block tridiagonal matrix on the
    odd levels, whose pivot blocks are inverted densely. A solve is then two sweeps of matrix
    products, which is far quicker for many right-hand sides than sparse triangular solves.
    """

    def __init__(self, matrix: csr_array, edges: NDArray[np.intp]) -> None:
        even = self._even = edges[0]
        self._diagonal = matrix.diagonal()[:even, None]
        self._eliminate = csr_array(matrix[even:, :even] @ diags_array(1 / self._diagonal[:, 0]))
        reduced = csr_array(matrix[even:, even:] - self._eliminate @ matrix[:even, even:])
        self._blocks = [slice(start, stop) for start, stop in pairwise(edges - even)]
        self._below = [reduced[this, last] for last, this in pairwise(self._blocks)]
        self._above = [below.T for below in self._below]
        self._inverses: list[Array] = []
        for index, block in enumerate(self._blocks):
            pivot = reduced[block, block].toarray()
            if index:
                below = self._below[index - 1]
                pivot -= below @ (below @ self._inverses[-1]).T
            self._inverses.append(_invert(pivot))

    def solve(self, rhs: Array) -> Array:
        """X, for B with one column a right-hand side."""
        result = np.empty(rhs.shape)
        even, odd = result[: self._even], result[self._even :]
        np.subtract(rhs[self._even :], self._eliminate @ rhs[: self._even], out=odd)
        parts = [odd[block] for block in self._blocks]
        for index, part in enumerate(parts):
            if index:
                part -= self._below[index - 1] @ parts[index - 1]
            part[:] = self._inverses[index] @ part
        for index in reversed(range(len(parts) - 1)):
            parts[index] -= self._inverses[index] @ (self._above[index] @ parts[index + 1])
        np.divide(rhs[: self._even], self._diagonal, out=even)
        even -= self._eliminate.T @ odd
        return result


def _invert(matrix: Array) -> Array:
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the operator is not positive definite")
    root, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return root.T @ root
