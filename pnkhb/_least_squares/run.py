"""A fit as a run of the one loop: its objective, its choice of metric, and when it takes a look."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pnkhb._arrays import Array
from pnkhb._curvature.model import Curvature
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.fit import Fit, Linearisation
from pnkhb._least_squares.marquardt import Marquardt
from pnkhb._minimize import solve
from pnkhb._output.reporter import Reporter
from pnkhb._parallel.reducer import SERIAL, largest
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import Stationarity
from pnkhb._projection.arc import Arc
from pnkhb._run import Run
from pnkhb._status import Status
from pnkhb._stopping.look import Look
from pnkhb._stopping.reasons import Stopping

_MOST_DENSE = 2000
"""With more columns than this, a dense JᵀJ costs more than the secant pairs usually need."""
_AFFORDABLE = 2000
"""A sparse JᵀJ is factorised at every step if that costs at most this many passes over J."""
_SETTLED = 1e-13
"""The look waits until Gauss-Newton's step promises this share of f, since that step, from J
itself, sees further into a valley than any Hessian does."""
_SLOW, _NEAR = 0.1, 1e-8
"""It comes at the second share if a step leaves the first share of the last one's promise, as
large residuals make it do. Newton's steps then finish sooner."""
_EXACT = 1e-28
"""It also comes at this share of the run's gain. Where x and f are both 0 at the answer, no
rounding would ever end the steps."""


class FitObjective(Objective):
    def __init__(self, fit: Fit, box: Box, options: Options) -> None:
        super().__init__(fit.cost, (), fit.gradient, None, self._product, box, options, SERIAL)
        self.fit, self.notes, self.costly_gradient = fit, fit.notes, not fit.linear

    def hessian_matrix(self, point: Point) -> Any:
        return self.local(point).weighted.gram

    def local(self, point: Point) -> Linearisation:
        if (local := self.fit.kept(point.x)) is None:
            self.visit(point.x)
            local = self.fit.latest()
        return local

    @property
    def precision(self) -> float:
        return self.fit.precision

    @property
    def gradient_precision(self) -> float:
        return self.fit.precision ** (2 / 3 if self.fit.differenced else 1)

    def value_error(self, point: Point) -> float:
        return self.local(point).value_error

    def gradient_error(self, point: Point) -> Array:
        return self.local(point).gradient_error

    def refine_gradient(self, point: Point) -> Point | None:
        better = self.fit.refined(self.local(point))
        if better is not None:
            self._functions.forget_point()
        if better is None or not np.isfinite(better.gradient).all():
            return None
        self.remember(point := Point(point.x, point.fun, better.gradient))
        return point

    def _product(self, x: Array, vector: Array) -> Array:
        matrix = self.fit.latest().weighted.matrix
        return forms.transposed_product(matrix, matrix @ vector)


class GaussNewton:
    """The run's source of metrics, where JᵀJ can be factorised at every step."""

    def __init__(self, objective: FitObjective, model: Marquardt, others: Curvature) -> None:
        self._objective, self._model = objective, model
        self.state, self.restore = others.state, others.restore
        self._arc: Arc | None = None
        self._slope = 0.0

    def arc(self, point: Point, stationarity: Stationarity) -> Arc:
        if self._arc is None or self._arc.point is not point:
            self._arc = None
            self._local = self._objective.local(point)
            self._arc = self._model.arc(point, stationarity.held, self._local)
            self._slope = self._arc.at(1.0).slope
        return self._arc

    @property
    def is_damped(self) -> bool:
        return self._model.damping > 0

    def promise(self, point: Point, stationarity: Stationarity) -> float:
        """The fall in f that the next step promises, to within a factor of 2."""
        if stationarity.held.all():
            return 0.0
        self.arc(point, stationarity)
        return abs(self._slope) / 2

    def learn(self, before: Point, after: Point, curvature: float) -> None:
        move, local = after.x - before.x, self._local
        slope, image = float(before.gradient @ move), local.weighted.matrix @ move
        predicted, gain = -slope - float(image @ image) / 2, before.fun - after.fun
        if abs(gain) <= 10 * local.value_error:
            gain = -slope - curvature / 2
        self._model.learn(gain / predicted if predicted else 0.0, slope / self._slope)

    def recover(self) -> bool:
        return False


