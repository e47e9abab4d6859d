"""Projection in the limited-memory BFGS metric, straight from its compact form.

With h the inverse of the diagonal and P = [S; Y·h], the inverse metric is h + PᵀMP, where
M⁻¹ = −[[0, R], [Rᵀ, I + Y·h·Yᵀ]] and R is the upper triangle of S·Yᵀ (Byrd, Nocedal and Schnabel).
If the variables A are pinned a distance b from the unprojected point, the others move from it by
Pᵀq, with

    (M⁻¹ + P_A·h⁻¹·P_Aᵀ)·q = P_A·h⁻¹·b.

Clipping that move gives the next A. This is semismooth Newton on the dual, as in the general
projection, and an A that repeats satisfies the KKT conditions.
"""

import numpy as np
from scipy.linalg.lapack import dgecon, dgetrf, dgetrs

from pnkhb._arrays import CHUNK, Array, Index, Mask
from pnkhb._curvature.pairs import Pairs, Products
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Point

_FACES = 30
_KEPT_VECTORS = 2
"""The memory for gathered columns, in vectors of length n."""
_AMPLIFICATION = 1e7
"""The most by which the small system may magnify rounding."""


class Inexact(Exception):
    """The compact form cannot give this projection to the accuracy of the general one."""


class CompactForm:
    """The small system of one step, and the direction −H⁻¹g that it gives."""

    def __init__(
        self, point: Point, held: Mask, pairs: Pairs, products: Products, shift: float
    ) -> None:
        self.point, self.free, self.pairs = point, ~held, pairs
        count = pairs.count
        cross = pairs.cross[:count, :count]
        # The system is kept for a shift of 1, and for rows of P that are about 1 long.
        matrix = products.held * shift
        matrix[:count, count:] = products.held[:count, count:] - cross
        matrix[count:, :count] = matrix[:count, count:].T
        matrix[count:, count:] = -products.changes / shift - np.diag(cross.diagonal())
        pinned = products.held.diagonal()
        steps = np.maximum(pairs.lengths[:count], pinned[:count]) * shift
        lengths = np.sqrt(
            np.append(steps, np.abs(pinned[count:]) / shift - matrix.diagonal()[count:])
        )
        self.matrix = matrix / lengths / lengths[:, None]
        self.units = np.repeat([shift**0.5, shift**-0.5], count) / lengths

        weights = self.solve(self.matrix, products.gradient * self.units / -shift)
        self.direction = np.empty(len(held))
        for part in pairs.blocks:
            self.combine(weights, part, self.direction[part], point.gradient[part] * (1 / shift))

    def solve(self, matrix: Array, rhs: Array) -> Array:
        """The weights of the rows of P."""
        if not len(rhs):
            return rhs
        factors, pivots, _ = dgetrf(matrix)
        if not dgecon(factors, 1.0)[0] * _AMPLIFICATION >= 1:
            raise Inexact
        return dgetrs(factors, pivots, rhs)[0] * self.units

    def combine(self, weights: Array, part: slice, out: Array, less: Array | None = None) -> Array:
        """Pᵀ·weights − h·less on the free variables of one block, and 0 on the others."""
        pairs, count = self.pairs, self.pairs.count
        if pairs.inverse is None:
            np.matmul(weights.reshape(2, -1).T.ravel(), pairs.rows[: 2 * count, part], out=out)
        else:
            np.matmul(weights[count:], pairs.changes[:count, part], out=out)
        if less is not None:
            out -= less
        if pairs.inverse is not None:
            out *= pairs.inverse[part]
            out += weights[:count] @ pairs.steps[:count, part]
        if not self.free[part].all():
            out *= self.free[part]
        return out


