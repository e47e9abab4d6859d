"""The look: what the Hessian at a point says is left to gain. It evaluates, and decides nothing.

It is the same at every size. It takes the whole Hessian where that costs no more than its budget,
and otherwise products with it. A fit's own matrix comes first, since it resolves the most.
"""

from typing import NamedTuple

import numpy as np

from pnkhb._derivatives.dense import FEW, DenseHessian
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._projection.matrix.quadratic import Definite, Quadratic
from pnkhb._projection.matrix.solve import minimise
from pnkhb._stopping.evidence import NEAR, Extent, Look
from pnkhb._stopping.krylov import look_by_products, with_saddles
from pnkhb._stopping.site import Site, with_error
from pnkhb._stopping.whole import look_at_whole


class Budget(NamedTuple):
    products: float
    """For conjugate gradients."""
    whole: float
    """The most gradients that a whole Hessian may cost."""
    last_resort: float
    """The same once products have shown a valley that the steps could not follow."""
    given: bool
    """The user's Hessian may be used."""
    stalled: bool
    """The steps can go no further, so the look is the last resort and also seeks the cause."""
    settled: bool
    """The steps have all but stopped gaining."""


def take_look(
    site: Site, budget: Budget, matrix: Symmetric | None, earlier: DenseHessian | None
) -> Look:
    """`matrix` is a fit's own at this point, or one in which the run has been stepping. `earlier`
    is the last Hessian that a look has measured."""
    evaluator, reducer = site.evaluator, site.reducer
    count = int(reducer.sum(np.count_nonzero(site.free)))
    if not count or site.point.excess() == 0:
        return Look(
            Extent.WHOLE, plateau=site.name(site.free & evaluator.without_effect(site.point))
        )
    if not budget.whole:
        return Look(Extent.SKIPPED)
    few = count <= FEW and not reducer.distributed
    cost, given = (
        evaluator.hessian_cost(count) if few else np.inf,
        budget.given and not evaluator.squares,
    )
    whole = few and cost <= budget.whole
    if evaluator.squares and matrix is not None:
        look = _look_at_fit(site, budget, matrix, whole=whole)
    elif whole:
        look = look_at_whole(site, earlier, given=given)
    else:
        look = look_by_products(site, budget.products, matrix, given=budget.given)
        deep = look.most > 2 * look.decrement and look.reach > NEAR and not site.limits.allow(look)
        if deep and few and cost <= budget.last_resort and not evaluator.squares:
            look = look_at_whole(site, None, given=given)
    doubtful = look.noisy or not (look.conclusive and site.limits.allow(look))
    if (budget.stalled or look.noisy) and doubtful and site.is_on_kink():
        return look._replace(kink=True, conclusive=False)
    return look


def _look_at_fit(site: Site, budget: Budget, matrix: Symmetric, *, whole: bool) -> Look:
    """Gauss-Newton's matrix has no negative curvature, and lacks what large residuals add. So
    differences search for the first, and have the last word on a promise that steps cannot keep."""
    look = _gauss_newton(site, matrix)
    if site.evaluator.quadratic:
        return look
    if not site.limits.allow(look):
        if not (whole and (budget.settled or look.noisy)):
            return look
        true = look_at_whole(site, None, given=False)
        if look.noisy or (true.flat and not look.plateau):
            return look._replace(way=true.way)
        return true._replace(flat=true.flat + look.flat, plateau=look.plateau)
    if whole and (look.plateau or site.inward().any()):
        return look._replace(way=look_at_whole(site, None, given=False).way)
    idle = site.evaluator.without_effect(site.point)
    diagonal = np.where(idle, site.point.fun / site.sizes**2, matrix.diagonal)
    return with_saddles(look, site, diagonal, matrix, budget.products)


@np.errstate(all="ignore")
def _gauss_newton(site: Site, matrix: Symmetric) -> Look:
    """The model is minimised over the whole box, since it is convex."""
    point, box, x = site.point, site.box, site.point.x
    idle = site.evaluator.without_effect(point) & ~box.fixed
    movable = ~(box.fixed | idle)
    factor = matrix.factorise(movable)
    assert factor is not None
    metric = Definite(matrix, movable, factor)
    metric.check_time = site.evaluator.check_time
    problem = Quadratic(
        metric,
        *(np.where(movable, each, 0.0) for each in (point.gradient, box.lower - x, box.upper - x)),
    )
    solution = minimise(
        problem, 0.0, (-np.sign(point.gradient) * (site.pressed & movable)).astype(np.int8)
    )
    # Each of the two is exact at the minimiser, and rounding spoils them in different ways.
    move = solution.move
    fall = (
        max(-problem.value(move), float(move @ (matrix.matrix @ move)) / 2)
        * (1 + solution.error) ** 2
    )
    error_step, error, flat = 0.0, 0.0, 0.0
    inside = factor
    if (factor.root is not None or point.error is not None) and (movable & site.pressed).any():
        inside = matrix.factorise(movable & ~site.pressed) or factor
    if point.error is not None:
        error_step, error = site.error_step(inside.solve)
        flat = float((np.abs(point.gradient) + point.error) @ (site.sizes * idle * ~site.pressed))
    if inside.root is not None:
        flat += inside.root.hidden_change(site.sizes, box.room(x)) * np.sqrt(2 * abs(point.fun))
    decrement, distance = (
        min(with_error(fall, error), point.excess()),
        site.length(np.abs(move) + error_step),
    )
    return Look(
        Extent.WHOLE,
        *(decrement, distance) * 2,
        flat=min(flat, point.excess()),
        noisy=point.error is not None and error + flat * (flat > site.limits.material) > fall,
        exact=True,
        plateau=site.name(idle & ~site.pressed),
    )
