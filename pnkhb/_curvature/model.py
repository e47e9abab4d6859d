"""Which curvature makes the metric of each step: secant pairs or Lanczos."""

from typing import Any

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._curvature.diagonal import is_uneven
from pnkhb._curvature.krylov import krylov_shape, restricted
from pnkhb._curvature.pairs import Pairs
from pnkhb._curvature.preconditioned import secant_shape
from pnkhb._curvature.secant import SecantArc
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._projection.arc import Arc, MetricArc, StepMetric

_EVEN_MEMORY, _UNEVEN_MEMORY = 2400, 7200
"""The pairs kept are this over √n. Long memory saves many evaluations where the Hessian's rows are
uneven, and few on a uniform grid, where the spectrum has no outliers to learn."""
_LEAST_PAIRS, _MOST_PAIRS = 5, 50
_ALWAYS_UNEVEN = 2000
"""Up to this size the diagonal and the long memory cost too little to be worth a probe."""
_SECOND_PROBE, _PROBE_GROWTH = 12, 8
_RECENT = 5
_COMPLETE = 400
"""Lanczos may run to the end on this many free variables, ..."""
_LANCZOS_STEPS = 20
"""... and takes at most this many steps on more."""
_FORCING, _COMPLETE_FORCING = 0.1, 1e-8


class Curvature:
    """Secant pairs come free with the gradients, so "auto" starts with them.

    It spends Hessian products where they pay: with a preconditioning operator, when the pairs
    have taken more steps than complete Lanczos runs would cost, and when they find no way down.
    """

    def __init__(self, objective: Objective, box: Box, options: Options, reducer: Reducer) -> None:
        self._objective, self._box, self._options, self._reducer = objective, box, options, reducer
        self._size = int(reducer.sum(len(box.lower)))
        self._may_switch = options.curvature == "auto" and objective.has_hessian
        self._held_are_fixed = options.active_set != "boundary" and not options.margin
        self._krylov = options.curvature == "lanczos"
        self._pairs: Pairs | None = None
        self._shift: float | None = None
        self._secant_steps = self._next_probe = 0
        self._switched = False
        """The model has changed since the last accepted step."""

    def arc(self, point: Point, held: Mask, held_count: int) -> Arc:
        """The metric at a point, and the arc that it projects."""
        count, given = self._size - held_count, self._objective.preconditioner(point.x)
        if self._may_switch and not self._switched:
            slow = count <= _COMPLETE and self._secant_steps > 2 * count + 20
            self._krylov = slow or callable(given)
        if self._krylov:
            self._pairs = None
            arc = self._metric_arc(point, held, self._lanczos(point, held, count, given))
            arc.curvature = "lanczos"
            return arc
        pairs = self._prepare_pairs(point, given is not None or not self._options.diagonal)
        arc = self._secant(pairs, point, held, given)
        arc.curvature, arc.pairs, arc.capacity = "lbfgs", pairs.count, pairs.capacity
        arc.diagonal_pairs = pairs.diagonal.count if pairs.diagonal else None
        return arc

    def learn(self, before: Point, after: Point, move: Array, curvature: float) -> None:
        """Take note of an accepted step, along which the slope rose by `curvature`."""
        self._switched = False
        if self._pairs is not None:
            self._secant_steps += 1
            self._pairs.add(move, before.gradient, after.gradient, curvature, self._held_are_fixed)

    def recover(self) -> bool:
        """After a failed search, change the model if there is one left to try."""
        if self._pairs is not None and self._pairs.count:
            self._pairs.forget()
            return True
        if self._may_switch and not self._switched:
            self._krylov, self._switched = not self._krylov, True
            # A small problem then stays with the model that it has moved to.
            self._secant_steps = 3 * _COMPLETE if self._krylov else 0
            return True
        return False

    def state(self) -> dict[str, Any]:
        """What `restore` needs. The model is spent afterwards."""
        pairs = self._pairs or Pairs(0, len(self._box.lower), self._reducer)
        progress = {"secant_steps": self._secant_steps, "next_probe": self._next_probe}
        return progress | {"capacity": pairs.capacity} | pairs.state()

    def restore(self, state: dict[str, Any]) -> None:
        if state["capacity"] and not self._krylov:
            self._pairs = self._new_pairs(state["capacity"])
            self._pairs.restore(state)
            self._next_probe = state["next_probe"]
        self._secant_steps = state["secant_steps"]

    def _new_pairs(self, chosen: int) -> Pairs:
        capacity = min(self._options.rank or chosen, max(self._size, _MOST_PAIRS))
        return Pairs(capacity, len(self._box.lower), self._reducer)

    def _prepare_pairs(self, point: Point, preconditioned: bool) -> Pairs:
        uneven = not preconditioned and self._newly_uneven(point)
        if self._pairs is None:
            memory = (_UNEVEN_MEMORY if uneven else _EVEN_MEMORY) / np.sqrt(self._size)
            self._pairs = self._new_pairs(int(np.clip(memory, _LEAST_PAIRS, _MOST_PAIRS)))
        if uneven:
            self._pairs.learn_diagonal()
        return self._pairs

    def _newly_uneven(self, point: Point) -> bool:
        """Asked at the start, and then at ever longer intervals, since curvature changes."""
        if self._pairs is not None and self._pairs.diagonal is not None:
            return False
        if self._size <= _ALWAYS_UNEVEN or self._objective.differenced:
            return True
        if self._pairs is not None and self._secant_steps < self._next_probe:
            return False
        self._next_probe = max(_SECOND_PROBE, _PROBE_GROWTH * self._secant_steps)
        return is_uneven(self._objective.hessian(point), self._box.fixed, self._reducer)

    def _lanczos(
        self, point: Point, held: Mask, count: int, given: Operator | Array | None
    ) -> StepMetric:
        options = self._options
        rank = options.rank or (count if count <= _COMPLETE else _LANCZOS_STEPS)
        forcing: float | None = _COMPLETE_FORCING if count <= min(rank, _COMPLETE) else _FORCING
        if options.preset == "paper" and options.rank:
            forcing = None
        return krylov_shape(
            self._objective.hessian(point),
            point.gradient,
            np.flatnonzero(~held),
            given,
            self._reducer,
            rank=rank,
            shift=options.shift,
            forcing=forcing,
        )

    def _secant(
        self, pairs: Pairs, point: Point, held: Mask, given: Operator | Array | None
    ) -> Arc:
        options, reducer = self._options, self._reducer
        products = pairs.products(point.gradient, held, None if callable(given) else given)
        if callable(given) and products.square > 0:
            free = np.flatnonzero(~held)
            precondition = restricted(given, free, len(held))
            shape = secant_shape(pairs, point.gradient, free, precondition, options.shift, reducer)
            return self._metric_arc(point, held, shape)
        if pairs.count:
            # The pairs account for the stiff directions, so the shift stands for softer ones.
            stiffness = products.changes.diagonal() + products.held.diagonal()[pairs.count :]
            self._shift = float(stiffness[pairs.order[-_RECENT:]].min())
        shift = options.shift or self._shift or (products.square**0.5 if given is None else 1.0)
        if not 0 < shift < np.inf:
            shift = float(reducer.max(largest(point.gradient))) or 1.0
        arc = SecantArc(point, held, self._box, reducer, pairs, products, shift)
        direct = self._held_are_fixed and options.projection == "auto"
        return arc if direct else self._metric_arc(point, held, arc.shape())

    def _metric_arc(self, point: Point, held: Mask, shape: StepMetric) -> Arc:
        return MetricArc(point, held, self._box, self._reducer, shape, self._options.projection)
