"""PNKH-B as the paper prints it, in plain NumPy, to be read, copied and changed.

`project` is Algorithm 1 and `minimize` is Algorithm 2. The letters and the order of the lines are
the paper's, and a comment marks each place where its text needs mending. This file uses `pnkhb`
only for the records that `oracles.audit` reads, so a copy of it runs, and is audited, anywhere.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.optimize import Bounds, OptimizeResult

from pnkhb import InteriorStep, Lanczos, LowRankMetric, Projection, Status, Step, Trial

__all__ = ["minimize", "project"]

_Array = NDArray[np.float64]
_Mask = NDArray[np.bool_]


def _lanczos(product: Callable[[_Array], _Array], g: _Array, rank: int) -> Lanczos:
    """An orthonormal basis V of −g, Gg, G²g, …, and T = VᵀGV, from `rank` products with G."""
    V, T = np.zeros((g.size, 0)), np.zeros((0, 0))
    u = -g
    # If u is only rounding, G maps the space into itself and there is nothing more to find.
    while len(T) < min(rank, g.size) and norm(u) > 1e-12 * np.abs(T).max(initial=0):
        V, T = np.column_stack([V, u / norm(u)]), np.pad(T, (0, 1))
        if len(T) > 1:
            T[-1, -2] = T[-2, -1] = norm(u)
        u = product(V[:, -1])
        T[-1, -1] = V[:, -1] @ u
        u = u - V @ T[-1]
        for _ in range(2):  # Rounding lets the earlier columns back in.
            u = u - V @ (V.T @ u)
    return Lanczos(basis=V, images=V, tridiagonal=T, residual=np.nan)


def _metric(run: Lanczos, g: _Array, c: float) -> tuple[LowRankMetric, _Array]:
    """H = V(T − cI)Vᵀ + cI, and the Newton step s = −H⁻¹g."""
    V, T = run.basis, run.tridiagonal
    # The paper takes f to be strongly convex. Where it is not, a Ritz value is made positive.
    ritz, Q = np.linalg.eigh(T)
    flat = np.abs(ritz) <= 1e-14 * np.abs(ritz).max(initial=0)
    if (flat | (ritz < 0)).any():
        T = Q * np.where(flat, c, np.abs(ritz)) @ Q.T
    return LowRankMetric(V, T, c), -V @ np.linalg.solve(T, V.T @ g)


def _times(H: LowRankMetric, v: _Array) -> _Array:
    """Hv."""
    along = H.V.T @ v
    return H.V @ (H.T @ along - H.shift * along) + H.shift * v


def _woodbury(H: LowRankMetric, D: _Array, rhs: _Array) -> _Array:
    """Solve (H + diag(D))u = rhs. Where D is infinite, u is 0."""
    V, E, B = H.V, H.shift + D, H.T - H.shift * np.eye(len(H.T))
    # The paper inverts B, which is singular when c is a Ritz value.
    small = np.eye(len(B)) + B @ (V.T / E) @ V
    a = np.linalg.solve(small, B @ (V.T @ (rhs / E)))
    return (rhs - V @ a) / E


def _interior_step(
    solve: Callable[[_Array, _Array], _Array],
    K: sparse.csr_array,
    w: _Array,
    lam: _Array,
    r: _Array,
    v: _Array,
    target: float,
    to_boundary: float,
) -> tuple[_Array, _Array, _Array, float]:
    """Newton's step (Δz, Δw, Δλ) towards r = 0, v = 0 and wλ = target, and its length β."""
    Kt, p = K.T, (target - lam * (v + w)) / w
    D = Kt @ (lam / w * (K @ np.ones(r.size)))  # KᵀW⁻¹ΛK is diagonal, so these are its entries.
    dz = solve(D, Kt @ p - r)
    dlam = p - lam / w * (K @ dz)
    dw = K @ dz + v
    beta = to_boundary / max(to_boundary, np.max(-dw / w), np.max(-dlam / lam))
    return dz, dw, dlam, beta


