"""The projected arc in the limited-memory BFGS metric, straight from its compact form.

With h the inverse of the diagonal and P = [S; Y·h], the inverse metric is h + PᵀMP, where
M⁻¹ = −[[0, R], [Rᵀ, I + Y·h·Yᵀ]] and R is the upper triangle of S·Yᵀ (Byrd, Nocedal and Schnabel).
On a face where the variables A move by b to their bounds, the others move by Pᵀq − μ·h·g, with

    (M⁻¹ + P_A·h⁻¹·P_Aᵀ)·q = P_A·(μ·g + b/h)_A − μ·P·g.

Clipping that move gives the next face. This is the semismooth Newton method of the dual
projection, and a face that repeats satisfies the KKT conditions. If none does, the certified
projection takes over.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgecon, dgetrf, dgetrs

from pnkhb._arc import Arc, Landing, MetricArc, Shape
from pnkhb._arrays import EPS, Array, Index, Mask
from pnkhb._box import Box
from pnkhb._curvature.orthonormal import orthonormalise
from pnkhb._curvature.pairs import Pairs, Products
from pnkhb._metric import LowRankMetric
from pnkhb._objective import Point
from pnkhb._records import Projection
from pnkhb._reducer import Reducer

_FACES = 40
_CHUNK = 4096
import collections

STATS = collections.Counter()


class SecantArc(Arc):
    """The arc for held variables that stay where they are."""

    def __init__(
        self,
        point: Point,
        held: Mask,
        box: Box,
        reducer: Reducer,
        pairs: Pairs,
        products: Products,
        shift: float,
    ) -> None:
        super().__init__(point, held, box, reducer)
        self._pairs, self._shift, self._free = pairs, shift, ~held
        self.rank = count = pairs.count
        self.held_scale = shift
        # Dividing S by √shift and multiplying Y by it brings the shift to 1.
        self._units = np.repeat([shift**0.5, shift**-0.5], count)
        cross = pairs.cross[:count, :count]
        self._matrix = products.held * self._units * self._units[:, None]
        self._matrix[:count, count:] -= cross
        self._matrix[count:, :count] -= cross.T
        self._matrix[count:, count:] = -products.changes / shift - np.diag(cross.diagonal())
        self._pull = products.gradient * self._units / shift**0.5

    def shape(self) -> Shape:
        return self.certified("auto").shape()

    def certified(self, method: str) -> MetricArc:
        """The same arc by way of an orthonormal basis, for any method of projection."""
        return MetricArc(self.point, self.held, self.box, self.reducer, self._shape, method)

    @cached_property
    def _shape(self) -> Shape:
        return _orthonormal_shape(self._pairs, self.point, self.held, self._shift, self.reducer)

    def _land(self, step_size: float) -> Landing:
        search = _FaceSearch(self, step_size)
        x = search.run()
        self.iterations += search.iterations
        STATS["land"] += 1
        STATS["it"] += search.iterations
        if x is None:
            STATS["fallback"] += 1
            arc = self.certified("auto")
            landing = arc._land(step_size)
            self.iterations += arc.iterations
            self.held_scale = arc.held_scale
            return landing

        def describe() -> tuple[Array, Projection]:
            arc = self.certified("auto")
            arc.held_scale = self.held_scale
            y, certified = arc._land(step_size).describe()
            return y, replace(
                certified,
                x=x[self._free] * self._shape.scaling,
                iterations=search.iterations,
                method="dual",
            )

        return Landing(x, describe)


class _FaceSearch:
    """One projection. Between passes over all variables it works on those near a bound alone."""

    def __init__(self, arc: SecantArc, step_size: float) -> None:
        self.arc, self.step_size, self.iterations = arc, step_size, 0
        self.matrix, self.rhs = arc._matrix.copy(), -step_size * arc._pull
        self.x = np.empty(len(arc.held))
        self.face = np.zeros(len(arc.held), dtype=np.int8)

    def run(self) -> Array | None:
        arc, near = self.arc, None
        while self.iterations < _FACES:
            self.iterations += 1
            weights = self._solve()
            if weights is None:
                return None
            size = len(weights)
            self.update = np.zeros((size + 1, size + 1))
            if near is not None:
                for part in near:
                    self._visit(part, weights)
                if not self._apply():
                    near = None
                else:
                    continue
            STATS["sweep"] += 1
            found = [self._visit(part, weights) for part in arc._pairs.blocks]
            if not self._apply() or not size:
                return self.x
            if len(self.x) > _CHUNK or arc.reducer.distributed:
                close = np.concatenate([np.empty(0, np.intp), *found])
                near = [close[i : i + _CHUNK] for i in range(0, len(close), _CHUNK)]
                STATS["near"] += len(close)
        return None

    def _solve(self) -> Array | None:
        if not len(self.rhs):
            return self.rhs
        factors, pivots, _ = dgetrf(self.matrix)
        weights = dgetrs(factors, pivots, self.rhs)[0] * self.arc._units / self.arc._shift**0.5
        return weights if np.isfinite(weights).all() else None

    def _apply(self) -> bool:
        """Bring the system to the new face, and say whether that differs from the last."""
        update, units = self.arc.reducer.sum(self.update), self.arc._units
        if not update[-1, -1]:
            return False
        self.matrix += update[:-1, :-1] * units * units[:, None]
        self.rhs += update[-1, :-1] * units * self.arc._shift**0.5
        return True

    def _visit(self, part: slice | Index, weights: Array) -> Index:
        """Move and clip some variables, note those that change side, and list those near one."""
        arc, pairs, count = self.arc, self.arc._pairs, self.arc.rank
        whole = isinstance(part, slice)
        S, Y = (
            (pairs.steps[:count, part], pairs.changes[:count, part])
            if whole
            else pairs.columns(part)
        )
        start, h, free = arc.point.x[part], pairs.inverse[part], arc._free[part]
        lower, upper = arc.box.lower[part], arc.box.upper[part]
        descent = arc.point.gradient[part] * (self.step_size / arc._shift)
        move = weights[count:] @ Y
        move -= descent
        move *= h
        move += weights[:count] @ S
        move *= free
        aim = np.add(start, move, out=self.x[part]) if whole else start + move
        # Few variables come within two moves of a bound; the rest need no more work.
        move += aim
        close = (((move <= lower) | (move >= upper) | (self.face[part] != 0)) & free).nonzero()[0]
        where = close + part.start if whole else part[close]
        if not len(close):
            return where
        aim, lower, upper = aim[close], lower[close], upper[close]
        self.x[where] = np.minimum(np.maximum(aim, lower), upper)
        new = (aim > upper).view(np.int8) - (aim < lower).view(np.int8)
        old = self.face[where]
        changed = (new != old).nonzero()[0]
        if len(changed):
            self.face[where] = new
            at = close[changed]
            new, old, weight = new[changed], old[changed], 1 / h[at]
            held = np.abs(new) - np.abs(old)
            reach = np.zeros(len(at))
            for side, sign in ((new, 1), (old, -1)):
                bound = np.where(side < 0, lower[changed], upper[changed])
                reach += np.where(side, sign * (bound - start[at]), 0.0)
            gram, rows = pairs.gram_of(where[changed], held)
            self.update[:-1, :-1] += gram
            self.update[-1, :-1] += rows @ (held * descent[at] + reach * weight)
            self.update[-1, -1] += len(at)
        return where


def _orthonormal_shape(
    pairs: Pairs, point: Point, held: Mask, shift: float, reducer: Reducer
) -> Shape:
    """The free rows and columns of the BFGS matrix as a `LowRankMetric`, scaled by its diagonal."""
    order, scaling = pairs.order, pairs.inverse**-0.5
    found = []
    for which in (np.flatnonzero(~held), np.flatnonzero(held)):
        rows = np.empty((2 * len(order), len(which)))
        for place, slot in enumerate(order):
            rows[2 * place] = pairs.steps[slot, which] * scaling[which]
            rows[2 * place + 1] = pairs.changes[slot, which] / scaling[which]
        found.append(orthonormalise(rows, reducer))
    basis = found[0][0]
    coordinates = np.vstack([found[0][1], found[1][1]]).T
    # The update in product form, which rounding cannot make indefinite.
    factor = np.sqrt(shift) * np.eye(coordinates.shape[1])
    for step, change in zip(coordinates[::2], coordinates[1::2], strict=True):
        unit = step @ factor
        unit /= np.linalg.norm(unit)
        factor += np.outer(change / np.sqrt(step @ change) - factor @ unit, unit)
    T = factor[: len(basis)] @ factor[: len(basis)].T
    scaling = scaling[~held]
    gradient = point.gradient[~held] / scaling
    totals = reducer.sum(np.append(basis @ gradient, len(gradient)))
    inside, count = totals[:-1], int(totals[-1])
    outside = gradient - inside @ basis
    outside -= reducer.sum(basis @ outside) @ basis
    direction = -outside / shift - np.linalg.solve(T, inside) @ basis
    metric = LowRankMetric._trusted(basis.T, T, shift, count, reducer.comm)
    return Shape(metric, scaling, direction)
