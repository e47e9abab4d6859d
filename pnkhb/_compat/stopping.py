"""L-BFGS-B's reasons to end a run, in its order, with more evidence asked before `ftol`."""

import math
from typing import Any

from pnkhb._compat.call import Call
from pnkhb._problem.point import Point
from pnkhb._problem.stationarity import Stationarity
from pnkhb._search.trials import Outcome
from pnkhb._status import Status
from pnkhb._stopping.evidence import Look
from pnkhb._stopping.judge import Ending, Next
from pnkhb._stopping.progress import Progress

# These were set on the calls of `python -m validation clients`, where together they cost about 2%
# more evaluations than a stop at the first flat step, and on badly scaled fits with a large
# constant added to f.
_FLAT_STEPS = 3
"""This many flat steps in a row end a run."""
_NEAR = 10
"""One flat step ends it if the gradient is within this factor of gtol, once the pairs have had a
few steps to learn from."""
_SHARE = 1e-4
"""A run is still under way if a step makes more than this share of its whole gain."""
_FALL = 1e-3
"""So it is if its gradient is above this share of the first. A looser `ftol` loosens both."""
_MOST_FLAT_STEPS = 100
"""Even a run that is under way ends after this many, as the caller has asked for no more."""
_WOLFE = 0.9
"""A step is short if this share of its slope remains. L-BFGS-B's search would have gone on."""
_PROMISE = 4
"""A step was cut short if the full one had this many times the slope that `ftol` tolerates."""


class Gains(Progress):
    """A step is flat if it passes L-BFGS-B's `ftol` test. One such step is enough for L-BFGS-B,
    but it may only have been short, so we go on until the gains have died away."""

    def __init__(
        self, call: Call, point: Point, stationarity: Stationarity, *others: Any, **traits: Any
    ) -> None:
        super().__init__(point, stationarity, *others, **traits)
        self._call, self._fun = call, point.fun
        self.flat = 0
        """The flat steps in a row."""
        self.spent: Status | None = None
        """The limit that the last step has reached. L-BFGS-B looks at its limits only then."""
        self.exhausted = False
        """The latest search has failed because there was nothing left to gain."""
        self._fallen = max(_FALL, call.ftol) * stationarity.optimality
        self._last_gain = self._whole_gain = 0.0

    def note_step(self, before: Point, outcome: Outcome, stationarity: Stationarity) -> None:
        super().note_step(before, outcome, stationarity)
        point, step = outcome.point, outcome.accepted
        assert point is not None
        assert step is not None
        self._fun, self.spent = point.fun, self._call.spent(self.steps)
        call, gain = self._call, before.fun - point.fun
        last_gain, self._last_gain = self._last_gain, gain
        self._whole_gain += gain
        little = call.ftol * max(abs(before.fun), abs(point.fun), 1.0)
        self.flat = self.flat + 1 if gain <= little else 0
        if not self.flat or self.ending is Status.UNBOUNDED:
            return
        near = stationarity.optimality <= _NEAR * call.gtol
        gaining = gain > min(last_gain, max(_SHARE, call.ftol) * self._whole_gain)
        under_way = gaining or not (near or stationarity.optimality <= self._fallen)
        if under_way and gain > outcome.noise and self.flat < _MOST_FLAT_STEPS:
            return
        cut = -outcome.attempts[0].slope > _PROMISE * little
        if cut or step.end_slope < _WOLFE * step.slope:
            needed = _FLAT_STEPS + 1
        else:
            needed = 1 if near and self.steps > _FLAT_STEPS else _FLAT_STEPS
        if self.flat >= needed or self.ending is Status.STALLED:
            self.ending = Status.FTOL

    def note_failure(self, outcome: Outcome) -> None:
        """With a wrong gradient, the trials promise gains that f does not give."""
        super().note_failure(outcome)
        self.spent = self._call.spent(self.steps) if self.steps else None
        little = max(self._call.ftol * max(abs(self._fun), 1.0), outcome.noise)
        wrong = outcome.failure is Status.BAD_GRADIENT
        gains = [
            -attempt.slope if wrong else _depth(-attempt.slope, attempt.fun - self._fun)
            for attempt in outcome.attempts
            if attempt.slope < 0 and attempt.fun < math.inf
        ]
        self.exhausted = bool(self.flat) or max(gains, default=math.inf) <= little

    def note_refinement(self, point: Point | None, stationarity: Stationarity) -> None:
        """Steps that the bias of forward differences has made flat say nothing of what is left."""
        super().note_refinement(point, stationarity)
        self.flat = self.flat if point is None else 0


def judge(point: Point, look: Look | None, gains: Any, gtol: float) -> Next | Ending:
    """It never asks for a look."""
    if gains.failure is not None:
        if gains.failure is not Status.NOT_FINITE and gains.may_refine:
            return Next.REFINE
        if not gains.exhausted:
            return Next.RECOVER
    if gains.spent is not None:
        # After an earlier flat step, only our own caution has kept the run from success.
        return Ending(Status.FTOL if gains.flat > 1 else gains.spent)
    if gains.optimality <= gtol:
        return Ending(Status.CONVERGED)
    ending = Status.FTOL if gains.failure is not None else gains.ending
    return Next.STEP if ending is None else Ending(ending)


def _depth(promise: float, change: float) -> float:
    """The most that f falls on the parabola through a trial that has the gradient's slope."""
    return promise * (promise / max(4 * (change + promise), promise))
