"""The interior-point method in a matrix, with one factorisation of H + diagonal an iteration."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pnkhb._arrays import Array, Face
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._parallel.reducer import SERIAL
from pnkhb._projection.interior import InteriorPoint
from pnkhb._projection.matrix.quadratic import Quadratic, Solution
from pnkhb._records import InteriorStep

_PUSH = 0.1
"""A first slack is at least this share of the worst violation. Of values from 0.02 to 0.3, it took
the fewest iterations on the `sparse` benchmark."""
_MATERIAL = 1e3
"""The square root of the largest jump in stiffness that a model is likely to have. Ignoring such
jumps at the start saves a seventh of the iterations on `composite`."""


class Path:
    """The method's `point`, which starts from the solution of an `earlier` problem, or else at the
    `newton` step. `log` is given each iteration on the free variables, with the move as its z."""

    def __init__(
        self,
        problem: Quadratic,
        newton: Array,
        earlier: Solution | None,
        log: Callable[[InteriorStep], object] | None,
    ) -> None:
        self._system, self._problem, free = _Factorised(problem), problem, problem.metric.free

        def watch(step: InteriorStep) -> None:
            names = ("lower_rows", "upper_rows", "z", "dz")
            assert log is not None
            log(replace(step, **{name: getattr(step, name)[free] for name in names}))

        self.point = point = InteriorPoint(
            self._system, problem.lower, problem.upper, SERIAL, watch if log else None
        )
        if earlier is None:
            point.move[:] = newton * point.movable
            point.start(*self._pushed_out(newton))
            return
        sides = {1.0: earlier.lower_multipliers, -1.0: earlier.upper_multipliers}
        guess = np.array([sides[sign] for sign in point.signs]) * point.present
        if earlier.iterate is None:
            point.start(*self._centred(np.where(point.present, point.clearance(), 0.0), guess))
        else:
            point.move[:] = earlier.iterate[0]
            point.start(earlier.iterate[1], guess)

    def decrease(self) -> float:
        """The fall in the model at the iterate, which may lie outside the box."""
        move = self.point.move
        return -float((self._problem.gradient + self._system.slope(move)) @ move) / 2

    def solution(self) -> Solution:
        point = self.point
        below, above = (point.multipliers[point.signs == sign].sum(axis=0) for sign in (1, -1))
        loose = self._problem.loose(point.move, below, above)
        return loose._replace(iterate=(point.move - loose.move, point.slack.copy()))

    def face(self) -> Face:
        return self.point.face() * self._problem.metric.free

    def _pushed_out(self, newton: Array) -> tuple[Array, Array]:
        """Slacks of at least a share of the worst violation, and multipliers that are all equal to
        the mean slope along the step."""
        # Diagonal entries may differ with a material as well as with the units, and the start is
        # better for ignoring the first. So only a difference beyond any material's is a unit.
        roots = self._problem.metric.roots
        typical = np.exp(np.log(roots[self._problem.metric.free]).mean())
        units = roots / np.clip(roots, typical / _MATERIAL, typical * _MATERIAL)
        slack, lengths = self.point.clearance() * units, np.abs(newton * units)
        slack = np.maximum(slack, -_PUSH * slack.min(initial=0.0))
        slope = abs(self._problem.gradient @ newton) / lengths.sum()
        # A bound that is far out of reach gets no larger a product than one at the step's length.
        return slack / units, slope * np.minimum(1.0, lengths.max() / slack) * units

    def _centred(self, slack: Array, multipliers: Array) -> tuple[Array, Array]:
        """The nearby pairs whose products are equal, and add up to the gap of the given ones."""
        metric, point = self._problem.metric, self.point
        residual = self._problem.gradient - point.signs @ multipliers
        gap = abs(residual @ metric.solve(residual)) / 2 + slack.ravel() @ multipliers.ravel()
        product, unit = gap / max(point.count, 1), metric.roots
        # In the units of the diagonal, each pair keeps its difference.
        lead = slack * unit - multipliers / unit
        larger = np.abs(lead) / 2 + np.hypot(lead / 2, np.sqrt(product))
        slack = np.where(lead > 0, larger, product / larger) / unit
        return slack, product / slack


class _Factorised:
    def __init__(self, problem: Quadratic) -> None:
        self._problem, self._movable = problem, problem.lower < problem.upper
        self._slope: Array | None = None
        self._factor: Factor | None = None

    def slope(self, move: Array) -> Array:
        if self._slope is None:
            self._slope = self._problem.slope(move)
        return self._slope

    def solve(self, move: Array, diagonal: Array, step: Array, *, fresh: bool) -> bool:
        if fresh:
            self._factor = self._problem.metric.factorise(self._movable, diagonal)
        if self._factor is not None:
            step[:] = self._factor.solve(step)
        return self._factor is not None and bool(np.isfinite(step).all())

    def advance(self, move: Array, step: Array, length: float) -> None:
        move += length * step
        self._slope = self._factor = None
