"""What every curvature model offers. A model knows nothing of the others."""

from typing import Any, Protocol

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import Stationarity
from pnkhb._projection.arc import Arc, MetricArc, StepMetric
from pnkhb._projection.given import GivenArc


class Curvature(Protocol):
    """What a run needs from the source of its metrics."""

    def arc(self, point: Point, stationarity: Stationarity) -> Arc:
        """The metric at a point, and the arc that it projects."""

    def learn(self, before: Point, after: Point, curvature: float) -> None:
        """Take note of an accepted step, along which the slope rose by `curvature`."""

    def recover(self) -> bool:
        """After a failed search, change the metric if there is a way left to try."""

    def state(self, *, final: bool) -> dict[str, Any]:
        """What `restore` needs. After a `final` state, no more steps can be taken."""

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from the state of an earlier run."""


class Model:
    """A source of metrics. The defaults suit one that keeps nothing between steps."""

    def __init__(self, objective: Objective, box: Box, options: Options, reducer: Reducer) -> None:
        self.objective, self.box, self.options, self.reducer = objective, box, options, reducer

    def arc(self, point: Point, held: Mask, given: Operator | Array | None) -> Arc:
        """The metric at a point, and the arc that it projects. `given` is the preconditioner."""
        raise NotImplementedError

    def learn(self, before: Point, after: Point, curvature: float) -> None:
        """Take note of an accepted step, along which the slope rose by `curvature`."""

    def reset(self) -> bool:
        """Forget what earlier steps have taught, and say whether there was anything."""
        return False

    def state(self, *, final: bool) -> dict[str, Any]:
        """What `restore` needs. After a `final` state, the model is not used again."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from the state of an earlier run."""

    def _general_arc(self, point: Point, held: Mask, step_metric: StepMetric) -> Arc:
        return general_arc(point, held, self.box, self.reducer, step_metric, self.options)


def general_arc(
    point: Point, held: Mask, box: Box, reducer: Reducer, step_metric: StepMetric, options: Options
) -> Arc:
    """The arc of any metric, under the projection that the options name."""
    place, method = (point, held, box, reducer, step_metric), options.projection
    if callable(method):
        return GivenArc(*place, method)
    return MetricArc(*place, method, record_interior=options.record_interior)
