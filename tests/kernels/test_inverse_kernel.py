"""Takahashi's recurrence gives the diagonal of the inverse."""

import numpy as np
import pytest
from scipy import sparse

from pnkhb._kernels.inverse import invert_pivots


@pytest.mark.parametrize(("size", "width"), [(1, 0), (7, 0), (9, 2), (6, 5)])
def test_it_matches_a_dense_inverse(size, width):
    random = np.random.default_rng(size)
    below = np.triu(np.tril(random.uniform(0.1, 1, (size, size)), -1), -width)
    pivots, factor = random.uniform(1, 2, size), sparse.csc_array(below)
    wanted = np.linalg.inv((below + np.eye(size)) * pivots @ (below + np.eye(size)).T).diagonal()
    columns = factor.indptr.astype(np.intp), factor.indices.astype(np.intp), factor.data
    invert_pivots(*columns, np.zeros(factor.nnz), pivots)
    np.testing.assert_allclose(pivots, wanted)
