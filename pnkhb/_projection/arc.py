"""The projected arc μ ↦ x(μ), the minimiser of gᵀd + dᵀHd/(2μ) over the box."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from pnkhb._arrays import Array, Index, Mask
from pnkhb._metrics.metric import Metric
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.point import Point
from pnkhb._projection.project import Projector
from pnkhb._records import InteriorStep, Lanczos, Projection


@dataclass(frozen=True, eq=False)
class StepMetric:
    """The metric of a step, in the terms of the `Step` record."""

    metric: Any
    scaling: Array | None
    direction: Array
    """−metric⁻¹·g on the free variables, in scaled coordinates."""
    lanczos: Lanczos | None = None
    original: Metric | None = None
    """The same metric in the user's variables, if the user gave it and it had to be scaled."""


class Description(NamedTuple):
    """The fields of a `Trial` that only the arc knows."""

    y: Array
    projection: Projection
    interior: tuple[InteriorStep, ...] = ()


class Landing(NamedTuple):
    """Where a projection put the free variables, and its records."""

    x: Array
    projection: Callable[[], Projection]
    interior: tuple[InteriorStep, ...] = ()


@dataclass(eq=False, slots=True)
class ArcPoint:
    """A point on an arc, a move d away from its start."""

    x: Array
    slope: float
    """gᵀd."""
    length: float
    """‖d‖∞."""
    describe: Callable[[], Description]
    """Only an observer pays for this."""


class Arc:
    """The trial points of one step. The class attributes are defaults for the step's records."""

    curvature: str | None = None
    escape = euclidean = preconditioned = False
    in_region = False
    """The model keeps its own steps within a trust region."""
    residual = np.nan
    held_scale = 1.0
    rank = capacity = pairs = 0
    diagonal_pairs: int | None = None
    matrix_error = 0.0
    secant: Callable[[], Any] | None = None
    iterations = 0
    seconds = 0.0
    unconverged = 0
    """The projections so far that missed their tolerance."""

    def __init__(self, point: Point, held: Mask, box: Box, reducer: Reducer) -> None:
        self.point, self.held, self.box, self.reducer = point, held, box, reducer

    @property
    def work(self) -> tuple[int, float] | None:
        """In a metric that is factorised, its entries and the operations of a factorisation."""
        return None

    def at(self, step_size: float) -> ArcPoint:
        start = perf_counter()
        reached = self._project(step_size)
        self.seconds += perf_counter() - start
        return reached

    def step_metric(self) -> StepMetric:
        raise NotImplementedError

    def _project(self, step_size: float) -> ArcPoint:
        raise NotImplementedError

    def _point_at(self, x: Array, describe: Callable[[], Description]) -> ArcPoint:
        point = self.point
        slope, length = self.reducer.combine(*self.box.slope_along(point.gradient, point.x, x))
        return ArcPoint(x, float(slope), float(length), describe)


class MetricArc(Arc):
    """The arc of any metric on the free variables. Held variables are clipped."""

    def __init__(
        self,
        point: Point,
        held: Mask,
        box: Box,
        reducer: Reducer,
        step_metric: StepMetric,
        method: str,
        *,
        record_interior: bool = False,
    ) -> None:
        super().__init__(point, held, box, reducer)
        self._step_metric = step_metric
        metric, scaling, lanczos = step_metric.metric, step_metric.scaling, step_metric.lanczos
        self._free: Index = np.flatnonzero(~held)
        self._scaling: Array | float = 1.0 if scaling is None else scaling
        self._projector = Projector(metric, method, reducer, record=record_interior)
        self.euclidean = method == "euclidean"
        self.rank = metric._rank
        self.residual = lanczos.residual if lanczos else np.nan
        # ν gives the held variables a step as long as that of the free ones.
        pull, reach = reducer.max(
            (
                largest(point.gradient * (held & ~box.fixed)),
                largest(step_metric.direction / self._scaling),
            )
        )
        if pull > 0:
            # With no free step to go by, theirs is at most 1 long.
            alone = max(pull, metric._softest)
            self.held_scale = float(pull / reach if 0 < reach < np.inf else alone)

    def step_metric(self) -> StepMetric:
        return self._step_metric

    @np.errstate(all="ignore")
    def _project(self, step_size: float) -> ArcPoint:
        point, free = self.point, self._free
        start, step = point.x[free], step_size * self._step_metric.direction
        reached, projection, interior = self._land(start, self.box.take(free), step)
        x = self.box.clip(point.x - (step_size / self.held_scale) * point.gradient)
        x[free] = reached

        def describe() -> Description:
            y = point.x - (step_size / self.held_scale) * point.gradient
            y[free] = start + step / self._scaling
            return Description(y, replace(projection(), x=x[free] * self._scaling), interior)

        return self._point_at(x, describe)

    def _land(self, start: Array, box: Box, step: Array) -> Landing:
        """Project the free variables, which would move by `step` in scaled coordinates."""
        scaling = self._scaling
        # Working with the displacement keeps a short step accurate next to a large x.
        room = Box((box.lower - start) * scaling, (box.upper - start) * scaling)
        found = self._projector(step, room, near=0.0)
        self.iterations += found.iterations
        self.unconverged += not found.converged
        interior = self._projector.interior_steps(start * scaling)
        x = box.land(start, found.x, self._step_metric.scaling)
        return Landing(x, lambda: found, interior)