class FitRun(Run):
    objective: FitObjective

    def __init__(self, *arguments: Any, x_scale: Array | None) -> None:
        self._x_scale, self._start = x_scale, arguments[0]
        super().__init__(*arguments)

    def move_to(self, point: Point) -> None:
        super().move_to(point)
        self.stationarity.free_gradient_norm = largest(self.sure_slopes()[~self.stationarity.held])

    def sure_slopes(self) -> Array:
        """What each slope has beyond its own error, on which gtol is tested. The slopes of a fit to
        data of size 1e6 are never within 1e-6, even at the nearest point to the answer."""
        excess = np.abs(self.point.gradient) - self.objective.gradient_error(self.point)
        return np.copysign(np.maximum(excess, 0.0), self.point.gradient)

    def _make_curvature(self) -> None:
        objective, fit = self.objective, self.objective.fit
        weighted = objective.local(getattr(self, "point", self._start)).weighted
        model = Marquardt(
            self.step_box, self.options, self._x_scale, objective.check_time, linear=fit.linear
        )
        matrix, compact = weighted.matrix, weighted.has_compact_gram
        if self.options.precond is not None or forms.is_operator(matrix):
            factorises = False
        elif not compact:
            factorises = fit.linear and forms.is_small(matrix)
        elif forms.can_be_dense(matrix):
            factorises = matrix.shape[1] <= _MOST_DENSE * fit.calls
        else:
            factorises = (
                not fit.linear
                and model.gram(weighted).cost <= _AFFORDABLE * fit.calls * matrix.size
            )
        # Beside Marquardt's steps, the look differences the gradient, to see what JᵀJ leaves out.
        objective.has_hessian, objective.has_matrix = not factorises, compact and not factorises
        super()._make_curvature()
        self.curvature = GaussNewton(objective, model, self.policy) if factorises else self.policy


class FitStopping(Stopping):
    """Success means what it does in `minimize`. Gauss-Newton's step only says when to look."""

    run: FitRun
    _promised = math.inf

    def reason_to_stop(self) -> Status | None:
        run = self.run
        undecided = self.pending is None and self.steps < run.options.maxiter
        while undecided and isinstance(run.curvature, GaussNewton):
            promise, earlier = run.curvature.promise(run.point, run.stationarity), self._promised
            self._promised, slow = promise, promise > _SLOW * earlier
            floor = max(run.objective.local(run.point).noise ** 2, _EXACT * min(run.gained, 1.0))
            if promise > max((_NEAR if slow else _SETTLED) * run.point.fun, floor):
                return None
            unsure = run.objective.fit.differenced or (slow and not self.passes_gtol())
            if unsure and self.refine_gradient():
                self._promised = math.inf
            elif slow or self.passes_gtol():
                break
            else:
                return None
        else:
            if run.objective.fit.differenced and self.passes_gtol():
                self.refine_gradient()
        return super().reason_to_stop()

    def passes_gtol(self) -> bool:
        run = self.run
        return largest(run.box.residual(run.point.x, run.sure_slopes())) <= run.options.gtol

    def final_status(self, status: Status) -> Status:
        objective = self.run.objective
        if (local := objective.fit.kept(self.run.point.x)) is None:
            return status
        status = super().final_status(status)
        if status is Status.STALLED and local.measured_noise > local.noise:
            each = local.measured_noise / math.sqrt(6 * len(local.residuals))
            objective.notes[f"Each residual has noise of about {each:.0e}."] = None
        return status

    def look(self, status: Status) -> Look:
        run = self.run
        if not isinstance(run.curvature, GaussNewton):
            return super().look(status)
        promise = run.curvature.promise(run.point, run.stationarity)
        error = run.objective.value_error(run.point)
        enough = max(_SETTLED * run.point.fun, error)
        if run.objective.fit.linear or run.point.fun <= error:
            # The model is f itself, or else f is as low as any sum of squares can be.
            return Look(promise, enough, enough, [], np.zeros(len(run.point.x)))
        look = super().look(status)
        if promise <= enough and not run.curvature.is_damped:
            return look._replace(decrement=min(promise, look.exhausted))
        return look


def run_fit(
    x: Array, objective: FitObjective, options: Options, callback: Any, x_scale: Array | None
) -> OptimizeResult:
    """The result as `minimize` would give it."""
    reporter = Reporter(objective, options, callback, SERIAL)
    make_run = partial(FitRun, x_scale=x_scale)
    return solve(
        x, objective, options, reporter, SERIAL, make_run=make_run, make_stopping=FitStopping
    )
