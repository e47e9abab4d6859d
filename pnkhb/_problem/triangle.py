"""A symmetric matrix that is given by one triangle, as Ipopt's users have their Hessians."""

from typing import Any

import numpy as np
from scipy import sparse


def both_triangles(given: Any) -> Any:
    """The symmetric matrix, if `given` is a square one that is zero on one side of its diagonal.

    Anything else comes back as it is, for its reader to judge.
    """
    matrix = np.asarray(given) if isinstance(given, list | tuple) else given
    if not (sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
        return given
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "iuf":
        return given
    # The diagonals beside the main one settle most cases at little cost.
    if matrix.diagonal(1).any() and matrix.diagonal(-1).any():
        return given
    rows, columns = matrix.nonzero()
    above, below = (rows < columns).any(), (rows > columns).any()
    if above == below:
        return given
    library: Any = sparse if sparse.issparse(matrix) else np
    return matrix + (library.triu(matrix, 1) if above else library.tril(matrix, -1)).T
