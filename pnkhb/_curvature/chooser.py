"""Which model makes each step.

Secant pairs come free with the gradients, so a run starts with them. Newton's model takes over
while the ledger in `switching` finds that its factorisations pay, and for good once the pairs have
used up their head start or have failed. Lanczos's model spends Hessian products, which pay only
where an operator preconditions them.
"""

import math
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._curvature.given import given_model
from pnkhb._curvature.krylov import KrylovModel
from pnkhb._curvature.model import Model, Taken
from pnkhb._curvature.newton import NewtonModel
from pnkhb._curvature.preconditioner import MeasuredScaling, Preconditioner, UnusablePreconditioner
from pnkhb._curvature.secant import SecantModel
from pnkhb._curvature.sources import Measured, Source, metered_sources
from pnkhb._curvature.switching import Switch
from pnkhb._derivatives.dense import DenseHessian
from pnkhb._derivatives.rows import measure_rows
from pnkhb._metrics.matrix.reading import NotAMatrix, OutOfMemory, Unusable
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._problem.stationarity import Stationarity
from pnkhb._projection.arc import Arc
from pnkhb._status import Stop

_UNEVEN = 1e6
"""Curvatures that differ by less than this are left to the diagonal that the pairs learn."""
_EARLY = 3
"""After this many steps the rows are measured, if the variables' sizes suggest unlike units."""
_SCATTER = 1.5
"""They do if they deviate by this many decades. Uniform or normal random numbers have 0.5."""
_REVIEWS = tuple(200 * 4**k for k in range(8))
"""The rows are also measured after these numbers of steps, for 1% of the work at most."""


