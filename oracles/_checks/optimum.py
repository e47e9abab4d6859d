"""The optimum of a whole convex problem, by CVXPY."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from oracles._checks.optimality import check_feasible
from oracles._finding import Finding, Verdict, judge
from oracles._inputs.arguments import real, scipy_box, vector
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array

_FAR = 1e6
"""A bound this many times x's size away is left out at first. It is often a number that means
"none", and it would swamp Clarabel's tolerances, which are relative to the data."""
_GROUPS = 8
"""The variables are nudged in this many groups, by magnitude, to find f's typical change."""


def check_optimum(
    objective: Callable[[Any], Any], x: Any, bounds: Any = None, *, rtol: float = 1e-6
) -> Finding:
    """x minimises a convex f on the box: f(x) − f(x*) ≤ rtol·s, with x* from CVXPY and Clarabel.

    `objective` builds f from a CVXPY variable. The scale s is the larger of |f(x)| and f's change
    from x to a point a hundredth of x's size away. But it is at most f's change over a move of x's
    whole size, or of 1, so that a constant in f cannot widen it; and a few huge variables excuse
    only their own share of the gap. Any feasible x* that is lower refutes the claim. A pass also
    needs the solver to report an optimum, at a point as good as x, and a tolerance that is above
    the rounding of f and below its change.
    """
    import cvxpy as cp

    x = vector(x, "x")
    lower, upper = scipy_box(bounds, x.size)
    if real(rtol, "rtol").ndim or not rtol >= 0:
        raise ValueError(f"rtol must be a number that is not negative, not {rtol!r}")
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
        with np.errstate(all="ignore"):
            return float(np.asarray(expression.value).item())

    def change(move: Array) -> float:
        changes = np.array([value(x + move), value(x - move)]) - claimed
        return float(np.abs(changes[np.isfinite(changes)]).max(initial=0))

    if not math.isfinite(claimed := value(x)):
        return judge("optimum", math.inf, rtol, detail=f"f is {claimed} at x")
    if expression.is_constant() or np.array_equal(lower, upper):
        return judge("optimum", 0.0, rtol, detail="f has one value on the box")
    size, draw = np.abs(x).max() or 1.0, np.random.default_rng(0).normal(size=x.size)
    # A long move may leave f's domain, where it tells nothing.
    variation = max(change(max(size, 1.0) * np.sign(draw) / 4**k) for k in range(4))
    scale = min(max(abs(claimed), change(0.01 * size * draw)), variation) or abs(claimed) or 1.0
    rounding = 8 * EPS * abs(claimed)
    accuracy = float(np.clip(0.01 * rtol * scale / (abs(claimed) or scale), 1e-14, 1e-8))
    status, best = _minimise(variable, expression / scale, x, (lower, upper), accuracy)
    if status == cp.UNBOUNDED:
        return judge("optimum", math.inf, rtol, detail="f is unbounded below")

    gap, tolerance = math.nan if best is None else claimed - value(best), rtol * scale + rounding
    finding = judge("optimum", gap, tolerance, scale)
    if gap > tolerance:
        return finding
    if best is not None and gap > rounding:
        # Keep x's own entries as far as they are right to five digits, and see what is left.
        sizes = np.maximum(np.abs(x), min(size, 1.0))
        left = claimed - value(best + np.clip(x - best, -1e-5 * sizes, 1e-5 * sizes))
        typical = _typical_change(change, 0.01 * sizes * draw, sizes)
        own_scale = max(min(abs(claimed), scale), typical)
        if left > rtol * own_scale + rounding:
            return judge("optimum", left, rtol * own_scale + rounding, own_scale)
    if status != cp.OPTIMAL or not gap >= -tolerance:
        detail = f"Clarabel ended {status or 'in an error'}, without a point as low as x"
    elif rounding > rtol * variation:
        detail = "the rounding of f could hide a gap; take the constant out of f, or raise rtol"
    elif tolerance >= variation > 0:
        detail = "rtol is so wide that no point near x could have failed"
    else:
        return finding
    return replace(finding, verdict=Verdict.INCONCLUSIVE, detail=detail)


def _typical_change(change: Callable[[Array], float], move: Array, sizes: Array) -> float:
    """f's change over the move, were every group of variables like the median one."""
    changes = []
    for group in np.array_split(np.argsort(sizes), min(_GROUPS, sizes.size)):
        part = np.zeros(move.size)
        part[group] = move[group]
        changes.append(change(part))
    felt = sorted(filter(None, changes)) or [0.0]
    return len(changes) * felt[(len(felt) - 1) // 2]


def _minimise(
    variable: Any, expression: Any, x: Array, box: tuple[Array, Array], accuracy: float
) -> tuple[str | None, Array | None]:
    """Clarabel's status and point, with no trouble from bounds that are very far away."""
    import cvxpy as cp

    def solve(lower: Array, upper: Array) -> tuple[str | None, Array | None]:
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        constraints = [variable[below] >= lower[below]] if below.size else []
        constraints += [variable[above] <= upper[above]] if above.size else []
        problem = cp.Problem(cp.Minimize(expression), constraints)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                problem.solve(solver=cp.CLARABEL, tol_gap_rel=accuracy)
        except cp.SolverError:
            return None, None
        return problem.status, variable.value

    (lower, upper), reach = box, _FAR * max(np.abs(x).max(), 1.0)
    far = np.isfinite(box) & (np.abs(box - x) > reach)
    status, best = solve(np.where(far[0], -np.inf, lower), np.where(far[1], np.inf, upper))
    if best is None:
        matters = status == cp.UNBOUNDED and far.any()
    else:
        matters = ((far[0] & (best < lower)) | (far[1] & (best > upper))).any()
    if not matters:
        return status, best
    # If a convex f is lower anywhere, it is lower near x too, which is enough to refute x.
    status, best = solve(np.maximum(lower, x - reach / 1e3), np.minimum(upper, x + reach / 1e3))
    return f"{status} near x only", best
