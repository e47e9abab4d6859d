"""Second opinions on a projection."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import sparray

import pnkhb
from oracles._finding import Finding, Verdict, judge
from oracles._inputs.arguments import box, vector
from oracles._inputs.factor import FactorOperator
from oracles._inputs.matrix import MatrixOperator, read_metric
from oracles._inputs.operator import ACCURACY, EPS, Operator
from oracles._inputs.reductions import Array
from oracles._referees import exact
from oracles._referees.certificate import Certificate, certify
from oracles._referees.lifted import Attempt, by_highs
from oracles._referees.relaxed import by_osqp

SOLVERS = ("osqp", "highs", "exact")
REFEREES = ("auto", "certificate", *SOLVERS)

MARGIN = 0.1
"""A referee's own error is at most this fraction of the tolerance that it enforces."""
_POLISHING_FACES = 4
"""Enough to finish a solver's work, and too few to do it for a solver that got nowhere."""
_MATRIX_FACES = 12
"""The same for a matrix: on a grid, each face moves the edge of the contact set by a cell."""
_OSQP_ENTRIES, _OSQP_CONDITION = 3e6, 1e10
"""Beyond this size of V or of a matrix's factors, or this condition number, "auto" skips OSQP."""
_LOOSEST = 1e-4
"""No conditioning excuses an error above this fraction of the step."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference:
    """A referee's answer. Rely on `x` only if `conclusive`."""

    x: Array
    error: float
    """A bound on ‖x − exact answer‖₂ / ‖x − y‖₂, before x is rounded to double precision."""
    conclusive: bool
    """The error is at most 1e-9."""
    referee: str
    status: str
    """The solver's own word, which proves nothing."""
    solver_time: float
    """Seconds in OSQP or HiGHS, without building the model or certifying the answer."""


def project(
    metric: pnkhb.LowRankMetric | pnkhb.FactorMetric | sparray | ArrayLike,
    y: ArrayLike,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    *,
    referee: str = "osqp",
) -> Reference:
    """Minimise (z − y)ᵀH(z − y) over lower ≤ z ≤ upper with none of the solver's code.

    Parameters
    ----------
    metric : LowRankMetric, FactorMetric, array_like or sparse matrix
        H. A matrix that is not positive definite gives an inconclusive answer.
    y, lower, upper : array_like
        The point to project, and the bounds.
    referee : {"osqp", "highs", "exact"}
        OSQP through CVXPY, HiGHS through Pyomo, or rational arithmetic for at most 60 variables.
        A point from OSQP or HiGHS is polished on its face, then certified by the duality gap.

    Returns
    -------
    Reference

    Examples
    --------
    >>> oracles.project([[2.0, 1.0], [1.0, 2.0]], [-2.0, 3.0], 0.0, np.inf, referee="exact").x
    array([0., 2.])
    """
    operator = read_metric(metric)
    require_referee(referee, SOLVERS, operator.team.comm)
    y = vector(y, "y", operator.size)
    return second_answer(operator, y, *box(lower, upper, y.size), y, referee, MARGIN**3)[0]


def check_projection(
    metric: Any,
    y: Any,
    lower: Any,
    upper: Any,
    z: Any,
    *,
    referee: str = "auto",
    accuracy: float | None = None,
) -> Finding:
    """z is the projection z* of y: ‖z − z*‖ ≤ δ + σ.

    δ = 1e-8‖z − y‖ + 4ε‖z‖, unless `accuracy` replaces it.

    σ is how far rounding the metric's arrays can move z*. It is granted only to an answer
    that needs it, and an error above 1e-4 of the step that σ might explain is inconclusive.
    `referee` is one of `project`'s, "certificate" (the duality gap alone, at any size), or "auto":
    OSQP where it certifies its answer, otherwise the certificate. Figures are fractions of the
    step ‖z − y‖, or of 1e-7‖z‖ if that is larger.
    """
    operator = read_metric(metric)
    require_referee(referee, REFEREES, operator.team.comm)
    y, z = vector(y, "y", operator.size), vector(z, "z", operator.size, finite=False)
    lower, upper = box(lower, upper, y.size)
    if operator.team.count(~np.isfinite(z)):
        return judge("projection", math.inf, ACCURACY, detail="z is not finite")
    allowed = operator.allowance(y, z) if accuracy is None else accuracy

    excuse = "" if referee == "certificate" else excuse_for(operator, y, lower, upper, referee)
    if referee != "certificate" and not excuse:
        solver = "osqp" if referee == "auto" else referee
        reference, found = second_answer(operator, y, lower, upper, z, solver, MARGIN)
        found = replace(found, moved=operator.team.norm(z - found.x))
        if solver == "exact" and reference.conclusive and found.moved > allowed:
            near = certify(operator, y, lower, upper, found.x, 0.0, _POLISHING_FACES)
            found = replace(found, sensitivity=near.sensitivity)
        finding = decide(operator, y, z, allowed, found, solver)
        if referee != "auto" or (reference.conclusive and finding.verdict != Verdict.INCONCLUSIVE):
            return finding
        excuse = "OSQP was inconclusive"

    found = certify(operator, y, lower, upper, z, MARGIN * allowed, affordable_faces(operator))
    # A projected gradient step of length 1/‖H‖ moves z by at most twice its error.
    pull = (operator @ (z - y)) / operator.largest
    certain = operator.team.norm(z - np.clip(z - pull, lower, upper)) / 2
    finding = decide(operator, y, z, allowed, found, "certificate", certain)
    return replace(finding, detail=excuse) if finding else finding


