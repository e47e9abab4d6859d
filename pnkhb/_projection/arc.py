"""The projected arc μ ↦ x(μ), the minimiser of gᵀd + dᵀHd/(2μ) over the box."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pnkhb._arrays import Array, Index, Mask
from pnkhb._metric import LowRankMetric
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Point
from pnkhb._projection.project import Projector
from pnkhb._records import Lanczos, Projection


@dataclass(frozen=True, eq=False)
class StepMetric:
    """The metric of a step, in the terms of the `Step` record."""

    metric: LowRankMetric
    scaling: Array | None
    direction: Array
    """−metric⁻¹·g on the free variables, in scaled coordinates."""
    lanczos: Lanczos | None = None


@dataclass(frozen=True, eq=False)
class ArcPoint:
    """A point on an arc."""

    x: Array
    describe: Callable[[], tuple[Array, Projection]]
    """Builds the y and the projection of a `Trial`; only an observer pays for them."""


class Arc(ABC):
    """The trial points of one step."""

    escape = False
    euclidean = False
    residual = np.nan
    rank = 0
    curvature: str | None = None
    capacity = pairs = 0
    diagonal_pairs: int | None = None

    def __init__(self, point: Point, held: Mask, box: Box, reducer: Reducer) -> None:
        self.point, self.held, self.box, self.reducer = point, held, box, reducer
        self.held_scale = 1.0
        self.iterations = 0
        self.seconds = 0.0

    def at(self, step_size: float) -> ArcPoint:
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            landing = self._land(step_size)
        self.seconds += time.perf_counter() - start
        return landing

    @abstractmethod
    def _land(self, step_size: float) -> ArcPoint: ...

    @abstractmethod
    def shape(self) -> StepMetric: ...


class MetricArc(Arc):
    """The arc of any `LowRankMetric` on the free variables. Held variables are clipped."""

    def __init__(
        self, point: Point, held: Mask, box: Box, reducer: Reducer, shape: StepMetric, method: str
    ) -> None:
        super().__init__(point, held, box, reducer)
        self._shape = shape
        self._free: Index = np.flatnonzero(~held)
        self._scaling: Array | float = 1.0 if shape.scaling is None else shape.scaling
        self._project = Projector(shape.metric._verify(reducer), method, reducer)
        self.euclidean = method == "euclidean"
        self.rank = len(shape.metric.T)
        self.residual = shape.lanczos.residual if shape.lanczos else np.nan
        # ν gives the held variables a step as long as that of the free ones.
        pull, reach = reducer.max(
            (
                largest(point.gradient * (held & ~box.fixed)),
                largest(shape.direction / self._scaling),
            )
        )
        if pull > 0:
            # With no free step to go by, theirs is at most 1 long.
            alone = max(pull, shape.metric.shift)
            self.held_scale = float(pull / reach if 0 < reach < np.inf else alone)

    def shape(self) -> StepMetric:
        return self._shape

    def _land(self, step_size: float) -> ArcPoint:
        point, free, scaling = self.point, self._free, self._scaling
        # Working with the displacement keeps a short step accurate next to a large x.
        start, box = point.x[free], self.box.take(free)
        room = Box((box.lower - start) * scaling, (box.upper - start) * scaling)
        aim = step_size * self._shape.direction
        projection = self._project(aim, room, near=0.0)
        self.iterations += projection.iterations
        landed = box.clip(start + projection.x / scaling)
        np.copyto(landed, box.lower, where=projection.x == room.lower)
        np.copyto(landed, box.upper, where=projection.x == room.upper)
        x = self.box.clip(point.x - (step_size / self.held_scale) * point.gradient)
        x[free] = landed

        def describe() -> tuple[Array, Projection]:
            y = point.x - (step_size / self.held_scale) * point.gradient
            y[free] = start + aim / scaling
            return y, replace(projection, x=x[free] * scaling)

        return ArcPoint(x, describe)
