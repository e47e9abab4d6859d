"""The projection in the metric AᵀA, by orthogonal factors of A, which never square its condition.

It is the active-set method of Lawson and Hanson, with two-sided bounds as in Stark and Parker's
"Bounded-variable least-squares" (1995), and it starts from any point of the box.
"""

import numpy as np
from scipy.linalg import qr, qr_delete
from scipy.linalg.lapack import dtrtrs

from pnkhb._arrays import EPS, Array, Index, norm
from pnkhb._metrics.matrix.root import Root
from pnkhb._projection.matrix.quadratic import Definite, Quadratic, Solution

_PIVOTS_A_VARIABLE = 10
"""Lawson and Hanson allow 3, which decay spectra exceed."""


def by_active_set(problem: Quadratic, root: Root) -> Solution:
    """Of many answers, this is the root's own choice if that lies in the box with the start."""
    free, lengths = root.free, root.lengths
    lower, upper = problem.lower[free] * lengths, problem.upper[free] * lengths
    if (lower < 0).all() and (upper > 0).all():
        move, zeros = problem.newton(), np.zeros(len(free))
        if (problem.clip(move) == move).all():
            return Solution(move, zeros, zeros, zeros.astype(np.int8))
    offset = problem.step_size * root.offset
    scaled, converged = _pivot(root.matrix, offset, lower, upper, root.accuracy, problem.metric)
    move, slopes, face = *np.zeros((2, len(free))), np.zeros(len(free), np.int8)
    move[free], slopes[free] = (
        scaled / lengths,
        (root.matrix @ scaled + offset) @ root.matrix * lengths,
    )
    face[free] = (scaled == upper).view(np.int8) - (scaled == lower).view(np.int8)
    move = np.where(face < 0, problem.lower, np.where(face > 0, problem.upper, problem.clip(move)))
    below, above = np.maximum(slopes, 0.0) * (face < 0), np.maximum(-slopes, 0.0) * (face > 0)
    return Solution(move, below, above, face) if converged else problem.loose(move, below, above)


class _Basis:
    """QR factors of the columns whose variables move. None is within `tolerance` of the others."""

    def __init__(self, matrix: Array, wanted: Index, tolerance: Array) -> None:
        self._matrix, self._tolerance = matrix, tolerance
        most = min(matrix.shape)
        self._q = np.zeros((len(matrix), most), order="F")
        self._r = np.zeros((most, most), order="F")
        self.members = wanted[:0]
        if wanted.size:
            q, r, order = qr(matrix[:, wanted], mode="economic", pivoting=True, check_finite=False)
            rank = int(
                np.count_nonzero(
                    np.minimum.accumulate(np.abs(r.diagonal()) > tolerance[wanted[order[: len(r)]]])
                )
            )
            self._keep(q, r, wanted[order[:rank]])

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The coordinates of a vector in Q, and the part outside, by Gram-Schmidt done twice."""
        q = self._q[:, : self.members.size]
        inside = vector.dot(q)
        outside = vector - q.dot(inside)
        again = outside.dot(q)
        return inside + again, outside - q.dot(again)

    def solve(self, rhs: Array) -> Array:
        """The least-squares coefficients of the members."""
        size = self.members.size
        return dtrtrs(self._r[:, :size], rhs @ self._q[:, :size])[0] if size else np.zeros(0)

    def add(self, column: int) -> bool:
        size = self.members.size
        inside, outside = self.split(self._matrix[:, column])
        length = norm(outside)
        if size == len(self._r) or not length > self._tolerance[column]:
            return False
        self._q[:, size], self._r[:size, size] = outside / length, inside
        self._r[size, : size + 1] = 0.0
        self._r[size, size] = length
        self.members = np.append(self.members, column)
        return True

    def remove(self, place: int) -> None:
        size = self.members.size
        q, r = self._q[:, :size], self._r[:size, :size]
        if place < size - 1:
            q, r = qr_delete(q, r, place, which="col", overwrite_qr=True, check_finite=False)
        self._keep(q, r, np.delete(self.members, place))

    def _keep(self, q: Array, r: Array, members: Index) -> None:
        size, self.members = members.size, members
        self._q[:, :size], self._r[:size, :size] = q[:, :size], r[:size, :size]


def _pivot(
    matrix: Array, offset: Array, lower: Array, upper: Array, tolerance: Array, metric: Definite
) -> tuple[Array, bool]:
    """Minimise ‖Ad + offset‖ over lower ≤ d ≤ upper, a box that holds the start, d = 0.

    The columns of A have length 1 or 0. A variable whose column is within `tolerance` of the span
    of those that move stays where it is. Also returns whether the method converged.
    """
    size = matrix.shape[1]
    move, residual = np.zeros(size), offset.copy()
    basis = _Basis(matrix, np.flatnonzero((lower < 0) & (upper > 0)), tolerance)
    refused = np.zeros(size, dtype=bool)
    step, rounding = -basis.solve(residual), EPS * norm(offset)
    for _ in range(_PIVOTS_A_VARIABLE * (size + 1)):
        metric.check_time()
        members = basis.members
        walls = np.where(step < 0, lower[members], upper[members])
        shares = np.divide(walls - move[members], step, np.ones(step.size), where=step != 0)
        if (share := shares.min(initial=1.0)) < 1:
            # Go as far as the first bound, and leave that variable on it.
            place = int(shares.argmin())
            move[members] += share * step
            move[members[place]] = walls[place]
            np.minimum(np.maximum(move, lower), upper, out=move)
            basis.remove(place)
            residual = matrix @ move + offset
            step = -basis.solve(residual)
            continue
        move[members] = np.minimum(np.maximum(move[members] + step, lower[members]), upper[members])
        residual = basis.split(matrix @ move + offset)[1]
        length = norm(residual)
        slopes = residual @ matrix
        pulls = np.abs(slopes) * np.where(slopes > 0, move > lower, move < upper)
        pulls[members] = 0.0
        refused[:] = False
        while True:
            # Free the variable that is pulled hardest, unless rounding alone is pulling it.
            chosen = int((pulls * ~refused).argmax())
            if refused[chosen] or pulls[chosen] <= EPS * length or length <= rounding:
                return move, True
            refused[chosen] = True
            if basis.add(chosen):
                step = -basis.solve(residual)
                if step[-1] * slopes[chosen] < 0:
                    break
                basis.remove(step.size - 1)
    return move, False
