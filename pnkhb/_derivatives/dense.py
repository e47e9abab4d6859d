"""The whole Hessian of a few variables, measured well enough to be inverted.

Differences along the axes are good to about seven digits, and the least curvature of a fit often
lies below that. Such directions are differenced again by themselves, since a difference along a
direction has an error in proportion to the curvature there.
"""

import numpy as np

from pnkhb._arrays import EPS, Array, Index, Mask
from pnkhb._derivatives.differenced import Differenced
from pnkhb._parallel.reducer import largest
from pnkhb._problem.objective import Objective, Point

_RESOLVED = 30.0
"""An eigenvalue is believed if it is this many times its error."""
_LONGER, _FARTHEST = (10.0, 1e3, 1e5), 1e-2
"""The steps along doubtful directions, in units of those along the axes, which are about 1e-7 of
each size, and the share of a size at which they end. The shortest that serves is taken, since
 a long chord leaves a curved valley."""
_STRIDE, _TRIES = 1e3, 6
"""An axis step that proves too long or too short changes by this factor, so many times at most."""
_INTERVALS_A_SIZE = 10.0, 1e6
"""A variable's size spans between so many of its fitted intervals. It is usually 1.6e5."""
_HUGE = 1e150
"""Its square is finite."""
_CUBIC = 1e-4
"""A step is too long if the cubic term of f along it is this share of the quadratic one."""
_SUSPECT = 1e-10
"""A cubic term below this share of f may be the noise of a sum that cancels."""


class DenseHessian:
    """The Hessian of the variables `which`, and its spectrum once its diagonal is scaled to 1."""

    def __init__(self, which: Index, matrix: Array, sizes: Array, error: float) -> None:
        self.which, self.matrix, self.sizes = which, matrix, sizes
        self.error = max(error, 8 * len(which) * EPS)
        """An eigenvalue below this cannot be told from 0."""
        self.roots = np.fmin(np.fmax(_equilibrate(matrix, sizes), 1 / _HUGE), _HUGE)
        with np.errstate(all="ignore"):
            self.scaled = np.fmin(np.fmax(matrix / self.roots / self.roots[:, None], -_HUGE), _HUGE)
        self.values, self.vectors = np.linalg.eigh(self.scaled)
        self.directions = self.vectors / self.roots[:, None]
        """The eigenvectors in the variables' own units, as columns."""

    @np.errstate(all="ignore")
    def definite_values(self, gradient: Array) -> Array:
        """The eigenvalues of a positive definite model. Where f is not seen to curve upward, the
        model's step ends at the variables' sizes."""
        if self.values[0] > self.error:
            return self.values
        lengths = np.abs(self.directions / self.sizes[:, None]).max(axis=0)
        stopping = np.abs(gradient[self.which] @ self.directions) * lengths
        doubtful = np.maximum(np.maximum(np.abs(self.values), self.error), stopping)
        return np.where(self.values > self.error, self.values, doubtful)

    @np.errstate(all="ignore")
    def definite(self, gradient: Array) -> Array:
        """That model's matrix."""
        factor = self.roots[:, None] * self.vectors * np.sqrt(self.definite_values(gradient))
        return factor @ factor.T


def measure_hessian(
    objective: Objective, point: Point, which: Index, *, given: bool
) -> DenseHessian:
    """By differences, or from the user's Hessian if `given`.

    The user's may be Gauss-Newton's, which is singular where the true one curves downward. So its
    singular directions are differenced too.
    """
    x = point.x
    steps, sizes = objective.hessian_steps(x)[which], objective.sizes.cautious(x)[which]
    if given:
        matrix, error = _given(objective, point, which), 1e3 * EPS
    elif isinstance(objective, Differenced) and not objective.differences.complex:
        sizes = np.clip(sizes, *np.outer(_INTERVALS_A_SIZE, steps))
        matrix, error = _from_values(objective, point, which, steps)
        error = max(error, largest((steps / sizes)[matrix.diagonal() != 0]))
    else:
        first = steps.copy()
        matrix, error = _from_gradients(objective, point, which, steps, sizes)
        sizes *= np.where(point.gradient[which] != 0, steps / first, np.minimum(steps / first, 1.0))
    with np.errstate(all="ignore"):
        matrix = np.nan_to_num(matrix, nan=0.0, posinf=0.0, neginf=0.0)
        hessian = DenseHessian(which, matrix / 2 + matrix.T / 2, sizes, error)
        skew = (matrix - matrix.T) / hessian.roots / hessian.roots[:, None]
    hessian.error = _RESOLVED * max(hessian.error, 0.0 if given else largest(skew))
    if objective.differenced:
        # A fitted interval suits a slope, and is too long for the chord of a valley.
        steps = EPS**0.5 * _LONGER[0] * sizes
    for factor in _LONGER:
        doubtful = np.abs(hessian.values) <= hessian.error
        if not doubtful.any():
            break
        longer = np.minimum(factor * steps, np.maximum(_FARTHEST * sizes, _LONGER[0] * steps))
        hessian = _measure_again(objective, point, hessian, doubtful, longer)
    return hessian


def _given(objective: Objective, point: Point, which: Index) -> Array:
    product, size = objective.hessian(point), len(point.x)
    return np.array([product(np.eye(1, size, i)[0])[which] for i in which.tolist()])


