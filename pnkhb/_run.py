"""One run: its parts, and the point that it has reached."""

from typing import Any

import numpy as np

from pnkhb._curvature.dense import DenseNewton
from pnkhb._curvature.given import choose_curvature
from pnkhb._curvature.model import Curvature
from pnkhb._curvature.policy import Policy
from pnkhb._output.reporter import Reporter
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import measure_stationarity
from pnkhb._projection.arc import Arc
from pnkhb._search.choice import choose_search
from pnkhb._search.trials import Outcome


class Run:
    """Whatever ends the run, `point` is an accepted point, as a rule the latest."""

    curvature: Curvature

    def __init__(
        self,
        point: Point,
        objective: Objective,
        options: Options,
        reporter: Reporter,
        reducer: Reducer,
    ) -> None:
        self.objective, self.options = objective, options
        self.reporter, self.reducer = reporter, reducer
        self.box = self.step_box = objective.box
        """The second is the user's box, less a margin at each bound on which f is singular."""
        self._make_curvature()
        self.search = choose_search(objective, options)
        self.gained, self.age = 0.0, 0
        """How far f has fallen, and in how many steps, in this run and those that it resumes."""
        self.succeeded = False
        """This point has ended a run in success, this one or the one that it resumes."""
        self.move_to(point)

    def accept(self, arc: Arc, outcome: Outcome) -> bool:
        """Report a search, and move to its point if it found one."""
        self.reporter.searched(arc, outcome)
        step, point, before = outcome.accepted, outcome.point, self.point
        if step is None or point is None:
            return False
        self.move_to(point)
        self.succeeded = False
        self.gained, self.age = self.gained + gain(before, outcome), self.age + 1
        self.reporter.reached(point, self.stationarity, arc, step.step_size)
        if not arc.escape:
            self.curvature.learn(before, point, step.end_slope - step.slope)
        elif isinstance(self.curvature, DenseNewton):
            self.curvature.forget()
        self.reporter.call_back(point, self.state)
        return True

    def move_to(self, point: Point) -> None:
        options, reducer = self.options, self.reducer
        stationarity = measure_stationarity(point, self.step_box, options, reducer)
        if self.step_box is not self.box:
            promised = measure_stationarity(point, self.box, options, reducer)
            stationarity.optimality = promised.optimality
        self.stationarity, self.point = stationarity, point

    def narrow(self, box: Box) -> None:
        """Go on in a narrower box, with all that has been learnt."""
        learnt, self.step_box = self.curvature.state(final=True), box
        self._make_curvature()
        self.curvature.restore(learnt)

    @property
    def may_rescale(self) -> bool:
        """Whether the metric is ours, and no option forbids it a diagonal."""
        options = self.options
        chosen = options.preset == "paper" or options.precond or options.shift
        return options.diagonal and not (chosen or "curvature" in options.own_parts)

    @property
    def may_use_newton(self) -> bool:
        """Whether the options leave the choice of the metric and its projection wholly to us."""
        options = self.options
        free = options.curvature == options.projection == "auto" and not options.rank
        return self.may_rescale and free and not self.reducer.distributed

    def newton(self) -> DenseNewton:
        """Newton's method on the whole Hessian, which makes the steps from now on."""
        if not isinstance(self.curvature, DenseNewton):
            place = self.objective, self.step_box, self.options, self.reducer
            self.curvature = DenseNewton(self.curvature, *place)
        return self.curvature

    def state(self, *, final: bool = False) -> dict[str, Any]:
        """What another run needs to go on from here. After a `final` state, this one cannot."""
        own = {"step_size": self.search.step_size, "gained": self.gained, "age": self.age}
        own["succeeded"] = int(self.succeeded)
        return own | self.objective.state() | self.curvature.state(final=final)

    def restore(self, state: dict[str, Any]) -> None:
        self.search.step_size = state["step_size"]
        self.gained, self.age = float(state.get("gained", 0.0)), state.get("age", 0)
        self.succeeded = bool(np.all(state.get("succeeded", 0)))
        (self.newton() if "dense" in state and self.may_use_newton else self.curvature).restore(
            state
        )

    def _make_curvature(self) -> None:
        place = self.objective, self.step_box, self.options, self.reducer
        self.policy = Policy(*place)
        """Our own choice among the models, which a user's metric or Newton's method may replace."""
        self.curvature = choose_curvature(self.policy, *place)


def gain(before: Point, outcome: Outcome) -> float:
    """How far an accepted step has lowered f. Below f's rounding, the slopes at its ends tell."""
    step = outcome.accepted
    assert step is not None
    return -(step.slope + step.end_slope) / 2 if step.by_slope else before.fun - step.fun