def project(
    metric: LowRankMetric,
    y: _Array,
    lower: _Array,
    upper: _Array,
    *,
    centring: float = 0.1,
    to_boundary: float = 0.995,
    tol: float = 1e-9,
    observer: Callable[[InteriorStep], object] | None = None,
) -> Projection:
    """Algorithm 1: minimise (z − y)ᵀH(z − y)/2 over the box, by an interior-point method.

    Parameters
    ----------
    metric
        The matrix H.
    y, lower, upper
        Vectors of one length. Bounds may be infinite, or equal.
    centring, to_boundary
        The paper's σ and τ, each between 0 and 1.
    tol
        The relative size of the residuals at which to stop.
    observer
        A function that is given each Newton step.

    Examples
    --------
    >>> H = LowRankMetric(np.eye(2), [[1, 1], [1, 2]], shift=1)
    >>> project(H, np.array([-1.0, 0]), np.array([-5.0, 3]), np.array([0.0, 8])).x.round(9)
    array([-4.,  3.])
    """
    # The unknown is d = z − y, and the box is Kd − b = w ≥ 0, with multipliers λ.
    # An infinite bound has no row in K, and a variable with equal bounds never moves.
    H, fixed, eye = metric, lower == upper, sparse.eye_array(y.size, format="csr")
    below, above = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    K = sparse.vstack([eye[below], -eye[above]], format="csr")
    b = np.concatenate([(lower - y)[below], (y - upper)[above]])
    d = np.clip(y, lower, upper) - y
    w = np.maximum(K @ d - b, norm(d))
    lam = norm(_times(H, d)) * norm(d) / np.where(w > 0, w, 1)

    def solve(D: _Array, rhs: _Array) -> _Array:
        return _woodbury(H, np.where(fixed, np.inf, D), rhs)

    Kt, stiffest = K.T, np.abs(H.T).max(initial=H.shift)
    j, done = 0, not (b.size and d.any())
    while not done and j < 1000:
        r = np.where(fixed, 0, _times(H, d) - Kt @ lam)
        v = K @ d - b - w
        target = centring * (w @ lam) / b.size
        dz, dw, dlam, beta = _interior_step(solve, K, w, lam, r, v, target, to_boundary)
        if observer:
            step = partial(InteriorStep, lower_rows=below, upper_rows=above, target=target)
            step = partial(step, z=y + d, slack=w, multipliers=lam)
            observer(step(dz=dz, dslack=dw, dmultipliers=dlam, length=beta))
        d, w, lam, j = d + beta * dz, w + beta * dw, lam + beta * dlam, j + 1
        done = norm(r) <= tol * stiffest * norm(d) and all(np.abs(v) <= tol * (w + norm(d)))
        # The paper tests only r and v, which one full step zeroes far from the answer.
        done = done and w @ lam <= tol**2 * (d @ _times(H, d))

    # The iterates never reach a bound. Land on those that they approach, and solve for the rest.
    side = Kt @ (lam * (w * norm(_times(H, d)) < lam * norm(d))) + fixed
    z = np.where(side > 0, lower, np.where(side < 0, upper, y + d))
    z = np.clip(z - _woodbury(H, np.where(side, np.inf, 0), _times(H, z - y)), lower, upper)

    force = _times(H, z - y)
    up, down = np.maximum(force, 0) * (z == lower), np.maximum(-force, 0) * (z == upper)
    unbalanced, softest = norm(force - up + down), min([H.shift, *np.linalg.eigvalsh(H.T)])
    return Projection(
        x=z,
        lower_multipliers=up,
        upper_multipliers=down,
        residual=float(unbalanced / (norm(force) or 1)),
        error=float(unbalanced / softest / (norm(z - y) or 1)),
        iterations=j,
        converged=bool(done),
        method="ipm",
    )


