"""When a fit takes the second-order look, and what Gauss-Newton's step adds to it."""

import math

import numpy as np

from pnkhb._least_squares.marquardt import Marquardt
from pnkhb._least_squares.run import FitRun
from pnkhb._parallel.reducer import largest
from pnkhb._status import Status
from pnkhb._stopping.look import Look, slack
from pnkhb._stopping.reasons import Stopping

_SETTLED = 1e-13
"""The look waits until Gauss-Newton's step promises this share of f, since that step, from J
itself, sees further into a valley than any Hessian does."""
_EXACT = 1e-28
"""It also comes at this share of the run's gain. Where x and f are both 0 at the answer, no
rounding would ever end the steps: Powell's singular function takes 35 evaluations, and not 163."""
_SLOW = 0.1
"""A step that leaves this share of the last one's promise is slow, as large residuals make it."""
_LEFT, _GAINED = 1e-9, 1e-13
"""A sum of squares has no added constant, so it is its own scale. However short the step, a
negligible decrement is within the first share of f, or the second of the run's gain."""


class FitStopping(Stopping):
    """Success means what it does in `minimize`."""

    run: FitRun
    _promised = math.inf

    def reason_to_stop(self) -> Status | None:
        run = self.run
        stalled = self.pending is Status.STALLED
        passes = run.stationarity.free_gradient_norm <= run.options.gtol
        if run.turns_to_marquardt(stalled=stalled, passes=passes) and stalled:
            self.pending = None
        if self.pending is None and self.steps < run.options.maxiter and self._is_under_way():
            return None
        if run.objective.fit.differenced and self.passes_gtol():
            self.refine_gradient()
        return super().reason_to_stop()

    def passes_gtol(self) -> bool:
        run = self.run
        return largest(run.box.residual(run.point.x, run.sure_slopes())) <= run.options.gtol

    def final_status(self, status: Status) -> Status:
        objective = self.run.objective
        if status is Status.BAD_GRADIENT and objective.fit.differenced:
            status = Status.STALLED  # The user gave no Jacobian that could be wrong.
        if (local := objective.fit.kept(self.run.point.x)) is None:
            return status
        status = super().final_status(status)
        if status is Status.STALLED and local.measured_noise > local.noise:
            each = local.measured_noise / math.sqrt(6 * len(local.residuals))
            objective.notes[f"Each residual has noise of about {each:.0e}."] = None
        return status

    def look(self, status: Status) -> Look:
        run, model = self.run, self.run.curvature
        value, error = run.point.fun, run.objective.value_error(run.point)
        most = max(slack(run) ** 2 * max(_LEFT * value, _GAINED * run.gained), error)
        promise, settled = math.inf, False
        if isinstance(model, Marquardt):
            promise = model.promise(run.point, run.stationarity)
            if run.objective.fit.linear or value <= error:
                # The model is f itself, or else f is as low as any sum of squares can be.
                enough = max(_LEFT * value, error)
                return Look(promise, enough, enough, [], np.zeros(len(run.point.x)))
            settled = promise <= max(_SETTLED * value, error) and not model.damping
        look = super().look(status)
        negligible, exhausted = min(look.negligible, most), min(look.exhausted, most)
        # Once the full step has settled, the look is needed only for negative curvature.
        decrement = min(promise, exhausted) if settled else look.decrement
        return look._replace(decrement=decrement, negligible=negligible, exhausted=exhausted)

    def _is_under_way(self) -> bool:
        """Whether Gauss-Newton's steps still do better than a look would."""
        run, model = self.run, self.run.curvature
        if not isinstance(model, Marquardt):
            return False
        promise, earlier = model.promise(run.point, run.stationarity), self._promised
        self._promised, slow = promise, promise > _SLOW * earlier
        floor = max(run.objective.local(run.point).noise ** 2, _EXACT * min(run.gained, 1.0))
        if promise > max(_SETTLED * run.point.fun, floor):
            return True
        unsure = run.objective.fit.differenced or (slow and not self.passes_gtol())
        if unsure and self.refine_gradient():
            self._promised = math.inf
            return self._is_under_way()
        return not (slow or self.passes_gtol())
