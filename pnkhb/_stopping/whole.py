"""The look at the whole Hessian, for a few free variables."""

import numpy as np

from pnkhb._arrays import Array, Mask
from pnkhb._derivatives.dense import DenseHessian, measure_hessian
from pnkhb._metrics.matrix.metric import MatrixMetric
from pnkhb._parallel.reducer import largest
from pnkhb._projection.project import project
from pnkhb._run import Run
from pnkhb._stopping.look import (
    Descent,
    Look,
    descent_along,
    inward_signs,
    relative_length,
    thresholds,
    uses_given_hessian,
)

_FLATTEST = 1e-13
"""The least share of the largest eigenvalue at which a Cholesky factorisation is sure to pass."""


def look_at_whole(run: Run, free: Mask, stalled: bool) -> Look:
    objective, point, which = run.objective, run.point, np.flatnonzero(free)
    if uses_given_hessian(run):
        look = judge(run, hessian := measure_hessian(objective, point, which, given=True), stalled)
        if _agrees(run, hessian):
            return look
    return judge(run, measure_hessian(objective, point, which, given=False), stalled)


@np.errstate(all="ignore")
def judge(run: Run, hessian: DenseHessian, stalled: bool = False) -> Look:
    """What a Hessian says of the run's present point. It evaluates nothing."""
    point, which, sizes = run.point, hessian.which, hessian.sizes
    step, decrement = _newton_step(run, hessian)
    distance = relative_length(step, point.x[which], sizes)
    curvatures = np.zeros(len(point.x))
    curvatures[which] = hessian.roots**2
    limits = thresholds(run, decrement, distance, last=stalled)
    return Look(decrement, *limits, _descents(run, hessian), curvatures, hessian)


def _newton_step(run: Run, hessian: DenseHessian) -> tuple[Array, float]:
    """The minimiser of the model over the box, and the model's fall there."""
    point, which, roots = run.point, hessian.which, hessian.roots
    gradient, values = point.gradient[which], hessian.definite_values(point.gradient)
    step = hessian.directions @ (-(gradient @ hessian.directions) / values)
    lower, upper = (
        side[which] - point.x[which] for side in (run.step_box.lower, run.step_box.upper)
    )
    if not np.isfinite(step).all() or ((lower <= step) & (step <= upper)).all():
        return step, float(np.nan_to_num(-gradient @ step / 2, nan=np.inf))
    # A flat direction is stiffened until the projection can be computed.
    factor = hessian.vectors * np.sqrt(values := np.maximum(values, _FLATTEST * values.max()))
    unclipped = hessian.vectors @ (-(gradient @ hessian.directions) / values)
    nearest = project(MatrixMetric(factor @ factor.T), unclipped, lower * roots, upper * roots).x
    step, image = nearest / roots, nearest @ factor
    return step, max(float(-gradient @ step - image @ image / 2), 0.0)


def _agrees(run: Run, hessian: DenseHessian) -> bool:
    """Whether a difference of the gradient bears out the user's Hessian along the Newton step, and
    inward from each bound, where an approximate Hessian may hide a maximum. It may overstate the
    curvature twofold, as Gauss-Newton's can."""
    objective, point, which = run.objective, run.point, hessian.which
    steps = objective.hessian_steps(point.x)
    inward = (inward_signs(run, objective.sizes.cautious(point.x)) * steps)[which]
    with np.errstate(all="ignore"):
        newton = _newton_step(run, hessian)[0]
    for part in (newton, inward):
        if 0 < (length := largest(part / steps[which])) < np.inf:
            direction = np.zeros(len(steps))
            direction[which] = part = part / length
            image = objective.product_over(point, direction, 1.0)[which]
            with np.errstate(all="ignore"):
                claimed, measured = part @ hessian.matrix @ part, part @ image
            if claimed - measured > abs(measured):
                return False
    return True


def _descents(run: Run, hessian: DenseHessian) -> list[Descent]:
    """Moves along the most negative curvature, to each side that the bounds allow.

    Deciding whether there is one is NP-hard, since a variable on a bound may move only inward. So
    the variables that an eigenvector would move outward are held, and the others are tried again.
    """
    if not hessian.values[0] < -hessian.error:
        return []
    which, roots, size = hessian.which, hessian.roots, len(run.point.x)
    inward = inward_signs(run, run.objective.sizes.cautious(run.point.x))[which]
    scaled, kept = hessian.scaled, np.ones(len(which), bool)
    for _ in range(len(which)):
        values, vectors = np.linalg.eigh(scaled[np.ix_(kept, kept)])
        if not values[0] < -hessian.error:
            break
        vector, found = np.zeros(len(which)), []
        vector[kept] = vectors[:, 0]
        vector *= -1 if run.point.gradient[which] @ (vector / roots) > 0 else 1
        sides = [side * (side * inward >= 0) for side in (vector, -vector)]
        for side in sides:
            if (curvature := float(side @ scaled @ side)) < -hessian.error * (side @ side):
                direction = np.zeros(size)
                direction[which] = side / roots
                length = largest(side / roots / hessian.sizes)
                found.append(descent_along(direction, curvature, length))
        if found:
            return found
        kept &= max(sides, key=lambda side: side @ side) != 0
        if not kept.any():
            break
    return []
