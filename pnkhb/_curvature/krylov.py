"""The paper's curvature model: a fresh Lanczos run on the free variables at each point."""

import numpy as np

from pnkhb._arrays import EPS, Array, Index, Mask, Operator
from pnkhb._curvature.lanczos import lanczos, restricted
from pnkhb._curvature.model import Model
from pnkhb._curvature.preconditioned import subspace_metric, typical_stiffness
from pnkhb._metrics.low_rank import LowRankMetric
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Arc, StepMetric
from pnkhb._records import Lanczos

COMPLETE = 400
"""Lanczos may run to the end on this many free variables. Set on CUTEst."""
_STEPS = 20
"""The most steps on more variables: the paper's rank."""
_FORCING = 0.1
"""The relative residual at which a truncated run ends: the usual constant forcing term."""
_COMPLETE_FORCING = 1e-8
"""The relative residual at which a complete run ends, about √eps."""


class KrylovModel(Model):
    """It keeps nothing from one step to the next."""

    def arc(self, point: Point, held: Mask, given: Operator | Array | None) -> Arc:
        options, free = self.options, np.flatnonzero(~held)
        count = int(self.reducer.sum(len(free)))
        rank = options.rank or (count if count <= COMPLETE else _STEPS)
        forcing: float | None = _COMPLETE_FORCING if count <= min(rank, COMPLETE) else _FORCING
        if options.full_rank and options.rank:
            forcing = None
        step_metric = _lanczos_metric(
            self.evaluator.hessian(point),
            point.gradient,
            free,
            given,
            self.reducer,
            count=count,
            rank=rank,
            shift=options.shift,
            forcing=forcing,
        )
        arc = self._general_arc(point, held, step_metric)
        arc.curvature = "lanczos"
        return arc


def _lanczos_metric(
    hessian: Operator,
    gradient: Array,
    free: Index,
    given: Operator | Array | None,
    reducer: Reducer,
    *,
    count: int,
    rank: int,
    shift: float | None,
    forcing: float | None,
) -> StepMetric:
    """A positive definite metric H with H·s = −g for the Lanczos step s.

    `given` is the preconditioner, and `count` the free variables on all shards.
    With `shift=None`, the shift is the least Ritz value.
    """
    gradient, size = gradient[free], len(gradient)
    product = restricted(hessian, free, size)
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
        return StepMetric(metric, scaling, -gradient / flat, run)
    direction = run.basis @ np.linalg.solve(T, length * np.eye(len(T))[0])
    if precondition is None:
        metric = LowRankMetric._trusted(run.basis, T, shift or least, count, reducer.comm)
    else:
        shift = shift or least * typical_stiffness(precondition, free, size, reducer)
        metric = subspace_metric(run.basis, run.images, T, shift, count, reducer)
    if scaling is not None:
        basis, images = run.basis / scaling[:, None], run.basis * scaling[:, None]
        run = Lanczos(
            basis=basis, images=images, tridiagonal=run.tridiagonal, residual=run.residual
        )
    return StepMetric(metric, scaling, direction, run)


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
