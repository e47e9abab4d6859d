"""Where a sparse Hessian has entries, analysed once for all the matrices that fit in it."""

import numpy as np
from scipy import sparse

from pnkhb._arrays import Array, Index
from pnkhb._metrics.matrix import ordering
from pnkhb._metrics.matrix.cholesky import Banded, Cholesky, Cholmod, SuperLU
from pnkhb._parallel.cached import cached_property

_NARROW = 32
"""No ordering repays its analysis on a band of this width."""


class Pattern:
    """A symmetric set of entries that includes the diagonal, stored row by row."""

    def __init__(self, matrix: sparse.csr_array, earlier: "Pattern | None" = None) -> None:
        """The entries of `matrix`, joined with the `earlier` ones unless that doubles them.

        SciPy drops an entry that happens to be zero, so patterns flicker. Their union settles.
        """
        self.size = size = matrix.shape[0]
        marks = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        marks = marks + marks.T + sparse.eye_array(size, format="csr")
        if earlier is not None:
            union = marks + earlier.matrix(np.ones(len(earlier.columns)))
            marks = union if union.nnz <= 2 * marks.nnz else marks
        marks.sort_indices()
        self._indices, self._indptr = marks.indices, marks.indptr
        self.starts: Index = marks.indptr.astype(np.intp)
        self.columns: Index = marks.indices.astype(np.intp)
        self.rows = _rows(marks)
        self.mirror: Index = self.matrix(np.arange(marks.nnz)).tocsc().data
        """For each entry, the place of its transpose."""
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.upper = np.flatnonzero(self.rows <= self.columns)
        self.upper_rows, self.upper_columns = self.rows[self.upper], self.columns[self.upper]

    def matrix(self, values: Array | Index) -> sparse.csr_array:
        return sparse.csr_array((values, self._indices, self._indptr), (self.size, self.size))

    def values(self, matrix: sparse.csr_array) -> Array | None:
        """A copy of a canonical matrix's values in this pattern; None if they do not fit."""
        same = np.array_equal(matrix.indptr, self._indptr)
        if same and np.array_equal(matrix.indices, self._indices):
            return matrix.data.copy()
        keys, wanted = (
            self.rows * self.size + self.columns,
            _rows(matrix) * self.size + matrix.indices,
        )
        places = np.searchsorted(keys, wanted)
        if not np.array_equal(keys[places], wanted):
            return None
        values = np.zeros(len(keys))
        values[places] = matrix.data
        return values

    @cached_property
    def cholesky(self) -> Cholesky:
        """The cheapest way to factorise. Choosing it allocates no factor."""
        rows, columns = self.upper_rows, self.upper_columns
        banded = Banded(self.size, rows, columns)
        if banded.width <= _NARROW:
            return banded
        order = ordering.minimum_degree(self.starts, self.rows, self.columns)
        order, counts = ordering.predict_fill(self.starts, self.columns, order)
        general = (Cholmod if ordering.suitesparse() else SuperLU)(rows, columns, order, counts)
        return banded if banded.cost < general.cost else general


def _rows(matrix: sparse.csr_array) -> Index:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
