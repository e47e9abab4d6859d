"""An orthonormal basis for some vectors, which may be spread over shards."""

import numpy as np
from scipy.linalg.lapack import dgeqp3, dorgqr

from pnkhb._arrays import EPS, Array
from pnkhb._kernels.gram import RowSums
from pnkhb._parallel.reducer import Reducer

_ONE_PASS = 1e2
"""A basis from a Gram matrix is orthonormal to eps times its condition number, so one pass serves
up to this."""
_TWO_PASSES = 1e12
"""A second pass mends it up to this condition number (Stathopoulos and Wu's SVQB, 2002)."""


def thin_svd(
    matrix: Array, reducer: Reducer, scaling: Array | None = None
) -> tuple[Array, Array, Array]:
    """U, s and Wᵀ with diag(scaling)⁻¹·matrix = U·diag(s)·Wᵀ. Dependent columns add nothing to s.

    Passes over the Gram matrix are several times quicker than Gram-Schmidt, which takes over
    where they would fail.
    """
    coordinates = np.eye(matrix.shape[1])
    weights = np.ones(len(matrix)) if scaling is None else 1 / scaling
    while len(coordinates):
        gram = reducer.sum(RowSums(matrix)(weights**2, weights)[:-1])
        lengths = np.sqrt(gram.diagonal())
        lengths = np.where(lengths > 0, lengths, 1.0)
        squares, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        if not squares[-1] < _TWO_PASSES * squares[0]:
            rows, found = orthonormalise(np.multiply(matrix.T, weights, order="C"), reducer)
            left, values, right = np.linalg.svd(found @ coordinates, full_matrices=False)
            return rows.T @ left, values, right
        change = axes / np.sqrt(squares) / lengths[:, None]
        coordinates = (axes * np.sqrt(squares)).T * lengths @ coordinates
        left, values, right = np.linalg.svd(coordinates)
        rows = (change @ left).T @ matrix.T
        rows *= weights
        if squares[-1] < _ONE_PASS * squares[0]:
            return rows.T, values, right
        matrix, weights, coordinates = rows.T, np.ones(len(matrix)), values[:, None] * right
    return matrix, np.empty(0), coordinates


def orthonormalise(rows: Array, reducer: Reducer) -> tuple[Array, Array]:
    """Overwrite `rows` and return (basis, coordinates), with rows = coordinatesᵀ·basis.

    Gram-Schmidt, repeated until a pass removes little. A row that adds nothing beyond rounding
    adds no basis vector.
    """
    coordinates, size = np.zeros((len(rows), len(rows))), 0
    for index, row in enumerate(rows):
        original = None
        for _ in range(5):
            totals = reducer.sum(np.append(rows[:size] @ row, row @ row))
            along, square = totals[:-1], totals[-1]
            original = square if original is None else original
            if square <= (4 * EPS) ** 2 * original:
                break
            row -= along @ rows[:size]
            coordinates[:size, index] += along
            if along @ along <= square / 2:
                coordinates[size, index] = np.sqrt(square - along @ along)
                np.divide(row, coordinates[size, index], out=rows[size])
                size += 1
                break
    return rows[:size], coordinates[:size]


def pivoted_basis(rows: Array) -> tuple[Array, Array]:
    """The same on one process, by Householder's QR with pivoting. The basis has no set order."""
    if not rows.size:
        return rows[:0], np.empty((0, len(rows)))
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    factors, pivots, reflections, _, _ = dgeqp3((rows / np.where(lengths, lengths, 1.0)[:, None]).T)
    size = np.count_nonzero(np.abs(factors.diagonal()) > 4 * EPS)
    coordinates = np.empty((size, len(rows)))
    coordinates[:, pivots - 1] = np.triu(factors[:size])
    basis = dorgqr(factors[:, :size], reflections[:size])[0].T if size else rows[:0]
    return basis, coordinates * lengths
