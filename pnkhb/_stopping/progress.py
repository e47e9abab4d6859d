"""What has happened in a run so far, as far as the judge needs to know."""

import math

import numpy as np

from pnkhb._arrays import every
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._problem.stationarity import Stationarity
from pnkhb._search.trials import FAR, Outcome
from pnkhb._status import Status

_DEEP = 1e100
"""f counts as unbounded below this many times its first size. Its square is still finite."""
_PATIENCE = 30
"""A run has stalled after this many steps without progress, or a quarter of all its steps."""
_FLATTER = 0.9
"""Where f is lost in its noise, a gradient that falls to this share is progress."""
_LED_FAR = 1e-4
"""A gradient whose norm has fallen to this share of its first is inexact rather than wrong."""
_IN_REACH = 1e4
"""Within this factor of gtol, ftol waits. Callers such as `basinhopping` discard a run that stops
just short of success."""
_LAST_STEPS = 15
"""It waits for this many steps."""
_LEVEL = 1e-10
"""A step that gains this share of f has gained next to nothing."""
_REVIVALS = 3
"""A stalled run goes on this many times without progress: with errors that are measured afresh,
with a higher order of differences, and in a measured Hessian."""


class Progress:
    """The loop writes it, and the judge reads it.

    The gradient is `inexact` if the user gave none that could be wrong, and f is `bounded` if it
    is known not to fall without limit.
    """

    def __init__(
        self,
        point: Point,
        stationarity: Stationarity,
        options: Options,
        reducer: Reducer,
        *,
        inexact: bool,
        bounded: bool = False,
    ) -> None:
        self._options, self._reducer = options, reducer
        self._inexact, self._bounded = inexact, bounded
        self.steps = self.age = 0
        """The steps of this run, and the same with those of the runs that it resumes."""
        self.gained = 0.0
        """How far f has fallen in all those."""
        self.ending: Status | None = None
        """The status with which the run ends, unless its point proves to be a success."""
        self.failure: Status | None = None
        """Why the latest search found no point, until something has been done about that."""
        self.level = False
        """The last step gained next to nothing, which may be the fault of rough differences."""
        self.forecast = 0.0
        """What the next step should gain, going by the last."""
        self._wanted, self._next_look, self._products, self._pause = math.inf, 0, 0, 0
        self._first_norm = self._progress_norm = stationarity.free_gradient_norm
        self._progress_fun, self._progress_step, self._revivals = point.fun, 0, 0
        self._far, self._deep = FAR * self._size(point), -_DEEP * max(1.0, abs(point.fun))
        self._flat_steps, self._travelled = 0, 0.0
        self._arrive(point, stationarity)

    def look_is_due(self, negligible: float) -> bool:
        """After a look that found more to gain, the steps must first gain little enough for it, or
        else gain only what is `negligible`."""
        slowed = self.forecast <= max(self._wanted, negligible)
        return not self.norm or (slowed and self.steps >= self._next_look)

    def note_step(self, before: Point, outcome: Outcome, stationarity: Stationarity) -> None:
        point, step, options, earlier = outcome.point, outcome.accepted, self._options, self.norm
        assert point is not None
        assert step is not None
        self._arrive(point, stationarity)
        fun, norm = point.fun, self.norm
        # Below f's rounding, the slopes at the step's ends tell what it has gained.
        gain = -(step.slope + step.end_slope) / 2 if step.by_slope else before.fun - fun
        self.steps, self.age, self.gained = self.steps + 1, self.age + 1, self.gained + gain
        self.level = step.by_slope or gain <= _LEVEL * abs(fun)
        self.forecast = gain * (norm / earlier if norm < earlier else 1)
        self._travelled += step.length
        if fun < self._progress_fun - outcome.noise or norm < _FLATTER * self._progress_norm:
            self._progress_fun, self._progress_norm = fun, norm
            self._progress_step, self._revivals = self.steps, 0
        idle, self.ending = self.steps - self._progress_step, None
        runs_away = outcome.unbounded or self._travelled > self._far or fun < self._deep
        if runs_away and not self._bounded:
            self.ending = Status.UNBOUNDED
        elif options.ftol and self._is_flat(before.fun, fun):
            self.ending = Status.FTOL
        elif options.xtol and step.length <= options.xtol * self._size(point):
            self.ending = Status.XTOL
        elif idle > _PATIENCE and idle > self.steps // 4:
            self.ending = Status.STALLED

    def note_failure(self, outcome: Outcome) -> None:
        inexact = self._inexact or self.norm < _LED_FAR * self._first_norm
        excused = outcome.failure is Status.BAD_GRADIENT and inexact
        self.failure = Status.STALLED if excused else outcome.failure

    def note_refinement(self, point: Point | None, stationarity: Stationarity) -> None:
        """`point` has a better gradient, or is None if there was none to be had."""
        if point is None:
            self.may_refine = False
            return
        self._arrive(point, stationarity)
        self._revive()

    def note_resize(self, point: Point, stationarity: Stationarity) -> None:
        """What was gained on the way to this scale says nothing of what is little here."""
        self._arrive(point, stationarity)
        self.gained = min(self.gained, abs(point.fun))
        self.ending, self._progress_step, self._revivals = None, self.steps, 0
        self._wanted, self._next_look = math.inf, self.steps

    def note_recovery(self, changed: bool) -> None:
        """After a failed search, the model has changed, or else has no way left to try."""
        self.ending, self.failure = (self.ending if changed else self.failure), None

    def note_look(self, decrement: float, products: int) -> None:
        """After the second look, the steps between two looks cost as much as the earlier one."""
        self._wanted, self._next_look = decrement, self.steps + min(products, self._products)
        self.heeded, self._products = False, self._products + products

    def note_refutation(self, wanted: float, *, changed: bool) -> None:
        """The look would pass once a step gains no more than `wanted`. The model may have
        `changed` because of it, and then gets twice as many steps as it did the last time, since
        Newton's method is slow at a singular minimiser."""
        self.heeded, self._wanted = True, wanted
        if changed:
            self._next_look, self._pause = self.steps + self._pause, 2 * self._pause or 1
            self._revive()

    def _arrive(self, point: Point, stationarity: Stationarity) -> None:
        self.optimality, self.norm = stationarity.optimality, stationarity.free_gradient_norm
        self.failure, self.may_refine = None, True
        self.heeded = False
        """The model has been offered what a look at this point has measured."""
        self.blind = False
        """No slope stands out from its own error, so the gradient can lead no further."""
        if (blur := point.blur()) is not None:
            hidden = np.abs(point.gradient) <= np.maximum(blur, self._options.gtol)
            self.blind = every(hidden | stationarity.held)

    def _revive(self) -> None:
        if self.ending is Status.STALLED and self._revivals < _REVIVALS:
            self.ending, self._revivals = None, self._revivals + 1

    def _is_flat(self, before: float, after: float) -> bool:
        """L-BFGS-B's test, or for a fit SciPy's, so that users' values keep their meaning."""
        options = self._options
        if before - after > options.ftol * max(abs(before), abs(after), 1.0 * (not self._bounded)):
            return False
        self._flat_steps += 1
        return self.norm > _IN_REACH * options.gtol or self._flat_steps > _LAST_STEPS

    def _size(self, point: Point) -> float:
        return max(1.0, float(self._reducer.max(largest(point.x))))
