"""The optimum of a whole convex problem, by CVXPY."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from oracles._checks.optimality import check_feasible
from oracles._finding import Finding, Verdict, judge
from oracles._inputs.arguments import scipy_box, vector
from oracles._inputs.reductions import Array


def check_optimum(
    objective: Callable[[Any], Any], x: Any, bounds: Any = None, *, rtol: float = 1e-6
) -> Finding:
    """x minimises a convex f on the box: f(x) − f(x*) ≤ rtol·s, with x* from CVXPY and Clarabel.

    `objective` builds f from a CVXPY variable. The scale s is the larger of |f(x)| and f's change
    from x to a point a hundredth of x's size away. Any feasible x* that is lower refutes the
    claim, but a pass also needs the solver to report an optimum, at a point as good as x.
    """
    import cvxpy as cp

    x = vector(x, "x")
    lower, upper = scipy_box(bounds, x.size)
    if not (inside := check_feasible(x, lower, upper)):
        return replace(inside, check="optimum", detail="x is outside the box")
    variable = cp.Variable(x.size)
    expression = objective(variable)
    if not (isinstance(expression, cp.Expression) and expression.is_scalar()):
        raise ValueError("objective must return a scalar CVXPY expression")
    if not expression.is_convex():
        raise ValueError("objective must be convex by CVXPY's rules")

    def value(point: Array) -> float:
        variable.value = np.clip(point, lower, upper)
        return float(np.asarray(expression.value).item())

    claimed = value(x)
    nudge = 0.01 * (np.abs(x).max(initial=0) or 1.0) * np.random.default_rng(0).normal(size=x.size)
    with np.errstate(all="ignore"):
        changes = np.array([claimed, value(x + nudge) - claimed, value(x - nudge) - claimed])
    scale = np.abs(changes[np.isfinite(changes)]).max(initial=0) or 1.0
    below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
    constraints = [variable[below] >= lower[below]] if below.size else []
    constraints += [variable[above] <= upper[above]] if above.size else []
    problem = cp.Problem(cp.Minimize(expression / scale), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        variable.value = None
    if problem.status == cp.UNBOUNDED:
        return judge("optimum", math.inf, rtol, detail="f is unbounded below")
    gap = math.nan if variable.value is None else claimed - value(variable.value)
    finding = judge("optimum", gap, rtol * scale, scale)
    if gap > rtol * scale or (problem.status == cp.OPTIMAL and gap >= -rtol * scale):
        return finding
    detail = f"Clarabel ended {problem.status or 'in an error'}, without a point as low as x"
    return replace(finding, verdict=Verdict.INCONCLUSIVE, detail=detail)
