"""A dense or sparse matrix as a metric."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pnkhb._arrays import Array, Index
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._metrics.matrix.reading import Reader
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._metrics.metric import Metric, validating
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.reducer import Reducer


class MatrixMetric(Metric):
    """A positive definite matrix as a metric, which it keeps as `matrix`.

    In a step's record it is the Hessian of the free variables plus diag(`added`).

    Parameters
    ----------
    matrix : array_like or sparse array, shape (n, n)
        Symmetric and positive definite. It is copied and factorised.

    Examples
    --------
    >>> pnkhb.MatrixMetric([[2.0, 1.0], [1.0, 2.0]]).solve([3.0, 3.0]).round(12)
    array([1., 1.])
    """

    matrix: Any
    added: Array
    comm, _factorises = None, True

    def __init__(self, matrix: Any) -> None:
        with validating():
            shape = np.shape(matrix)
            if len(shape) != 2 or shape[0] != shape[1]:
                raise ValueError(f"matrix must be square, but has shape {shape}")
            symmetric = _read_matrix(matrix)
            self._factored = symmetric, _factorise(symmetric)
        self._hold(symmetric.matrix, np.zeros(shape[0]))

    @classmethod
    def _of_step(cls, matrix: Any, added: Array) -> Self:
        metric = cls.__new__(cls)
        metric._hold(matrix, added)
        return metric

    def _hold(self, matrix: Any, added: Array) -> None:
        self.matrix, self.added = matrix, added

    @cached_property
    def _factored(self) -> tuple[Symmetric, Factor]:
        symmetric = _read_matrix(self.matrix)
        return symmetric, _factorise(symmetric)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factored"}

    @property
    def _size(self) -> int:
        return len(self.added)

    @property
    def _rank(self) -> int:
        return self._size

    @property
    def _softest(self) -> float:
        return float(self.matrix.diagonal().min()) if self._size else 1.0

    def __repr__(self) -> str:
        return f"MatrixMetric(n={self._size}, largest added={self.added.max(initial=0.0):g})"

    def __matmul__(self, vector: ArrayLike) -> Array:
        return self.matrix @ self._operand(vector, "the operand of @", (1, 2))

    def solve(self, rhs: ArrayLike, diagonal: ArrayLike | None = None) -> Array:
        """Solve (H + diag(diagonal))x = rhs for diagonal ≥ 0. Each diagonal is factorised anew."""
        rhs, extra = self._system(rhs, diagonal)
        if not len(rhs):
            return rhs
        symmetric, factor = self._factored
        return (_factorise(symmetric.shifted(extra)) if extra.any() else factor).solve(rhs)

    def _step(self, gradient: Array, reducer: Reducer) -> Array:
        return -self.solve(gradient)

    def _block(self, free: Index, reducer: Reducer) -> "MatrixMetric":
        whole = len(free) == self._size
        return self if whole else self._of_step(self.matrix[np.ix_(free, free)], self.added[free])


def _read_matrix(matrix: Any) -> Symmetric:
    size = np.shape(matrix)[0]
    try:
        return Reader(size).read(matrix, np.zeros(size, dtype=bool)).matrix
    except ValueError as error:
        raise ValueError(str(error).replace("hess", "matrix", 1)) from None


def _factorise(symmetric: Symmetric) -> Factor:
    free = np.ones(len(symmetric.diagonal), dtype=bool)
    if (factor := symmetric.factorise(free)) is None:
        raise ValueError("matrix must be positive definite")
    return factor
