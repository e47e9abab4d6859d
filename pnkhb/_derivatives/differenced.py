"""An objective whose gradient comes from values of f."""

from typing import Any

import numpy as np

from pnkhb._arrays import Array
from pnkhb._derivatives.calibration import Calibration
from pnkhb._derivatives.differences import Differences
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options


class Differenced(Objective):
    """Such a run is never sharded."""

    differenced = costly_gradient = True

    def __init__(
        self,
        fun: Any,
        args: Any,
        jac: Any,
        hess: Any,
        hessp: Any,
        box: Box,
        options: Options,
        reducer: Reducer,
    ) -> None:
        super().__init__(fun, args, jac, hess, hessp, box, options, reducer)
        if reducer.distributed:
            raise ValueError("jac is needed with comm: differences would cost n global calls")
        self.differences = Differences(self._functions, box, options, jac, self.notes)
        self.gradient = self.differences.gradient
        self.calibration: Calibration | None = None
        """What is known of the errors of the gradient."""
        self._unrefined: Point | None = None
        self._resumed: dict[str, Any] = {}

    @property
    def gradient_precision(self) -> float:
        return float(self.precision**0.5)

    def close(self) -> None:
        """End any worker processes. They also end when nothing refers to the run any more."""
        self.differences.sampler.close()

    def state(self) -> dict[str, Any]:
        state = self.differences.state()
        if self.calibration is not None and self.best is not None:
            state |= self.calibration.state() | {"calibration_check": self.best.fun}
        return state

    def restore(self, state: dict[str, Any]) -> None:
        self.differences.restore(state)
        self._resumed = state

    def remember(self, point: Point) -> None:
        """The errors of a resumed run still hold if f at the start is what it was."""
        state, self._resumed = self._resumed, {}
        if state.get("calibration_check") == point.fun and not self.differences.forward:
            self.calibration = Calibration.from_state(state)
        super().remember(point)

    def value_error(self, point: Point) -> float:
        return 0.0 if self.calibration is None else self.calibration.noise

    def gradient_error(self, point: Point) -> Array | float:
        return 0.0 if self.calibration is None else self.calibration.error

    def is_calibrated(self, point: Point) -> bool:
        """Whether `calibration` bounds the errors of this point's gradient."""
        return self.calibration is not None and self.calibration.holds_at(point.x, point.fun)

    def refine_gradient(self, point: Point) -> Point | None:
        """The point with a gradient from intervals fitted to it, unless it has one already."""
        if point is self._unrefined or self.is_calibrated(point):
            return None
        gradient, calibration = self.differences.calibrate(point.x, point.fun)
        if not np.isfinite(gradient).all():
            self._unrefined = point
            return None
        point, self.calibration = Point(point.x, point.fun, gradient), calibration
        self.remember(point)
        return point

    def leave_forward_differences(self, point: Point) -> Point | None:
        return self.refine_gradient(point) if self.differences.forward else None

    def sharpen(self) -> bool:
        """From now on, make each slope as accurate as f allows. False if that is so already."""
        if self.differences.finest or self.differences.complex:
            return False
        self.differences.finest, self.calibration = True, None
        return True

    def hessian_steps(self, x: Array) -> Array:
        """The fitted intervals, over which each slope changes by far more than its error."""
        return np.minimum(self.differences.intervals(x), self.box.room(x) / 2)
