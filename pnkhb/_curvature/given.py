"""Metrics that the user gives: by `curvature`, or as what `hess` returns."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import issparse

from pnkhb._arrays import Mask
from pnkhb._curvature.model import Model, Taken
from pnkhb._metrics.matrix.metric import MatrixMetric
from pnkhb._metrics.metric import InvalidMetric, Metric
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Arc, StepMetric


def given_model(
    evaluator: Evaluator, box: Box, options: Options, reducer: Reducer
) -> "GivenModel | None":
    """The model of the user's metrics, if there may be any."""
    if "curvature" in options.own_parts:
        return _FromCurvature(evaluator, box, options, reducer)
    low_rank = options.rank or options.shift or options.precond or not options.diagonal
    wanted = options.curvature == "hessian" or (options.curvature == "auto" and not low_rank)
    return _FromHess(evaluator, box, options, reducer) if wanted and evaluator.has_matrix else None


class GivenModel(Model):
    """A user's metric has no state that a result could hold."""

    def offer(self, point: Point, held: Mask) -> Arc | None:
        """The arc of the user's metric, or None if there is no metric."""
        raise NotImplementedError

    def declined(self) -> None:
        """Take note that another model has made the arc."""

    def _call(self, name: str, function: Callable[[], Any]) -> Any:
        def named() -> Any:
            try:
                return function()
            except InvalidMetric as error:
                raise ValueError(f"{name} made an invalid metric: {error}") from error

        return self.reducer.call(named, lambda: None)

    def _arc_in(self, given: Any, name: str, point: Point, held: Any) -> Arc:
        """The arc of the metric's block on the free variables."""
        reducer, free = self.reducer, np.flatnonzero(~held)
        with reducer.agreeing():
            metric = _read_metric(given, name, len(held), reducer)
        block = self._call(name, lambda: metric._block(free, reducer))
        reducer.max(0.0)  # Brings out a failure of that call.
        scaled, scaling = block._scaled(reducer)
        gradient = point.gradient[free] if scaling is None else point.gradient[free] / scaling
        direction, original = scaled._step(gradient, reducer), None if scaling is None else block
        return self._general_arc(
            point, held, StepMetric(scaled, scaling, direction, None, original)
        )


class _FromCurvature(GivenModel):
    """Every step is in the metric of a function, or of one of SciPy's quasi-Newton objects."""

    _started = _updated = False

    def offer(self, point: Point, held: Mask) -> Arc | None:
        part: Any = self.options.curvature
        if callable(part):
            self.evaluator.visit(point.x)
            given = self._call("curvature", lambda: part(point.x.copy(), point.gradient.copy()))
        else:
            if not self._started:
                part.initialize(len(point.x), "hess")
            self._started, given = True, part.get_matrix()
        arc = self._arc_in(given, "curvature", point, held)
        arc.curvature = "user"
        return arc

    def learn(self, taken: Taken) -> None:
        if (update := getattr(self.options.curvature, "update", None)) is not None:
            before, after = taken.before, taken.after
            step, change = after.x - before.x, after.gradient - before.gradient
            self._call("curvature", lambda: update(step, change))
            self._updated = True

    def reset(self) -> bool:
        """Only SciPy's objects have a way to start afresh."""
        again = self._started and self._updated
        self._started = self._updated = False
        return again

    def restore(self, state: dict[str, Any]) -> None:
        """An object that served the earlier run goes on with what it has learnt."""
        part: Any = self.options.curvature
        with suppress(Exception):  # One that has not been initialised has no matrix.
            fits = np.shape(part.get_matrix()) == (len(self.box.lower),) * 2
            self._started = self._updated = fits and getattr(part, "approx_type", "hess") == "hess"


class _FromHess(GivenModel):
    """Steps are in the metric that `hess` returns, until it returns none or a search fails."""

    _in_use = True

    def offer(self, point: Point, held: Mask) -> Arc | None:
        if not self._in_use:
            return None
        evaluator = self.evaluator
        evaluator.visit(point.x)
        given = self._call("hess", lambda: evaluator.hessian_matrix(point))
        if self.reducer.max(float(not isinstance(given, Metric))):
            # The call is not wasted if our own models want the Hessian at this point.
            self._in_use, evaluator.unused_hessian = False, (point, given)
            return None
        evaluator.budget.nhev += 1
        # With no variable held, one projection minimises a quadratic over the whole box.
        free_all = self.options.active_set == "augmented" and self.options.projection != "euclidean"
        arc = self._arc_in(given, "hess", point, self.box.fixed if free_all else held)
        arc.curvature = "hessian"
        return arc

    def declined(self) -> None:
        evaluator = self.evaluator
        evaluator.budget.nhev += evaluator.unused_hessian is not None
        evaluator.unused_hessian = None

    def reset(self) -> bool:
        self._in_use = self.options.curvature != "auto"
        return not self._in_use


def _read_metric(given: Any, name: str, size: int, reducer: Reducer) -> Metric:
    array = hasattr(given, "__array__") and np.ndim(given)
    if not (array or issparse(given) or isinstance(given, Metric | list | tuple)):
        raise ValueError(
            f"{name} must return a LowRankMetric, a FactorMetric, a MatrixMetric or a positive "
            f"definite matrix, not {type(given).__name__}"
        )
    if reducer.distributed and getattr(given, "_factorises", True):
        raise ValueError(
            f"{name} must return a LowRankMetric or a FactorMetric under comm, with this rank's "
            "rows: a matrix is factorised on one process"
        )
    try:
        metric = given if isinstance(given, Metric) else MatrixMetric(given)
    except InvalidMetric as error:
        hint = "; FactorMetric(d) is a diagonal metric" if getattr(given, "ndim", 2) == 1 else ""
        raise ValueError(f"{name} returned an invalid metric: {error}{hint}") from None
    if metric.shape != (size, size):
        raise ValueError(
            f"{name} must return a metric on all {size} variables, but its shape is {metric.shape}"
        )
    return metric
