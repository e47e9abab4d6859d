"""The oracles' own reading of a metric that is given as a dense or sparse matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

from oracles._inputs.arguments import real
from oracles._inputs.factor import FactorOperator, holds_factors
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array, Team, norm

_SKEW = 1e-8
"""The asymmetry that passes for rounding, as a fraction of √(HᵢᵢHⱼⱼ). LowRankMetric's T has it."""
_FACTORISATION = 1e-9
"""The backward error of one, with ample room for the growth of rounding in a large matrix."""
_INVERSE_ITERATIONS = 8
"""From a random start these come within a factor of two of the least eigenvalue, as a rule."""


def holds_matrix(metric: Any) -> bool:
    """Whether `metric` is a matrix, or an object that keeps one as `matrix`."""
    kinds = np.ndarray | list | tuple
    return isinstance(metric, kinds) or scipy.sparse.issparse(metric) or hasattr(metric, "matrix")


def read_metric(metric: Any, team: Team | None = None) -> Operator:
    """The operator for a metric of any kind."""
    if isinstance(metric, Operator):
        return metric
    if holds_matrix(metric):
        return MatrixOperator(getattr(metric, "matrix", metric))
    if holds_factors(metric):
        return FactorOperator(metric, team)
    if not all(hasattr(metric, name) for name in ("V", "T", "shift")):
        raise ValueError(
            "metric must be a LowRankMetric, a FactorMetric, a dense array or a SciPy sparse "
            f"matrix, not {type(metric).__name__}"
        )
    return Operator(metric, team)


def symmetric_matrix(value: Any) -> Any:
    """The symmetric part of a checked matrix, as a new dense array or a new CSR array."""
    sparse = scipy.sparse.issparse(value)
    matrix = value if sparse else real(value, "metric")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"metric must be a square matrix, but has shape {matrix.shape}")
    if sparse:
        if matrix.dtype.kind == "c":
            raise ValueError("metric must hold real numbers: it is complex")
        matrix = scipy.sparse.csr_array(matrix.astype(np.float64))
    if not np.isfinite(matrix.data if sparse else matrix).all():
        raise ValueError("metric must be finite, but holds NaN or an infinity")
    skew = scipy.sparse.coo_array(matrix - matrix.T)
    if not skew.data.any():
        return matrix.copy()
    # A matrix assembled in single precision is symmetric only to that precision.
    single = getattr(value, "dtype", None) == np.float32
    roots = np.sqrt(np.abs(matrix.diagonal()))
    excess = np.abs(skew.data) - (1e-5 if single else _SKEW) * roots[skew.row] * roots[skew.col]
    if excess.max() > 0:
        i, j = skew.row[excess.argmax()], skew.col[excess.argmax()]
        raise ValueError(
            f"metric must be symmetric, but metric[{i}, {j}] is {matrix[i, j]:.9g} and "
            f"metric[{j}, {i}] is {matrix[j, i]:.9g}; give both triangles"
        )
    return matrix / 2 + matrix.T / 2