def _held(rule: str, x: _Array, g: _Array, lower: _Array, upper: _Array, margin: float) -> _Mask:
    """The estimate of the active set. Variables with equal bounds are always in it."""
    low, high = x <= lower + margin, x >= upper - margin
    sets = {"none": False, "boundary": low | high, "augmented": low & (g > 0) | high & (g < 0)}
    if rule not in sets:
        raise ValueError(f"active_set must be one of {', '.join(sets)}, not {rule!r}")
    return (lower == upper) | sets[rule]


def _search(
    trial: Callable[[float], tuple[_Array, float]],
    x: _Array,
    f: float,
    g: _Array,
    mu: float,
    armijo: float,
    backtrack: float,
    maxls: int,
) -> float | None:
    """The first step size that passes Armijo's test, or None if `maxls` trials fail."""
    tried = 0
    passed = False
    while not passed and tried < maxls:
        if tried:
            mu *= backtrack
        z, fz = trial(mu)
        passed = bool(fz < f + armijo * min(float(g @ (z - x)), 0))
        tried += 1
    return mu if passed else None


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[object, ...] = (),
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Bounds | ArrayLike | None = None,
    tol: float | None = None,
    callback: Callable[[_Array], object] | None = None,
    *,
    rank: int = 20,
    shift: float = 1e-3,
    active_set: Literal["none", "boundary", "augmented"] = "augmented",
    margin: float = 1e-6,
    armijo: float = 1e-4,
    backtrack: float = 0.5,
    growth: float = 1.5,
    centring: float = 0.1,
    to_boundary: float = 0.995,
    gtol: float = 1e-6,
    xtol: float = 0.0,
    maxiter: int = 15000,
    maxls: int = 11,
    observer: Callable[[Step], object] | None = None,
) -> OptimizeResult:
    """Algorithm 2: minimise f over a box, by Newton-Krylov steps projected in their own metric.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, tol, callback
        As in `scipy.optimize.minimize`.
        It needs the gradient, and `hess` or `hessp`.
    rank, shift, active_set, margin, armijo
        The paper's l, c, index set, ε and α.
    backtrack, growth
        The factors on μ after a trial fails, and after a first trial passes.
    centring, to_boundary
        σ and τ, for `project`.
    gtol, xtol
        The projected gradient and the relative step at which to stop. Only the first is
        a success, and it may be at a saddle.
    maxiter, maxls
        The most steps, and the most trials in each.
    observer
        A function that is given the record of each step.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der, rosen_hess
    >>> problem = {"jac": rosen_der, "hess": rosen_hess, "bounds": [(0, 0.5)] * 2}
    >>> oracles.textbook.minimize(rosen, [0, 0], **problem).x.round(6)
    array([0.5 , 0.25])
    """
    value, gradient, hessian = _functions(fun, args, jac, hess, hessp)
    x, lower, upper = _start(x0, bounds)
    projection = partial(project, centring=centring, to_boundary=to_boundary)
    f, g = value(x), gradient(x)
    k, mu, moved, gtol = 0, 1.0, np.inf, gtol if tol is None else tol
    while True:
        if not np.isfinite([f, *g]).all():
            status = Status.NOT_FINITE
        elif norm(np.clip(g, x - upper, x - lower), np.inf) <= gtol:
            status = Status.CONVERGED
        elif moved <= xtol:
            status = Status.XTOL
        else:
            status = Status.MAXITER
        if status is not Status.MAXITER or k >= maxiter:
            break

        # Choose the held variables, and build the metric on the free ones.
        held = _held(active_set, x, g, lower, upper, margin)
        free = ~held
        run = _lanczos(partial(_restricted, hessian(x), free), g[free], rank)
        H, s = _metric(run, g[free], shift)
        # The held variables follow −g/ν as far as the free ones move, or else at most 1.
        pull, reach = np.abs(g[held & (lower < upper)]).max(initial=0), np.abs(s).max(initial=0)
        nu = pull / reach if pull and reach else max(pull, shift)
        direction = -g / nu
        direction[free] = s

        # Search along the projected arc for a point that passes Armijo's test.
        trial, trials = _arc(value, partial(projection, H), x, direction, free, lower, upper)
        passed = _search(trial, x, f, g, mu, armijo, backtrack, maxls) is not None
        if passed:
            trials[-1] = replace(trials[-1], accepted=True)
        if observer:
            step = partial(Step, iteration=k, x=x, fun=f, gradient=g, lower=lower, upper=upper)
            step = partial(step, held=held, held_scale=nu, metric=H, scaling=np.ones(s.size))
            step = partial(step, lanczos=run, euclidean=False, escape=False)
            observer(step(armijo=armijo, noise=0.0, trials=tuple(trials)))
        if not passed:
            status = Status.STALLED
            break

        mu, z, fz = trials[-1].step_size, trials[-1].x, trials[-1].fun
        # The paper divides by ‖x‖, which can be 0.
        moved = float(np.abs(z - x).max() / np.abs(z).max(initial=1))
        x, f, g, k = z, fz, gradient(z), k + 1
        # The paper also resets μ to 1 at each step. Its authors' program carries it over.
        if len(trials) == 1:
            mu = min(growth * mu, 1.0)
        if callback:
            callback(x.copy())
    success = status is Status.CONVERGED
    return OptimizeResult(x=x, fun=f, jac=g, nit=k, success=success, status=status)


