"""Which curvature model makes each step.

Every threshold for a change of model is here, but for the counts of operations in `ledger.py`.
"""

from typing import Any

from pnkhb._arrays import Array, Operator
from pnkhb._curvature.hessian import HessianModel
from pnkhb._curvature.krylov import COMPLETE, KrylovModel
from pnkhb._curvature.ledger import Ledger
from pnkhb._curvature.model import Model
from pnkhb._curvature.preconditioner import Preconditioner, UnusablePreconditioner
from pnkhb._curvature.secant import SecantModel
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import Stationarity
from pnkhb._projection.arc import Arc
from pnkhb._projection.matrix.reading import NotAMatrix, OutOfMemory, Unusable

_STEPS_A_VARIABLE, _SPARE_STEPS = 2, 20
"""On a problem small enough for complete Lanczos runs, the pairs get twice the work of one such
run, and a little more, before Lanczos takes over. Set on CUTEst."""


class Policy:
    """Secant pairs come free with the gradients, so "auto" starts with them.

    It spends Hessian products where they pay: with a preconditioning operator, when the pairs
    have taken more steps than complete Lanczos runs would cost, and when they find no way down.
    Where `hess` gives a matrix, the ledger says when to factorise that instead.
    """

    def __init__(self, objective: Objective, box: Box, options: Options, reducer: Reducer) -> None:
        self._objective = objective
        self._size = int(reducer.sum(len(box.lower)))
        self._secant = SecantModel(objective, box, options, reducer)
        self._krylov = KrylovModel(objective, box, options, reducer)
        self._model: Model = self._krylov if options.curvature == "lanczos" else self._secant
        self._preconditioner = Preconditioner(objective, reducer) if options.precond else None
        self._may_switch = options.curvature == "auto" and objective.has_hessian
        self._hessian = _hessian_model(objective, box, options, reducer)
        self._forced = options.curvature == "hessian"
        self._ledger = None
        if self._hessian is not None and not self._forced:
            self._ledger = Ledger(self._hessian, objective.budget, self._size)
        self._secant_steps = 0
        self._stepped = self._warned = False
        self._pairs_failed = False
        """The pairs found no way down, so a small problem stays with Lanczos."""
        self._recovering = False
        """A failed search has changed the model, and no step has been accepted since."""

    def arc(self, point: Point, stationarity: Stationarity) -> Arc:
        """The metric at a point, and the arc that it projects."""
        if self._hessian is None:
            return self._low_rank_arc(point, stationarity)
        arc = self._hessian_arc(self._hessian, point, stationarity)
        arc = arc or self._low_rank_arc(point, stationarity)
        if self._ledger is not None:
            self._ledger.charge(arc)
        return arc

    def _hessian_arc(
        self, hessian: HessianModel, point: Point, stationarity: Stationarity
    ) -> Arc | None:
        """None if it is the turn of the pairs, or if the matrix is of no use at this point."""
        ledger, held = self._ledger, stationarity.held
        try:
            if ledger is not None and not ledger.factorises(point, held):
                hessian.release()
                return None
            arc = hessian.arc(point, held, None)
        except Unusable as cause:
            if self._forced and isinstance(cause, OutOfMemory):
                raise MemoryError(str(cause)) from None
            if self._forced and not self._stepped:
                raise ValueError(str(cause)) from None  # Bad input, and no run to lose.
            if not (self._warned or isinstance(cause, NotAMatrix)):
                self._objective.notes[f"Steps were taken without factorising: {cause}."] = None
            self._warned = True
            if cause.lasting:
                hessian.release()
            if ledger is not None:
                ledger.give_way(for_good=cause.lasting)
            return None
        # The pairs follow along, for `hess_inv` and so that they can take over again.
        if self._preconditioner is None:
            self._secant.arc(point, held, None)
        else:
            self._secant.release()
        self._model = hessian
        return arc

    def _low_rank_arc(self, point: Point, stationarity: Stationarity) -> Arc:
        if self._model is self._hessian:
            self._model = self._secant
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
        if self._model is self._hessian:
            self._secant.learn(before, after, curvature)
        if self._ledger is not None:
            self._ledger.credit(before.fun - after.fun)

    def recover(self) -> bool:
        """After a failed search, change the metric if there is a way left to try."""
        if self._model.reset():
            return True
        if self._preconditioner is not None and self._preconditioner.is_blind():
            self._drop_preconditioner(UnusablePreconditioner(singular=True))
            return True
        if not self._may_switch or self._recovering:
            return False
        if self._ledger is not None and self._ledger.change_turns():
            self._recovering = True
            return True
        self._pairs_failed, self._recovering = self._model is self._secant, True
        self._secant_steps = 0
        self._use(self._krylov if self._pairs_failed else self._secant)
        return True

    def state(self, *, final: bool) -> dict[str, Any]:
        """What `restore` needs. After a `final` state, no more steps can be taken."""
        progress = {"secant_steps": self._secant_steps, "pairs_failed": int(self._pairs_failed)}
        for part in (self._hessian, self._ledger):
            progress |= {} if part is None else part.state(final=final)
        return progress | self._secant.state(final=final)

    def restore(self, state: dict[str, Any]) -> None:
        self._secant_steps = state["secant_steps"]
        self._pairs_failed = bool(state.get("pairs_failed"))
        if self._model is self._secant:
            self._secant.restore(state)
        for part in (self._hessian, self._ledger):
            if part is not None:
                part.restore(state)

    def _choose(self, stationarity: Stationarity, given: Operator | Array | None) -> Model:
        if self._may_switch and not self._recovering:
            free = self._size - stationarity.held_count
            slow = self._secant_steps > _STEPS_A_VARIABLE * free + _SPARE_STEPS
            # Where the ledger can factorise the Hessian, Lanczos has nothing to add.
            slow = slow and not (self._ledger is not None and self._ledger.priced)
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


def _hessian_model(
    objective: Objective, box: Box, options: Options, reducer: Reducer
) -> HessianModel | None:
    """The default leaves the matrix alone on shards, which each hold only a part of it, and under
    an option that asks for a particular low-rank metric or projection."""
    if options.curvature == "hessian":
        if reducer.distributed:
            raise ValueError('curvature="hessian" factorises on one process, so it takes no comm')
        if not objective.has_matrix:
            raise ValueError('curvature="hessian" needs hess, a function that returns the matrix')
        return HessianModel(objective, box, options, reducer)
    if not objective.has_matrix or options.curvature != "auto" or reducer.distributed:
        return None
    if options.rank or options.shift or options.projection != "auto" or not options.diagonal:
        return None
    return HessianModel(objective, box, options, reducer)
