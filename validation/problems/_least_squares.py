"""Sparse non-negative least squares."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from validation.problems._joint import Joint, check_sizes
from validation.problems._problem import Array


class SparseLeastSquares(Joint):
    """Minimise ‖Ax − b‖²/2 over x ≥ 0, from x = 0.

    A is random and non-negative, with 1.5 rows for each column. Its columns have log-normal
    lengths, about ten entries on average, like documents in a table of word counts. The data b are
    A·`truth` with 1% noise, and half of `truth` is zero.
    """

    name = "nnls"

    def __init__(self, *, columns: int = 100_000, seed: int = 0) -> None:
        check_sizes(columns=columns)
        rng = np.random.default_rng(seed)
        rows = columns + columns // 2
        lengths = np.ceil(rng.lognormal(2.0, 0.75, columns)).astype(int)
        column = np.repeat(np.arange(columns, dtype=np.int32), lengths)
        row = rng.integers(rows, size=column.size, dtype=np.int32)
        self._matrix = sparse.csr_array((rng.random(row.size), (row, column)), (rows, columns))
        self._transpose = self._matrix.T
        self.truth = rng.random(columns) * (rng.random(columns) < 0.5)
        clean = self._matrix @ self.truth
        self._data = clean + 0.01 * np.sqrt(np.mean(clean**2)) * rng.standard_normal(rows)
        self.x0 = np.zeros(columns)
        self.bounds = Bounds(np.zeros(columns), np.full(columns, np.inf))

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        residual = self._matrix @ x
        residual -= self._data
        return float(residual @ residual) / 2, self._transpose @ residual

    def hessp(self, x: Array, v: Array) -> Array:
        return self._transpose @ (self._matrix @ v)