class FaceSearch:
    """One projection. Between passes over all variables it works on those near a bound alone."""

    def __init__(self, form: CompactForm, box: Box, step_size: float, reducer: Reducer) -> None:
        self._form, self._box, self._step_size, self._reducer = form, box, step_size, reducer
        self._matrix, self._rhs = form.matrix.copy(), np.zeros(len(form.matrix))
        self._x = np.empty(len(form.free))
        self._unwatched = form.free.copy()
        self._room = _KEPT_VECTORS * len(form.free) + CHUNK * len(self._rhs)
        self.iterations = 0

    def run(self) -> Array:
        """The projected point."""
        watched: list[_Nearby] = []
        weights = None
        while True:
            found = self._sweep(weights)
            watched += found
            if not self._changed(found, weights) or not len(self._rhs):
                break
            while True:
                self.iterations += 1
                if self.iterations > _FACES:
                    raise Inexact
                weights = self._form.solve(self._matrix, self._rhs)
                if not self._changed(watched, weights):
                    break
        for group in watched:
            self._x[group.where] = group.landed()
        return self._x

    def _sweep(self, weights: Array | None) -> list["_Nearby"]:
        """Move every variable, and watch those that end within one more move of a bound."""
        form, box, close = self._form, self._box, [np.empty(0, np.intp)]
        for part in form.pairs.blocks:
            move = form.direction[part]
            if self._step_size != 1:
                move = move * self._step_size
            if weights is not None:
                correction = form.combine(weights, part, np.empty(len(move)))
                move = np.add(correction, move, out=correction)
            beyond = np.add(form.point.x[part], move, out=self._x[part]) + move
            near = beyond <= box.lower[part]
            if box.has_upper:
                near |= beyond >= box.upper[part]
            near &= self._unwatched[part]
            close.append(near.nonzero()[0] + part.start)
        where = np.concatenate(close)
        self._unwatched[where] = False
        groups = []
        for start in range(0, len(where), CHUNK):
            group = where[start : start + CHUNK]
            self._room -= len(group) * len(self._rhs)
            groups.append(_Nearby(form, box, group, self._step_size, keep=self._room >= 0))
        return groups

    def _changed(self, groups: list["_Nearby"], weights: Array | None) -> bool:
        """Bring the system to the face that `weights` gives, and say whether that is a new one."""
        update, units = np.zeros((len(self._rhs) + 1, len(self._rhs) + 1)), self._form.units
        for group in groups:
            group.clip(weights, update)
        update = self._reducer.sum(update)
        if not update[-1, -1]:
            return False
        self._matrix += update[:-1, :-1] * units * units[:, None]
        self._rhs += update[-1, :-1] * units
        return True


class _Nearby:
    """Some free variables near a bound, with their columns of P if memory allows."""

    def __init__(
        self, form: CompactForm, box: Box, where: Index, step_size: float, *, keep: bool
    ) -> None:
        self.where, self._form, self._box, self._step_size = where, form, box, step_size
        start, aim = form.point.x[where], step_size * form.direction[where]
        self._below, self._above = box.lower[where] - start - aim, box.upper[where] - start - aim
        self._rows = form.pairs.columns(where) if keep else None
        self._face = np.zeros(len(where), dtype=np.int8)
        self._correction = np.zeros(len(where))

    def clip(self, weights: Array | None, update: Array) -> None:
        """Add to `update` what the variables that change side do to the matrix, to its right-hand
        side (the last row) and to the count of changes (the corner)."""
        pairs, before = self._form.pairs, self._correction
        rows = pairs.columns(self.where) if self._rows is None else self._rows
        now = before if weights is None else weights @ rows
        face = (now > self._above).view(np.int8) - (now < self._below).view(np.int8)
        changed = (face != self._face).nonzero()[0]
        old, new = self._face[changed], face[changed]
        self._face, self._correction = face, now
        if not len(changed):
            return
        rows = rows.take(changed, axis=1)
        scaled = rows if pairs.inverse is None else rows / pairs.inverse[self.where[changed]]
        below, above = self._below[changed], self._above[changed]
        pinned = [np.where(side, np.where(side < 0, below, above), 0.0) for side in (new, old)]
        update[:-1, :-1] += (scaled * (np.abs(new) - np.abs(old))) @ rows.T
        update[-1, :-1] += scaled @ (pinned[0] - pinned[1])
        update[-1, -1] += len(changed)

    def landed(self) -> Array:
        form, box = self._form, self._box.take(self.where)
        move = self._step_size * form.direction[self.where] + self._correction
        inside = box.clip(form.point.x[self.where] + move)
        return np.where(self._face, np.where(self._face < 0, box.lower, box.upper), inside)
