"""(JᵀJ)⁻¹ for the parameters that the data identify."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, svd

from pnkhb._arrays import Array, Mask
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.jacobian import Jacobian
from pnkhb._metrics.matrix.reading import Reader
from pnkhb._metrics.matrix.symmetric import lifted

_SHIFT = 1e-13
"""Of the diagonal of a large JᵀJ, so that a singular one can be factorised."""
_DOUBT = 1e-2
"""A parameter is not identified if directions that cannot be told from J's null space would make
this share of its variance, even if they had the largest curvature that could be missed."""


class Inverse(NamedTuple):
    """On the free parameters. Entries of those that are not `identified` mean nothing."""

    values: Array
    """The matrix, or its diagonal alone."""
    identified: Mask
    rank: int


def invert(jacobian: Jacobian, free: Mask, accuracy: float, *, whole: bool) -> Inverse:
    """Columns of length 1 that are within `accuracy` of being dependent count as dependent."""
    if forms.can_be_dense(jacobian):
        return _by_svd(forms.dense(jacobian)[:, free], accuracy, whole=whole)
    return _by_cholesky(jacobian, free, whole=whole)


def _by_svd(matrix: Array, accuracy: float, *, whole: bool) -> Inverse:
    norms = forms.column_norms(matrix)
    norms[norms == 0] = 1.0
    triangle = qr(matrix / norms, mode="raw", overwrite_a=True)[1]
    _, values, right = svd(triangle, full_matrices=False)
    root = right[kept := values > accuracy] / values[kept, None]
    variances = forms.column_norms(root) ** 2
    # The squared length of each unit vector's part in the null space, which is known to `accuracy`
    # times the variance's root. A wide J has null directions that the SVD does not list.
    hidden = forms.column_norms(right[~kept]) ** 2
    if len(right) < len(norms):
        unlisted = 1 - forms.column_norms(right) ** 2
        hidden += np.where(unlisted > accuracy, unlisted, 0.0)
    root /= norms
    inverse = root.T @ root if whole else variances / norms**2
    return Inverse(inverse, hidden <= accuracy**2 * variances / _DOUBT, len(root))


def _by_cholesky(jacobian: Jacobian, free: Mask, *, whole: bool) -> Inverse:
    """One solve for each parameter, so that the diagonal needs no n × n array."""
    gram = Reader(len(free)).read(forms.gram(jacobian), ~free).matrix
    empty = 1.0 * (gram.diagonal == 0)
    factor, added = lifted(gram.shifted(empty), free, _SHIFT)
    added += empty
    places = np.flatnonzero(free)
    values = np.empty((len(places),) * (1 + whole))
    identified, nullity = np.empty(len(places), dtype=bool), 0.0
    for k, i in enumerate(places.tolist()):
        column = factor.solve(np.eye(1, len(free), i).ravel())
        values[k] = column[free] if whole else column[i]
        identified[k] = column @ (added * column) <= _DOUBT * column[i]
        nullity += added[i] * column[i]
    return Inverse(values, identified, len(places) - round(nullity))
