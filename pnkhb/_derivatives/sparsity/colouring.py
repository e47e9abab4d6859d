"""A symmetric pattern, and the matrix on it from one product for each colour of its columns."""

from typing import Any

import numpy as np
from scipy import sparse

from pnkhb._arrays import Array, Index, real_array
from pnkhb._derivatives.sparsity.products import Products
from pnkhb._kernels.sparsity import colour


def symmetric_pattern(rows: Index, columns: Index, size: int) -> sparse.csr_array:
    """These entries, their mirror images and the diagonal, as a canonical matrix of booleans."""
    diagonal = np.arange(size)
    where = np.concatenate([rows, columns, diagonal]), np.concatenate([columns, rows, diagonal])
    return sparse.csr_array((np.ones(len(where[0]), dtype=bool), where), (size, size))


def read_pattern(given: Any, size: int) -> sparse.csr_array | None:
    """The option `hess_sparsity`. Every stored entry of a sparse matrix counts, even a zero."""
    if given is None or isinstance(given, bool | np.bool_):
        return None
    if not sparse.issparse(given):
        given = real_array(given, "hess_sparsity")
    if given.shape != (size, size):
        raise ValueError(
            f"hess_sparsity must be False or have shape ({size}, {size}), not {given.shape}"
        )
    entries = sparse.coo_array(given)
    return symmetric_pattern(entries.row, entries.col, size)


class Colouring:
    """Each entry, or else its mirror image, is alone in its row among the columns of its colour."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self._pattern = pattern
        starts, self._columns = pattern.indptr.astype(np.intp), pattern.indices.astype(np.intp)
        degrees = np.diff(starts)
        self._rows = np.repeat(np.arange(len(degrees)), degrees)
        # A dense row gets the first colour, and is then read from the other rows.
        order = np.argsort(-degrees, kind="stable")
        self._colours, marks = np.empty((2, len(degrees)), dtype=np.intp)
        self.count = colour(starts, self._columns, order, self._colours, marks)
        own, other = self._colours[self._rows], self._colours[self._columns]
        rows = np.where(other <= own, self._rows, self._columns)
        self._sources = np.minimum(own, other) * len(degrees) + rows

    def matrix(self, products: Products) -> sparse.csr_array:
        """The Hessian, with zeros in the rows and columns of fixed variables."""
        images = np.empty((self.count, len(self._colours)))
        for k in range(self.count):
            images[k] = products(self._colours == k)
        steps = products.steps
        with np.errstate(all="ignore"):
            inverse = np.where(steps == 0, 0.0, 1 / steps)
            values: Array = images.take(self._sources)
            values *= inverse[self._rows] * inverse[self._columns]
        pattern = self._pattern
        return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
