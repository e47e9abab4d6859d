"""The look through a few Hessian products, for many free variables.

Conjugate gradients give a lower bound on the decrement, which grows with each product. That can
refute a success, but cannot prove one. Started from a random vector, they meet negative curvature
as soon as Lanczos's process would.
"""

import math

import numpy as np
from scipy import sparse

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._curvature.probe import probe
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._run import Run
from pnkhb._stopping.look import (
    Descent,
    Look,
    descent_along,
    inward_signs,
    negligible_gain,
    relative_length,
    slack,
    thresholds,
    uses_given_hessian,
)

_SHARE = 100
"""Each of the two runs gets a product for this many of the solver's steps: 2% of its work."""
_GIVEN = 12
"""With the user's Hessian, the search for negative curvature gets this many more."""
_OF_F = 1e-6
"""However many variables there are, a negligible decrement is within this share of f."""
_UNLIKE = 1e3
"""One product gives each row's length only roughly, so a row is taken to be typical unless it is
further than this factor from their geometric mean."""
_NEGATIVE = 1e-5
"""Curvature counts as negative below this share of the diagonal's, above a difference's error."""


def look_in_part(run: Run, free: Mask, forecast: float) -> Look:
    """The steps bound the decrement from below too, by the `forecast` of the next one's gain."""
    point, reducer, objective = run.point, run.reducer, run.objective
    matrix = run.policy.known_hessian(point, ~free)
    product, count = _products(run, free, matrix), run.age // _SHARE
    curvatures, variation = measure_diagonal(run, free, product)
    # gtol holds for each variable, so more of them may leave more.
    slight = negligible_gain(run, variation) * math.sqrt(reducer.sum(len(free)))
    if forecast > slight:
        return Look(forecast, slight, slight, [], curvatures)
    moving = free & ~run.stationarity.held
    step, decrement, _ = _conjugate_gradients(
        product, point.gradient * moving, curvatures, moving, 1 + count, reducer
    )
    sizes = objective.sizes.cautious(point.x)
    with np.errstate(all="ignore"):
        room = run.step_box.clip(point.x + step) - point.x
        # No step in the box gains more than its slope promises.
        decrement = min(decrement, reducer.dot(np.abs(point.gradient), np.abs(room)))
    distance = float(reducer.max(relative_length(room, point.x, sizes)))
    del step, room, sizes
    negligible = thresholds(run, decrement, distance, last=True)[0]
    negligible = max(negligible, min(slight, _OF_F * slack(run) * slack(run) * abs(point.fun)))
    count += _GIVEN * (uses_given_hessian(run) or matrix is not None)
    # A metric from `hess` is positive definite by construction.
    wanted = decrement <= negligible and not objective.has_metric and run.options.preset != "paper"
    descents = _descents(run, free, product, curvatures, count) if wanted else []
    return Look(decrement, negligible, negligible, descents, curvatures)


def measure_diagonal(run: Run, free: Mask, product: Operator | None = None) -> tuple[Array, float]:
    """The lengths of the Hessian's rows, as far as they show unlike units, and how much f varies
    over a typical variable's size. It costs a product, and another if any row stands out."""
    point, reducer, objective = run.point, run.reducer, run.objective
    product = product or _products(run, free, None)
    curvatures, unlike = np.zeros(len(free)), free
    for _ in range(2):
        # A row may seem short because its terms cancel, and one that is long disturbs the others.
        moves = np.sign(probe(np.arange(len(free)), len(free), reducer))
        inward = inward_signs(run, objective.sizes.cautious(point.x))
        moves = np.where(inward, inward, moves) * objective.hessian_steps(point.x) * unlike
        del inward
        image = np.abs(product(moves))
        # A slope that has not changed at all has changed by less than its rounding.
        np.fmax(image, objective.gradient_precision * np.abs(point.gradient), out=image)
        with np.errstate(all="ignore"):
            np.divide(image, np.abs(moves), out=curvatures, where=moves != 0)
        del image, moves
        typical = _geometric_mean(curvatures, reducer)
        unlike = (curvatures > _UNLIKE * typical) | (curvatures < typical / _UNLIKE)
        unlike &= (curvatures > 0) & (curvatures < np.inf)
        if not reducer.max(float(unlike.any())):
            break
    curvatures[~unlike] = typical
    size = _geometric_mean(objective.sizes.cautious(point.x) * free, reducer)
    return curvatures, typical * size * size