def _arc(
    value: Callable[[_Array], float],
    projection: Callable[..., Projection],
    x: _Array,
    direction: _Array,
    free: _Mask,
    lower: _Array,
    upper: _Array,
) -> tuple[Callable[[float], tuple[_Array, float]], list[Trial]]:
    """A function from μ to the projected point and f there, and the record of its calls."""
    trials: list[Trial] = []

    def trial(mu: float) -> tuple[_Array, float]:
        y, inner = x + mu * direction, list[InteriorStep]()
        found = projection(y[free], lower[free], upper[free], observer=inner.append)
        z = np.clip(y, lower, upper)
        z[free] = found.x
        fz = value(z)
        record = partial(Trial, projection=found, interior=tuple(inner), by_slope=False)
        trials.append(record(step_size=mu, y=y, x=z, fun=fz, accepted=False))
        return z, fz

    return trial, trials


def _restricted(product: Callable[[_Array], _Array], free: _Mask, v: _Array) -> _Array:
    """A product with the rows and columns of the Hessian that belong to the free variables."""
    whole = np.zeros(free.size)
    whole[free] = v
    return np.ravel(product(whole))[free]


def _functions(
    fun: Callable[..., Any], args: tuple[object, ...], jac: Any, hess: Any, hessp: Any
) -> tuple[Callable[[_Array], float], Callable[[_Array], _Array], Callable[[_Array], Any]]:
    """f, its gradient, and a function that gives the product with its Hessian at x."""
    if not (callable(jac) or jac is True) or not (callable(hess) or callable(hessp)):
        raise ValueError("the textbook solver needs jac, and hess or hessp")

    def value(x: _Array) -> float:
        f = float(fun(x.copy(), *args)[0] if jac is True else fun(x.copy(), *args))
        return f if np.isfinite(f) else np.inf

    def gradient(x: _Array) -> _Array:
        return np.array(fun(x.copy(), *args)[1] if jac is True else jac(x.copy(), *args), float)

    def hessian(x: _Array) -> Callable[[_Array], _Array]:
        G = hess(x.copy(), *args) if callable(hess) else None
        return lambda v: hessp(x.copy(), v, *args) if G is None else G @ v

    return value, gradient, hessian


def _start(x0: ArrayLike, bounds: Any) -> tuple[_Array, _Array, _Array]:
    """The point of the box that is nearest to x0, and the bounds as vectors."""
    x = np.array(x0, dtype=float, ndmin=1)
    if not isinstance(bounds, Bounds):
        pairs = np.array([(None, None)] if bounds is None else bounds, dtype=float)
        bounds = Bounds(*np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T)
    lower, upper = np.full(x.size, bounds.lb, float), np.full(x.size, bounds.ub, float)
    if not (lower <= upper).all():
        raise ValueError("bounds must have lower ≤ upper")
    return np.clip(x, lower, upper), lower, upper
