"""How far a differenced gradient can lead a run, and what it can prove."""

import numpy as np

from pnkhb._arrays import Array
from pnkhb._derivatives.differenced import Differenced
from pnkhb._parallel.reducer import largest
from pnkhb._problem.objective import Point
from pnkhb._run import Run
from pnkhb._search.trials import Attempt
from pnkhb._stopping.look import DISTANCE, Look, relative_length, slack

_CERTAIN = 50
"""A differenced gradient, with its error bound added, must pass this many times gtol. That leaves
a factor of 2 in hand for the promise that the true gradient passes 100 times gtol."""
_PATIENCE, _NEAR = 4, 10
"""A run gets this many steps that f cannot measure, if its errors rule out success. If they do
not, it gets as many without progress once its gradient is within this factor of its error.
That saves 4% of the evaluations on NIST's regressions."""


class NoiseFloor:
    """Watches a run without a gradient."""

    def __init__(self, run: Run, objective: Differenced) -> None:
        self._run, self._objective, self._gtol = run, objective, run.options.gtol
        self._level_steps = 0

    def is_reached(self, step: Attempt, idle: int) -> bool:
        """After a step, whether the differences in use can lead no further."""
        objective, stationarity = self._objective, self._run.stationarity
        if objective.calibration is None:
            return step.by_slope and not objective.differences.complex
        self._level_steps = self._level_steps + 1 if step.by_slope else 0
        if self._level_steps >= _PATIENCE and self.rules_out_success():
            return True
        error = largest(objective.calibration.error[~stationarity.held])
        near = idle > _PATIENCE and stationarity.free_gradient_norm < _NEAR * error
        return near or (error > self._gtol and self.hides_gradient(self._gtol))

    def rules_out_success(self) -> bool:
        """Whether even a gradient of 0 would be too uncertain."""
        errors = np.where(
            self._run.stationarity.held, 0.0, self._objective.gradient_error(self._run.point)
        )
        return not self._passes(0 * errors, errors)

    def hides_gradient(self, least: float) -> bool:
        """Whether every slope above `least` is well within its error."""
        error = self._objective.gradient_error(self._run.point)
        hidden = np.abs(self._run.point.gradient) <= np.maximum(error / 2, least)
        return bool((hidden | self._run.stationarity.held).all())

    def is_provisional(self) -> bool:
        """Whether the differences have yet to be fitted where the slopes are small."""
        calibration = self._objective.calibration
        return calibration is None or calibration.reach is None

    def sharpen(self, look: Look) -> bool:
        """Ask for better differences if their errors alone would make a Newton step that counts."""
        run, hessian = self._run, look.hessian
        if hessian is None or self._objective.calibration is None:
            return False
        errors = self._objective.calibration.error[hessian.which]
        if largest(errors) > self._gtol:
            return False  # They are as small as they can be.
        seen = hessian.values > hessian.error
        directions = np.abs(hessian.directions[:, seen])
        with np.errstate(all="ignore"):
            step = directions @ (errors @ directions / hessian.values[seen])
        distance = relative_length(step, run.point.x[hessian.which], hessian.sizes)
        return distance > DISTANCE * slack(run) and self._objective.sharpen()

    def is_certain(self) -> bool:
        """Whether the errors of the gradient are known, and small enough to allow success."""
        objective, point = self._objective, self._run.point
        known = objective.is_calibrated(point)
        return known and self._passes(point.gradient, objective.gradient_error(point))

    def without_noise(self) -> Point | None:
        """The point with 0 for each slope that its error cannot tell from 0, if that matters."""
        point = self._run.point
        slopes = np.abs(point.gradient)
        lost = (slopes > self._gtol) & (slopes <= self._objective.gradient_error(point))
        if not (lost.any() and self.is_certain()):
            return None
        return Point(point.x, point.fun, np.where(lost, 0.0, point.gradient))

    def explanation(self) -> str | None:
        """A sentence for a stalled run, if noise is the cause."""
        calibration, options = self._objective.calibration, self._run.options
        if calibration is None:
            return None
        if (error := largest(calibration.error[~self._run.stationarity.held])) <= self._gtol:
            return None
        if options.eps is not None or options.finite_diff_rel_step is not None:
            return (
                "Differences over the steps in eps or finite_diff_rel_step leave an error of up "
                f"to {error:.0e} in the gradient. Leave them out, or give a gtol above that error."
            )
        return (
            f"f has noise of about {calibration.noise:.0e}, and its differences leave an error of "
            f"up to {error:.0e} in the gradient. The point may be as good as f can tell: give jac, "
            "or a gtol above that error."
        )

    def _passes(self, gradient: Array, error: Array | float) -> bool:
        x, box = self._run.point.x, self._run.box
        worst = max(largest(box.residual(x, gradient + sign * error)) for sign in (1, -1))
        return worst <= _CERTAIN * self._gtol
