"""`check_solution`: the arguments in, and the judgement out."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, HessianUpdateStrategy, OptimizeResult

from oracles._checks.derivatives import check_near
from oracles._checks.solution.examination import Tolerances, examine
from oracles._checks.solution.judgement import Judgement
from oracles._checks.solution.problem import Problem
from oracles._checks.solution.sizes import measured_sizes, vanish_at
from oracles._finding import Finding, Verdict, judge
from oracles._inputs.arguments import positive, real, scipy_box
from oracles._inputs.autodiff import find_door, through_door
from oracles._inputs.objective import Objective
from oracles._inputs.reductions import Array
from oracles._inputs.residuals import SumOfSquares

_RELAXATION = 1.001e-8
"""Ipopt widens each bound by 1e-8 of its size, or of 1, and may return a point in that margin."""
_WORK, _FEWEST_CALLS, _MOST_CALLS = 2e9, 2000, 1_000_000
"""The default budget is calls times variables: about a minute for a cheap f."""


class _HasX(Protocol):
    @property
    def x(self) -> ArrayLike: ...


def check_solution(
    fun: Callable[..., object],
    x: ArrayLike | OptimizeResult | tuple[object, ...] | _HasX,
    args: tuple[object, ...] = (),
    jac: Callable[..., object] | bool | str | None = None,
    hess: Callable[..., object] | HessianUpdateStrategy | str | None = None,
    hessp: Callable[..., object] | None = None,
    bounds: Bounds | Sequence[Sequence[float | None]] | ArrayLike | None = None,
    *,
    convex: bool = False,
    xtol: float = 1e-4,
    ftol: float = 1e-6,
    gtol: float | None = None,
    scale: ArrayLike | None = None,
    maxfun: int | None = None,
    residuals: bool = False,
    loss: str | Callable[[Array], Array] = "linear",
    f_scale: float = 1.0,
) -> Judgement:
    """Judge whether x, from any solver, is a local minimiser of a smooth f on the box.

    A small gradient is not enough, so Newton's method is followed from x to the minimiser. No
    function is called outside the box, and derivatives only at the point that `fun` last saw.

    Parameters
    ----------
    fun, args, jac, hess, hessp, bounds
        As for `pnkhb.minimize`. Each derivative is optional. A PyTorch or JAX loss, with x and the
        bounds, is given as for its own `minimize`, and the judgement is of the flattened x.
    x : array_like or result
        A point, anything with an attribute `x`, or the tuple that cyipopt's `solve` or
        `fmin_l_bfgs_b` returns.
    convex : bool, default False
        f is convex on the box. The report then bounds f(x) − min f, where the box allows.
    xtol : float, default 1e-4
        Each variable may be this fraction of its size from the minimiser.
    ftol : float, default 1e-6
        f may be able to fall by this fraction of max(min(|f|, s), 1), or by xtol²·s if that is
        more. s is the change in f from moving every variable by its own magnitude, so a constant
        in f widens nothing.
    gtol : float, optional
        If it is given, ‖x − clip(x − g)‖∞ must be at most this too.
    scale : float or array_like, optional
        A variable's size is the larger of |x| and this. The default is 1, or the width of the box
        if that is less, unless f shows the units to be far from 1.
    maxfun : int, optional
        About how many values, gradients and products may be used. The default is 2e9/n, within
        2,000 to 1,000,000.
    residuals : bool, default False
        `fun` gives a fit's residuals, and `jac` their Jacobian.
    loss, f_scale : optional
        With `residuals`, f is the cost of `scipy.optimize.least_squares` with these arguments.

    Returns
    -------
    Judgement
        Its `ok` is true only for a pass. Print it for the evidence.

    Examples
    --------
    >>> oracles.check_solution(lambda x: (x[0] - 2e-9) ** 2, [2.1e-9]).ok
    False
    >>> oracles.check_solution(lambda x: [x[0] - 1, x[0] - 3], [2.0], residuals=True).ok
    True
    """
    for name, function in (("fun", fun), ("hess", hess), ("hessp", hessp)):
        spelt_out = name == "hess" and (isinstance(function, str) or hasattr(function, "update"))
        if not (callable(function) or spelt_out or (function is None and name != "fun")):
            raise ValueError(f"{name} must be callable, not {type(function).__name__}")
    point, claims = _unwrap(x)
    if not residuals and (door := find_door(fun, point, args, jac, hess, hessp)):
        limits: dict[str, Any] = {"xtol": xtol, "ftol": ftol, "gtol": gtol, "scale": scale}
        check = partial(check_solution, convex=convex, maxfun=maxfun, **limits)
        return through_door(door, check, fun, point, args, bounds)
    if isinstance(point, Mapping):
        raise ValueError("x must be a point, or a result that holds one as 'x'")
    linearise = None
    if residuals:
        if hess is not None or hessp is not None:
            raise ValueError("hess and hessp have no meaning with residuals=True")
        squares = SumOfSquares(fun, jac, args, loss, f_scale)
        fun, jac, args, linearise = squares.value, squares.gradient, (), squares.linearise
    elif loss != "linear" or f_scale != 1:
        raise ValueError("loss and f_scale need residuals=True")
    if not (jac is None or callable(jac) or isinstance(jac, bool | np.bool_ | str)):
        raise ValueError(f"jac must be callable, True or None, not {type(jac).__name__}")
    if not (answer := real(point, "x").flatten()).size:
        raise ValueError("x must hold at least one number")
    box = scipy_box(bounds, answer.size)
    tolerances = Tolerances(
        positive(xtol, "xtol"),
        positive(ftol, "ftol"),
        None if gtol is None else positive(gtol, "gtol"),
    )
    sizes = _sizes(scale, box)
    budget = np.clip(_WORK / answer.size, _FEWEST_CALLS, _MOST_CALLS) if maxfun is None else maxfun
    budget = math.ceil(positive(budget, "maxfun"))

    if (broken := np.flatnonzero(~np.isfinite(answer))).size:
        finding = judge("feasible", math.inf, 0, detail=f"x[{broken[0]}] is {answer[broken[0]]}")
        return Judgement(findings=(finding,), x=answer, infeasibility=math.nan)
    inside = np.clip(answer, *box)
    judgement = Judgement(findings=(), x=inside, infeasibility=float(abs(answer - inside).max()))
    objective = Objective(fun, args, jac, hess, hessp)
    with np.errstate(all="ignore"):
        value = objective.value(inside)
        judgement = replace(judgement, fun=value, findings=(_check_box(answer, inside),))
        if not math.isfinite(value):
            finding = judge("value", math.inf, 0, detail=f"f is {value} at x")
            return replace(judgement, findings=(*judgement.findings, finding), calls=1)

        def judged(problem: Problem) -> Judgement:
            problem.linearise = linearise
            tested = _test_derivatives(problem, judgement)
            return examine(problem, tested, answer, tolerances, bool(convex))

        problem = Problem(objective, inside, box, sizes, budget)
        if scale is None:
            problem.resize(measured_sizes(problem, inside, value), inside)
        found, tiny = judged(problem), problem.sizes < sizes
        reached = inside if found.minimiser is None else found.minimiser
        if not found and tiny.any() and vanish_at(problem, reached, tiny):
            found = judged(problem := Problem(objective, inside, box, sizes, budget))
    return replace(found, notes=(*found.notes, *_compare(claims, found, problem)))


def _test_derivatives(problem: Problem, known: Judgement) -> Judgement:
    """Report a wrong gradient, and set a wrong Hessian aside."""
    objective, box = problem.objective, (problem.lower, problem.upper)
    if not (objective.has_gradient and problem.movable.any()):
        return known
    tests = check_near(objective, known.x, box, sizes=problem.sizes).findings
    refuted = {test.check: test for test in tests if test.verdict is Verdict.FAIL}
    if "gradient" in refuted and np.isfinite(objective.gradient(known.x)).all():
        detail = "jac is not the gradient of fun, so the figures are unreliable"
        finding = replace(refuted["gradient"], detail=detail)
        known = replace(known, findings=(*known.findings, finding))
    if refuted.keys() - {"gradient"}:
        problem.use_hessian = False
        note = (
            "The Hessian given is not the derivative of the gradient (a Gauss-Newton product "
            "is not), so differences of the gradient were used."
        )
        known = replace(known, notes=(*known.notes, note))
    return known


def _unwrap(x: Any) -> tuple[Any, dict[str, Any]]:
    """The point, and what the solver said of it."""
    if isinstance(x, tuple) and len(x) in (2, 3) and isinstance(x[-1], Mapping):
        x = x[0]  # As cyipopt's `solve` and SciPy's `fmin_l_bfgs_b` return it.
    claims: dict[str, Any] = {}
    if isinstance(x, Mapping) and "x" in x:
        x, claims = x["x"], dict(x)
    elif hasattr(x, "x") and not hasattr(x, "__array__"):
        x, claims = x.x, {name: getattr(x, name, None) for name in ("fun", "success")}
    if x is None:
        raise ValueError("x must be a point, but is None: the solver returned no answer")
    return list(x) if isinstance(x, Iterator) else x, claims


def _sizes(scale: Any, box: tuple[Array, Array]) -> Array:
    if scale is None:
        return np.where(box[0] < box[1], np.minimum(box[1] - box[0], 1.0), 1.0)
    sizes = real(scale, "scale").ravel()
    if sizes.size not in (1, box[0].size) or not ((sizes > 0) & (sizes < np.inf)).all():
        raise ValueError(f"scale must be one positive number, or {box[0].size} of them")
    return np.broadcast_to(sizes, box[0].size)


def _check_box(answer: Array, inside: Array) -> Finding:
    outside, allowed = np.abs(answer - inside), _RELAXATION * np.maximum(np.abs(inside), 1.0)
    i = np.argmax(outside / allowed)
    finding = judge("feasible", outside[i], allowed[i])
    detail = f"x[{i}] = {answer[i]:.8g} is beyond its bound, {inside[i]:.8g}"
    return finding if finding else replace(finding, detail=detail)


def _compare(claims: dict[str, Any], judgement: Judgement, problem: Problem) -> list[str]:
    notes, value = [], claims.get("cost", claims.get("fun"))
    allowed = 1e-6 * max(abs(judgement.fun), 1.0) + problem.blur(judgement.fun)
    if isinstance(value, float | np.floating) and abs(float(value) - judgement.fun) > allowed:
        notes.append(f"The solver reported f = {value:.12g}, which is not what fun gives at x.")
    if claims.get("success") and judgement.verdict is Verdict.FAIL:
        notes.append("The solver reported success.")
    return notes