def _products(run: Run, free: Mask, matrix: sparse.csr_array | None) -> Operator:
    objective, point = run.objective, run.point
    if matrix is not None:
        return lambda vector: np.nan_to_num(matrix @ vector)

    def differenced(vector: Array) -> Array:
        length = run.reducer.max(largest(vector[free] / objective.hessian_steps(point.x)[free]))
        return objective.product_over(point, vector, 1 / length) if length else np.zeros(len(free))

    return objective.hessian(point) if uses_given_hessian(run) else differenced


def _descents(
    run: Run, free: Mask, product: Operator, curvatures: Array, count: int
) -> list[Descent]:
    """Inward from bounds on which f has a maximum, or else along what conjugate gradients meet."""
    point, reducer, objective = run.point, run.reducer, run.objective
    resting = inward_signs(run, objective.sizes.cautious(point.x)) * free
    if reducer.max(float(resting.any())):
        # Differences see the true curvature, even where the user's Hessian is an approximation.
        steps = resting * objective.hessian_steps(point.x)
        with np.errstate(all="ignore"):
            bends = np.where(resting, objective.product_over(point, steps, 1.0) / steps, 0.0)
        direction = resting * objective.sizes.cautious(point.x) * (bends < 0)
        if (curvature := reducer.dot(direction * np.fmin(bends, 0.0), direction)) < 0:
            return [Descent(direction, curvature)]
    if not count:
        return []
    start = probe(np.arange(len(free)), len(free), reducer) * np.sqrt(curvatures) * free
    found = _conjugate_gradients(product, start, curvatures, free, count, reducer)[2]
    if found is None:
        return []
    length = reducer.max(largest(found.direction / objective.sizes.cautious(point.x)))
    length *= -1 if reducer.dot(point.gradient, found.direction) > 0 else 1
    return [descent_along(*found, signed) for signed in (length, -length)]


def _conjugate_gradients(
    product: Operator, residual: Array, diagonal: Array, free: Mask, count: int, reducer: Reducer
) -> tuple[Array, float, Descent | None]:
    """Lower rᵀd + dᵀHd/2 from the `residual` r, which is overwritten, in at most `count` products.

    Returns d, the fall, and a direction of negative curvature if one has ended the run.
    """
    step, direction, fall, earlier = np.zeros(len(free)), np.zeros(len(free)), 0.0, math.inf
    for _ in range(count):
        with np.errstate(all="ignore"):
            square = reducer.dot(residual, residual / diagonal)
            if not 0 < square < math.inf:
                break
            direction *= square / earlier
            direction -= residual / diagonal
        image = product(direction)
        with np.errstate(all="ignore"):
            image[~free] = 0.0
            curvature, usual = reducer.sum((direction @ image, direction @ (direction * diagonal)))
            # Where f is straight, or its curvature is lost in rounding, the step is a long one.
            length = square / max(abs(curvature), _NEGATIVE**2 * usual)
            if not math.isfinite(length):
                break
            step += length * direction
            fall += length * square / 2
            if curvature <= 0:
                negative = curvature < -_NEGATIVE * usual
                return step, fall, Descent(direction, float(curvature)) if negative else None
            residual += length * image
        earlier = square
        del image
    return step, float(fall), None


def _geometric_mean(values: Array, reducer: Reducer) -> float:
    """Of the positive, finite entries; 1 if there is none."""
    logarithms = np.log(values[(values > 0) & (values < np.inf)])
    total, count = reducer.sum((logarithms.sum(), len(logarithms)))
    return math.exp(total / count) if count else 1.0
