"""(JᵀJ)⁻¹ for the parameters that the data identify."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr, svd
from scipy.sparse.linalg import splu

from pnkhb._arrays import Array, Mask
from pnkhb._kernels.inverse import invert_pivots
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.jacobian import Jacobian
from pnkhb._metrics.matrix.ordering import NO_PIVOTING

_SHIFTS = (1e-10, 1e-14)
"""Of the diagonal of a large JᵀJ, so that a singular one can be factorised. The second resolves
more, but beside a null space it leaves rounding in the other variances."""
_DOUBT = 1e-2
"""A parameter is not identified if directions that cannot be told from J's null space would make
this share of its variance, even if they had the largest curvature that could be missed."""
_REGULAR = 0.05
"""If doubling the shift changes no variance by more than this share, J has no null space. The
extrapolation to no shift is then off by about twice its square."""
_HEAVY = 1e4
"""A row that is this many times larger than most is a weight that enforces an equation."""
_PROJECTIONS = 20
"""Each shrinks what a vector has outside the null space, by the shift's share of its curvature."""


class Inverse(NamedTuple):
    """On the free parameters. Only the entries of those that are `known` mean anything."""

    values: Array
    """The matrix, or its diagonal alone."""
    known: Mask
    unidentified: Mask
    """These are shown to have a part in J's null space. Any others are beyond the arithmetic."""
    rank: int


def invert(jacobian: Jacobian, free: Mask, accuracy: float, *, whole: bool) -> Inverse:
    """Columns of length 1 that are within `accuracy` of being dependent count as dependent."""
    if forms.can_be_dense(jacobian):
        return _by_svd(forms.dense(jacobian)[:, free], accuracy, whole=whole)
    return _by_elimination(jacobian, free, accuracy, whole=whole)


def _by_svd(matrix: Array, accuracy: float, *, whole: bool) -> Inverse:
    norms, values, right = _spectrum(matrix)
    rank, known = _identify(values, right, accuracy)
    if not known.all() and (lighter := _without_weights(matrix)) is not None:
        # Weights do not change what is identified, but their errors hide the other rows.
        rank, known = _identify(*_spectrum(lighter)[1:], accuracy)
    root = right[:rank] / values[:rank, None] / norms
    return Inverse(root.T @ root if whole else forms.column_norms(root) ** 2, known, ~known, rank)


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """The columns' lengths, and the singular values and right vectors once those are 1."""
    norms = forms.column_norms(matrix)
    norms[norms == 0] = 1.0
    triangle = qr(matrix / norms, mode="raw", overwrite_a=True)[1]
    _, values, right = svd(triangle, full_matrices=False)
    return norms, values, right


def _identify(values: Array, right: Array, accuracy: float) -> tuple[int, Mask]:
    kept = values > accuracy
    variances = forms.column_norms(right[kept] / values[kept, None]) ** 2
    # The squared length of each unit vector's part in the null space, which is known to `accuracy`
    # times the variance's root. A wide J has null directions that the SVD does not list.
    hidden = forms.column_norms(right[~kept]) ** 2
    if len(right) < right.shape[1]:
        unlisted = 1 - forms.column_norms(right) ** 2
        hidden += np.where(unlisted > accuracy, unlisted, 0.0)
    return int(kept.sum()), hidden <= accuracy**2 * variances / _DOUBT


def _without_weights(matrix: Array) -> Array | None:
    """The matrix with its heavy rows scaled down, if it has any. They are no more than its columns,
    and leave the other rows of their own columns far behind, as the top of a peak does not."""
    rows, columns = matrix.shape
    if rows <= 2 * columns:
        return None
    sizes = np.abs(matrix)
    usual = np.partition(sizes, -columns - 1, axis=0)[-columns - 1]
    excess = np.divide(sizes, usual, np.zeros(sizes.shape), where=usual > 0).max(axis=1)
    heavy = excess > _HEAVY
    return matrix / np.where(heavy, excess, 1.0)[:, None] if heavy.any() else None


def _by_elimination(jacobian: Any, free: Mask, accuracy: float, *, whole: bool) -> Inverse:
    """The inverse at a shift and at twice that, whose difference shows what the shift has done."""
    places = np.flatnonzero(free)
    gram = sparse.csc_array(forms.gram(jacobian))[places][:, places]
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    gram = sparse.diags_array(1 / norms) @ gram @ sparse.diags_array(1 / norms)
    values, known = np.zeros((len(places),) * (1 + whole)), np.zeros(len(places), dtype=bool)
    fill = None if whole else _fill(gram)
    for shift in _SHIFTS:
        factors = [_factorise(gram, each) for each in (shift, 2 * shift)]
        near, far = (_inverse(factor, fill) for factor in factors)
        variances, less = (each.diagonal() if whole else each for each in (near, far))
        values = np.where(np.outer(known, known) if whole else known, values, 2 * near - far)
        shares = np.abs(1 - less / variances)
        if (known := known | (shares <= _DOUBT) | (shares <= _REGULAR).all()).all():
            break
    values /= np.outer(norms, norms) if whole else norms**2
    if known.all():
        return Inverse(values, known, ~known, len(places))

    null, move = np.random.default_rng(0).standard_normal(len(places)), np.zeros(len(free))
    for _ in range(_PROJECTIONS):
        move[free] = null / norms
        image = jacobian @ move
        null -= factors[0].solve(forms.transposed_product(jacobian, image)[free] / norms)
    shown = np.linalg.norm(image) <= accuracy * np.linalg.norm(null) and np.abs(null).max() > _DOUBT
    nullity = round(float(np.sum(2 * shift * (variances - less))))
    return Inverse(values, known, ~known & shown, len(places) - nullity)


def _factorise(gram: Any, shift: float) -> Any:
    matrix = sparse.csc_array(gram + shift * sparse.eye_array(gram.shape[0]))
    return splu(matrix, "MMD_AT_PLUS_A", **NO_PIVOTING)  # So LU is LDLᵀ.


def _fill(gram: Any) -> Any:
    """The pattern of its factor. SuperLU leaves out entries that cancel, and none do in the
    Laplacian of the same graph."""
    links = 1.0 * (gram != 0)
    return sparse.tril(_factorise(sparse.diags_array(links.sum(axis=0)) - links, 1e-9).L, -1)


def _inverse(factor: Any, fill: Any) -> Array:
    """Its diagonal, or without the `fill` all of it."""
    if fill is None:
        return factor.solve(np.eye(factor.shape[0]))
    known, diagonal = sparse.tril(factor.L, -1), factor.U.diagonal()
    places = np.r_[known.row, fill.row], np.r_[known.col, fill.col]
    below = sparse.csc_array((np.r_[known.data, np.zeros(fill.nnz)], places), known.shape)
    below.sort_indices()
    columns = below.indptr.astype(np.intp), below.indices.astype(np.intp), below.data
    invert_pivots(*columns, np.zeros(below.nnz), diagonal)
    return diagonal[factor.perm_c]