class MatrixOperator(Operator):
    """H exactly as stored, with bounds on its spectrum. To the checks it has rank 0.

    H = S·balanced·S, where S = diag(scales) holds powers of two that bring the diagonal near 1.
    Factorisations work on the balanced matrix, so the variables' units cost them no accuracy.
    """

    scales: Array
    solve_error = _FACTORISATION

    def __init__(self, matrix: Any) -> None:
        self.matrix = H = symmetric_matrix(matrix)
        self.team, self.sparse = Team(), scipy.sparse.issparse(H)
        self.size = self.total_size = H.shape[0]
        self.rank, self.defect = 0, 0.0
        self.V, self.T = np.zeros((self.size, 0)), np.zeros((0, 0))
        self.ritz_values = self.ritz_floors = np.zeros(0)
        self.ritz_vectors = np.zeros((0, 0))
        self.width = int(np.diff(H.indptr).max(initial=0)) if self.sparse else self.size
        """The most entries in one row."""
        self.rounding = self.direction_error = 10 * EPS * (1 + math.sqrt(self.size))
        diagonal = H.diagonal()
        self.scales = np.exp2(np.round(np.log2(np.where(diagonal > 0, diagonal, 1.0)) / 2))
        inverse = scipy.sparse.diags_array(1 / self.scales, shape=H.shape)
        self.balanced = inverse @ H @ inverse
        self.largest = float(abs(H).sum(axis=1).max(initial=0.0)) or 1.0
        """‖H‖∞, which bounds the eigenvalues from above."""

    @cached_property
    def scaled(self) -> Operator:
        return MatrixOperator(self.balanced)

    @cached_property
    def whole(self) -> Block:
        return Block(self.balanced)

    @cached_property
    def least(self) -> float:  # type: ignore[override]
        """A proven lower bound on H's eigenvalues, or 0 if H may not be positive definite."""
        return min(self.whole.least * self.scales.min(initial=math.inf) ** 2, self.largest)

    @property
    def shift(self) -> float:  # type: ignore[override]
        return self.least

    @property
    def condition(self) -> float:  # type: ignore[override]
        return self.largest / self.least if self.least > 0 else math.inf

    def block(self, rows: Array) -> Block:
        """The balanced matrix on the variables of a mask."""
        if rows.all():
            return self.whole
        index = np.flatnonzero(rows)
        return Block(self.balanced[index][:, index])

    def __matmul__(self, v: Array) -> Array:
        return self.matrix @ v

    def solve(self, v: Array) -> Array:
        """H⁻¹v, or a gradient step if H is not positive definite."""
        if self.whole.factors is None:
            return v / self.largest
        return self.whole.factors.solve(v / self.scales) / self.scales

    def dense(self) -> Array:
        return self.matrix.toarray() if self.sparse else self.matrix


@dataclass(frozen=True)
class Factors:
    """A factorisation LU of a symmetric matrix, all of whose pivots are positive."""

    solve: Callable[[Array], Array]
    entries: int
    backward_error: Callable[[], float]
    """A bound on ‖LU − matrix‖₂."""


class Block:
    """A symmetric matrix with a diagonal near 1, factorised when that is first needed."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]

    @cached_property
    def factors(self) -> Factors | None:
        return _factorise(self.matrix, 0.0)

    @cached_property
    def least(self) -> float:
        """A proven lower bound on the eigenvalues, or 0.

        Inverse iteration only estimates the least one, and from above. The proof is that the
        matrix less a fraction of the estimate still has positive pivots, by Sylvester's law.
        """
        if not self.size:
            return math.inf
        sums = abs(self.matrix).sum(axis=1)
        dominance = float((2 * self.matrix.diagonal() - sums).min())
        if dominance > 0.05:
            return 0.99 * dominance  # Gershgorin's discs are close enough, and cost nothing.
        if self.factors is None:
            return 0.0
        v, estimate = np.random.default_rng(0).normal(size=self.size), 0.0
        for _ in range(_INVERSE_ITERATIONS):
            v = self.factors.solve(v / norm(v))
            if not 0 < norm(v) < math.inf:
                return 0.0
            estimate = 1 / norm(v)
        for fraction in 0.5, 0.05, 1e-3:
            if shifted := _factorise(self.matrix, fraction * estimate):
                return max(fraction * estimate - shifted.backward_error(), 0.0)
        return 0.0


def _factorise(matrix: Any, shift: float) -> Factors | None:
    """Factorise matrix − shift·I, or give None if a pivot is not positive."""
    size = matrix.shape[0]
    if not scipy.sparse.issparse(matrix):
        try:
            R = scipy.linalg.cholesky(matrix - shift * np.eye(size), check_finite=False)
        except np.linalg.LinAlgError:
            return None
        return Factors(
            lambda rhs: scipy.linalg.cho_solve((R, False), rhs, check_finite=False),
            size**2,
            lambda: _backward_error(R.T, R, size),
        )
    shifted = scipy.sparse.csc_array(matrix - shift * scipy.sparse.eye_array(size))
    try:
        # These settings keep the pivots on the diagonal, so that LU is LDLᵀ.
        lu = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    if not (np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all()):
        return None
    terms = np.diff(lu.U.indptr).max(initial=0)
    return Factors(lu.solve, lu.nnz, lambda: _backward_error(lu.L, lu.U, terms))


def _backward_error(L: Any, U: Any, terms: int) -> float:
    """Elimination errs by a few roundings of |L||U|, each entry of which sums `terms` at most."""
    sums = abs(L) @ (abs(U) @ np.ones(U.shape[0]))
    return EPS * (2 + math.sqrt(terms)) * float(sums.max())
