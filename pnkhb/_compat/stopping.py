"""L-BFGS-B's reasons to end a run, in its order, with more evidence asked before `ftol`."""

import math

import numpy as np

from pnkhb._compat.call import Call
from pnkhb._compat.functions import Differenced
from pnkhb._problem.objective import Point
from pnkhb._run import Run
from pnkhb._search.trials import Outcome
from pnkhb._status import Status
from pnkhb._stopping.progress import Progress

# These were set on the calls of `python -m validation clients`, where together they cost about 2%
# more evaluations than a stop at the first flat step, and on badly scaled fits with a large
# constant added to f.
_FLAT_STEPS = 3
"""This many flat steps in a row end a run, ..."""
_NEAR = 10
"""... or one, if the gradient is within this factor of gtol and the pairs have had as many steps
to learn from."""
_SHARE = 1e-4
"""A run is still under way if a step makes more than this share of its whole gain, ..."""
_FALL = 1e-3
"""... or if its gradient is above this share of the first. A looser `ftol` loosens both."""
_MOST_FLAT_STEPS = 100
"""Even a run that is under way ends after this many, as the caller has asked for no more."""
_WOLFE = 0.9
"""A step is short if this share of its slope remains. L-BFGS-B's search would have gone on."""
_PROMISE = 4
"""A step was cut short if the full one had this many times the slope that `ftol` tolerates."""


class Contract(Progress):
    """A step is flat if it passes L-BFGS-B's `ftol` test. One such step is enough for L-BFGS-B,
    but it may only have been short, so we go on until the gains have died away."""

    def __init__(self, run: Run, call: Call) -> None:
        super().__init__(run)
        self.call = call
        self._flat = 0
        self._fallen = max(_FALL, call.ftol) * run.stationarity.optimality
        self._last_gain = self._whole_gain = 0.0

    def reason_to_stop(self) -> Status | None:
        # L-BFGS-B looks at its limits only after a step, and then before anything else.
        if self.steps and (spent := self.call.spent(self.steps)) is not None:
            # After an earlier flat step, only our own caution has kept the run from success.
            return Status.FTOL if self._flat > 1 else spent
        passes = self.run.stationarity.optimality <= self.call.gtol
        return Status.CONVERGED if passes else self.pending

    def note_step(self, before: Point, outcome: Outcome) -> None:
        super().note_step(before, outcome)
        point, stationarity, step = self.run.point, self.run.stationarity, outcome.accepted
        assert step is not None
        call, gain = self.call, before.fun - point.fun
        last_gain, self._last_gain = self._last_gain, gain
        self._whole_gain += gain
        little = call.ftol * max(abs(before.fun), abs(point.fun), 1.0)
        self._flat = self._flat + 1 if gain <= little else 0
        if not self._flat or self.pending is Status.UNBOUNDED:
            return
        near = stationarity.optimality <= _NEAR * call.gtol
        gaining = gain > min(last_gain, max(_SHARE, call.ftol) * self._whole_gain)
        under_way = gaining or not (near or stationarity.optimality <= self._fallen)
        if under_way and gain > outcome.noise and self._flat < _MOST_FLAT_STEPS:
            return
        cut = -outcome.attempts[0].slope > _PROMISE * little
        if cut or step.end_slope < _WOLFE * step.slope:
            needed = _FLAT_STEPS + 1
        else:
            needed = 1 if near and self.steps > _FLAT_STEPS else _FLAT_STEPS
        if self._flat >= needed or self.pending is Status.STALLED:
            self.pending = Status.FTOL

    def note_failure(self, outcome: Outcome) -> None:
        """A search that the bias of forward differences has failed says nothing of what is left."""
        has_values = outcome.failure is not Status.NOT_FINITE and outcome.box is None
        if not (
            (has_values and self.refine_gradient()) or self._ends_level(self.run.point, outcome)
        ):
            super().note_failure(outcome)

    def refine_gradient(self) -> bool:
        """The bias of forward differences can fail a search. Central ones may save the run."""
        run, functions = self.run, self.call.functions
        if not (isinstance(functions, Differenced) and functions.make_central(run.point.x)):
            return False
        point = run.objective.point_at(run.point.x)
        if point is not None:
            run.objective.replace_infinite_slopes(point.x, point.gradient)
            if np.isfinite(point.gradient).all():
                run.move_to(point)
                self._flat = 0
        return run.point is point

    def _ends_level(self, point: Point, outcome: Outcome) -> bool:
        """End the run on `ftol` if a search has failed because there was nothing left to gain.

        With a wrong gradient, the trials promise gains that f does not give, and the run fails.
        """
        little = max(self.call.ftol * max(abs(point.fun), 1.0), outcome.noise)
        wrong = outcome.failure is Status.BAD_GRADIENT
        gains = [
            -attempt.slope if wrong else _depth(-attempt.slope, attempt.fun - point.fun)
            for attempt in outcome.attempts
            if attempt.slope < 0 and attempt.fun < math.inf
        ]
        if self._flat or max(gains, default=math.inf) <= little:
            self.pending = Status.FTOL
        return self.pending is Status.FTOL


def _depth(promise: float, change: float) -> float:
    """The most that f falls on the parabola through a trial that has the gradient's slope."""
    return promise * (promise / max(4 * (change + promise), promise))
