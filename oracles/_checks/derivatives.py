"""Tests of a user's gradient and Hessian product, without leaving the box."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from oracles._checks.lanczos import krylov_projection, nonlinearity, restricted
from oracles._finding import VACUOUS, Finding, Verdict, judge
from oracles._inputs.arguments import real, scipy_box, vector
from oracles._inputs.autodiff import find_door, through_door
from oracles._inputs.differences import inward_direction
from oracles._inputs.objective import Objective
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, Team, norm
from oracles._report import Report

_LEVELS, _RATIO = 16, 4
"""Steps are h = 1/4, 1/16, ... of the direction."""
_KRYLOV = 20
_SINGLE_PRODUCT, _NOISIEST_PRODUCT = 1e-6, 3e-4
"""A product may pass through single precision whatever type it returns. These are eight units in
that last place, and half of its digits."""


def check_derivatives(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Bounds | Iterable[tuple[float | None, float | None]] | None = None,
    *,
    gauss_newton: bool = False,
    seed: int = 0,
) -> Report:
    """Test derivatives, given as for `minimize`, at x0 and at a random point near it.

    Along a random direction v into the box, f(x + hv) − f − h·gᵀv and g(x + hv) − g − h·Gv must
    be O(h²): their terms of order h are found by extrapolation, and must vanish. G must also be
    symmetric. No function is called outside the box, and a derivative only at the point that `fun`
    last saw.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds
        As for `pnkhb.minimize`. `jac` must be a function or True, unless the loss is PyTorch's or
        JAX's, and is given as for its own `minimize`.
    gauss_newton : bool
        G is not the true Hessian, and must only be symmetric and positive semidefinite.
    seed : int
        Another seed picks other directions.

    Returns
    -------
    Report
        It is true if every check passed.

    Examples
    --------
    >>> oracles.check_derivatives(lambda x: x @ x, [1.0, 2.0], jac=lambda x: 2 * x).ok
    True
    >>> oracles.check_derivatives(lambda x: x @ x, [1.0, 2.0], jac=lambda x: x).ok
    False
    """
    if door := find_door(fun, x0, args, jac, hess, hessp):
        check = partial(check_derivatives, gauss_newton=gauss_newton, seed=seed)
        return through_door(door, check, fun, x0, args, bounds)
    objective = Objective(fun, args, jac, hess, hessp)
    for name, function in (("fun", fun), ("hess", hess), ("hessp", hessp)):
        if not (callable(function) or (function is None and name != "fun")):
            raise ValueError(f"{name} must be callable, not {type(function).__name__}")
    if not objective.has_gradient:
        raise ValueError("jac must be callable or True: there is no derivative to check")
    x = vector(np.atleast_1d(real(x0, "x0")), "x0")
    box = scipy_box(bounds, x.size)
    return check_near(objective, np.clip(x, *box), box, gauss_newton=gauss_newton, seed=seed)


def check_near(
    objective: Objective,
    x0: Array,
    box: tuple[Array, Array],
    *,
    gauss_newton: bool = False,
    seed: int = 0,
    sizes: Array | None = None,
) -> Report:
    """`check_derivatives` at a point of the box, with each variable's least size if it is known."""
    rng = np.random.default_rng(seed)
    # Many mistakes vanish at a round starting point such as 0, hence the second one.
    nearby = np.clip(x0 + inward_direction(x0, *box, rng, sizes), *box)
    findings, notes = [], []
    for place, x in (("at x0", x0), ("near x0", nearby)):
        if not math.isfinite(objective.value(x)):
            if x is x0:
                raise ValueError("fun must be finite at x0")
            notes.append("f is not finite at the point tried near x0, so only x0 was tested.")
            continue
        for finding in _check_point(objective, x, box, gauss_newton, rng, sizes):
            findings.append(replace(finding, detail=f"{place}{finding.detail}"))
    kinds = ("hessian", "symmetry", "semidefinite")
    why = f"gauss_newton is {gauss_newton}" if objective.has_hessian else "no Hessian was given"
    made = {finding.check for finding in findings}
    unchecked = {check: why for check in kinds if check not in made}
    unchecked["other points and directions"] = "another seed picks others"
    return Report(findings=tuple(findings), notes=tuple(notes), unchecked=unchecked)