def require_referee(referee: str, choices: tuple[str, ...], comm: Any) -> None:
    if referee not in choices:
        raise ValueError(f"referee must be one of {', '.join(choices)}, not {referee!r}")
    if comm is not None and referee in SOLVERS:
        raise ValueError(
            f"referee={referee!r} needs whole vectors; only the certificate takes comm"
        )


def affordable_faces(operator: Operator) -> int:
    """How many faces the certificate may try on its own, for a few seconds' work at most."""
    return int(np.clip(3e7 / (1 + _entries(operator)), 12, 100))


def _entries(operator: Operator) -> int:
    """The numbers that one iteration of a solver goes through."""
    if isinstance(operator, MatrixOperator):
        factors = operator.whole.factors if operator.size else None
        return factors.entries if factors else 0
    return operator.total_size * (4 + operator.rank)


def excuse_for(operator: Operator, y: Array, lower: Array, upper: Array, referee: str) -> str:
    """Why no solver is asked, or nothing if one is."""
    if not operator.team.count((y < lower) | (y > upper)):
        return "y was in the box"
    reasons = {
        "distributed": operator.team.comm is not None,
        "too large for OSQP": _entries(operator) > _OSQP_ENTRIES,
        "too ill-conditioned for OSQP": operator.condition > _OSQP_CONDITION,
    }
    return next((reason for reason, holds in reasons.items() if holds and referee == "auto"), "")


def second_answer(
    operator: Operator, y: Array, lower: Array, upper: Array, hint: Array, referee: str, aim: float
) -> tuple[Reference, Certificate]:
    """The referee's answer, polished until it is certified to the fraction `aim` of ACCURACY."""
    clipped = np.clip(y, lower, upper)
    found, seconds = Certificate(clipped, math.inf, 0.0, 0.0), 0.0
    if np.array_equal(clipped, y):
        found, status = replace(found, radius=0.0), "y is in the box"
    elif referee == "exact":
        x = exact.solve(operator, y, lower, upper, hint)
        status = "the metric is not positive definite" if x is None else "exact"
        found = found if x is None else Certificate(x, 0.0, 0.0, 0.0)
    else:
        problem = operator, y, lower, upper
        attempt = _attempt(*problem, hint, referee)
        status, seconds = attempt.status, attempt.seconds
        if attempt.x is not None:
            target = aim * ACCURACY * operator.team.norm(clipped - y)
            faces = _MATRIX_FACES if isinstance(operator, MatrixOperator) else _POLISHING_FACES
            found = certify(*problem, attempt.x, target, faces)
    error = found.radius / operator.team.norm(found.x - y) if found.radius else 0.0
    reference = Reference(
        x=found.x,
        error=error,
        conclusive=bool(error <= MARGIN * ACCURACY),
        referee=referee,
        status=status,
        solver_time=seconds,
    )
    return reference, found


def _attempt(
    operator: Operator, y: Array, lower: Array, upper: Array, hint: Array, referee: str
) -> Attempt:
    """A solver's own point. It gets a factor metric in the variables that make it low-rank."""
    if not isinstance(operator, FactorOperator):
        problem = operator, y, lower, upper
        return by_osqp(*problem, hint) if referee == "osqp" else by_highs(*problem)
    low, high, near = (operator.scales * (side - y) for side in (lower, upper, hint))
    attempt = _attempt(operator.scaled, np.zeros(y.size), low, high, near, referee)
    if (d := attempt.x) is None:
        return attempt
    return replace(
        attempt, x=np.select([d <= low, d >= high], [lower, upper], y + d / operator.scales)
    )


def decide(
    operator: Operator,
    y: Array,
    z: Array,
    allowed: float,
    found: Certificate,
    referee: str,
    certain: float = 0.0,
) -> Finding:
    """Pass on the most that z's error can be, and fail on the least."""
    step, unit = operator.team.norm(z - y), operator.span(y, z) or 1.0
    most, least = found.moved + found.radius, found.moved - found.radius
    tolerance = allowed if most <= allowed else allowed + min(found.sensitivity, _LOOSEST * step)
    finding = replace(judge("projection", most, tolerance, unit), referee=referee)
    if finding:
        return finding
    if least > allowed + found.sensitivity:
        return replace(finding, value=float(least / unit))
    if certain > tolerance + (operator.rounding + EPS) * step:
        return replace(finding, value=certain / unit, detail="at least")
    if least > tolerance:
        detail = "rounding in the metric could explain this error"
    elif operator.least <= 0:
        detail = "the metric is not positive definite, or rounding hides that it is"
    else:
        detail = f"{referee} cannot locate the answer closely enough"
    return replace(finding, verdict=Verdict.INCONCLUSIVE, detail=detail)
