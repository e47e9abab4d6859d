"""A projection handed to OSQP whole, with every variable and every bound.

This is what a user of a general solver would do, given the metric's low rank. The unknown is the
step d = z − y, scaled to order one since OSQP stops on absolute tolerances, and l further unknowns
stand for Vᵀd, so no n×n matrix is formed.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import pnkhb
from validation.problems._problem import Array

_TOLERANCE = 1e-7
"""Enough to find the face, on which the answer is then polished. Ours is certified to 1e-9."""
_WORK = 3e8
"""Iterations times entries of V, beyond which OSQP is stopped and its last point is polished."""
_FAR = 1e12
"""A bound this many steps away is left out."""
_FACES = 4
"""Enough to finish OSQP's work, and too few to do it in OSQP's place."""


@dataclass(frozen=True)
class Answer:
    x: Array
    converged: bool
    """x meets the optimality conditions."""
    solver_time: float
    """Wall seconds by OSQP's own clock, without the modelling and the polish."""


def project(metric: pnkhb.LowRankMetric, y: Array, lower: Array, upper: Array) -> Answer:
    import cvxpy as cp

    unit = np.abs(np.clip(y, lower, upper) - y).max() or 1.0
    box, signs = np.array([lower - y, upper - y]) / unit, np.array([[1.0], [-1.0]])
    d = cp.Variable(y.size)
    energy, ties = _energy(cp, metric, d)
    sides = {
        side: (rows, signs[side, 0] * (d[rows] - box[side, rows]) >= 0)
        for side, rows in enumerate(map(np.flatnonzero, signs * box > -_FAR))
        if rows.size
    }
    problem = cp.Problem(cp.Minimize(energy), ties + [bound for _, bound in sides.values()])
    seconds = _solve(cp, problem, int(np.clip(_WORK / (y.size * (len(metric.T) + 4)), 200, 10_000)))
    held = np.zeros(box.shape, dtype=bool)
    for side, (rows, bound) in sides.items():
        held[side, rows] = bound.dual_value > -bound.expr.value
    step, settled = _polish(metric, box, held)
    return Answer(np.clip(y + unit * step, lower, upper), settled, seconds)


def _energy(cp: Any, metric: pnkhb.LowRankMetric, d: Any) -> tuple[Any, list[Any]]:
    """dᵀHd/c = ‖d − Sv‖² + Σ soft∘v² + ‖Wᵀd‖² with v = Sᵀd, in which every term is convex.

    S holds the Ritz vectors whose values are below the shift c, and soft those values over c.
    W holds the others, each times √(θ/c − 1).
    """
    ratios, rotation = np.linalg.eigh(metric.T / metric.shift)
    vectors, soft, stiff = metric.V @ rotation, ratios < 1, ratios > 1
    energy, ties = cp.sum_squares(d), []
    if soft.any():
        S, v = vectors[:, soft], cp.Variable(np.count_nonzero(soft))
        energy = cp.sum_squares(d - S @ v) + np.maximum(ratios[soft], 0) @ cp.square(v)
        ties.append(v == S.T @ d)
    if stiff.any():
        energy += cp.sum_squares((vectors[:, stiff] * np.sqrt(ratios[stiff] - 1)).T @ d)
    return energy, ties


def _solve(cp: Any, problem: Any, iterations: int) -> float:
    """The steps of `problem.solve`, taken singly because it reports Ctrl-C as a solver error."""
    from osqp import SolverStatus

    settings = {"eps_abs": _TOLERANCE, "eps_rel": _TOLERANCE, "max_iter": iterations}
    data, chain, inverse = problem.get_problem_data(cp.OSQP)
    with warnings.catch_warnings(action="ignore"):
        # CVXPY 1.6 reads the older name for polishing.
        polish = "polish" if cp.__version__.startswith("1.6.") else "polishing"
        record = chain.solve_via_data(problem, data, solver_opts=settings | {polish: False})
        if record.info.status_val == SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        # The polish judges the point, so one at the iteration limit is unpacked like any other.
        record.info.status_val = SolverStatus.OSQP_SOLVED.value
        problem.unpack_results(record, chain, inverse)
    return record.info.run_time


def _polish(metric: pnkhb.LowRankMetric, box: Array, held: Array) -> tuple[Array, bool]:
    """The least step on the face `held`, corrected until the face is the optimal one.

    With H/c = I + V·excess·Vᵀ, the projection is the d for which d = clip(−V·excess·Vᵀd).
    """
    V, identity = metric.V, np.eye(len(metric.T))
    excess = metric.T / metric.shift - identity
    for _ in range(_FACES):
        on_bounds, free = np.where(held, box, 0.0).sum(axis=0), V[~held.any(axis=0)]
        inside = np.linalg.solve(identity + free.T @ free @ excess, on_bounds @ V)
        step = -(V @ (excess @ inside))
        face = np.array([step < box[0], step > box[1]])
        if settled := np.array_equal(face, held):
            break
        held = face
    return np.clip(step, *box), settled
