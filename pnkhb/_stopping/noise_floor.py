"""How far a differenced gradient can lead a run, and what it can prove."""

import numpy as np

from pnkhb._arrays import Array
from pnkhb._parallel.reducer import SERIAL, largest
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.remainder import calibrated_remainder
from pnkhb._problem.stationarity import Stationarity
from pnkhb._search.trials import Attempt

_CERTAIN = 50
"""A differenced gradient, with its error bound added, must pass this many times gtol. That leaves
a factor of 2 in hand for the promise that the true gradient passes 100 times gtol."""
_ROUGH_STEP = 30
"""Forward differences misplace the minimum by an interval or more, so they are given up once a step
is this many intervals long."""
_PATIENCE, _NEAR = 4, 10
"""A run gets this many steps that f cannot measure, if its errors rule out success. If they do
not, it gets as many without progress once its gradient is within this factor of its error."""


class NoiseFloor:
    """Watches a run without a gradient. Such a run is never sharded."""

    def __init__(self, objective: Objective, box: Box, options: Options) -> None:
        self._objective, self._box, self._gtol = objective, box, options.gtol
        self._steps_given = options.eps is not None or options.finite_diff_rel_step is not None
        self._level_steps = 0

    def is_outrun(
        self, before: Point, point: Point, step: Attempt, idle: int, stationarity: Stationarity
    ) -> bool:
        """After a step, whether the differences in use can lead no further."""
        objective = self._objective
        if objective.calibration is None:
            level = step.by_slope and not objective.has_complex_steps
            return level or objective.is_within_intervals(before.x, point.x, _ROUGH_STEP)
        self._level_steps = self._level_steps + 1 if step.by_slope else 0
        errors = np.where(stationarity.held, 0.0, objective.calibration.error)
        if self._level_steps >= _PATIENCE and not self._passes(point.x, 0 * errors, errors):
            # Steps may also be level because they are too short.
            left = calibrated_remainder(objective, point, objective.calibration, -1)
            if left.totals(0.0, self._box, SERIAL)[0] <= _NEAR * objective.calibration.noise:
                return True
        return idle > _PATIENCE and stationarity.free_gradient_norm < _NEAR * largest(errors)

    def hides_gradient(self, point: Point, stationarity: Stationarity) -> bool:
        """Whether every slope above gtol is well within its error."""
        if (calibration := self._objective.calibration) is None:
            return False
        hidden = np.abs(point.gradient) <= np.maximum(calibration.error / 2, self._gtol)
        return bool((hidden | stationarity.held).all())

    def is_certain(self, point: Point) -> bool:
        """Whether the errors of the gradient are known, and small enough to allow success."""
        calibration = self._objective.calibration
        if calibration is None or not calibration.holds_at(point.x, point.fun):
            return False
        return self._passes(point.x, point.gradient, calibration.error)

    def without_noise(self, point: Point) -> Point | None:
        """The point with 0 for each slope that its error cannot tell from 0, if that matters."""
        calibration, slopes = self._objective.calibration, np.abs(point.gradient)
        if calibration is None or not self.is_certain(point):
            return None
        lost = (slopes > self._gtol) & (slopes <= calibration.error)
        cleared = Point(point.x, point.fun, np.where(lost, 0.0, point.gradient))
        return cleared if lost.any() else None

    def explanation(self, stationarity: Stationarity) -> str | None:
        """A sentence for a stalled run, if noise is the cause."""
        calibration = self._objective.calibration
        if calibration is None:
            return None
        if (error := largest(calibration.error[~stationarity.held])) <= self._gtol:
            return None
        if self._steps_given:
            return (
                "Differences over the steps in eps or finite_diff_rel_step leave an error of up "
                f"to {error:.0e} in the gradient. Leave them out, or give a gtol above that error."
            )
        return (
            f"f has noise of about {calibration.noise:.0e}, and its differences leave an error of "
            f"up to {error:.0e} in the gradient. The point may be as good as f can tell: give jac, "
            "or a gtol above that error."
        )

    def _passes(self, x: Array, gradient: Array, error: Array) -> bool:
        worst = max(largest(self._box.residual(x, gradient + sign * error)) for sign in (1, -1))
        return worst <= _CERTAIN * self._gtol
