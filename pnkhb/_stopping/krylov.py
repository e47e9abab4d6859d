"""The look through products with the Hessian: two runs of conjugate gradients.

From the gradient, the fall so far is a lower bound on the decrement, and a residual r hides at most
κ·rᵀr/2 behind curvatures above 1/κ. From a random vector, the residual cannot fall below about 1/√n
of its start while an eigenvalue is negative. Each run ends early once it has shown its point.
"""

import numpy as np

from pnkhb._arrays import Array, Mask, Operator, every
from pnkhb._derivatives.rows import measure_rows
from pnkhb._metrics.conjugate import FIT_CONDITION, Iterate, iterates
from pnkhb._metrics.matrix.symmetric import Symmetric, lifted
from pnkhb._parallel.reducer import largest
from pnkhb._problem.probe import probe
from pnkhb._stopping.cone import MARKED, Cone
from pnkhb._stopping.evidence import Extent, Look
from pnkhb._stopping.site import Direction, Site, with_error

_CONDITION = 1e15
"""κ, over the diagonal. No flatter curvature survives the rounding of a Hessian."""
DOUBTFUL = 1e-6
"""Under this share of the diagonal's, a curvature may be a difference's error. Values of f then
decide whether the direction leads down."""
_SURE = 1e-4
"""A curvature below minus this share of the diagonal's is no such error."""
_RANDOM_SHARE = 0.35
"""The run from a random vector gets this share of the budget besides."""
_CHANCE = 1e-3
"""About the chance that a random vector has too little of an eigenvector for it to be met."""
_WINDOW = 5
"""A run goes on beyond its budget while so many products double the fall, as in a hidden valley."""


def look_by_products(site: Site, budget: float, matrix: Symmetric | None, *, given: bool) -> Look:
    """The products are the user's if `given`, and if a difference bears them out. A `matrix` that
    is near the Hessian preconditions them, and otherwise their own diagonal does."""
    evaluator, point = site.evaluator, site.point
    product, began = evaluator.products(point, given=given), site.gradients
    if given and not evaluator.squares:
        direction = site.scaled(-point.gradient * ~site.pressed * site.sizes**2, 0.0).move
        if site.reducer.max(float(not np.isfinite(direction).all())):
            direction = site.sizes * site.free
        with np.errstate(all="ignore"):
            claimed = site.reducer.dot(direction, np.where(direction != 0, product(direction), 0.0))
        product = (
            product if site.agrees(direction, claimed) else evaluator.products(point, given=False)
        )
        del direction
    diagonal, empty, spent = measure_rows(evaluator, point, site.free, product, budget / 2)
    look = _what_is_left(site, product, diagonal, matrix, budget - site.cost(spent, began))
    shown = look.extent is Extent.SHOWN
    look = look._replace(
        conclusive=shown and site.is_smooth(diagonal * evaluator.hessian_steps(point.x)),
        plateau=site.name(empty & (point.gradient == 0)),
        curvatures=diagonal,
        products=look.products + spent,
    )
    if evaluator.quadratic or not site.limits.allow(look):
        return look
    look = with_saddles(look, site, diagonal, matrix, budget)
    return look._replace(conclusive=look.conclusive and look.extent is Extent.SHOWN)


def with_saddles(
    look: Look,
    site: Site,
    diagonal: Array,
    matrix: Symmetric | None,
    budget: float,
    trusted: Mask | bool = True,
) -> Look:
    """The look, once it has searched for negative curvature. That is always done by differences,
    since the user's Hessian may be an approximation that has none. The `matrix` preconditions the
    variables for which it is `trusted`."""
    product, began = site.evaluator.products(site.point, given=False), site.gradients
    way = site.way_down(_from_bounds(site, product))
    most, count, shown = int(_RANDOM_SHARE * budget) - site.cost(0, began), 0, False
    # Where f has many flat directions, the first that curves downward is nearly one of those.
    for shift in (DOUBTFUL, MARKED) if way is None and most > 0 else ():
        solve = _preconditioner(diagonal, matrix, site.free & trusted, shift)
        curves_up, products, directions = from_random(site, product, diagonal, solve, most, shift)
        shown, count = curves_up and not count, count + products
        if not directions or (way := site.way_down(directions)) is not None:
            break
        if directions[0].sure:
            began = site.gradients
            way = site.way_down(_within_bounds(site, product, diagonal, directions[0].move, most))
            count += site.gradients - began
            if way is not None:
                break
    extent = look.extent if shown else Extent.SPENT
    return look._replace(extent=extent, way=way, products=look.products + count)


