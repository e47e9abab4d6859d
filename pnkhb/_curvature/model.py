"""What every curvature model offers. A model knows nothing of the others."""

from typing import Any

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._projection.arc import Arc, MetricArc, StepMetric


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
        method, record = self.options.projection, self.options.record_interior
        return MetricArc(
            point, held, self.box, self.reducer, step_metric, method, record_interior=record
        )
