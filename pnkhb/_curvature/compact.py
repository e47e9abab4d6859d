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

from pnkhb._arrays import Array, Index, Mask
from pnkhb._box import Box
from pnkhb._curvature.pairs import Pairs, Products
from pnkhb._objective import Point
from pnkhb._reducer import Reducer

_FACES = 30
_CHUNK = 4096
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
            move = self.combine(weights, part, point.gradient[part] / shift)
            np.multiply(move, self.free[part], out=self.direction[part])

    def solve(self, matrix: Array, rhs: Array) -> Array:
        """The weights of the rows of P."""
        if not len(rhs):
            return rhs
        factors, pivots, _ = dgetrf(matrix)
        if not dgecon(factors, 1.0)[0] * _AMPLIFICATION >= 1:
            raise Inexact
        return dgetrs(factors, pivots, rhs)[0] * self.units

    def combine(self, weights: Array, part: slice | Index, less: Array | None = None) -> Array:
        """Pᵀ·weights − h·less on some of the variables."""
        pairs, count = self.pairs, self.pairs.count
        if isinstance(part, slice):
            S, Y = pairs.steps[:count, part], pairs.changes[:count, part]
        else:
            S, Y = pairs.columns(part)
        move = weights[count:] @ Y
        if less is not None:
            move -= less
        move *= pairs.inverse[part]
        move += weights[:count] @ S
        return move


class FaceSearch:
    """One projection. Between passes over all variables it works on those near a bound alone."""

    def __init__(self, form: CompactForm, box: Box, step_size: float, reducer: Reducer) -> None:
        self._form, self._box, self._step_size, self._reducer = form, box, step_size, reducer
        self._matrix, self._rhs = form.matrix.copy(), np.zeros(len(form.matrix))
        self._update = np.zeros((len(self._rhs) + 1, len(self._rhs) + 1))
        self._x = np.empty(len(form.free))
        self._face = np.zeros(len(form.free), dtype=np.int8)
        self.iterations = 0

    def run(self) -> Array:
        """The projected point."""
        form, weights = self._form, None
        while self.iterations < _FACES:
            found = [self._visit(part, weights) for part in form.pairs.blocks]
            if not self._changed() or not len(self._rhs):
                return self._x
            weights = self._newton()
            if len(self._x) <= _CHUNK and not self._reducer.distributed:
                continue
            close = np.concatenate([np.empty(0, np.intp), *found])
            while self.iterations < _FACES:
                for start in range(0, len(close), _CHUNK):
                    self._visit(close[start : start + _CHUNK], weights)
                if not self._changed():
                    break
                weights = self._newton()
        raise Inexact

    def _newton(self) -> Array:
        self.iterations += 1
        return self._form.solve(self._matrix, self._rhs)

    def _changed(self) -> bool:
        """Bring the system to the new face, and say whether that differs from the last."""
        update, units = self._reducer.sum(self._update), self._form.units
        if not update[-1, -1]:
            return False
        self._matrix += update[:-1, :-1] * units * units[:, None]
        self._rhs += update[-1, :-1] * units
        self._update.fill(0.0)
        return True

    def _visit(self, part: slice | Index, weights: Array | None) -> Index:
        """Move and clip some variables, and list those that end near a bound."""
        form = self._form
        move = form.direction[part]
        if self._step_size != 1:
            move = move * self._step_size
        if weights is not None:
            correction = form.combine(weights, part)
            correction *= form.free[part]
            move = np.add(correction, move, out=correction)
        if not isinstance(part, slice):
            self._settle(part, move)
            return part
        # Few variables come within two moves of a bound; the rest need no more work.
        beyond = np.add(form.point.x[part], move, out=self._x[part]) + move
        near = beyond <= self._box.lower[part]
        near |= beyond >= self._box.upper[part]
        if weights is not None:
            near |= self._face[part] != 0
        near &= form.free[part]
        close = near.nonzero()[0]
        if len(close):
            self._settle(close + part.start, move[close])
        return close + part.start

    def _settle(self, where: Index, move: Array) -> None:
        """Clip the given variables, and note what those that change side do to the system."""
        form, start = self._form, self._form.point.x[where]
        lower, upper = self._box.lower[where], self._box.upper[where]
        below, above = lower - start, upper - start
        new = (move > above).view(np.int8) - (move < below).view(np.int8)
        landed = np.where(new, np.where(new < 0, lower, upper), start + move)
        self._x[where] = np.minimum(np.maximum(landed, lower), upper)
        old = self._face[where]
        changed = (new != old).nonzero()[0]
        if not len(changed):
            return
        at, new, old = where[changed], new[changed], old[changed]
        self._face[at] = new
        aim = self._step_size * form.direction[at]
        below, above = below[changed] - aim, above[changed] - aim
        pinned = [np.where(side, np.where(side < 0, below, above), 0.0) for side in (new, old)]
        gram, rows = form.pairs.gram_of(at, np.abs(new) - np.abs(old))
        self._update[:-1, :-1] += gram
        self._update[-1, :-1] += rows @ ((pinned[0] - pinned[1]) / form.pairs.inverse[at])
        self._update[-1, -1] += len(at)
