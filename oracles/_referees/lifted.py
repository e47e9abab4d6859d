"""The projection as a sparse quadratic programme for HiGHS.

HiGHS stops on absolute tolerances, so the metric and the step are scaled to order one. The
unknown is the step d = z − y, and for a low-rank metric l further unknowns stand for Vᵀd, so no n×n
matrix is formed.
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import Operator
from oracles._inputs.reductions import Array

_FAR = 1e6
"""A bound this many steps away is left out. The certificate still holds the answer to it."""


@dataclass(frozen=True)
class Attempt:
    """A solver's own point, not yet certified, with the variables it holds put on their bounds."""

    x: Array | None
    status: str
    seconds: float


def by_highs(operator: Operator, y: Array, lower: Array, upper: Array) -> Attempt:
    try:
        import highspy  # noqa: F401
        import pyomo.environ as pyo
    except ImportError as error:
        raise ImportError(
            f'referee="highs" needs Pyomo and HiGHS; run pip install ".[verify]" in a clone '
            f"({error})"
        ) from None

    scales = operator.scales if isinstance(operator, MatrixOperator) else 1.0
    unit = np.abs(scales * (np.clip(y, lower, upper) - y)).max() / scales
    with np.errstate(over="ignore"):
        low, high = (lower - y) / unit, (upper - y) / unit
    model = pyo.ConcreteModel()
    model.d = pyo.Var(
        range(y.size),
        bounds=lambda _, i: (
            low[i] if low[i] > -_FAR else None,
            high[i] if high[i] < _FAR else None,
        ),
    )
    if not isinstance(operator, MatrixOperator):
        model.distance = pyo.Objective(expr=_lifted_energy(pyo, model, operator))
    elif operator.least > 0:
        A = scipy.sparse.coo_array(operator.balanced)
        terms = zip(A.data.tolist(), A.row.tolist(), A.col.tolist(), strict=True)
        energy = pyo.quicksum(entry * model.d[i] * model.d[j] for entry, i, j in terms)
        model.distance = pyo.Objective(expr=energy)
    else:
        return Attempt(None, "the metric is not positive definite", 0.0)
    start = time.perf_counter()
    options = {"qp_iteration_limit": 1000 + 20 * y.size}
    outcome = pyo.SolverFactory("highs").solve(model, load_solutions=False, options=options)
    seconds, status = time.perf_counter() - start, str(outcome.solver.termination_condition)
    if not pyo.check_optimal_termination(outcome):
        return Attempt(None, status, seconds)
    model.solutions.load_from(outcome)
    d = np.array([model.d[i].value for i in range(y.size)], dtype=np.float64)
    x = np.clip(y + unit * d, lower, upper)
    x = np.where(d <= low + 1e-9, lower, np.where(d >= high - 1e-9, upper, x))
    return Attempt(x, status, seconds)


def _lifted_energy(pyo: Any, model: Any, operator: Operator) -> Any:
    """‖d − Sv‖² + Σ soft∘v² + ‖w‖², with v = Sᵀd and w = Wᵀd added to the model.

    S holds the Ritz vectors whose values are below the shift c, and soft those values over c.
    W holds the others, each times √(θ/c − 1). Every term is convex as it stands.
    """
    ratios = operator.ritz_values / operator.shift
    vectors = operator.V @ operator.ritz_vectors
    S, soft = vectors[:, ratios < 1], np.maximum(ratios[ratios < 1], 0)
    W = vectors[:, ratios > 1] * np.sqrt(ratios[ratios > 1] - 1)
    rows, softs, columns = range(operator.size), range(soft.size), np.hstack([S, W]).T.tolist()
    model.w = pyo.Var(range(len(columns)))
    model.lift = pyo.Constraint(
        range(len(columns)),
        rule=lambda m, j: m.w[j] == pyo.quicksum(columns[j][i] * m.d[i] for i in rows),
    )
    model.across = pyo.Var(rows)
    model.split = pyo.Constraint(
        rows,
        rule=lambda m, i: m.across[i] == m.d[i] - sum(columns[j][i] * m.w[j] for j in softs),
    )
    weights = [*soft.tolist(), *[1.0] * W.shape[1]]
    return pyo.quicksum(model.across[i] ** 2 for i in rows) + pyo.quicksum(
        weight * model.w[j] ** 2 for j, weight in enumerate(weights)
    )
