"""The projection by OSQP, which is given only the bounds that matter.

With the other bounds left out, their variables are eliminated exactly: on the variables C that
remain, the step d = z − y is a projection in the metric whose inverse is M = (H⁻¹)_CC. That problem
is small, and well conditioned too, since the free variables absorb H's stiff directions. If its
answer keeps the bounds that were left out, it is the projection. If not, they are put in.

OSQP stops on absolute tolerances, so the metric and the step are scaled to order one.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse

from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array
from oracles._referees import programmes
from oracles._referees.lifted import Attempt
from oracles._referees.programmes import Outcome

_WORK, _MATRIX_WORK = 3e8, 3e9
"""Iterations times entries of V, or of a matrix's factors, which are quicker to sweep: a few
seconds, which is all that a hopeless case costs."""
_NO_BOUND = 1e25
"""OSQP itself takes a bound this many steps away for none."""
_ROUNDS = 4
"""The last one has every bound."""


@dataclass(frozen=True)
class _Bounds:
    """The inequalities signs∘d[variables[index]] ≥ floors. A variable may have two."""

    variables: Array
    index: Array
    signs: Array
    floors: Array


def by_osqp(
    operator: Operator, y: Array, lower: Array, upper: Array, hint: Array | None = None
) -> Attempt:
    """OSQP's answer. The bounds that `hint` touches are put in at once, which only saves rounds."""
    if operator.least <= 0:
        return Attempt(None, "the metric is not positive definite", 0.0)
    model = _Matrix(operator) if isinstance(operator, MatrixOperator) else _LowRank(operator)
    box, signs = np.array([lower, upper]), np.array([[1.0], [-1.0]])
    with np.errstate(over="ignore"):
        floors = signs * (box - y)
    near, chosen = floors > -_NO_BOUND * floors.max(), floors > 0
    if hint is not None:
        chosen |= near & (signs * (box - hint) >= 0)
    seconds = 0.0
    for round_ in range(1, _ROUNDS + 1):
        if round_ == _ROUNDS or model.wants_all(int(chosen.sum())):
            chosen = near
        sides, columns = np.nonzero(chosen)
        variables, index = np.unique(columns, return_inverse=True)
        d, outcome = model.solve(_Bounds(variables, index, signs[sides, 0], floors[chosen]))
        seconds += outcome.seconds
        if d is None or not np.isfinite(d).all():
            return Attempt(None, outcome.status, seconds)
        if not (near & ~chosen & (signs * d < floors)).any():
            break
        # Bounds that twice this step would cross are likely to be the next.
        chosen = chosen | (near & (2 * signs * d < floors))
    x = np.clip(y + d, lower, upper)
    held = sides[outcome.active], columns[outcome.active]
    x[held[1]] = box[held]
    return Attempt(x, outcome.status, seconds)


def _iterations(work: float, entries: int) -> int:
    return int(np.clip(work / entries, 200, 10_000))


def _solve_dense(inverse: Array, bounds: _Bounds) -> tuple[Array, Outcome]:
    """The step on C and OSQP's outcome. With M = LLᵀ and d = Lx, the energy is ‖x‖²."""
    lengths = np.sqrt(np.maximum(inverse.diagonal(), EPS * inverse.diagonal().max()))
    unit_diagonal = inverse / np.outer(lengths, lengths)
    try:
        root = np.linalg.cholesky(unit_diagonal)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(unit_diagonal)
        root = vectors * np.sqrt(np.maximum(values, EPS))
    floors = bounds.floors / lengths[bounds.index]
    unit, rows = floors.max(), bounds.signs[:, None] * root[bounds.index]
    outcome = programmes.least_norm_dense(rows, floors / unit, 10_000)
    return np.zeros(0) if outcome.x is None else unit * lengths * (root @ outcome.x), outcome


def _held(bounds: _Bounds, outcome: Outcome) -> tuple[Array, Array]:
    """The places in C of the variables that OSQP holds on a bound, and their steps."""
    places, first = np.unique(bounds.index[outcome.active], return_index=True)
    return places, (bounds.signs * bounds.floors)[outcome.active][first]


