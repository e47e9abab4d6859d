"""The limited-memory BFGS model: secant pairs, with a learnt diagonal where that helps."""

import math
from functools import partial
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._curvature.diagonal import Rows, probe_rows
from pnkhb._curvature.expansion import expand
from pnkhb._curvature.lanczos import restricted
from pnkhb._curvature.model import Model, Taken
from pnkhb._curvature.pairs import Pairs
from pnkhb._curvature.preconditioned import secant_metric
from pnkhb._kernels.pairs import SQUARE
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Arc
from pnkhb._projection.compact_arc import CompactArc

_MEMORY = 2400
"""A run keeps up to this many pairs over √n. On `torsion`, `bearing`, `nnls` and `nmf`, twice as
many as 8 save under a tenth of the evaluations."""
_LONG_MEMORY = 7200
"""The same for rows that are uneven and dense, whose spectra have outliers to learn: 50 pairs in
place of 8 save a fifth of the evaluations on the benchmark `ct`, and two fifths on
`multinomial`."""
_LEAST_PAIRS = 5
"""The fewest pairs that a run keeps, however large n is."""
_MOST_PAIRS = 50
"""The most that it keeps, however small n is."""
_SMALL = 2000
"""Up to this size the diagonal costs too little to be worth a probe, and the pairs too little to
be kept in single precision."""
_FIRST_PAIRS = 10
"""A run without long memory starts with this many pairs. On CUTEst, where most runs are short, 50
save 6% of the evaluations at twice the overhead."""
_SHORT_RUN = 40
"""It gets the rest after this many steps."""
_SECOND_PROBE = 12
"""The first few steps move furthest, so even rows are probed again after this many."""
_PROBE_GROWTH = 8
"""Each later probe waits this many times as long, so that together they cost under 2% of the
work."""
_EVEN = Rows(uneven=False, dense=False)


class SecantModel(Model):
    def __init__(self, evaluator: Evaluator, box: Box, options: Options, reducer: Reducer) -> None:
        super().__init__(evaluator, box, options, reducer)
        self._size = int(reducer.sum(len(box.lower)))
        self._held_are_fixed = options.active_set != "boundary" and not options.margin
        self._compact = self._held_are_fixed and options.projection == "auto"
        self._pairs: Pairs | None = None
        self._shift: float | None = None
        self._steps = self._next_probe = 0

    def arc(self, point: Point, held: Mask, given: Operator | Array | None) -> Arc:
        pairs = self._pairs
        if pairs is None or pairs.diagonal is None:
            pairs = self._prepare(point, may_learn=given is None and self.options.diagonal)
        if pairs.capacity < pairs.limit and self._steps >= _SHORT_RUN:
            pairs = self._pairs = pairs.grown()
        stiffness = pairs.update(point.gradient, held, None if callable(given) else given)
        arc: Arc
        if callable(given) and pairs.products[SQUARE, 0] > 0:
            free, shift = np.flatnonzero(~held), self.options.shift
            precondition = restricted(given, free, len(held))
            metric = secant_metric(pairs, point.gradient, free, precondition, shift, self.reducer)
            arc = self._general_arc(point, held, metric)
        else:
            # The pairs account for the stiff directions, so the shift stands for softer ones.
            if pairs.count:
                self._shift = stiffness
            shift = self.options.shift or self._shift or self._first_shift(pairs, given)
            if not 0 < shift < math.inf:
                shift = float(self.reducer.max(largest(point.gradient))) or 1.0
            if self._compact:
                expansion, record = partial(expand, pairs), self.options.record_interior
                arc = CompactArc(point, held, self.box, pairs, shift, expansion, record)
            else:
                arc = self._general_arc(point, held, expand(pairs, point, held, shift))
        arc.curvature, arc.pairs, arc.capacity = "lbfgs", pairs.count, pairs.capacity
        arc.secant = pairs.record
        if pairs.diagonal is not None:
            arc.diagonal_pairs = pairs.diagonal.count
        return arc

    def learn(self, taken: Taken) -> None:
        if self._pairs is not None:
            self._steps += 1
            self._pairs.add(taken.before, taken.after, taken.curvature, self._held_are_fixed)

    def reset(self) -> bool:
        learnt = self._pairs is not None and self._pairs.count > 0
        learnt |= self._shift is not None and not self.options.shift
        if learnt and self._pairs is not None:
            self._pairs.forget()
        self._shift = None
        return learnt

    def inverse_diagonal(self) -> Array | float | None:
        """The inverse of the matrix that the pairs update, once they have given it a scale."""
        pairs, shift = self._pairs, self.options.shift or self._shift
        if pairs is None or shift is None or not 0 < shift < math.inf:
            return None
        return pairs.inverse / shift if pairs.weighted else 1 / shift

    def release(self) -> None:
        """Free the pairs' memory while another model makes the steps."""
        self._pairs = None

    def state(self, *, final: bool) -> dict[str, Any]:
        state = {"next_probe": self._next_probe}
        if self._pairs is None:
            none = np.empty((0, len(self.box.lower)))
            return state | {"capacity": 0, "steps": none, "changes": none}
        state |= {"capacity": self._pairs.limit, "present_capacity": self._pairs.capacity}
        return state | self._pairs.state(final=final)

    def restore(self, state: dict[str, Any]) -> None:
        self._steps = state["secant_steps"]
        if state["capacity"]:
            self._next_probe = state["next_probe"]
            first = state.get("present_capacity", state["capacity"])
            self._pairs = self._new_pairs(state["capacity"], max(1, int(first)))
            may_learn = self.options.diagonal and self.options.precond is None
            self._pairs.restore(state, with_diagonal=may_learn)

    def _first_shift(self, pairs: Pairs, given: Operator | Array | None) -> float:
        """With no pair to go by, the step is 1 long, or else as the preconditioner has it."""
        return math.sqrt(pairs.products[SQUARE, 0]) if given is None else 1.0

    def _prepare(self, point: Point, *, may_learn: bool) -> Pairs:
        """Make the ring if there is none, and start on a diagonal if the rows prove uneven."""
        rows = self._probe(point) if may_learn else _EVEN
        if self._pairs is None:
            long = rows.uneven and rows.dense
            memory = (_LONG_MEMORY if long else _MEMORY) / math.sqrt(self._size or 1)
            limit = min(max(int(memory), _LEAST_PAIRS), _MOST_PAIRS)
            self._pairs = self._new_pairs(limit, limit if long else _FIRST_PAIRS)
        if rows.uneven:
            self._pairs.learn_diagonal()
        return self._pairs

    def _new_pairs(self, limit: int, first: int) -> Pairs:
        """A ring of `first` pairs that may grow to `limit`, unless the user has chosen a rank."""
        if self.options.rank:
            limit = first = self.options.rank
        limit = min(limit, max(self._size, _MOST_PAIRS))
        single = self._compact and self._size > _SMALL
        rows = np.empty((2, limit, len(self.box.lower)), np.float32 if single else float)
        return Pairs(min(first, limit), rows, self.box, self.reducer)

    def _probe(self, point: Point) -> Rows:
        """The Hessian's rows, if they are due to be looked at and worth a product."""
        if self._size <= _SMALL or self.evaluator.differenced:
            # Beside the n evaluations of a differenced gradient, long memory costs nothing.
            return Rows(uneven=True, dense=self.evaluator.differenced)
        if self._pairs is not None and self._steps < self._next_probe:
            return _EVEN
        self._next_probe = max(_SECOND_PROBE, _PROBE_GROWTH * self._steps)
        return probe_rows(self.evaluator.hessian(point), self.box.fixed, self.reducer)