def from_random(
    site: Site, product: Operator, diagonal: Array, solve: Operator, most: int, shift: float
) -> tuple[bool, int, list[Direction]]:
    """Whether it is shown, within `most` products, that no curvature is below −`shift` of the
    diagonal's. Also the products that were taken, and both senses of a direction that has one."""
    reducer, free, began, count = site.reducer, site.free, site.gradients, 0
    start = probe(np.arange(len(free)), len(free), reducer) * np.sqrt(diagonal) * free

    def raised(vector: Array) -> Array:
        image = product(vector)
        with np.errstate(all="ignore"):
            image += shift * diagonal * vector
        return image

    for count, at in enumerate(iterates(raised, start, solve, diagonal, free, free, reducer), 1):
        if not at.curvature > 0:
            added = shift * reducer.dot(at.direction, at.direction * diagonal)
            at = at._replace(curvature=at.curvature - added, flatness=at.flatness - shift)
            return False, count, [way := _way(at, site), way._replace(move=-way.move)]
        if reducer.dot(at.residual, at.residual / diagonal) <= _CHANCE**2:
            return True, count, []
        if site.cost(count, began) >= most:
            break
    return False, count, []


def _way(at: Iterate, site: Site) -> Direction:
    return site.scaled(at.direction, at.curvature, sure=at.flatness < -_SURE)


def _within_bounds(
    site: Site, product: Operator, diagonal: Array, blocked: Array, most: int
) -> list[Direction]:
    """Directions to try in place of one that the bounds have `blocked`."""
    if not site.reducer.max(largest(inward := site.inward())):
        return []
    found = Cone(product, diagonal, site.free, inward, site.reducer).descents(blocked, 0, most)
    return [site.scaled(move, bend, sure=bend < -_SURE) for move, bend in found]


def _from_bounds(site: Site, product: Operator) -> list[Direction]:
    """Inward from the bounds on which f has a maximum."""
    if not site.reducer.max(largest(inward := site.inward())):
        return []
    inward *= site.sizes
    with np.errstate(all="ignore"):
        bends = np.fmin(np.where(inward, inward * product(inward), 0.0), 0.0)
        inward *= inward * site.point.gradient + bends / 2 < 0
    curvature = float(site.reducer.sum(bends[inward != 0].sum()))
    return [Direction(inward, curvature)] if curvature < 0 else []


@np.errstate(all="ignore")
def _what_is_left(
    site: Site, product: Operator, diagonal: Array, matrix: Symmetric | None, budget: float
) -> Look:
    point, reducer, limits, x = site.point, site.reducer, site.limits, site.point.x
    moving = site.free & ~site.pressed
    condition = FIT_CONDITION if site.evaluator.squares else _CONDITION
    solve = _preconditioner(diagonal, matrix, moving, 1 / _CONDITION)
    error_step, error = site.error_step(solve)
    step, falls = np.zeros(len(x)), [0.0]
    flattest, least, flat, shown = None, DOUBTFUL, 0.0, True

    def so_far() -> tuple[float, float]:
        """No step in the box gains more than its slope promises."""
        room = np.abs(site.box.clip(x + step) - x)
        fall = min(falls[-1], reducer.dot(np.abs(point.gradient), room))
        return with_error(fall, error), site.length(room + error_step)

    def seen() -> Look:
        extent = Extent.SHOWN if shown else Extent.SPENT
        return Look(
            extent, *first, *so_far(), flat, error > falls[-1] + flat, products=len(falls) - 1
        )

    first, residual, began = so_far(), point.gradient * site.free, site.gradients
    for at in iterates(product, residual, solve, diagonal, moving, site.free, reducer):
        if at.flatness < least:
            flattest, least = _way(at, site), at.flatness
        if not at.flatness > 1 / condition:
            length = reducer.max(float(np.abs(at.direction / site.sizes).max(initial=0.0)))
            room = np.abs(site.box.clip(x + at.direction / length) - x)
            shown = False
            flat = min(-at.slope / length, reducer.dot(np.abs(point.gradient), room))
            break
        step -= at.slope / at.curvature * at.direction
        falls.append(falls[-1] + at.slope * (at.slope / at.curvature) / 2)
        if len(falls) == 2:
            first = so_far()
            if limits.step_shortfall(look := seen()) > 1 and not limits.allow(look):
                break
        pulls = at.residual * (moving | (at.residual * point.gradient < 0))
        hidden = condition * reducer.dot(pulls, pulls / diagonal) / 2
        del pulls
        if shown := hidden <= 100 * max(limits.material, limits.floor):
            break
        if (
            site.cost(len(falls) - 1, began) >= budget
            and not falls[-1] > 2 * falls[max(len(falls) - 1 - _WINDOW, 1)]
        ):
            break
    look, directions = seen(), [] if flattest is None else [flattest]
    if look.products > 1 and not limits.allow(look):
        # Clipping would spoil a step along a valley, so it is also tried as far as the first bound.
        shares = np.where(step != 0, (site.box.clip(x + step) - x) / step, 1.0)
        share = -float(reducer.max(-shares.min(where=shares > 0, initial=1.0)))
        directions += [Direction(each * step, 0.0) for each in {1.0, share}]
    return look._replace(way=site.way_down(directions))


def _preconditioner(
    diagonal: Array, matrix: Symmetric | None, free: Mask, shift: float
) -> Operator:
    """The matrix serves for those of the `free` variables in which it curves upward."""
    if matrix is None:
        return lambda residual: residual / diagonal
    known = free & (matrix.diagonal > 0)
    solve = lifted(matrix, known, shift).solve
    if every(known):
        return solve
    return lambda residual: np.where(known, solve(residual * known), residual / diagonal)
