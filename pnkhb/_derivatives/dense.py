"""The whole Hessian of a few variables, measured well enough to be inverted.

Differences along the axes are good to about seven digits, and the least curvature of a fit often
lies below that. Such directions are differenced again by themselves, since a difference along a
direction has an error in proportion to the curvature there.
"""

import numpy as np

from pnkhb._arrays import EPS, Array, Index, Mask, every
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.reducer import largest
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.point import Point

FEW = 400
"""The most free variables whose whole Hessian is taken. Its spectrum then costs about 20 ms."""
_RESOLVED = 30.0
"""An eigenvalue is believed if it is this many times its error."""
_UNSURE = 5.0
"""The errors of a gradient are only estimates at the far ends of a difference, by this factor."""
_LONGER = (10.0, 1e3, 1e5)
"""The steps along doubtful directions, in units of those along the axes. The shortest that serves
is taken, since a long chord leaves a curved valley."""
_FARTHEST = 1e-2
"""No such step is longer than this share of a size."""
_MOST_CALLS = 2000
"""They are differenced again if a gradient for each takes no more calls of `fun` than this."""
SHRUNK = 1e-4
"""Below this share of its size, a variable may have a scale of its own."""
_STRIDE = 1e3
"""An axis step that proves too long or too short changes by this factor."""
_TRIES = 6
"""The most steps that are tried along one axis."""
_FEWEST_INTERVALS = 100.0
"""Without a gradient, a variable's size spans at least this many of its fitted intervals. At 10,
the error that this implies would leave no eigenvalue to be believed."""
_MOST_INTERVALS = 1e6
"""It spans at most this many, and usually 1.6e5."""
_NEAR = 1e-3
"""The share of its least eigenvalue by which a Hessian may have changed since it was measured."""
_HUGE = 1e150
"""Its square is finite."""
_CUBIC = 1e-4
"""A step is too long if the cubic term of f along it is this share of the quadratic one."""
_SUSPECT = 1e-10
"""A cubic term below this share of f may be the noise of a sum that cancels."""


class DenseHessian:
    """The Hessian of the variables `which`, and its spectrum once its diagonal is scaled to 1."""

    spent = False
    """It has doubtful directions that were too many to be differenced again."""
    first: "DenseHessian | None" = None
    """What the first differences gave, if some directions have been differenced again."""

    def __init__(
        self, which: Index, origin: Array, matrix: Array, steps: Array, sizes: Array, error: float
    ) -> None:
        self.which, self.origin, self.matrix, self.sizes = which, origin, matrix, sizes
        self.steps = steps
        """Those of its differences along the axes."""
        self.error = max(error, 8 * len(which) * EPS)
        """An eigenvalue below this cannot be told from 0."""
        self.roots, self.scaled = _equilibrate(matrix, sizes)
        self.values, self.vectors = np.linalg.eigh(self.scaled)
        self.directions = self.vectors / self.roots[:, None]
        """The eigenvectors in the variables' own units, as columns."""

    @cached_property
    @np.errstate(all="ignore")
    def lengths(self) -> Array:
        """The largest share of its size by which each direction moves a variable."""
        return np.abs(self.directions / self.sizes[:, None]).max(axis=0)

    def holds_at(self, x: Array) -> bool:
        """A move changes the scaled matrix by about its share of the sizes, which must be small
        beside the least eigenvalue, or within the matrix's error."""
        allowed = max(_NEAR * (self.values[0] - self.error), min(self.error, _NEAR))
        return bool(largest((x[self.which] - self.origin) / self.sizes) <= allowed)

    def conjugate_pairs(self, free: Mask) -> tuple[Array, Array] | None:
        """Steps s and changes Hs whose BFGS matrix is the block of the `free` variables. None
        unless that is positive definite."""
        kept = free[self.which]
        values, vectors = np.linalg.eigh(self.scaled[np.ix_(kept, kept)])
        if not (values > self.error).all():
            return None
        steps, changes = np.zeros((2, len(values), len(free)))
        which, roots = self.which[kept], self.roots[kept]
        steps[:, which], changes[:, which] = vectors.T / roots, (vectors * values).T * roots
        return steps, changes

    @np.errstate(all="ignore")
    def definite_values(self, gradient: Array) -> Array:
        """The eigenvalues of a positive definite model. Where f is not seen to curve upward, the
        model's step ends at the variables' sizes."""
        if self.values[0] > self.error:
            return self.values
        stopping = np.abs(gradient[self.which] @ self.directions) * self.lengths
        doubtful = np.maximum(np.maximum(np.abs(self.values), self.error), stopping)
        return np.where(self.values > self.error, self.values, doubtful)

    @np.errstate(all="ignore")
    def definite(self, gradient: Array) -> Array:
        """That model's matrix."""
        factor = self.roots[:, None] * self.vectors * np.sqrt(self.definite_values(gradient))
        return factor @ factor.T


