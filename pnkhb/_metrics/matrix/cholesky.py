"""Cholesky factorisations of matrices that share a sparse pattern, by three libraries.

Each takes the entries on and above the diagonal, row by row, of a matrix with a unit diagonal.
The costs were fitted to grids in one to three dimensions.
"""

import weakref
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.linalg import splu

from pnkhb._arrays import Array, Index, Operator
from pnkhb._metrics.matrix import ordering
from pnkhb._metrics.matrix.root import Root
from pnkhb._parallel.cached import cached_property


class Factor(NamedTuple):
    solve: Operator
    least_pivot: float
    """As a share of its diagonal entry. Near rounding, the matrix is singular."""
    root: Root | None = None
    """For a matrix AᵀA that Cholesky's method would spoil, the A on which to work instead."""
    least_eigenvalue: float = 0.0
    """A lower bound on that of the matrix with a unit diagonal, if one comes free."""


class Cholesky(ABC):
    cost: float
    """The operations of one factorisation and two solves."""
    bytes: float
    """The memory of one factor."""

    def __init__(self, size: int, rows: Index, columns: Index) -> None:
        self._size, self._rows, self._columns = size, rows, columns

    @abstractmethod
    def factorise(self, values: Array) -> Factor | None:
        """None if the matrix is not positive definite."""


class Banded(Cholesky):
    """LAPACK's band factorisation, which needs no ordering."""

    def __init__(self, size: int, rows: Index, columns: Index) -> None:
        super().__init__(size, rows, columns)
        self.width = int((columns - rows).max(initial=0)) + 1
        self.cost = size * (60 + 6 * self.width + self.width**2 / 12)
        self.bytes = 8.0 * size * self.width

    @cached_property
    def _places(self) -> Index:
        return self._rows * self.width + (self._columns - self._rows)

    def factorise(self, values: Array) -> Factor | None:
        band = np.zeros(self._size * self.width)
        band[self._places] = values
        root, failed = dpbtrf(band.reshape(self._size, self.width).T, lower=1, overwrite_ab=1)
        if failed:
            return None
        return Factor(lambda rhs: dpbtrs(root, rhs, lower=1)[0], root[0].min() ** 2)


class Cholmod(Cholesky):
    """CHOLMOD's supernodal factorisation."""

    def __init__(self, rows: Index, columns: Index, order: Index, counts: Index) -> None:
        super().__init__(len(order), rows, columns)
        self._order, self._library = order.astype(np.intc), ordering.suitesparse()
        entries, flops = float(counts.sum()), float(np.square(counts, dtype=float).sum())
        self.cost = 400 * self._size + 14 * entries + flops / 20
        # Supernodes store some zeros, up to as many as there are entries on a plane grid.
        self.bytes = 16 * entries
        self._spare: list[Any] = []
        """Analysed factors that nothing uses any longer."""

    @cached_property
    def _matrix(self) -> Any:
        return ordering.lower_triangle(self._size, self._rows, self._columns)

    def factorise(self, values: Array) -> Factor | None:
        library, cholmod = self._library, self._library.cholmod
        self._matrix.V = library.matrix(values)
        with ordering.own_options(cholmod, supernodal=2, nmethods=1):
            if not self._spare:
                self._spare.append(cholmod.symbolic(self._matrix, library.matrix(self._order)))
            try:
                cholmod.numeric(self._matrix, self._spare[-1])
            except ArithmeticError:
                return None
            root = self._spare.pop()
            least = np.min(np.asarray(cholmod.diag(root))) ** 2

        def solve(rhs: Array) -> Array:
            solution = library.matrix(rhs)
            with ordering.own_options(cholmod):
                cholmod.solve(root, solution)
            return np.asarray(solution).ravel()

        weakref.finalize(solve, self._spare.append, root)
        return Factor(solve, least)


class SuperLU(Cholesky):
    """SciPy's LU without pivoting, whose pivots are those of Cholesky's method."""

    def __init__(self, rows: Index, columns: Index, order: Index, counts: Index) -> None:
        super().__init__(len(order), rows, columns)
        self._order, self._position = order, ordering.inverse(order)
        entries, flops = float(counts.sum()), float(np.square(counts, dtype=float).sum())
        self.cost = 600 * self._size + 50 * entries + flops / 3
        # Both triangles with their indices, and the copy of each from which the pivots are read.
        self.bytes = 48 * entries

    @cached_property
    def _sources(self) -> sparse.csc_array:
        """The whole reordered matrix, holding for each entry its place among the values."""
        off = np.flatnonzero(self._rows != self._columns)
        rows, columns = self._position[self._rows], self._position[self._columns]
        where = np.append(rows, columns[off]), np.append(columns, rows[off])
        return sparse.csc_array((np.append(np.arange(len(rows)), off), where))

    def factorise(self, values: Array) -> Factor | None:
        sources, order, position = self._sources, self._order, self._position
        matrix = sparse.csc_array(
            (values[sources.data], sources.indices.copy(), sources.indptr.copy()), sources.shape
        )
        matrix.eliminate_zeros()
        try:
            factors = splu(matrix, "NATURAL", relax=2, panel_size=4, **ordering.NO_PIVOTING)
        except RuntimeError as error:
            if "singular" in str(error):
                return None
            raise MemoryError(str(error)) from None  # As SuperLU reports some failed allocations.
        least = factors.U.diagonal().min()
        # SuperLU leaves the diagonal only for a pivot that is exactly zero.
        if not (least > 0 and np.array_equal(factors.perm_r, factors.perm_c)):
            return None
        return Factor(lambda rhs: factors.solve(rhs[order])[position], least)