def _check_point(
    objective: Objective,
    x: Array,
    box: tuple[Array, Array],
    gauss_newton: bool,
    rng: np.random.Generator,
    sizes: Array | None,
) -> Iterator[Finding]:
    v, movable = inward_direction(x, *box, rng, sizes), box[0] < box[1]
    precision = objective.precision

    def value(h: float) -> Array:
        return np.array([objective.value(np.clip(x + h * v, *box))])

    def gradient(h: float) -> Array:
        return objective.gradient(np.clip(x + h * v, *box))[movable]

    slopes = gradient(0)
    terms = slopes * v[movable]
    inexact = max(precision["fun"], precision["jac"])
    blur = EPS * float(np.abs(slopes) @ np.abs(x[movable]))
    yield _taylor("gradient", value, terms.sum(keepdims=True), norm(terms), blur, inexact)
    if not objective.has_hessian:
        return
    product = restricted(objective.hessian(x), movable)
    image = product(v[movable])
    inexact = max(precision["jac"], precision["hessp"])
    noise = nonlinearity(product, v[movable], image, Team()) / (norm(image) or 1.0)
    # No more noise is believed than single precision explains, or a wrong product could hide.
    relative = max(math.sqrt(inexact), _SINGLE_PRODUCT, min(10 * noise, _NOISIEST_PRODUCT))
    if not gauss_newton:
        blur = EPS * norm(image) * norm(x[movable]) / (norm(v) or 1.0)
        yield _taylor("hessian", gradient, image, norm(image), blur, inexact, relative)
    first, second = rng.normal(size=(2, image.size))
    there, back = first * product(second), second * product(first)
    size = norm(there) + norm(back)
    yield judge("symmetry", abs(there.sum() - back.sum()), relative * size, size)
    if gauss_newton:
        yield _semidefinite(product, first, relative)


def _taylor(
    check: str,
    function: Callable[[float], Array],
    claimed: Array,
    size: float,
    blur: float,
    precision: float,
    relative: float = 0.0,
) -> Finding:
    """Compare `claimed` with the derivative of `function` at 0, from values at h > 0.

    The step is chosen where successive extrapolations agree best with each other. The claim has
    no say in that, so it cannot pass by a lucky cancellation.
    """
    if not np.isfinite(claimed).all():
        return judge(check, math.inf, 0.0, detail=": the derivative is not finite")
    base = function(0.0)
    noise = precision * norm(base) + blur
    estimates: list[Array] = []
    remainders: list[float] = []
    best, uncertainty, order, previous, bend = claimed, math.inf, math.nan, None, 0.0
    for level in range(1, _LEVELS + 1):
        h = float(_RATIO) ** -level
        chord = (function(h) - base) / h
        if not np.isfinite(chord).all():
            estimates, previous = [], None
            continue
        if previous is not None:
            if previous.any() and not chord.any():
                break  # The function no longer resolves the step.
            estimates = [*estimates[-2:], (_RATIO * chord - previous) / (_RATIO - 1)]
            bend = norm(chord - previous) if level <= 3 else bend
        previous = chord
        remainders.append(h * norm(chord - claimed))
        if len(estimates) == 3:
            spread = norm(estimates[2] - estimates[1]) + norm(estimates[1] - estimates[0])
            if spread + noise / h < uncertainty:
                best, uncertainty = estimates[2], spread + noise / h
                if min(remainders[-2:]) > 0:
                    order = math.log(remainders[-2] / remainders[-1], _RATIO)
            if uncertainty <= max(0.1 * math.sqrt(precision) * size, noise / h):
                break
    # The bend keeps the scale meaningful where the derivative is zero.
    scale = max(size, norm(best), bend)
    tolerance = 10 * uncertainty + max(math.sqrt(precision), relative) * scale
    finding = judge(check, norm(best - claimed), tolerance, scale)
    if finding.verdict is Verdict.FAIL:
        entry = f", most in movable entry {np.abs(best - claimed).argmax()}" * (claimed.size > 1)
        return replace(finding, detail=f": the remainder has order {order:.1f}, not 2{entry}")
    if tolerance > VACUOUS * scale > 0 or uncertainty == math.inf:
        detail = ": the function is too noisy or too rough to tell"
        return replace(finding, verdict=Verdict.INCONCLUSIVE, detail=detail)
    return finding


def _semidefinite(product: Callable[[Array], Array], start: Array, relative: float) -> Finding:
    """Search a Krylov space for negative curvature, which one random vector would miss."""
    projected = krylov_projection(product, start, min(_KRYLOV, start.size), Team())
    if not np.isfinite(projected).all():
        return judge("semidefinite", math.inf, 0.0, detail=": the product is not finite")
    curvatures = np.linalg.eigvalsh((projected + projected.T) / 2)
    size = np.abs(curvatures).max(initial=0)
    return judge("semidefinite", max(0.0, -curvatures.min(initial=0)), relative * size, size)