def measure_hessian(
    evaluator: Evaluator, point: Point, which: Index, *, given: bool
) -> DenseHessian:
    """By differences, or from the user's Hessian if `given`.

    The user's may be Gauss-Newton's, which is singular where the true one curves downward. So its
    singular directions are differenced too.
    """
    x = point.x
    steps, sizes = evaluator.hessian_steps(x)[which], evaluator.sizes.cautious(x)[which]
    hessian = _along_axes(evaluator, point, which, steps, sizes, given=given)
    if hessian.values[0] > hessian.error:
        return hessian
    if not given:
        # A step that dwarfs an amplitude spoils the other slopes, though not its own.
        shares = np.abs(x[which]) / sizes
        if (shrunk := (shares > 0) & (shares < SHRUNK)).any():
            shorter, smaller = np.where(shrunk, shares, 1.0) * (steps, sizes)
            again = _along_axes(evaluator, point, which, shorter, smaller, given=False)
            if (np.abs(again.values) > again.error).all():
                again.first = hessian
                return again
    sizes = hessian.sizes
    if evaluator.differenced:
        # A fitted interval suits a slope, and is too long for the chord of a valley.
        steps = EPS**0.5 * _LONGER[0] * sizes
    for factor in _LONGER:
        doubtful = np.abs(hessian.values) <= hessian.error
        calls = np.count_nonzero(doubtful) * evaluator.gradient_calls
        if not 0 < calls <= _MOST_CALLS:
            hessian.spent = bool(calls)
            break
        longer = np.minimum(factor * steps, np.maximum(_FARTHEST * sizes, _LONGER[0] * steps))
        error, hessian = hessian.error, _measure_again(evaluator, point, hessian, doubtful, longer)
        if hessian.error >= error and factor > _LONGER[0]:
            break
    return hessian


def _along_axes(
    evaluator: Evaluator, point: Point, which: Index, steps: Array, sizes: Array, *, given: bool
) -> DenseHessian:
    """The `steps` are overwritten by those that were taken."""
    if given:
        matrix, error = _given(evaluator, point, which), 1e3 * EPS
    elif (seconds := evaluator.second_differences(point, which, steps)) is not None:
        sizes = np.clip(sizes, _FEWEST_INTERVALS * steps, _MOST_INTERVALS * steps)
        matrix, error = seconds
        error = max(error, largest((steps / sizes)[matrix.diagonal() != 0]))
    else:
        sizes = sizes.copy()
        matrix, error = _from_gradients(evaluator, point, which, steps, sizes)
    with np.errstate(all="ignore"):
        if not every(finite := np.isfinite(matrix)):
            matrix[~finite] = 0.0
        half = matrix / 2
        hessian = DenseHessian(which, point.x[which], half + half.T, steps, sizes, error)
        skew = (matrix - matrix.T) / hessian.roots / hessian.roots[:, None]
    hessian.error = _RESOLVED * max(hessian.error, 0.0 if given else largest(skew))
    return hessian


def _given(evaluator: Evaluator, point: Point, which: Index) -> Array:
    product, size = evaluator.hessian(point), len(point.x)
    return np.array([product(np.eye(1, size, i)[0])[which] for i in which.tolist()])


