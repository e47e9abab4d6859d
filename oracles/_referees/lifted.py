"""The projection as a sparse quadratic programme for OSQP or HiGHS.

Both solvers stop on absolute tolerances, so the metric and the step are scaled to order one. The
unknown is the step d = z − y, and l further unknowns stand for Vᵀd, so no n×n matrix is formed.
"""

import time
import warnings
from dataclasses import dataclass

import numpy as np

from oracles._inputs.operator import Operator
from oracles._inputs.reductions import Array

_OSQP_WORK = 3e8
"""Iterations times entries of V: a few seconds, which is all that a hopeless case costs."""
_FAR = 1e12
"""A bound this many steps away is left out. The certificate still holds the answer to it."""


@dataclass(frozen=True)
class Attempt:
    """A solver's own point, not yet certified, with the variables it holds put on their bounds."""

    x: Array | None
    status: str
    seconds: float


class _Lifted:
    """min ‖d − Sv‖² + Σ soft∘v² + ‖w‖² with v = Sᵀd and w = Wᵀd, for lower ≤ d ≤ upper.

    S holds the Ritz vectors whose values are below the shift c, and soft those values over c.
    W holds the others, each times √(θ/c − 1). Every term is convex as it stands.
    """

    def __init__(self, operator: Operator, y: Array, lower: Array, upper: Array) -> None:
        self.y, self.box = y, (lower, upper)
        self.unit = float(np.abs(np.clip(y, lower, upper) - y).max())
        with np.errstate(over="ignore"):
            self.lower, self.upper = (lower - y) / self.unit, (upper - y) / self.unit
        self.has_lower, self.has_upper = self.lower > -_FAR, self.upper < _FAR
        ratios = operator.ritz_values / operator.shift
        vectors = operator.V @ operator.ritz_vectors
        self.S, self.soft = vectors[:, ratios < 1], np.maximum(ratios[ratios < 1], 0)
        self.W = vectors[:, ratios > 1] * np.sqrt(ratios[ratios > 1] - 1)

    def point(self, d: Array, on_lower: Array, on_upper: Array) -> Array:
        lower, upper = self.box
        inside = np.clip(self.y + self.unit * d, lower, upper)
        return np.where(on_lower, lower, np.where(on_upper, upper, inside))


def by_osqp(operator: Operator, y: Array, lower: Array, upper: Array) -> Attempt:
    import cvxpy as cp

    lifted = _Lifted(operator, y, lower, upper)
    d = cp.Variable(y.size)
    objective, constraints = cp.sum_squares(d), []
    if lifted.soft.size:
        v = cp.Variable(lifted.soft.size)
        objective = cp.sum_squares(d - lifted.S @ v) + lifted.soft @ cp.square(v)
        constraints.append(v == lifted.S.T @ d)
    if lifted.W.size:
        objective += cp.sum_squares(lifted.W.T @ d)
    sides = []
    for sign, bound, has in (
        (1, lifted.lower, lifted.has_lower),
        (-1, lifted.upper, lifted.has_upper),
    ):
        rows = np.flatnonzero(has)
        sides.append((rows, sign * (d[rows] - bound[rows]) >= 0 if rows.size else None))
    constraints += [side for _, side in sides if side is not None]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    iterations = int(np.clip(_OSQP_WORK / (y.size * (operator.rank + 4)), 200, 10_000))
    try:
        with warnings.catch_warnings():
            # The status says the same as CVXPY's warning about an inaccurate solution.
            warnings.simplefilter("ignore", UserWarning)
            problem.solve(
                solver=cp.OSQP,
                eps_abs=1e-7,
                eps_rel=1e-7,
                max_iter=iterations,
                polishing=False,
                warm_start=False,
            )
    except cp.SolverError:
        return Attempt(None, "solver error", 0.0)
    seconds = problem.solver_stats.extra_stats.info.run_time
    if d.value is None or not np.isfinite(d.value).all():
        return Attempt(None, problem.status, seconds)
    held = np.zeros((2, y.size), dtype=bool)
    for mask, (rows, side) in zip(held, sides, strict=True):
        if side is not None:
            mask[rows] = side.dual_value > -side.expr.value
    return Attempt(lifted.point(d.value, *held), problem.status, seconds)


def by_highs(operator: Operator, y: Array, lower: Array, upper: Array) -> Attempt:
    try:
        import highspy  # noqa: F401
        import pyomo.environ as pyo
    except ImportError as error:
        raise ImportError(
            f'referee="highs" needs Pyomo and HiGHS; run pip install ".[verify]" in a clone '
            f"({error})"
        ) from None

    lifted = _Lifted(operator, y, lower, upper)
    rows, softs = range(y.size), range(lifted.soft.size)
    columns = np.hstack([lifted.S, lifted.W]).T.tolist()
    model = pyo.ConcreteModel()
    model.d = pyo.Var(
        rows,
        bounds=lambda _, i: (
            lifted.lower[i] if lifted.has_lower[i] else None,
            lifted.upper[i] if lifted.has_upper[i] else None,
        ),
    )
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
    weights = [*lifted.soft.tolist(), *[1.0] * lifted.W.shape[1]]
    model.distance = pyo.Objective(
        expr=pyo.quicksum(model.across[i] ** 2 for i in rows)
        + pyo.quicksum(weight * model.w[j] ** 2 for j, weight in enumerate(weights))
    )
    start = time.perf_counter()
    options = {"qp_iteration_limit": 1000 + 20 * y.size}
    outcome = pyo.SolverFactory("highs").solve(model, load_solutions=False, options=options)
    seconds, status = time.perf_counter() - start, str(outcome.solver.termination_condition)
    if not pyo.check_optimal_termination(outcome):
        return Attempt(None, status, seconds)
    model.solutions.load_from(outcome)
    d = np.array([model.d[i].value for i in rows], dtype=np.float64)
    held = d <= lifted.lower + 1e-9, d >= lifted.upper - 1e-9
    return Attempt(lifted.point(d, *held), status, seconds)
