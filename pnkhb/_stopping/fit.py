"""The look at a fit, through the matrix of its own Jacobian."""

import numpy as np

from pnkhb._arrays import Mask, some
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._projection.matrix.quadratic import Definite, model_at
from pnkhb._projection.matrix.solve import minimise
from pnkhb._stopping.evidence import Extent, Look
from pnkhb._stopping.krylov import with_saddles
from pnkhb._stopping.site import Site, with_error
from pnkhb._stopping.whole import look_at_whole

_WEAK = 1e-6
"""Under this share of f over a size squared, Gauss-Newton's curvature is no guide."""


def look_at_fit(
    site: Site, budget: float, matrix: Symmetric, *, whole: bool, settled: bool
) -> Look:
    """Gauss-Newton's matrix has no negative curvature, and lacks what large residuals add. So
    differences search for the first, and have the last word on a promise that steps cannot keep.

    The `whole` Hessian may be within the budget, and the steps may have `settled`.
    """
    idle = site.evaluator.without_effect(site.point)
    look = _gauss_newton(site, matrix, idle & ~site.box.fixed)
    if site.evaluator.quadratic:
        return look
    if not site.limits.allow(look):
        if not (whole and (settled or look.noisy)):
            return look
        true = look_at_whole(site, None, given=False)
        if look.noisy or (true.flat and not look.plateau):
            return look._replace(way=true.way)
        return true._replace(flat=true.flat + look.flat, plateau=look.plateau)
    if whole and (look.plateau or some(site.inward() != 0)):
        return look._replace(way=look_at_whole(site, None, given=False).way)
    with np.errstate(all="ignore"):
        usual = abs(site.point.fun) / site.sizes**2
    weak = idle | (matrix.diagonal < _WEAK * usual)
    diagonal = np.where(weak, usual, matrix.diagonal)
    return with_saddles(look, site, diagonal, matrix, budget, trusted=~weak)


@np.errstate(all="ignore")
def _gauss_newton(site: Site, matrix: Symmetric, idle: Mask) -> Look:
    """The model is minimised over the whole box, since it is convex."""
    point, box, x = site.point, site.box, site.point.x
    movable = ~(box.fixed | idle)
    factor = inside = matrix.factorise(movable)
    assert factor is not None
    metric = Definite(matrix, movable, factor)
    metric.check_time = site.evaluator.check_time
    problem, face = model_at(point, box, metric)
    solution = minimise(problem, 0.0, face)
    # Each of the two is exact at the minimiser, and rounding spoils them in different ways.
    move = solution.move
    bend = matrix.curvature(move) / 2
    fall = max(-float(problem.gradient.dot(move)) - bend, bend)
    fall *= (1 + solution.error) ** 2

    if (factor.root is not None or point.error is not None) and some(movable & site.pressed):
        inside = matrix.factorise(movable & ~site.pressed)
    assert inside is not None
    (error_step, error), flat = site.error_step(inside.solve), 0.0
    if point.error is not None and some(idle):
        flat = float((np.abs(point.gradient) + point.error) @ (site.sizes * idle * ~site.pressed))
    if inside.root is not None:
        flat += inside.root.hidden_change(site.sizes, box.room(x)) * np.sqrt(2 * abs(point.fun))
    excess = point.excess()
    decrement, distance = min(with_error(fall, error), excess), site.length(abs(move) + error_step)
    return Look(
        Extent.WHOLE,
        *(decrement, distance) * 2,
        flat=min(flat, excess),
        noisy=point.error is not None and error + flat * (flat > site.limits.material) > fall,
        exact=True,
        plateau=site.name(idle & ~site.pressed),
    )