class _LowRank:
    """H⁻¹ = I + V·core·Vᵀ, in units of the shift."""

    def __init__(self, operator: Operator) -> None:
        self.V, vectors = operator.V, operator.ritz_vectors
        self.core = vectors * (operator.shift / operator.ritz_values - 1) @ vectors.T

    def wants_all(self, count: int) -> bool:
        return False

    def solve(self, bounds: _Bounds) -> tuple[Array | None, Outcome]:
        """The whole step, polished on the face that OSQP found."""
        rows = self.V[bounds.variables]
        if bounds.floors.size <= programmes.DENSE_SIZES[-1]:
            step, outcome = _solve_dense(np.eye(len(rows)) + rows @ self.core @ rows.T, bounds)
        else:
            step, outcome = self._solve_lifted(rows, bounds)
        if outcome.x is None:
            return None, outcome
        places, values = _held(bounds, outcome)
        polished = self._extend(bounds.variables[places], values)
        drift = np.abs(polished[bounds.variables] - step).max()
        # On a face that is far from right, OSQP's own point is the better start.
        if drift <= 0.01 * np.abs(step).max():
            return polished, outcome
        return self._extend(bounds.variables, step), outcome

    def _extend(self, variables: Array, values: Array) -> Array:
        """The step of least energy that has these entries, by Woodbury's identity."""
        rows, d = self.V[variables], np.zeros(len(self.V))
        with contextlib.suppress(np.linalg.LinAlgError):
            system = np.eye(len(self.core)) + self.core @ (rows.T @ rows)
            d = self.V @ np.linalg.solve(system, self.core @ (rows.T @ values))
        d[variables] = values
        return d

    def _solve_lifted(self, rows: Array, bounds: _Bounds) -> tuple[Array, Outcome]:
        """With d = u + Sv and w = Wᵀu, the energy is ‖u‖² + ‖v‖² + ‖w‖², and M is never formed.

        S holds M's eigenvectors whose values m are above 1, each times √(m − 1), and W those whose
        values are below 1, each times √(1/m − 1).
        """
        Q, R = scipy.linalg.qr(rows, mode="economic", check_finite=False)
        excess, vectors = np.linalg.eigh(R @ self.core @ R.T)
        soft, stiff = excess > 1e-10, excess < -1e-10
        S = Q @ (vectors[:, soft] * np.sqrt(excess[soft]))
        W = Q @ (vectors[:, stiff] * np.sqrt(1 / np.maximum(1 + excess[stiff], EPS) - 1))
        (size, softs), stiffs, count = S.shape, W.shape[1], bounds.floors.size
        width = size + softs + stiffs
        entries = bounds.signs[:, None] * np.column_stack([np.ones(count), S[bounds.index]])
        columns = np.column_stack([bounds.index, np.tile(size + np.arange(softs), (count, 1))])
        inequalities = _sparse_rows(entries, columns, width)
        columns = np.column_stack(
            [np.tile(np.arange(size), (stiffs, 1)), size + softs + np.arange(stiffs)]
        )
        ties = _sparse_rows(np.column_stack([W.T, -np.ones(stiffs)]), columns, width)
        unit, iterations = bounds.floors.max(), _iterations(_WORK, count * (4 + len(R)))
        outcome = programmes.least_norm_sparse(inequalities, bounds.floors / unit, ties, iterations)
        if (x := outcome.x) is None:
            return np.zeros(0), outcome
        return unit * (x[:size] + S @ x[size : size + softs]), outcome


def _sparse_rows(entries: Array, columns: Array, width: int) -> scipy.sparse.csr_array:
    """The matrix whose row i has entries[i] in columns[i]."""
    starts = entries.shape[1] * np.arange(len(entries) + 1)
    return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), width))


class _Matrix:
    """A matrix metric, balanced. Eliminating variables would fill it in, unless few remain."""

    def __init__(self, operator: MatrixOperator) -> None:
        assert operator.whole.factors is not None
        self.matrix, self.factors = operator.balanced, operator.whole.factors
        self.scales = operator.scales

    def wants_all(self, count: int) -> bool:
        return count > programmes.DENSE_SIZES[-1]

    def solve(self, bounds: _Bounds) -> tuple[Array | None, Outcome]:
        size, columns = self.scales.size, bounds.variables[bounds.index]
        bounds = replace(bounds, floors=bounds.floors * self.scales[columns])
        if bounds.floors.size > programmes.DENSE_SIZES[-1]:
            rows, unit = _sparse_rows(bounds.signs[:, None], columns, size), bounds.floors.max()
            iterations = _iterations(_MATRIX_WORK, self.factors.entries)
            outcome = programmes.least_energy(self.matrix, rows, bounds.floors / unit, iterations)
            return None if outcome.x is None else unit * outcome.x / self.scales, outcome
        axes = np.zeros((size, bounds.variables.size), order="F")
        axes[bounds.variables, np.arange(bounds.variables.size)] = 1
        responses = self.factors.solve(axes)
        inverse = responses[bounds.variables]
        step, outcome = _solve_dense(inverse, bounds)
        if outcome.x is None:
            return None, outcome
        return responses @ np.linalg.lstsq(inverse, step)[0] / self.scales, outcome
