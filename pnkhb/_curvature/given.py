"""Metrics that the user gives: by `curvature`, or as what `hess` returns."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import issparse

from pnkhb._curvature.model import Curvature, general_arc
from pnkhb._metrics.factor import FactorMetric
from pnkhb._metrics.low_rank import LowRankMetric
from pnkhb._metrics.matrix.metric import MatrixMetric
from pnkhb._metrics.metric import InvalidMetric, Metric
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import Stationarity
from pnkhb._projection.arc import Arc, StepMetric


def choose_curvature(
    ours: Curvature, objective: Objective, box: Box, options: Options, reducer: Reducer
) -> Curvature:
    """The source of a run's metrics: the user's if there is one, and otherwise `ours`."""
    if not isinstance(options.curvature, str):
        return _FromCurvature(ours, objective, box, options, reducer)
    low_rank = options.rank or options.shift or options.precond or not options.diagonal
    wanted = options.curvature == "hessian" or (options.curvature == "auto" and not low_rank)
    if wanted and objective.has_matrix:
        return _FromHess(ours, objective, box, options, reducer)
    return ours


class _Given:
    """A user's metric has no state that a result could hold, so the state is that of `ours`."""

    def __init__(
        self, ours: Curvature, objective: Objective, box: Box, options: Options, reducer: Reducer
    ) -> None:
        self._ours, self._objective, self._box = ours, objective, box
        self._options, self._reducer = options, reducer

    def state(self, *, final: bool) -> dict[str, Any]:
        return self._ours.state(final=final)

    def restore(self, state: dict[str, Any]) -> None:
        self._ours.restore(state)

    def _call(self, name: str, function: Callable[[], Any]) -> Any:
        def named() -> Any:
            try:
                return function()
            except InvalidMetric as error:
                raise ValueError(f"{name} made an invalid metric: {error}") from error

        return self._reducer.call(named, lambda: None)

    def _arc_in(self, given: Any, name: str, point: Point, held: Any) -> Arc:
        """The arc of the metric's block on the free variables."""
        reducer, free = self._reducer, np.flatnonzero(~held)
        with reducer.agreeing():
            metric = _read_metric(given, name, len(held), reducer)
        block = self._call(name, lambda: metric._block(free, reducer))
        reducer.max(0.0)  # Brings out a failure of that call.
        gradient = point.gradient[free]
        if isinstance(block, FactorMetric):
            scaled, scaling = block._scaled(reducer)
            made = StepMetric(
                scaled, scaling, scaled._step(gradient / scaling, reducer), None, block
            )
        else:
            assert isinstance(block, LowRankMetric)
            made = StepMetric(block, None, block._step(gradient, reducer))
        return general_arc(point, held, self._box, reducer, made, self._options)


class _FromCurvature(_Given):
    """Every step is in the metric of a function, or of one of SciPy's quasi-Newton objects."""

    _started = _updated = False

    def arc(self, point: Point, stationarity: Stationarity) -> Arc:
        part: Any = self._options.curvature
        if callable(part):
            self._objective.visit(point.x)
            given = self._call("curvature", lambda: part(point.x.copy(), point.gradient.copy()))
        else:
            if not self._started:
                part.initialize(len(point.x), "hess")
            self._started, given = True, part.get_matrix()
        arc = self._arc_in(given, "curvature", point, stationarity.held)
        arc.curvature = "user"
        return arc

    def learn(self, before: Point, after: Point, curvature: float) -> None:
        if (update := getattr(self._options.curvature, "update", None)) is not None:
            step, change = after.x - before.x, after.gradient - before.gradient
            self._call("curvature", lambda: update(step, change))
            self._updated = True

    def recover(self) -> bool:
        """Only SciPy's objects have a way to start afresh."""
        again = self._started and self._updated
        self._started = self._updated = False
        return again

    def restore(self, state: dict[str, Any]) -> None:
        """An object that served the earlier run goes on with what it has learnt."""
        super().restore(state)
        learnt = getattr(self._options.curvature, "B", ())
        self._started = self._updated = np.shape(learnt) == (len(self._box.lower),) * 2


class _FromHess(_Given):
    """Steps are in the metric that `hess` returns, until it returns none or a search fails."""

    _in_use = True

    def arc(self, point: Point, stationarity: Stationarity) -> Arc:
        if not self._in_use:
            return self._ours.arc(point, stationarity)
        objective = self._objective
        objective.visit(point.x)
        given = self._call("hess", lambda: objective.hessian_matrix(point))
        if self._reducer.max(float(not isinstance(given, Metric))):
            # The call is not wasted if our own models want the Hessian at this point.
            self._in_use, objective.unused_hessian = False, (point, given)
            del given
            arc = self._ours.arc(point, stationarity)
            objective.budget.nhev += objective.unused_hessian is not None
            objective.unused_hessian = None
            return arc
        objective.budget.nhev += 1
        # With no variable held, one projection minimises a quadratic over the whole box.
        free_all = (
            self._options.active_set == "augmented" and self._options.projection != "euclidean"
        )
        arc = self._arc_in(given, "hess", point, self._box.fixed if free_all else stationarity.held)
        arc.curvature = "hessian"
        return arc

    def learn(self, before: Point, after: Point, curvature: float) -> None:
        if not self._in_use:
            self._ours.learn(before, after, curvature)

    def recover(self) -> bool:
        if self._in_use and self._options.curvature == "auto":
            self._in_use = False
            return True
        return not self._in_use and self._ours.recover()


def _read_metric(given: Any, name: str, size: int, reducer: Reducer) -> Metric:
    array = hasattr(given, "__array__") and np.ndim(given)
    if not (array or issparse(given) or isinstance(given, Metric | list | tuple)):
        raise ValueError(
            f"{name} must return a LowRankMetric, a FactorMetric, a MatrixMetric or a positive "
            f"definite matrix, not {type(given).__name__}"
        )
    if reducer.distributed and type(given) not in (LowRankMetric, FactorMetric):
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