class Chooser:
    """`jacobian` is the source of a fit's matrix, which takes the place of the usual ones."""

    def __init__(
        self,
        evaluator: Evaluator,
        box: Box,
        options: Options,
        reducer: Reducer,
        jacobian: Source | None = None,
    ) -> None:
        self._place = place = evaluator, box, options, reducer
        self._evaluator, self._options, self._reducer = evaluator, options, reducer
        self._own = given_model(*place)
        self._secant, self._krylov = SecantModel(*place), KrylovModel(*place)
        self._low_rank: Model = self._krylov if options.curvature == "lanczos" else self._secant
        self._model: Model = self._low_rank
        """The model of the latest arc."""
        self._preconditioner = Preconditioner(evaluator, reducer) if options.precond else None
        self._scaling: MeasuredScaling | None = None

        named = options.precond or options.shift or "curvature" in options.own_parts
        self._may_rescale = options.adapts and options.diagonal and not named
        ours = options.curvature == options.projection == "auto" and not options.rank
        self.may_measure = self._may_rescale and ours and not reducer.distributed
        """Whether the options leave the metric and its projection wholly to us."""
        self._measured = Measured(evaluator, (options.maxfev or math.inf) / 2)
        self._jacobian = jacobian
        self._reserve = jacobian or (None if evaluator.has_matrix else self._measured)
        """The source that takes over after its head start."""
        self._metered = [jacobian] if jacobian else metered_sources(*place)
        """The sources that the ledger may call on. The first that gives a matrix serves."""
        self._saved = list(self._metered)
        self._newton: NewtonModel | None = None
        self._switch: Switch | None = None
        self._forced = self._committed = options.curvature == "hessian"
        if self._metered:
            self._use(self._metered[0])
            self._switch = None if self._forced else Switch(evaluator.budget, len(box.lower))
        self.size = int(reducer.sum(len(box.lower)))
        self._age = self._secant_steps = 0
        self._compliance = 1.0
        """The inverse curvature along a recent step. Only a serial run of `minimize` reads it."""
        self._stepped = self._recovering = self._warned = False

    @property
    def measures(self) -> bool:
        """Whether the steps are in a measured Hessian."""
        return self._newton is not None and self._newton.source is self._measured

    def arc(self, point: Point, stationarity: Stationarity) -> Arc:
        """The metric at a point, and the arc that it projects."""
        held = stationarity.held
        if self._own is not None and (arc := self._own.offer(point, held)) is not None:
            self._model = self._own
            return arc
        if not self._committed:
            self._review(point, stationarity)
        if self._newton is None or (arc := self._newton_arc(point, held)) is None:
            arc = self._low_rank_arc(point, held)
        if self._switch is not None:
            self._switch.arc = arc
        if self._own is not None:
            self._own.declined()
        return arc

    def learn(self, taken: Taken) -> None:
        model, newton, (before, after, curvature, *_) = self._model, self._newton, taken
        self._stepped, self._recovering, self._age = True, False, self._age + 1
        self._secant_steps += model is self._secant
        model.learn(taken)
        if (model is not self._secant or self._age == 1) and self._jacobian is None:
            move = after.x - before.x
            with np.errstate(all="ignore"):
                compliance = np.divide(move @ move, curvature)
            self._compliance = float(compliance) if 0 < compliance < math.inf else self._compliance
        if model is newton and self._pairs_follow:
            self._secant.learn(taken)
        if self._switch is not None and newton is not None:
            self._switch.record(before.fun - after.fun, consistent=newton.consistent)

    def recover(self) -> bool:
        """After a failed search, change the metric if there is a way left to try."""
        if self._model.reset():
            return True
        if self._model is self._own:
            return False
        if self._preconditioner is not None and self._preconditioner.is_blind():
            self._drop_preconditioner(UnusablePreconditioner(singular=True))
            return True
        if self._recovering:
            return False
        self._recovering = bool(self._switch and self._switch.change_model()) or (
            self._chooses_lanczos and self._model is self._krylov
        )
        return self._recovering

    def forget(self) -> None:
        """Take note of a move that no metric has made."""
        self._measured.renew()

    def adopt(
        self, point: Point, hessian: DenseHessian | None, curvatures: Array | None, *, urgent: bool
    ) -> bool:
        """Go on in what a look has measured, if the options allow it. If it is `urgent`, the pairs
        have failed, and a fit's own matrix takes over from them. Says whether anything changed."""
        if hessian is not None and self.may_measure:
            self._measured.adopt(hessian, point)
            self._commit(self._measured)
            return True
        if urgent and not self._committed and self._serves(point, math.inf, urgent=True):
            assert self._jacobian is not None
            self._commit(self._jacobian)
            return True
        return curvatures is not None and self._rescale(curvatures)

    def matrix(self, point: Point, held: Mask, budget: float, *, urgent: bool) -> Symmetric | None:
        """A matrix for the look. A fit's is that at this point, if it is in use or costs no more
        than `budget` steps. Any other is that of the last step, if that was Newton's."""
        newton, jacobian = self._newton, self._jacobian
        factorises = newton is not None and self._model is newton
        if jacobian is None:
            return newton.matrix if newton is not None and factorises else None
        if factorises or self._serves(point, math.inf if urgent else budget, urgent=urgent):
            return jacobian.read(point, held).matrix
        return None

    def inverse_diagonal(self) -> Array | float:
        """The inverse Hessian under the secant pairs, or else its scale along the last step."""
        learnt = self._secant.inverse_diagonal()
        return self._compliance if learnt is None else learnt

    def state(self, *, final: bool) -> dict[str, Any]:
        """What `restore` needs. After a `final` state, no more steps can be taken."""
        state: dict[str, Any] = {"secant_steps": self._secant_steps}
        if self._newton is not None:
            state |= self._newton.state(final=final)
        for part in (self._switch, self._measured, *self._saved):
            state |= {} if part is None else part.state()
        if self._scaling is not None:
            state["measured"] = self._scaling.inverse
        return state | self._secant.state(final=final)

    def restore(self, state: dict[str, Any]) -> None:
        inverse = np.asarray(state.get("measured", 0.0))
        if inverse.shape == self._place[1].lower.shape and (inverse > 0).all():
            self._use_scaling(inverse)
        self._secant_steps, self._age = state["secant_steps"], state.get("age", 0)
        if self._low_rank is self._secant:
            self._secant.restore(state)
        if "dense" in state and self.may_measure:
            self._measured.restore(state)
            self._commit(self._measured)
        for part in (self._own, self._newton, self._switch, *self._saved):
            if part is not None:
                part.restore(state)

    @property
    def _chooses_lanczos(self) -> bool:
        return self._options.curvature == "auto" and self._evaluator.has_hessian

    @property
    def _pairs_follow(self) -> bool:
        """They follow Newton's steps for `hess_inv`, and so that they can take over again."""
        return self._preconditioner is None and (self._forced or not self._committed)

    def _serves(self, point: Point, budget: float, *, urgent: bool) -> bool:
        if self._jacobian is None or (self._options.precond and not urgent):
            return False
        steps = self._jacobian.head_start(point, len(point.x), urgent=urgent)
        return steps < math.inf and steps <= budget

    def _use(self, source: Source) -> None:
        if self._newton is None or self._newton.source is not source:
            self._newton = NewtonModel(source, *self._place)

    def _commit(self, source: Source) -> None:
        self._use(source)
        self._committed, self._switch = True, None

    def _review(self, point: Point, stationarity: Stationarity) -> None:
        """Hand over once the pairs have had their head start, or else rescale them if due."""
        reserve, age = self._reserve, self._age
        count = self.size - stationarity.held_count
        if self.may_measure and reserve is not None and age >= reserve.head_start(point, count):
            self._commit(reserve)
        elif not self._may_rescale:
            return
        elif self._jacobian is not None:
            if not self._stepped and (curvatures := self._jacobian.curvatures(point)) is not None:
                self._use_scaling(1 / curvatures)
        elif reserve is not None and self._rows_are_due(point):
            evaluator = self._evaluator
            product = evaluator.products(point, given=evaluator.has_hessian)
            self._rescale(measure_rows(evaluator, point, ~stationarity.held, product).curvatures)

    def _rows_are_due(self, point: Point) -> bool:
        if self._age != _EARLY:
            # A matrix that the ledger may yet call on does better than any diagonal.
            return self._age in _REVIEWS and self._switch is None
        decades = np.log10(self._evaluator.sizes.at(point.x))
        total, squares = self._reducer.sum((decades.sum(), decades @ decades))
        return bool(squares / self.size - (total / self.size) ** 2 > _SCATTER**2)

    @np.errstate(all="ignore")
    def _rescale(self, curvatures: Array) -> bool:
        """Start the pairs afresh on a measured diagonal, if that is far from their present one."""
        if not self._may_rescale or self._committed:
            return False
        present = 1.0 if self._scaling is None else self._scaling.inverse
        relative = (curvatures * present)[seen := curvatures > 0]
        high, low = self._reducer.max((relative.max(initial=0.0), -relative.min(initial=np.inf)))
        if not high > _UNEVEN * -low:
            return False
        typical = present / np.sqrt(high) / np.sqrt(-low)
        self._use_scaling(np.where(seen, 1 / curvatures, typical).clip(1e-250, 1e250))
        return True

    def _use_scaling(self, inverse: Array) -> None:
        if self._options.precond is None:
            self._preconditioner = self._scaling = MeasuredScaling(inverse)
            self._restart_pairs()
            self._secant_steps = 0

    def _restart_pairs(self) -> None:
        self._secant.release()
        self._secant.reset()

    def _newton_arc(self, point: Point, held: Mask) -> Arc | None:
        """None if the step is the pairs', or if the matrix is of no use at this point."""
        newton, switch = self._newton, self._switch
        assert newton is not None
        try:
            if not (switch.factorises(newton.source, point, held) if switch else self._committed):
                newton.release()
                return None
            arc = newton.arc(point, held, None)
        except Unusable as cause:
            self._give_up(newton.source, cause)
            return None
        except Stop:
            # Differences that a budget has cut off come first in a resumed run. If even a whole run
            # is too short for them, the pairs must get on.
            if switch is not None and newton.source.differenced:
                (switch.insist if self._stepped else switch.back_off)()
            raise
        self._model = newton
        if self._pairs_follow:
            self._secant.arc(point, held, None)
        elif not self._committed or self._forced:
            self._secant.release()
        return arc

    def _give_up(self, source: Source, cause: Unusable) -> None:
        if self._forced and isinstance(cause, OutOfMemory):
            raise MemoryError(str(cause)) from None
        if self._forced and not (self._stepped or source.differenced):
            raise ValueError(str(cause)) from None  # Bad input, and no run to lose.
        no_matrix = isinstance(cause, NotAMatrix)
        if no_matrix and self._metered[1:]:
            # `hess` gives an operator, whose products will serve.
            self._metered.pop(0)
            self._use(self._metered[0])
            return
        if source.asked_for and not (self._warned or no_matrix):
            self._evaluator.notes[f"Steps were taken without factorising: {cause}."] = None
        self._warned = True
        if cause.lasting:
            self._newton = self._switch = None
            self._committed = False
        elif self._switch is not None:
            self._switch.back_off()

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

    def _choose(self, given: Operator | Array | None) -> Model:
        self._model = self._low_rank
        if self._chooses_lanczos and callable(given) and not self._recovering:
            self._model = self._krylov
            self._secant.release()
        return self._model

    def _drop_preconditioner(self, cause: UnusablePreconditioner) -> None:
        self._evaluator.notes[f"The run went on without its preconditioner: {cause}."] = None
        self._preconditioner = None
        self._restart_pairs()
