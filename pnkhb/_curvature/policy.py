"""Which curvature model makes each step."""

from typing import Any

import numpy as np
from scipy import sparse

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._curvature.krylov import KrylovModel
from pnkhb._curvature.model import Model
from pnkhb._curvature.newton import newton_for
from pnkhb._curvature.preconditioner import Preconditioner, UnusablePreconditioner
from pnkhb._curvature.secant import SecantModel
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import Stationarity
from pnkhb._projection.arc import Arc


class Policy:
    """Secant pairs come free with the gradients, so "auto" starts with them.

    It spends Hessian products on Lanczos runs only where an operator preconditions them.
    Where the Hessian can be had as a matrix, `Newton` says when to factorise that instead.
    """

    def __init__(self, objective: Objective, box: Box, options: Options, reducer: Reducer) -> None:
        self._objective = objective
        self._secant = SecantModel(objective, box, options, reducer)
        self._krylov = KrylovModel(objective, box, options, reducer)
        self._model: Model = self._krylov if options.curvature == "lanczos" else self._secant
        self._preconditioner = Preconditioner(objective, reducer) if options.precond else None
        self._chooses = options.curvature == "auto" and objective.has_hessian
        self._newton = newton_for(objective, box, options, reducer)
        self.measured: Array | None = None
        """The inverse diagonal that `rescale` was given."""
        self._secant_steps = 0
        self._stepped = False
        self._recovering = False
        """A failed search has changed the model, and no step has been accepted since."""

    def arc(self, point: Point, stationarity: Stationarity) -> Arc:
        """The metric at a point, and the arc that it projects."""
        newton, held = self._newton, stationarity.held
        if newton is None:
            return self._low_rank_arc(point, held)
        if (arc := newton.arc(point, held, first=not self._stepped)) is None:
            self._model = self._secant if self._model is newton.model else self._model
            arc = self._low_rank_arc(point, held)
        else:
            # The pairs follow along, for `hess_inv` and so that they can take over again.
            if self._preconditioner is None:
                self._secant.arc(point, held, None)
            else:
                self._secant.release()
            self._model = newton.model
        if newton.switch is not None:
            newton.switch.arc = arc
        return arc

    def known_hessian(self, point: Point, held: Mask) -> sparse.csr_array | None:
        """The checked Hessian on a given or found pattern, for one product a colour; else None.

        Fixed variables have zero rows, and a held one whose row is unknown has NaN on the diagonal.
        """
        return None if self._newton is None else self._newton.known_hessian(point, held)

    def rescale(self, inverse: Array | None) -> None:
        """Start the pairs afresh, and with this inverse diagonal as `precond` if one is given."""
        self._secant.release()
        self._secant.reset()
        self._secant_steps = 0
        if inverse is not None:
            self.measured, self._preconditioner = inverse, _Measured(inverse)

    def _low_rank_arc(self, point: Point, held: Mask) -> Arc:
        if self._preconditioner is not None:
            try:
                given = self._preconditioner.at(point, held)
                arc = self._choose(given).arc(point, held, given)
                arc.preconditioned = True
                return arc
            except UnusablePreconditioner as cause:
                if not (self._stepped or cause.singular):
                    raise ValueError(str(cause)) from None  # Bad input, and no run to lose.
                self._drop_preconditioner(cause)
        return self._choose(None).arc(point, held, None)

    def learn(self, before: Point, after: Point, curvature: float) -> None:
        """Take note of an accepted step, along which the slope rose by `curvature`."""
        self._stepped, self._recovering = True, False
        self._secant_steps += self._model is self._secant
        self._model.learn(before, after, curvature)
        if (newton := self._newton) is not None:
            if self._model is newton.model:
                self._secant.learn(before, after, curvature)
            if newton.switch is not None:
                newton.switch.record(before.fun - after.fun)

    def recover(self) -> bool:
        """After a failed search, change the metric if there is a way left to try."""
        if self._model.reset():
            return True
        if self._preconditioner is not None and self._preconditioner.is_blind():
            self._drop_preconditioner(UnusablePreconditioner(singular=True))
            return True
        if self._recovering:
            return False
        switch = self._newton and self._newton.switch
        self._recovering = bool(switch and switch.change_model()) or (
            self._chooses and self._model is self._krylov
        )
        return self._recovering

    def state(self, *, final: bool) -> dict[str, Any]:
        """What `restore` needs. After a `final` state, no more steps can be taken."""
        progress: dict[str, Any] = {"secant_steps": self._secant_steps}
        if self._newton is not None:
            progress |= self._newton.state()
        if self.measured is not None:
            progress["measured"] = self.measured
        return progress | self._secant.state(final=final)

    def restore(self, state: dict[str, Any]) -> None:
        measured = np.asarray(state.get("measured", 0.0))
        usable = measured.shape == self._secant.box.lower.shape and (measured > 0).all()
        if usable and self._preconditioner is None:
            self.rescale(measured)
        self._secant_steps = state["secant_steps"]
        if self._model is self._secant:
            self._secant.restore(state)
        if self._newton is not None:
            self._newton.restore(state)

    def _choose(self, given: Operator | Array | None) -> Model:
        if self._chooses:
            self._model = self._krylov if callable(given) and not self._recovering else self._secant
            if self._model is self._krylov:
                self._secant.release()
        return self._model

    def _drop_preconditioner(self, cause: UnusablePreconditioner) -> None:
        self._objective.notes[f"The run went on without its preconditioner: {cause}."] = None
        self._preconditioner = None
        self._secant.release()
        self._secant.reset()


class _Measured(Preconditioner):
    def __init__(self, inverse: Array) -> None:
        self._inverse = inverse

    def at(self, point: Point, held: Mask) -> Array:
        return self._inverse

    def is_blind(self) -> bool:
        return False
