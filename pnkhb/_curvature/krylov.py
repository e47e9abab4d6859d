"""The paper's curvature model: a fresh Lanczos run on the free variables at each point."""

import numpy as np

from pnkhb._arc import Shape
from pnkhb._arrays import EPS, Array, Index
from pnkhb._curvature.lanczos import Operator, lanczos
from pnkhb._curvature.orthonormal import orthonormalise
from pnkhb._metric import LowRankMetric
from pnkhb._objective import Objective, Point
from pnkhb._records import Lanczos
from pnkhb._reducer import Reducer, largest


def krylov_shape(
    objective: Objective,
    point: Point,
    free: Index,
    reducer: Reducer,
    *,
    rank: int,
    shift: float | None,
    forcing: float | None,
) -> Shape:
    """A positive definite metric H with H·s = −g for the Lanczos step s.

    With `shift=None`, the shift is the least Ritz value.
    """
    count = int(reducer.sum(len(free)))
    gradient, size = point.gradient[free], len(point.x)
    product = restricted(objective.hessian(point), free, size)
    given = objective.preconditioner(point.x)
    scaling, precondition = None, None
    if callable(given):
        precondition = restricted(given, free, size)
    elif given is not None:
        # A diagonal preconditioner is a change of variables, and the metric keeps it whole.
        scaling = given[free] ** -0.5
        product, gradient = _scaled(product, scaling), gradient / scaling
    run, length = lanczos(
        product, -gradient, min(rank, count), reducer, precondition=precondition, forcing=forcing
    )

    # Where f has no curvature to go by, a step of length 1 is the best guess.
    flat = shift or float(reducer.max(largest(gradient))) or 1.0
    T, least = _positive_definite(run.tridiagonal, flat)
    if not len(T):
        metric = LowRankMetric._trusted(run.basis, T, flat, count, reducer.comm)
        return Shape(metric, scaling, -gradient / flat, run)
    direction = run.basis @ np.linalg.solve(T, length * np.eye(len(T))[0])
    if precondition is None:
        metric = LowRankMetric._trusted(run.basis, T, shift or least, count, reducer.comm)
    else:
        metric = _preconditioned_metric(run, T, shift, count, reducer)
    if scaling is not None:
        basis, images = run.basis / scaling[:, None], run.basis * scaling[:, None]
        run = Lanczos(
            basis=basis, images=images, tridiagonal=run.tridiagonal, residual=run.residual
        )
    return Shape(metric, scaling, direction, run)


def restricted(operator: Operator, free: Index, size: int) -> Operator:
    """The rows and columns of `operator` that belong to the free variables."""
    if len(free) == size:
        return operator
    whole = np.zeros(size)

    def apply(vector: Array) -> Array:
        whole[free] = vector
        return operator(whole)[free]

    return apply


def _scaled(operator: Operator, scaling: Array) -> Operator:
    return lambda vector: operator(vector / scaling) / scaling


def _positive_definite(T: Array, flat: float) -> tuple[Array, float]:
    """T with its Ritz values made positive, and the least of them.

    A negative value changes sign, which sends the step downhill along its Ritz vector, as far as
    that curvature suggests. A value lost in rounding becomes `flat`.
    """
    ritz, vectors = np.linalg.eigh(T)
    blur = 4 * len(T) * EPS * largest(ritz)
    if (ritz > blur).all():
        return T, float(ritz.min(initial=np.inf))
    ritz = np.where(np.abs(ritz) > blur, np.abs(ritz), max(flat, 2 * blur))
    repaired = (vectors * ritz) @ vectors.T
    return (repaired + repaired.T) / 2, float(ritz.min())


def _preconditioned_metric(
    run: Lanczos, T: Array, shift: float | None, count: int, reducer: Reducer
) -> LowRankMetric:
    """W·T·Wᵀ + c(I − P), with W the images and P the orthogonal projector on the basis.

    It has rank 2l. Wᵀ·basis = I makes it positive definite and keeps H·s = −g.
    """
    rank = len(T)
    V, coordinates = orthonormalise(np.vstack([run.basis.T, run.images.T]), reducer)
    images = coordinates[:, rank:]
    spanned = int(np.count_nonzero(coordinates[:, :rank].any(axis=1)))
    core = images @ T @ images.T
    if shift is None:
        shift = float(np.abs(np.linalg.eigvalsh(core[:spanned, :spanned])).max())
    core[spanned:, spanned:] += shift * np.eye(len(V) - spanned)
    return LowRankMetric._trusted(V.T, (core + core.T) / 2, shift, count, reducer.comm)