def _from_gradients(
    objective: Objective, point: Point, which: Index, steps: Array, sizes: Array
) -> tuple[Array, float]:
    """One gradient a variable, and more where its step, which is overwritten, proves unfit."""
    x, gradient, box = point.x, point.gradient, objective.box
    rows, precision = np.zeros((len(which), len(which))), objective.gradient_precision
    noise = max(_SUSPECT, 1e3 * objective.precision) * abs(point.fun)
    for k, i in enumerate(which.tolist()):
        at, slope, step = float(x[i]), float(gradient[i]), float(steps[k])
        above, below = float(box.upper[i]) - at, at - float(box.lower[i])
        side, stride, last_cubic = 1 if above >= below else -1, 1.0, np.inf
        for _ in range(_TRIES):
            probe, room = x.copy(), (above if side > 0 else below) / 2
            probe[i] = at + side * min(step, room)
            move = float(probe[i]) - at
            there = objective.point_at(probe) if move else None
            if there is None or not np.isfinite(there.gradient[which]).all():
                side, step = (-side, step) if min(above, below) > 2 * step else (side, step / 4)
                continue
            rise, change = there.fun - point.fun, float(there.gradient[i]) - slope
            cubic = abs(rise - (slope + change / 2) * move)
            if stride < 1 and not (rise and cubic < last_cubic / _STRIDE):
                noise = max(noise, 10 * last_cubic)  # The shorter step shows that it was noise.
                break
            with np.errstate(over="ignore"):
                rows[k], steps[k] = (there.gradient[which] - gradient[which]) / move, abs(move)
            unseen = abs(change) <= 1e3 * precision * abs(slope)
            if unseen and stride >= 1 and step < room and (slope or step < 1e-5 * max(sizes[k], 1)):
                stride = _STRIDE
            elif not unseen and stride <= 1 and cubic > max(noise, _CUBIC * abs(change * move)):
                stride, last_cubic = 1 / _STRIDE, cubic
            else:
                break
            step = max(step * stride, 1e3 * EPS * abs(at))
    return rows, 10 * precision**0.5


def _from_values(
    objective: Differenced, point: Point, which: Index, steps: Array
) -> tuple[Array, float]:
    """Second differences to the roomier side, from m(m + 3)/2 values."""
    x, box = point.x, objective.box
    moves = np.where((box.upper - x >= x - box.lower)[which], steps, -steps)
    moves = x[which] + moves - x[which]
    rows, columns = np.triu_indices(len(which))

    def moved(*places: int) -> Array:
        probe = x.copy()
        for k in places:
            probe[which[k]] += moves[k]
        return box.clip(probe)

    sample = objective.differences.sampler.values
    single = np.array(sample(map(moved, range(len(which))))) - point.fun
    double = np.array(sample(map(moved, rows.tolist(), columns.tolist()))) - point.fun
    with np.errstate(all="ignore"):
        seconds = np.zeros((len(which), len(which)))
        seconds[rows, columns] = seconds[columns, rows] = double - single[rows] - single[columns]
        noise = (
            2
            * objective.value_error(point)
            / np.abs(seconds.diagonal()).min(where=seconds.diagonal() != 0, initial=np.inf)
        )
        return seconds / moves / moves[:, None], float(noise) if noise < 1 else 1.0


def _measure_again(
    objective: Objective, point: Point, hessian: DenseHessian, doubtful: Mask, steps: Array
) -> DenseHessian:
    """Difference the gradient to both sides along some eigenvectors, and correct the matrix by
    the least symmetric change. The two sides' disagreement is the new error."""
    x, box, which, roots = point.x, objective.box, hessian.which, hessian.roots
    limits = np.minimum(steps, box.room(x)[which] / 2)
    vectors, direction = hessian.vectors[:, doubtful], np.zeros(len(x))
    images = np.empty((2, *vectors.shape))
    for k, part in enumerate(hessian.directions.T[doubtful]):
        direction[which] = part
        step = 1 / largest(part / limits)
        for side, signed in enumerate((step, -step)):
            images[side, :, k] = objective.product_over(point, direction, signed)[which]
    with np.errstate(all="ignore"):
        images /= roots[:, None]
        missing = images.mean(axis=0) - vectors * hessian.values[doubtful]
        half = (missing - vectors @ (vectors.T @ missing) / 2) @ vectors.T
        matrix = hessian.matrix + (half + half.T) * roots * roots[:, None]
    if not np.isfinite(matrix).all():
        return hessian
    again = DenseHessian(which, matrix, hessian.sizes, 0.0)
    lengths = np.linalg.norm(vectors * (again.roots / roots)[:, None], axis=0)
    again.error = max(
        again.error, largest(vectors.T @ (images[0] - images[1]) / lengths / lengths[:, None])
    )
    return again


@np.errstate(all="ignore")
def _equilibrate(matrix: Array, sizes: Array) -> Array:
    """The roots of the diagonal, by which the variables' units drop out.

    They fail where an entry outweighs its two diagonal ones, as at a saddle. Ruiz's iteration then
    finds a scaling under which each row's largest entry is about 1.
    """
    magnitudes = np.abs(matrix)
    roots = np.sqrt(magnitudes.diagonal())
    if (magnitudes / roots / roots[:, None]).max() < 2:
        return roots
    roots = 1 / sizes
    for _ in range(8):
        peaks = (magnitudes / roots / roots[:, None]).max(axis=1)
        roots = roots * np.sqrt(np.where(peaks > 0, peaks, 1.0))
    # A row of zeros says nothing of its variable, which is taken to be typical for its size.
    empty = ~magnitudes.any(axis=1)
    roots[empty] = ((roots * sizes)[~empty].min(initial=np.inf if (~empty).any() else 1)) / sizes[
        empty
    ]
    return roots
