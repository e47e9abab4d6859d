"""Newton steps for a few variables, in a Hessian that is measured now and then.

Between measurements, BFGS updates keep the whole matrix current at no cost in evaluations.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pnkhb._arrays import Array, Mask
from pnkhb._curvature.hessian import HessianModel
from pnkhb._curvature.model import Curvature
from pnkhb._derivatives.dense import DenseHessian, measure_hessian
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import Stationarity
from pnkhb._projection.arc import Arc

FEW = 400
"""The most free variables whose whole Hessian is taken. Its spectrum then costs about 20 ms."""
_LIFETIME = 4
"""The Hessian is measured again after this many steps for each gradient that it costs. With
updates alone, NIST's MGH10 takes a third more evaluations, and MGH17 six times as many."""
_NEAR = 1e-3
"""The share of its least eigenvalue by which a Hessian may have changed since it was measured."""


class DenseNewton:
    """Offers what `Policy` does, and takes its place for the rest of the run."""

    def __init__(
        self, earlier: Curvature, objective: Objective, box: Box, options: Options, reducer: Reducer
    ) -> None:
        self._earlier, self._objective = earlier, objective
        self._model = HessianModel(objective, box, options, reducer, self._whole)
        self._known = np.zeros(len(box.lower), bool)
        self._matrix, self._origin = np.empty((0, 0)), np.empty(0)
        self._age = 0
        self._measured: DenseHessian | None = None

    def adopt(self, hessian: DenseHessian, point: Point) -> None:
        """Go on from a Hessian that was measured at this point."""
        if hessian is self._measured:
            return
        self._known.fill(False)
        self._known[hessian.which] = True
        self._measured, self._origin = hessian, point.x[hessian.which]
        self._matrix, self._age = hessian.definite(point.gradient), 0
        self._model.release()

    def measured(self, point: Point, free: Mask) -> DenseHessian | None:
        """The measured Hessian, if it still holds. A move changes the scaled matrix by about its
        share of the sizes, which must be small beside the least eigenvalue."""
        hessian = self._measured
        if hessian is None or (free & ~self._known).any():
            return None
        moved = np.abs(point.x[hessian.which] - self._origin) / hessian.sizes
        return hessian if moved.max() <= _NEAR * max(hessian.values[0], 0.0) else None

    def updated(self, free: Mask) -> DenseHessian | None:
        """The matrix in use, if it covers the free variables."""
        hessian = self._measured
        if hessian is None or (free & ~self._known).any():
            return None
        return DenseHessian(hessian.which, self._matrix, hessian.sizes, 0.0)

    def arc(self, point: Point, stationarity: Stationarity) -> Arc:
        objective, free = self._objective, ~stationarity.held
        count = np.count_nonzero(free)
        if not 0 < count <= FEW:
            self._age = -1
            return self._earlier.arc(point, stationarity)
        given = objective.has_hessian and not objective.has_matrix
        lifetime = 1 if given else _LIFETIME * (count + 2)
        if self._measured is None or not 0 <= self._age < lifetime or (free & ~self._known).any():
            self.adopt(measure_hessian(objective, point, np.flatnonzero(free), given=given), point)
        arc = self._model.arc(point, stationarity.held, None)
        arc.matrix_error = np.inf
        return arc

    def learn(self, before: Point, after: Point, curvature: float) -> None:
        if self._age < 0:
            self._earlier.learn(before, after, curvature)
            return
        self._age += 1
        self._model.learn(before, after, curvature)
        step = (after.x - before.x)[self._known]
        change = (after.gradient - before.gradient)[self._known]
        with np.errstate(all="ignore"):
            image = self._matrix @ step
            gained, lost = change / np.sqrt(step @ change), image / np.sqrt(step @ image)
            matrix = self._matrix + np.outer(gained, gained) - np.outer(lost, lost)
        if np.isfinite(matrix).all():
            self._matrix = matrix

    def forget(self) -> None:
        """Measure the Hessian again before the next step."""
        self._measured = None

    def recover(self) -> bool:
        """After a failed search, measure the Hessian again, unless it is fresh."""
        if self._age < 0:
            return self._earlier.recover()
        if self._age:
            self._measured = None
        return self._age > 0 or self._model.reset()

    def state(self, *, final: bool) -> dict[str, Any]:
        state = self._earlier.state(final=final)
        if self._measured is not None and self._age >= 0:
            table = np.vstack([self._measured.which, self._measured.sizes, self._matrix])
            state |= {"dense": table, "dense_age": self._age}
        return state

    def restore(self, state: dict[str, Any]) -> None:
        """A table that does not fit the problem is left out, and measured again."""
        self._earlier.restore(state)
        table = np.atleast_2d(state["dense"])
        which, fits = table[0].astype(np.intp), len(table) == table.shape[1] + 2
        if fits and np.isfinite(table).all() and np.isin(which, np.arange(len(self._known))).all():
            self._measured, self._matrix = DenseHessian(which, table[2:], table[1], 0.0), table[2:]
            self._known[which], self._origin = True, np.full(len(which), np.inf)
            self._age = max(int(state["dense_age"]), 1)

    def _whole(self, point: Point, held: Mask) -> Array | sparse.coo_array:
        """The matrix on all variables. NaN keeps those held whose curvature is not known."""
        size, which = len(held), np.flatnonzero(self._known)
        unknown = np.where(self._known, 0.0, np.nan)
        if size <= FEW:
            whole = np.diag(unknown)
            whole[np.ix_(which, which)] = self._matrix
            return whole
        places = np.repeat(which, len(which)), np.tile(which, len(which))
        return sparse.coo_array((self._matrix.ravel(), places), (size, size)) + sparse.diags_array(
            unknown
        )
