"""The look at the whole Hessian, for a few free variables."""

import numpy as np

from pnkhb._arrays import EPS, Array, Mask, every, norm, some
from pnkhb._derivatives.dense import DenseHessian, measure_hessian
from pnkhb._metrics.matrix.metric import MatrixMetric
from pnkhb._parallel.reducer import SERIAL, largest
from pnkhb._projection.project import project
from pnkhb._stopping.cone import Cone
from pnkhb._stopping.evidence import Extent, Look
from pnkhb._stopping.krylov import DOUBTFUL, from_random
from pnkhb._stopping.site import Direction, Site, or_endless, with_error

_FLATTEST = 1e-13
"""The least share of the largest eigenvalue at which a Cholesky factorisation is sure to pass."""
_FREE_PRODUCTS = 100
"""A search beside bounds may take this many products with the matrix, which cost no gradient."""
_RESTARTS = 8
"""It may start again this many times."""
_AT_ONCE = 3
"""Preconditioned by the true Hessian, conjugate gradients converge within this many products."""


def look_at_whole(site: Site, earlier: DenseHessian | None, *, given: bool) -> Look:
    """An `earlier` Hessian serves if it still holds. The user's is used if `given`, and if
    differences bear it out."""
    evaluator, point, which = site.evaluator, site.point, site.free.nonzero()[0]
    hessian = earlier if earlier is not None and _holds(earlier, site) else None
    if hessian is None and given:
        hessian = measure_hessian(evaluator, point, which, given=True)
        hessian = hessian if _is_borne_out(hessian, site) else None
    hessian = hessian or measure_hessian(evaluator, point, which, given=False)
    look, directions = _read(hessian, site)
    if hessian.values[0] < 0:
        # Equilibration suits any units, but a row of mere rounding may then outweigh a saddle, and
        # spoil the later differences. So the variables' sizes are tried first.
        first = hessian.first or hessian
        sizes = np.minimum(first.sizes, site.sizes[first.which])
        way = site.way_down(_descents(first, 1 / sizes, sizes, site))
        if way is not None:
            return look._replace(way=way)
        directions += _descents(hessian, hessian.roots, hessian.sizes, site)
    return look._replace(way=site.way_down(directions))


def _holds(hessian: DenseHessian, site: Site) -> bool:
    covered = np.count_nonzero(site.free[hessian.which]) == np.count_nonzero(site.free)
    return covered and hessian.holds_at(site.point.x)


@np.errstate(all="ignore")
def _read(hessian: DenseHessian, site: Site) -> tuple[Look, list[Direction]]:
    """What a Hessian says of the point, and the slope along its flat directions, if any."""
    point, which, steep, values = site.point, hessian.which, hessian.directions, hessian.values
    slopes, coordinates, total = _newton_step(hessian, site)
    # A valley may be as long as the variables are large, however sharply f curves across it.
    sizes = np.maximum(hessian.sizes, site.sizes[which])
    flat = flat_error = 0.0
    ways: list[Direction] = []
    if not values[0] > hessian.error:
        seen = values > hessian.error
        flat, flat_error, ways = _along_the_flat(hessian, site, ~seen, slopes, coordinates, sizes)
        total -= float(np.abs(slopes * coordinates)[~seen].sum())
        steep, values, coordinates = steep[:, seen], values[seen], coordinates[seen]
    fall = max(total, float(values.dot(coordinates * coordinates)) / 2)

    def solve(rhs: Array) -> Array:
        return _spread(steep.dot(rhs[which].dot(steep) / values), hessian, site)

    error_step, error = site.error_step(solve)
    # A step is measured by the sizes that the differences have borne out, where those are less.
    step = _spread(np.abs(steep.dot(coordinates)), hessian, site) + error_step
    step[which] *= sizes / hessian.sizes
    effects = np.abs(hessian.matrix).dot(hessian.sizes) + np.abs(point.gradient[which])
    idle = _spread(effects * hessian.sizes <= EPS * abs(point.fun), hessian, site) > 0
    changes = _spread(np.abs(hessian.matrix.diagonal()) * hessian.steps, hessian, site)
    look = Look(
        Extent.SPENT if hessian.spent or hessian.values[0] < -hessian.error else Extent.WHOLE,
        *(with_error(fall, error), site.length(step)) * 2,
        flat=flat + flat_error,
        noisy=error + flat_error > fall + flat,
        exact=True,
        conclusive=_is_definite(hessian, (idle | site.pressed)[which]) and site.is_smooth(changes),
        plateau=site.name(idle & ~site.pressed),
        hessian=hessian,
        curvatures=_spread(hessian.roots * hessian.roots, hessian, site),
    )
    return look, ways


