"""The look: what the Hessian at a point says is left to gain. It evaluates, and decides nothing.

It is the same at every size. It takes the whole Hessian where that costs no more than its budget,
and otherwise products with it. A fit's own matrix comes first, since it resolves the most.
"""

from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array
from pnkhb._derivatives.dense import FEW, DenseHessian
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._stopping.evidence import NEAR, Extent, Look
from pnkhb._stopping.fit import look_at_fit
from pnkhb._stopping.krylov import look_by_products
from pnkhb._stopping.shrunk import smaller_sizes
from pnkhb._stopping.site import Site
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
    site: Site,
    budget: Budget,
    matrix: Symmetric | None,
    earlier: DenseHessian | None,
    way: Array | None,
) -> Look:
    """`matrix` is a fit's own at this point, or one in which the run has been stepping. `earlier`
    is the last Hessian that a look has measured, and `way` the last way down that one has found."""
    evaluator, reducer = site.evaluator, site.reducer
    count = int(reducer.sum(np.count_nonzero(site.free)))
    if not count or site.point.excess() == 0:
        idle = site.free & evaluator.without_effect(site.point)
        return Look(Extent.WHOLE, plateau=site.name(idle))
    if not budget.whole:
        return Look(Extent.SKIPPED)
    few = count <= FEW and not reducer.distributed
    cost = evaluator.hessian_cost(count) if few else np.inf
    given = budget.given and not evaluator.squares
    whole = few and cost <= budget.whole
    if evaluator.squares and matrix is not None:
        look = look_at_fit(site, budget.products, matrix, whole=whole, settled=budget.settled)
    elif whole:
        look = look_at_whole(site, earlier, given=given)
    else:
        look = look_by_products(site, budget.products, matrix, given=budget.given)
        deep = look.most > 2 * look.decrement and look.reach > NEAR and not site.limits.allow(look)
        if (deep or look.flat) and few and cost <= budget.last_resort and not evaluator.squares:
            look = look_at_whole(site, None, given=given)
    if way is not None and not look.exact and site.limits.allow(look):
        # A valley that products have met once may be hidden from them further along.
        way = -way if reducer.dot(site.point.gradient, way) > 0 else way
        look = look._replace(way=site.way_down([site.scaled(way, 0.0)]))
    final = budget.stalled or look.noisy or site.limits.allow(look)
    if final and (smaller := smaller_sizes(site, look)) is not None:
        return look._replace(smaller=smaller)
    doubtful = look.noisy or not (look.conclusive and site.limits.allow(look))
    if (budget.stalled or look.noisy) and doubtful and site.is_on_kink():
        return look._replace(kink=True, conclusive=False)
    return look
