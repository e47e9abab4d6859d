"""Which curvature model makes each step. Every threshold for a change of model is here."""

from typing import Any

from pnkhb._arrays import Array, Operator
from pnkhb._curvature.krylov import COMPLETE, KrylovModel
from pnkhb._curvature.model import Model
from pnkhb._curvature.preconditioner import Preconditioner, UnusablePreconditioner
from pnkhb._curvature.secant import SecantModel
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import Stationarity
from pnkhb._projection.arc import Arc

_STEPS_A_VARIABLE, _SPARE_STEPS = 2, 20
"""On a problem small enough for complete Lanczos runs, the pairs get twice the work of one such
run, and a little more, before Lanczos takes over. Set on CUTEst."""


class Policy:
    """Secant pairs come free with the gradients, so "auto" starts with them.

    It spends Hessian products where they pay: with a preconditioning operator, when the pairs
    have taken more steps than complete Lanczos runs would cost, and when they find no way down.
    """

    def __init__(self, objective: Objective, box: Box, options: Options, reducer: Reducer) -> None:
        self._objective = objective
        self._size = int(reducer.sum(len(box.lower)))
        self._secant = SecantModel(objective, box, options, reducer)
        self._krylov = KrylovModel(objective, box, options, reducer)
        self._model: Model = self._krylov if options.curvature == "lanczos" else self._secant
        self._preconditioner = Preconditioner(objective, reducer) if options.precond else None
        self._may_switch = options.curvature == "auto" and objective.has_hessian
        self._secant_steps = 0
        self._stepped = False
        self._pairs_failed = False
        """The pairs found no way down, so a small problem stays with Lanczos."""
        self._recovering = False
        """A failed search has changed the model, and no step has been accepted since."""

    def arc(self, point: Point, stationarity: Stationarity) -> Arc:
        """The metric at a point, and the arc that it projects."""
        if self._preconditioner is not None:
            try:
                given = self._preconditioner.at(point, stationarity.held)
                arc = self._choose(stationarity, given).arc(point, stationarity.held, given)
                arc.preconditioned = True
                return arc
            except UnusablePreconditioner as cause:
                if not (self._stepped or cause.singular):
                    raise ValueError(str(cause)) from None  # Bad input, and no run to lose.
                self._drop_preconditioner(cause)
        return self._choose(stationarity, None).arc(point, stationarity.held, None)

    def learn(self, before: Point, after: Point, curvature: float) -> None:
        """Take note of an accepted step, along which the slope rose by `curvature`."""
        self._stepped, self._recovering = True, False
        self._secant_steps += self._model is self._secant
        self._model.learn(before, after, curvature)

    def recover(self) -> bool:
        """After a failed search, change the metric if there is a way left to try."""
        if self._model.reset():
            return True
        if self._preconditioner is not None and self._preconditioner.is_blind():
            self._drop_preconditioner(UnusablePreconditioner(singular=True))
            return True
        if not self._may_switch or self._recovering:
            return False
        self._pairs_failed, self._recovering = self._model is self._secant, True
        self._secant_steps = 0
        self._use(self._krylov if self._pairs_failed else self._secant)
        return True

    def state(self, *, final: bool) -> dict[str, Any]:
        """What `restore` needs. After a `final` state, no more steps can be taken."""
        progress = {"secant_steps": self._secant_steps, "pairs_failed": int(self._pairs_failed)}
        return progress | self._secant.state(final=final)

    def restore(self, state: dict[str, Any]) -> None:
        self._secant_steps = state["secant_steps"]
        self._pairs_failed = bool(state.get("pairs_failed"))
        if self._model is self._secant:
            self._secant.restore(state)

    def _choose(self, stationarity: Stationarity, given: Operator | Array | None) -> Model:
        if self._may_switch and not self._recovering:
            free = self._size - stationarity.held_count
            slow = self._secant_steps > _STEPS_A_VARIABLE * free + _SPARE_STEPS
            complete = free <= COMPLETE and (slow or self._pairs_failed)
            self._use(self._krylov if complete or callable(given) else self._secant)
        return self._model

    def _use(self, model: Model) -> None:
        if model is not self._secant:
            self._secant.release()
        self._model = model

    def _drop_preconditioner(self, cause: UnusablePreconditioner) -> None:
        self._objective.notes[f"The run went on without its preconditioner: {cause}."] = None
        self._preconditioner = None
        self._secant.release()
        self._secant.reset()
