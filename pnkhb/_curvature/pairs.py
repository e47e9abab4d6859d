"""The latest steps s and gradient changes y, and the upkeep of their products."""

import math
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Index, Mask
from pnkhb._curvature.diagonal import MEMORY, Diagonal
from pnkhb._kernels import pairs as kernels
from pnkhb._kernels.compact import file_products
from pnkhb._kernels.compiler import direct
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.point import Point
from pnkhb._projection.compact import GROUP, CompactForm
from pnkhb._records import Secant

_LEAST_COSINE = 1e-10
"""A pair whose s and y are nearer than this to a right angle is mostly rounding."""
_RECENT = 5
"""The shift comes from this many pairs. Set on the large benchmark suite."""
_SINGLE_CONDITION = 1e6
"""The pairs stay in single precision while the curvatures that they have seen span less than this.
Beyond it, the rounding of a stiff change in gradient rivals a soft one."""
_SINGLE_RANGE = 1e50
"""They also need squared lengths within this factor of 1."""
_NO_SQUARES = np.empty((0, 0))


class Pairs(CompactForm):
    """A ring of pairs, each scaled to sᵀy = 1. `rows` is memory for the steps and the changes.

    If that is in single precision, the metric is the BFGS matrix of the pairs as they are stored.
    """

    def __init__(self, capacity: int, rows: Array, box: Box, reducer: Reducer) -> None:
        super().__init__(rows[0, :capacity], rows[1, :capacity], box, reducer)
        self._rows, self._box, self.limit = rows, box, rows.shape[1]
        self.diagonal: Diagonal | None = None
        self.weighted = False
        """Whether h differs from 1, so that Y·h·Yᵀ must be formed afresh at each step."""
        self._plain_gram = np.zeros((capacity, capacity))
        # This shard's part of `pinned` and `products`, in one buffer so as to make one message.
        self._sums = np.zeros(5 * capacity * (capacity + 1))
        self.pinned, self.products = self._own_pinned, self._own_products = self._split(self._sums)
        self._scratch = np.empty((4, min(self.size, kernels.BLOCK)))
        self._held = np.zeros(self.size, dtype=bool)
        self._any_pinned = False
        self._newest, self._unread = -1, False
        self._longest = self._stiffest = 0.0
        """The largest sᵀs and yᵀy so far."""
        self._file_products = direct(file_products)

    def _store_in(self, steps: Array, changes: Array) -> None:
        super()._store_in(steps, changes)
        self._take_pair = self.spans.bind(kernels.take_pair, single=self.single)
        self._multiply = direct(kernels.multiply, self.single)

    def _widen(self) -> None:
        """Go on in double precision."""
        narrow, self._rows = self._rows[:, : self.count], np.empty(self._rows.shape)
        self._rows[:, : self.count] = narrow
        self._store_in(*self._rows[:, : self.capacity])

    @property
    def order(self) -> Index:
        """The slots from oldest to newest."""
        return (np.arange(self.count) + self.oldest) % self.capacity

    def record(self) -> Secant:
        """A copy for an observer."""
        order = self.order
        scaling = self.inverse**-0.5 if self.weighted else np.ones(self.size)
        steps, changes = (
            rows[order].astype(float, copy=False) for rows in (self.steps, self.changes)
        )
        return Secant(steps=steps, changes=changes, scaling=scaling)

    def forget(self) -> None:
        self.count = self.oldest = 0
        self._newest, self._unread = -1, False
        if self.diagonal is not None:
            self.learn_diagonal()

    def learn_diagonal(self) -> None:
        """Start to learn h from the next pair on."""
        self.diagonal, self.inverse, self.weighted = Diagonal(self.spans), np.ones(self.size), True

    def add(self, before: Point, after: Point, curvature: float, held_are_fixed: bool) -> None:
        """Store the pair of a step with sᵀy = `curvature`, if that is positive.

        y is zeroed where a held variable stayed put: what happens there says nothing of the
        curvature on the face, and would only stiffen the metric.
        """
        if not 0 < curvature < math.inf:
            return
        slot, diagonal = (self._newest + 1) % self.capacity, self.diagonal
        step = before.x, after.x, before.gradient, after.gradient, self._held, curvature**-0.5
        squares = _NO_SQUARES if diagonal is None else diagonal.squares
        sums = self._take_pair(*step, self.steps[slot], self.changes[slot], squares, MEMORY)
        length, size, moving = self.reducer.sum(sums)
        if self.single:
            self._longest = longest = max(self._longest, float(length))
            self._stiffest = stiffest = max(self._stiffest, float(size))
            if longest * stiffest > _SINGLE_CONDITION or max(longest, stiffest) > _SINGLE_RANGE:
                self._widen()
                self._take_pair(*step, self.steps[slot], self.changes[slot], _NO_SQUARES, MEMORY)
        # A given diagonal says that the variables' units differ, and then an angle means nothing.
        limit = math.inf if self.weighted and diagonal is None else _LEAST_COSINE**-2
        if not 0 < float(length) * float(size) < limit:
            self.forget()  # The useless pair has overwritten the oldest.
            return
        if diagonal is not None:
            diagonal.learn(length, size, moving)
        if self.count < self.capacity:
            self.count += 1
        else:
            self.oldest = (slot + 1) % self.capacity
        self.lengths[slot], self._newest, self._unread = length, slot, True
        if not held_are_fixed:
            self._own_pinned.fill(0.0)
            self._held = np.zeros(self.size, dtype=bool)
        elif self._any_pinned:
            pair = slice(2 * slot, 2 * slot + 2)
            self._own_pinned[pair] = self._own_pinned[:, pair] = 0.0

    def update(self, gradient: Array, held: Mask, given: Array | None) -> float:
        """Bring h up to date, or take the user's, and form every product in one pass.

        Returns the least yᵀhy/sᵀy of the recent pairs.
        """
        if self.count and held.tobytes() != self._held.tobytes():
            self._switch(held)
        self._held = held
        if given is not None:
            if not self.weighted:
                self.inverse, self.weighted = np.ones(self.size), True
            np.copyto(self.inverse, given, where=~held)
        elif self.diagonal is not None:
            self.diagonal.estimate(held, self.inverse)
        self._take_products(gradient, held)
        if self.reducer.distributed:
            self.pinned, self.products = self._split(self.reducer.sum(self._sums))
        unread, self._unread = self._unread, False
        return self._file_products(
            self.products,
            self.pinned,
            self.count,
            self._newest,
            unread,
            self.weighted,
            _RECENT,
            self.cross,
            self._plain_gram,
        )

    def _switch(self, held: Mask) -> None:
        """Add the newly held variables to `pinned`, and take the newly freed ones out."""
        switched, self._any_pinned = (held != self._held).nonzero()[0], True
        for start in range(0, len(switched), GROUP):
            where = switched[start : start + GROUP]
            columns = self.columns(where)
            weights = np.where(held[where], columns[-1], -columns[-1])
            self.add_gram(columns, 2 * self.count, weights, len(where), 0, self._own_pinned)

    def _take_products(self, gradient: Array, held: Mask) -> None:
        newest, inverse = self._newest, self.inverse
        given = self.steps, self.changes, self.count, newest, gradient, held, inverse, self.weighted
        if self.spans.count == 1:
            self._multiply(0, self.size, *given, self._scratch, self._own_products)
            return
        parts = np.zeros((self.spans.count, *self._own_products.shape))
        self.spans.each(
            lambda i, a, b: self._multiply(a, b, *given, np.empty_like(self._scratch), parts[i])
        )
        with np.errstate(all="ignore"):
            parts.sum(axis=0, out=self._own_products)

    def _split(self, sums: Array) -> tuple[Array, Array]:
        side = 2 * self.capacity
        return sums[: side**2].reshape(side, side), sums[side**2 :].reshape(-1, self.capacity)

    def state(self, *, final: bool) -> dict[str, Any]:
        """The pairs, oldest first, and their diagonal.

        A `final` state takes the arrays themselves, to save memory, and leaves the ring unusable.
        """
        if final and self.size > kernels.BLOCK:
            steps = _rotate(self.steps[: self.count], self.oldest)
            changes = _rotate(self.changes[: self.count], self.oldest)
        else:
            order = self.order
            steps, changes = self.steps[order], self.changes[order]
        state = {"steps": steps, "changes": changes}
        if self.diagonal is None:
            return state
        inverse = self.inverse if final else self.inverse.copy()
        return state | self.diagonal.state(final=final) | {"inverse": inverse}

    def grown(self) -> "Pairs":
        """The same pairs and memory, as a ring with room for `limit`. This one is then spent."""
        pairs = Pairs(self.limit, self._rows, self._box, self.reducer)
        pairs.restore(self.state(final=True), with_diagonal=True)
        pairs.inverse, pairs.weighted = self.inverse, self.weighted
        pairs._longest, pairs._stiffest = self._longest, self._stiffest
        return pairs

    def restore(self, state: dict[str, Any], *, with_diagonal: bool) -> None:
        given = state["steps"][-self.capacity :], state["changes"][-self.capacity :]
        steps, changes = (np.asarray(rows, float) for rows in given)
        count = len(steps)
        cross, plain, lengths = self.reducer.sum(
            np.array([steps @ changes.T, changes @ changes.T, steps @ steps.T])
        )
        # An interrupt can leave a pair half written, or out of turn.
        if not np.allclose(cross.diagonal(), 1.0, atol=0.5):
            return
        with np.errstate(over="ignore"):
            fits = self.single and all(
                (np.float32(rows) == rows).all() for rows in (steps, changes)
            )
        if self.single and self.reducer.max(float(not fits)):
            self._widen()
        self.count, self._newest = count, count - 1
        self.steps[:count], self.changes[:count] = steps, changes
        self.cross[:count, :count], self._plain_gram[:count, :count] = np.triu(cross), plain
        self.lengths[:count] = lengths.diagonal()
        if with_diagonal and "squares" in state:
            self.learn_diagonal()
            assert self.diagonal is not None
            self.inverse[:] = state["inverse"]
            self.diagonal.restore(state)


def _rotate(rows: Array, first: int) -> Array:
    """Bring row `first` to the top, in place, with one spare row."""
    count = len(rows)
    for start in range(math.gcd(count, first) if first else 0):
        spare, place = rows[start].copy(), start
        while (source := (place + first) % count) != start:
            rows[place], place = rows[source], source
        rows[place] = spare
    return rows
