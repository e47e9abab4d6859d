"""One run: its parts, the point that it has reached, and each thing that the loop can do."""

import math
from collections.abc import Callable
from typing import Any

from pnkhb._arrays import Array
from pnkhb._curvature.chooser import Chooser
from pnkhb._curvature.model import Taken
from pnkhb._curvature.sources import Source
from pnkhb._derivatives.dense import DenseHessian
from pnkhb._output.reporter import Reporter
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._problem.stationarity import measure_stationarity
from pnkhb._projection.arc import Arc
from pnkhb._search.choice import choose_search
from pnkhb._search.trials import Outcome
from pnkhb._status import Status
from pnkhb._stopping.evidence import Look
from pnkhb._stopping.judge import limits_for
from pnkhb._stopping.look import Budget, take_look
from pnkhb._stopping.progress import Progress
from pnkhb._stopping.site import Site
from pnkhb._stopping.tolerances import Tolerances


class Run:
    """Whatever ends the run, `point` is the latest accepted one. `jacobian` is a fit's matrix."""

    def __init__(
        self,
        point: Point,
        evaluator: Evaluator,
        options: Options,
        reporter: Reporter,
        jacobian: Source | None = None,
        watcher: Callable[..., Progress] = Progress,
    ) -> None:
        self.evaluator, self.options, self.reporter = evaluator, options, reporter
        self.reducer, self._jacobian = evaluator.reducer, jacobian
        self.box = self.step_box = evaluator.box
        """The second is the user's box, less a margin at each bound on which f is singular."""
        self.chooser = self._new_chooser()
        self.search = choose_search(evaluator, options)
        self.hessian: DenseHessian | None = None
        """The latest that a look has measured."""
        self._way: Array | None = None
        """The latest way down that a look has found."""
        self.move_to(point)
        traits = {"inexact": evaluator.inexact, "bounded": evaluator.squares}
        self.progress = watcher(point, self.stationarity, options, self.reducer, **traits)
        self.tolerances = Tolerances(
            gtol=options.gtol,
            named=options.gtol_named,
            maxiter=options.maxiter,
            box=self.box,
            size=self.chooser.size,
            precision=evaluator.precision,
            newton=self.chooser.may_measure,
            escapes=options.escapes,
            looked_at=(Status.STALLED,) + (Status.FTOL, Status.XTOL) * evaluator.squares,
        )

    def move_to(self, point: Point) -> None:
        options, reducer = self.options, self.reducer
        stationarity = measure_stationarity(point, self.step_box, options, reducer)
        if self.step_box is not self.box:
            promised = measure_stationarity(point, self.box, options, reducer)
            stationarity.optimality = promised.optimality
        self.stationarity, self.point = stationarity, point

    def accept(self, arc: Arc, outcome: Outcome) -> None:
        step, point, before = outcome.accepted, outcome.point, self.point
        assert step is not None
        assert point is not None
        self.move_to(point)
        self.progress.note_step(before, outcome, self.stationarity)
        self.reporter.reached(point, self.stationarity, arc, step.step_size)
        if arc.escape:
            self.chooser.forget()
        else:
            tried = outcome.attempts
            walled = len(tried) > 1 and any(t.evaluated and t.fun == math.inf for t in tried)
            rise = step.end_slope - step.slope
            self.chooser.learn(Taken(before, point, rise, step.step_size, walled))
        self.reporter.call_back(point, self.state)

    def narrow(self, box: Box) -> None:
        """Go on in a narrower box, with all that has been learnt."""
        learnt, self.step_box = self.state(final=True), box
        self.chooser = self._new_chooser()
        self.chooser.restore(learnt)

    def resize(self, sizes: Array) -> None:
        """Go on from here as a new run would, with new sizes for some variables."""
        self.move_to(self.evaluator.resize(self.point, sizes))
        if self._jacobian is not None:
            self._jacobian.forget()
        self.chooser = self._new_chooser()
        self.hessian = self._way = None
        self.progress.note_resize(self.point, self.stationarity)

    def look(self) -> Look:
        """A run that has stalled, or has measured its Hessian before, gets it whole at any cost."""
        evaluator, point, progress = self.evaluator, self.point, self.progress
        limits, stalled = self.tolerances.limits(point, progress), progress.ending is Status.STALLED
        products, whole = self.tolerances.budget(progress)
        measures = self.chooser.measures or self.hessian is not None
        whole = math.inf if stalled or (whole and measures) else whole
        # A run that is resumed in pieces must get through its look in one of them.
        most = (self.options.maxfev or math.inf) / 2 / evaluator.gradient_calls
        may_measure = self.chooser.may_measure and self.tolerances.looseness == 1
        budget = Budget(
            products=min(products, most),
            whole=min(whole, most),
            last_resort=most if may_measure else 0.0,
            given=evaluator.has_hessian and not self.options.look_by_differences,
            stalled=stalled,
            settled=stalled or (progress.steps > 0 and progress.forecast <= limits.decrement),
        )
        site = Site(evaluator, point, self.step_box, limits, resumed=progress.age > progress.steps)
        matrix = self.chooser.matrix(point, site.pressed, products, urgent=stalled)
        look = take_look(site, budget, matrix, None if stalled else self.hessian, self._way)
        self.hessian, self._way = look.hessian, self._way if look.way is None else look.way
        progress.note_look(look.decrement, look.products)
        return look

    def adopt(self, look: Look) -> None:
        """Go on in what a look has measured, and say when to look again."""
        point, progress = self.point, self.progress
        shortfall = limits_for(point, look, progress, self.tolerances).shortfall(look)
        urgent = progress.ending is Status.STALLED or look.most > 2 * look.decrement
        changed = self.chooser.adopt(point, look.hessian, look.curvatures, urgent=urgent)
        wanted = look.decrement / max(shortfall, 1.0)
        progress.note_refutation(wanted if wanted > 0 else 0.0, changed=changed)

    def state(self, *, final: bool = False) -> dict[str, Any]:
        """What another run needs to go on from here. After a `final` state, this one cannot."""
        progress = self.progress
        own = {"step_size": self.search.step_size, "gained": progress.gained, "age": progress.age}
        return own | self.evaluator.state() | self.chooser.state(final=final)

    def restore(self, state: dict[str, Any]) -> None:
        self.search.step_size = state["step_size"]
        self.progress.gained = float(state.get("gained", 0.0))
        self.progress.age = state.get("age", 0)
        self.chooser.restore(state)

    def _new_chooser(self) -> Chooser:
        return Chooser(self.evaluator, self.step_box, self.options, self.reducer, self._jacobian)
