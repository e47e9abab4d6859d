"""What every curvature model offers. A model knows nothing of the others."""

from typing import Any, NamedTuple

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Arc, MetricArc, StepMetric
from pnkhb._projection.given import GivenArc


class Taken(NamedTuple):
    """An accepted step, as a model hears of it."""

    before: Point
    after: Point
    curvature: float
    """The rise in slope along it."""
    step_size: float
    walled: bool
    """A longer trial has met a point at which f has no value."""


class Model:
    """A source of metrics. The defaults suit one that keeps nothing between steps."""

    def __init__(self, evaluator: Evaluator, box: Box, options: Options, reducer: Reducer) -> None:
        self.evaluator, self.box, self.options, self.reducer = evaluator, box, options, reducer

    def arc(self, point: Point, held: Mask, given: Operator | Array | None) -> Arc:
        """The metric at a point, and the arc that it projects. `given` is the preconditioner."""
        raise NotImplementedError

    def learn(self, taken: Taken) -> None:
        """Take note of an accepted step."""

    def reset(self) -> bool:
        """Forget what earlier steps have taught, and say whether there was anything."""
        return False

    def state(self, *, final: bool) -> dict[str, Any]:
        """What `restore` needs. After a `final` state, the model is not used again."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from the state of an earlier run."""

    def _general_arc(self, point: Point, held: Mask, step_metric: StepMetric) -> Arc:
        """The arc of any metric, under the projection that the options name."""
        place, method = (point, held, self.box, self.reducer, step_metric), self.options.projection
        if callable(method):
            return GivenArc(*place, method, record_interior=self.options.record_interior)
        return MetricArc(*place, method, record_interior=self.options.record_interior)