def _along_the_flat(
    hessian: DenseHessian, site: Site, unseen: Mask, slopes: Array, coordinates: Array, sizes: Array
) -> tuple[float, float, list[Direction]]:
    """What the slopes promise along the eigenvectors whose curvature is `unseen`, what their errors
    could add, and the model's move along those."""
    point, which, directions = site.point, hessian.which, hessian.directions[:, unseen]
    # Rounding x changes each slope by this much, which promises nothing.
    rounding = 8 * EPS * (np.abs(hessian.matrix) @ np.abs(point.x[which])) @ np.abs(directions)
    spans = 1 / np.abs(directions / sizes[:, None]).max(axis=0)
    ways = (np.abs(coordinates) * hessian.lengths)[unseen] * spans
    flat, error = float(np.maximum(np.abs(slopes[unseen]) - rounding, 0.0) @ ways), 0.0
    if point.error is not None:
        errors = np.where(site.pressed, 0.0, point.error)[which]
        error = float(min(errors @ np.abs(directions) @ spans, errors @ sizes))
    onward = _spread(directions @ coordinates[unseen], hessian, site)
    return flat, error, [site.scaled(onward, 0.0)] if onward.any() else []


def _is_definite(hessian: DenseHessian, ignored: Mask) -> bool:
    """Whether f is seen to curve upward in every direction of the other variables."""
    if not some(ignored):
        return bool(hessian.values[0] > hessian.error)
    block = hessian.scaled[np.ix_(~ignored, ~ignored)]
    return bool((np.linalg.eigvalsh(block) > hessian.error).all())


def _newton_step(hessian: DenseHessian, site: Site) -> tuple[Array, Array, float]:
    """The slopes along the eigenvectors, the minimiser of the model over the box in those
    coordinates, and the model's fall there. Where f is not seen to curve upward, the model's step
    ends at the variables' sizes."""
    x, which, roots = site.point.x, hessian.which, hessian.roots
    slopes, values = site.point.gradient[which].dot(hessian.directions), hessian.values
    if not values[0] > hessian.error:
        values = np.where(values > hessian.error, values, np.abs(slopes) * hessian.lengths)
        values[values == 0] = hessian.error
    coordinates = -slopes / values
    step = hessian.directions.dot(coordinates)
    lower, upper = (site.box.lower - x)[which], (site.box.upper - x)[which]
    if some((step < lower) | (step > upper)) and every(np.isfinite(step)):
        # A flat direction is stiffened until the projection can be computed.
        factor = hessian.vectors * np.sqrt(values := np.maximum(values, _FLATTEST * values.max()))
        unclipped = hessian.vectors @ (-slopes / values)
        nearest = project(MatrixMetric(factor @ factor.T), unclipped, lower * roots, upper * roots)
        coordinates = nearest.x @ hessian.vectors
    fall = -coordinates.dot(slopes + values * coordinates / 2)
    return slopes, coordinates, or_endless(max(fall, 0.0))


def _is_borne_out(hessian: DenseHessian, site: Site) -> bool:
    """An approximate Hessian may overstate the curvature along its own step, or hide a maximum on a
    bound. If it hides a valley or a saddle, conjugate gradients do not converge at once."""
    with np.errstate(all="ignore"):
        newton = hessian.directions @ _newton_step(hessian, site)[1]
    inward = (site.inward() * site.sizes)[hessian.which]
    for part in (newton, inward):
        if 0 < (length := largest(part / hessian.sizes)) < np.inf:
            part = part / length
            with np.errstate(all="ignore"):
                claimed = float(part @ hessian.matrix @ part)
            if not site.agrees(_spread(part, hessian, site), claimed):
                return False

    def solve(rhs: Array) -> Array:
        values = np.maximum(hessian.values, 0.0) + DOUBTFUL
        coordinates = rhs[hessian.which] @ hessian.directions / values
        return _spread(hessian.directions @ coordinates, hessian, site)

    diagonal = np.ones(len(site.free))
    diagonal[hessian.which] = hessian.roots**2
    if hessian.values[0] < -hessian.error:
        return hessian.first is None  # Otherwise it is differences that have shown the saddle.
    product = site.evaluator.products(site.point, given=False)
    return from_random(site, product, diagonal, solve, _AT_ONCE, DOUBTFUL)[0]


@np.errstate(all="ignore")
def _descents(hessian: DenseHessian, roots: Array, sizes: Array, site: Site) -> list[Direction]:
    """Moves along the most negative curvature in x·roots, to each side that the bounds allow.

    A curvature that is negative only within its error counts, since values of f will test it.
    """
    which, scaled = hessian.which, np.nan_to_num(hessian.matrix / roots / roots[:, None])
    values, vectors = np.linalg.eigh(scaled)
    if not values[0] < 0:
        return []
    vector, inward = vectors[:, 0], site.inward()[which]
    vector *= -1 if site.point.gradient[which] @ (vector / roots) > 0 else 1
    cone = Cone(scaled.dot, -values[0], True, inward, SERIAL)

    def direction(side: Array, curvature: float) -> Direction:
        length = largest(side / roots / sizes)
        sure = curvature < -hessian.error * norm(side / roots * hessian.roots) ** 2
        return Direction(
            _spread(side / roots / length, hessian, site), curvature / length / length, sure
        )

    return [direction(*each) for each in cone.descents(vector, _RESTARTS, _FREE_PRODUCTS)]


def _spread(values: Array | Mask, hessian: DenseHessian, site: Site) -> Array:
    """The same on all variables, with 0 for those that the Hessian lacks."""
    whole = np.zeros(len(site.free))
    whole[hessian.which] = values
    return whole
