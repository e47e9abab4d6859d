"""The linear algebra behind a step: the metric, its Newton equation, and Woodbury's identity."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from oracles._finding import VACUOUS, Finding, Verdict, judge, judge_capped, require
from oracles._inputs.arguments import positive, vector
from oracles._inputs.factor import FactorOperator, holds_factors
from oracles._inputs.matrix import Block, MatrixOperator, read_metric
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import norm, random_vector

_DENSE = 2000


def check_spectrum(metric: Any) -> Finding:
    """H is positive definite, with T's eigenvalues on the range of V and the shift elsewhere.

    The metric's own product `metric @ v` is compared with that on a random vector from each part.
    The tolerance is (γ + ‖VᵀV − I‖)‖H‖‖v‖, and figures are fractions of ‖H‖‖v‖.
    """
    return spectrum(metric, read_metric(metric))


def spectrum(metric: Any, H: Operator) -> Finding:
    """`check_spectrum` for a metric that has been read already."""
    if isinstance(H, MatrixOperator):
        return _definite(H)
    if isinstance(H, FactorOperator):  # Reading it has shown that its diagonal is positive.
        v = np.random.default_rng(H.team.rank).normal(size=(H.size,))
        size = H.largest * H.team.norm(v)
        return judge("spectrum", H.team.norm(metric @ v - H @ v), H.rounding * size, size)
    team, lowest = H.team, H.ritz_values.min(initial=H.shift)
    if lowest <= 0:
        finding = judge("spectrum", -lowest, -math.ulp(0), H.largest, "T is not positive definite")
        unsure = -H.rounding * H.largest < lowest and H.T.diagonal().min() > 0
        return replace(finding, verdict=Verdict.INCONCLUSIVE) if unsure else finding
    weights = random_vector(0, H.rank)
    probe = random_vector(1 + team.rank, H.size)
    inside = H.V @ weights
    outside = probe - H.V @ team.sum(H.V.T @ probe)
    error = team.norm(metric @ inside - H.V @ (H.T @ weights))
    error += team.norm(metric @ outside - H.shift * outside) + np.abs(H.T - H.T.T).max(initial=0)
    scale = H.largest * (team.norm(inside) + team.norm(probe))
    return judge("spectrum", error, (H.rounding + H.defect) * scale, scale)


def _definite(H: MatrixOperator) -> Finding:
    """A matrix is positive definite if its pivots are, and is not if a small shift cannot help."""
    if not H.size or H.whole.factors is not None:
        return judge("spectrum", 0.0, H.rounding)
    nudge = scipy.sparse.eye_array(H.size) * H.rounding * H.width
    finding = require("spectrum", False, "the matrix is not positive definite")
    if Block(H.balanced + nudge).factors is None:
        return finding
    return replace(
        finding, verdict=Verdict.INCONCLUSIVE, detail="the matrix is singular to rounding"
    )


def check_newton_equation(metric: Any, x: Any, gradient: Any, y: Any, step_size: float) -> Finding:
    """Hs = −g for the direction s = (y − x)/μ. Every lemma rests on it.

    The tolerance is ‖H‖((γ + 2‖VᵀV − I‖)‖s‖ + 4ε(‖x‖ + ‖y‖)/μ), and figures are fractions of ‖g‖.
    A residual above 1% that this might explain is inconclusive, unless y is right to its last bits.
    """
    H = read_metric(metric)
    x, g = vector(x, "x", H.size), vector(gradient, "gradient", H.size)
    y, step_size = vector(y, "y", H.size, finite=False), positive(step_size, "step_size")
    team = H.team
    stored = 4 * EPS * (team.norm(x) + team.norm(y))
    tolerance = H.largest * (H.direction_error * team.norm(y - x) + stored) / step_size
    error = team.norm(H @ (y - x) / step_size + g)
    why = "the metric is too ill-conditioned to tell"
    finding = judge_capped("newton_equation", error, tolerance, team.norm(g), why=why)
    if finding.verdict is Verdict.INCONCLUSIVE:
        # Rounding y can spoil the residual of a very short step, but not y itself.
        apart = team.norm(y - x + step_size * H.solve(g))
        return judge("newton_equation", apart, stored, team.norm(y), "of y") or finding
    return finding


def check_woodbury(metric: Any, rhs: Any, diagonal: Any = None, solution: Any = ...) -> Finding:
    """`solution` solves (H + D)x = rhs, by comparison with a dense solve. At most 2000 variables.

    D = diag(diagonal) ≥ 0, and a solution that is left out is `metric.solve(rhs, diagonal)`.
    Errors are weighted by (c + D)^½, which bounds the system's condition by H's. The tolerance is
    γκ, and figures are fractions of the solution.
    """
    H = FactorOperator(metric) if holds_factors(metric) else Operator.of(metric)
    if H.size > _DENSE or H.team.comm is not None:
        raise ValueError(f"a dense solve takes at most {_DENSE} variables, in one process")
    rhs = vector(rhs, "rhs", H.size)
    extra = np.zeros(H.size) if diagonal is None else vector(diagonal, "diagonal", H.size)
    if (extra < 0).any():
        raise ValueError("diagonal must not be negative")
    solution = metric.solve(rhs, diagonal) if solution is ... else solution
    weights = np.sqrt(H.shift + extra)
    found = weights * vector(solution, "solution", H.size, finite=False)
    matrix = (H.dense() + np.diag(extra)) / np.outer(weights, weights)
    expected = np.linalg.lstsq(matrix, rhs / weights, rcond=0)[0]
    relative = min(H.direction_error * H.condition, 1 / EPS)
    finding = judge("woodbury", norm(found - expected), relative * norm(expected), norm(expected))
    return _unless_vacuous(finding, relative)


def _unless_vacuous(finding: Finding, relative: float) -> Finding:
    if finding and relative > VACUOUS:
        return replace(finding, verdict=Verdict.INCONCLUSIVE, detail="too ill-conditioned to tell")
    return finding