def _from_gradients(
    evaluator: Evaluator, point: Point, which: Index, steps: Array, sizes: Array
) -> tuple[Array, float]:
    """One gradient a variable, and more where its step proves unfit. Its step and its size are
    overwritten, each in proportion, though a variable without slope never grows."""
    x, gradient, box = point.x, point.gradient[which], evaluator.box
    rows, precision = gradient[None].repeat(len(which), 0), evaluator.gradient_precision
    noise = max(_SUSPECT, 1e3 * evaluator.precision) * abs(point.fun)
    moves = np.ones(len(which))
    for k, i in enumerate(which.tolist()):
        at, slope, size, step = x.item(i), gradient.item(k), sizes.item(k), steps.item(k)
        above, below = box.upper.item(i) - at, at - box.lower.item(i)
        side, stride, last_cubic, first = 1 if above >= below else -1, 1.0, np.inf, step
        for _ in range(_TRIES):
            probe, room = x.copy(), (above if side > 0 else below) / 2
            probe[i] = place = at + side * min(step, room)
            there = evaluator.at(probe) if (move := place - at) else None
            if there is None or not every(np.isfinite(slopes := there.gradient[which])):
                side, step = (-side, step) if min(above, below) > 2 * step else (side, step / 4)
                continue
            rise, change = there.fun - point.fun, slopes.item(k) - slope
            cubic = abs(rise - (slope + change / 2) * move)
            if stride < 1 and not (rise and cubic < last_cubic / _STRIDE):
                noise = max(noise, 10 * last_cubic)  # The shorter step shows that it was noise.
                break
            rows[k], moves[k], steps[k] = slopes, move, abs(move)
            sizes[k] = size * (abs(move) / first if slope or abs(move) < first else 1.0)
            unseen = abs(change) <= 1e3 * precision * abs(slope)
            longer = (
                unseen and stride >= 1 and step < room and (slope or step < 1e-5 * max(size, 1))
            )
            # f may be straight along a factor of a product, whose size shows in the other slopes.
            if longer and largest((slopes - gradient) * sizes) * sizes[k] <= abs(point.fun * move):
                stride = _STRIDE
            elif not unseen and stride <= 1 and cubic > max(noise, _CUBIC * abs(change * move)):
                stride, last_cubic = 1 / _STRIDE, cubic
            else:
                break
            step = max(step * stride, 1e3 * EPS * abs(at))
    with np.errstate(over="ignore"):
        return (rows - gradient) / moves[:, None], 10 * precision**0.5


def _measure_again(
    evaluator: Evaluator, point: Point, hessian: DenseHessian, doubtful: Mask, steps: Array
) -> DenseHessian:
    """Difference the gradient to both sides along some eigenvectors, and correct the matrix by
    the least symmetric change. The new error is the two sides' disagreement, or what the known
    errors of the gradient could make if that is more."""
    x, box, which, roots = point.x, evaluator.box, hessian.which, hessian.roots
    limits = np.minimum(steps, box.room(x)[which] / 2)
    vectors, direction = hessian.vectors[:, doubtful], np.zeros(len(x))
    images, blurs = np.empty((2, *vectors.shape)), np.zeros(vectors.shape[1])
    for k, part in enumerate(hessian.directions.T[doubtful]):
        direction[which] = part
        step = 1 / largest(part / limits)
        blurs[k] = 0.0 if point.error is None else point.error[which] @ np.abs(part) / step
        for side, signed in enumerate((step, -step)):
            images[side, :, k] = evaluator.product_over(point, direction, signed)[which]
    with np.errstate(all="ignore"):
        images /= roots[:, None]
        missing = images.mean(axis=0) - vectors * hessian.values[doubtful]
        half = (missing - vectors @ (vectors.T @ missing) / 2) @ vectors.T
        matrix = hessian.matrix + (half + half.T) * roots * roots[:, None]
    if not np.isfinite(matrix).all():
        return hessian
    again = DenseHessian(which, hessian.origin, matrix, hessian.steps, hessian.sizes, 0.0)
    again.first = hessian.first or hessian
    lengths = np.linalg.norm(vectors * (again.roots / roots)[:, None], axis=0)
    disagreement = vectors.T @ (images[0] - images[1]) / lengths / lengths[:, None]
    again.error = max(again.error, largest(disagreement), _UNSURE * largest(blurs / lengths**2))
    return again


@np.errstate(all="ignore")
def _equilibrate(matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """The roots of the diagonal, by which the variables' units drop out, and the scaled matrix.

    They fail where an entry outweighs its two diagonal ones, as at a saddle. Ruiz's iteration then
    finds a scaling under which each row's largest entry is about 1.
    """
    roots = np.sqrt(np.abs(matrix.diagonal()))
    if largest(scaled := matrix / roots / roots[:, None]) < 2:
        return roots, scaled
    magnitudes, roots = np.abs(matrix), 1 / sizes
    for _ in range(8):
        peaks = (magnitudes / roots / roots[:, None]).max(axis=1)
        roots = roots * np.sqrt(np.where(peaks > 0, peaks, 1.0))
    # A row of zeros says nothing of its variable, which is taken to be typical for its size.
    empty = ~magnitudes.any(axis=1)
    typical = 1.0 if empty.all() else (roots * sizes)[~empty].min()
    roots[empty] = typical / sizes[empty]
    roots = np.fmin(np.fmax(roots, 1 / _HUGE), _HUGE)
    return roots, np.fmin(np.fmax(matrix / roots / roots[:, None], -_HUGE), _HUGE)
