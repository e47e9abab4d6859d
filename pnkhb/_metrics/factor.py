"""The factor metric H = diag(d) + FFᵀ."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from pnkhb._arrays import Array, Index, finite_array
from pnkhb._metrics.low_rank import LowRankMetric
from pnkhb._metrics.metric import Metric, validating
from pnkhb._metrics.orthonormal import thin_svd
from pnkhb._parallel.reducer import Reducer, reducer_for


class FactorMetric(Metric):
    """The positive definite matrix diag(diagonal) + factors·factorsᵀ, never formed.

    Factor models, the duals of linear support vector machines and sketched Hessians have this
    form. `project` takes it, and `hess` or a `curvature` function may return it.

    Parameters
    ----------
    diagonal : array_like, shape (n,)
        Positive numbers. One number serves for all, if there are factors to give n.
    factors : array_like, shape (n, k), optional
        Any k columns; they need not be independent. Without them the metric is diagonal.
    comm : mpi4py communicator, optional
        Both arrays then hold this rank's rows.

    Notes
    -----
    In the variables √diagonal∘x it is a `LowRankMetric` with shift 1, which takes O(nk²)
    operations to find. The arrays are not copied, so do not change them afterwards.

    Examples
    --------
    >>> metric = pnkhb.FactorMetric([1.0, 1.0], [[1.0], [1.0]])
    >>> pnkhb.project(metric, [-2.0, 3.0], 0.0, np.inf).x.round(12)
    array([0., 2.])
    """

    diagonal: Array
    factors: Array

    def __init__(
        self, diagonal: ArrayLike, factors: ArrayLike | None = None, comm: Any = None
    ) -> None:
        with validating(), reducer_for(comm) as reducer, reducer.agreeing():
            self._assign(*_checked(diagonal, factors), comm)

    def _assign(self, diagonal: Array, factors: Array, comm: Any) -> None:
        self.diagonal, self.factors, self.comm = diagonal, factors, comm
        self._low_rank: tuple[LowRankMetric, Array] | None = None

    @property
    def _size(self) -> int:
        return len(self.diagonal)

    def __repr__(self) -> str:
        return f"FactorMetric(n={self._size}, factors={self.factors.shape[1]})"

    def __matmul__(self, vector: ArrayLike) -> Array:
        """H times a vector, or times each column of a matrix."""
        with reducer_for(self.comm) as reducer:
            with reducer.agreeing():
                operand = self._operand(vector, "the operand of @", (1, 2))
            inside = reducer.sum(self.factors.T @ operand)
        return self.factors @ inside + (self.diagonal * operand.T).T

    def solve(self, rhs: ArrayLike, diagonal: ArrayLike | None = None) -> Array:
        """Solve (H + diag(diagonal))x = rhs for diagonal ≥ 0, in O(nk²)."""
        with reducer_for(self.comm) as reducer:
            with reducer.agreeing():
                vector, extra = self._system(rhs, diagonal)
            metric, scaling = self._scaled(reducer)
        return metric.solve(vector / scaling, extra / self.diagonal) / scaling

    def _block(self, free: Index, reducer: Reducer) -> "FactorMetric":
        whole = not reducer.max(self._size - len(free))
        if whole and self.comm is reducer.comm:
            return self
        block = FactorMetric.__new__(FactorMetric)
        block._assign(self.diagonal[free], self.factors[free], reducer.comm)
        return block

    def _scaled(self, reducer: Reducer) -> tuple[LowRankMetric, Array]:
        """M and s with H = diag(s)·M·diag(s)."""
        if self._low_rank is None or self._low_rank[0].comm is not reducer.comm:
            reducer.require_same({"the number of factors": self.factors.shape[1]})
            scaling, count = np.sqrt(self.diagonal), int(reducer.sum(self._size))
            V, values, _ = thin_svd(self.factors, reducer, scaling)
            T = np.diag(1 + values**2)
            self._low_rank = LowRankMetric._trusted(V, T, 1.0, count, reducer.comm), scaling
        return self._low_rank


def _checked(diagonal: Any, factors: Any) -> tuple[Array, Array]:
    diagonal = finite_array(diagonal, "diagonal")
    if factors is None:
        if diagonal.ndim != 1:
            raise ValueError(f"diagonal must be a vector, but has shape {diagonal.shape}")
        factors = np.empty((len(diagonal), 0))
    factors = finite_array(factors.toarray() if issparse(factors) else factors, "factors")
    if factors.ndim != 2:
        raise ValueError(f"factors must be an n×k matrix, but has shape {factors.shape}")
    if diagonal.shape not in ((), (len(factors),)):
        raise ValueError(
            f"factors must have a row for each entry of diagonal, but their shapes are "
            f"{factors.shape} and {diagonal.shape}"
        )
    diagonal = diagonal if diagonal.ndim else np.full(len(factors), diagonal)
    if (diagonal <= 0).any():
        least = diagonal.argmin()
        raise ValueError(f"diagonal must be positive, but diagonal[{least}] is {diagonal[least]:g}")
    return diagonal, factors
