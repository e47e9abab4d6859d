"""A symmetric matrix, dense or sparse, that can factorise any of its principal blocks."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from pnkhb._arrays import Array, Mask, every
from pnkhb._kernels.matrix import pivot_shares, scale_entries, take_block
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._metrics.matrix.pattern import Pattern

_NOTHING = np.empty(0)


class Symmetric(ABC):
    matrix: Any
    """An ndarray or a csr_array, never changed."""
    values: Array
    diagonal: Array
    pattern: Any = None
    """Where the `values` belong, if the matrix is sparse."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The operations of one factorisation and two solves."""

    @property
    @abstractmethod
    def bytes(self) -> float:
        """The memory of one factor."""

    @abstractmethod
    def shifted(self, added: Array) -> Self:
        """This matrix plus diag(added)."""

    @abstractmethod
    def factorise(self, free: Mask, added: Array | None = None) -> Factor | None:
        """The factor of the `free` block of this matrix plus diag(added), if that is positive
        definite. Its solve takes and gives all variables, and gives 0 outside the block."""

    @abstractmethod
    def block(self, free: Mask) -> Any:
        """A copy of the `free` rows and columns."""

    def curvature(self, move: Array) -> float:
        """moveᵀ·matrix·move."""
        return float(move.dot(self.matrix @ move))

    def equals(self, other: "Symmetric | None") -> bool:
        if other is None or other.pattern is not self.pattern:
            return False
        return self.values.shape == other.values.shape and every(self.values == other.values)


def lifted(matrix: Symmetric, free: Mask, shift: float) -> Factor:
    """The factor of a block with a positive diagonal, once at least `shift` of that diagonal has
    been added."""
    while (factor := matrix.factorise(free, shift * matrix.diagonal)) is None:
        shift *= 100
    return factor


class Dense(Symmetric):
    def __init__(self, matrix: Array) -> None:
        self.matrix = self.values = matrix
        self.diagonal = matrix.diagonal()

    @property
    def cost(self) -> float:
        size = len(self.matrix)
        return 3 * size**2 + size**3 / 100

    @property
    def bytes(self) -> float:
        return self.matrix.nbytes

    def shifted(self, added: Array) -> Self:
        matrix = self.matrix.copy()
        matrix.flat[:: len(matrix) + 1] += added
        return type(self)(matrix)

    def factorise(self, free: Mask, added: Array | None = None) -> Factor | None:
        kept = free.nonzero()[0]
        if not len(kept):
            return Factor(np.zeros_like, 1.0)
        given = self.matrix, kept, _NOTHING if added is None else added
        take_block(*given, block := np.empty((len(kept), len(kept))))
        root, failed = dpotrf(block.T, 1, 0, 1)  # The lower triangle, in place.
        least, determinant = pivot_shares(block, *given)
        if failed or not least > 0:
            return None

        def solve(rhs: Array) -> Array:
            if len(kept) == len(rhs):
                return dpotrs(root, rhs, 1)[0]
            solution = np.zeros(len(rhs))
            solution[kept] = dpotrs(root, rhs[kept], 1)[0]
            return solution

        # The other eigenvalues sum to less than their number plus 1, so their product is below e.
        return Factor(solve, least, None, determinant / math.e)

    def block(self, free: Mask) -> Array:
        return self.matrix[np.ix_(free, free)]


class Sparse(Symmetric):
    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self.values = pattern, values
        self.matrix, self.diagonal = pattern.matrix(values), values[pattern.diagonal]

    @property
    def cost(self) -> float:
        return self.pattern.cholesky.cost + 5 * len(self.values)

    @property
    def bytes(self) -> float:
        return self.pattern.cholesky.bytes

    def shifted(self, added: Array) -> Self:
        values = self.values.copy()
        values[self.pattern.diagonal] += added
        return type(self)(self.pattern, values)

    def factorise(self, free: Mask, added: Array | None = None) -> Factor | None:
        # The other rows become those of the identity, so one analysis serves every block.
        pattern = self.pattern
        diagonal = np.where(free, self.diagonal if added is None else self.diagonal + added, 1.0)
        if not diagonal.min() > 0:
            return None
        weights = free / np.sqrt(diagonal)
        where = pattern.upper, pattern.upper_rows, pattern.upper_columns
        scale_entries(self.values, *where, weights, values := np.empty(len(pattern.upper)))
        unit = pattern.cholesky.factorise(values)
        if unit is None or not unit.least_pivot > 0:
            return None
        return Factor(lambda rhs: weights * unit.solve(weights * rhs), unit.least_pivot)

    def block(self, free: Mask) -> Any:
        kept = np.flatnonzero(free)
        return self.matrix[kept][:, kept]
