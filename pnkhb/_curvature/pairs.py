"""The latest steps s and gradient changes y, and their products."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pnkhb._arrays import CHUNK, Array, Index, Mask, blocks
from pnkhb._curvature.diagonal import Diagonal
from pnkhb._parallel.reducer import Reducer

_LEAST_COSINE = 1e-10


@dataclass(frozen=True, eq=False)
class Products:
    """What a step needs to know of the pairs, by slot, with h the inverse diagonal."""

    changes: Array
    """Y·h·Yᵀ over the free variables."""
    gradient: Array
    """[S·g, Y·h·g] over the free variables."""
    square: float
    """gᵀ·h·g over the free variables."""
    held: Array
    """P·h⁻¹·Pᵀ over the held variables, for P = [S; Y·h]."""


class Pairs:
    """A ring of pairs, each scaled to sᵀy = 1, stored as alternate rows of one array."""

    def __init__(self, capacity: int, size: int, reducer: Reducer) -> None:
        self.capacity, self.size, self._reducer = capacity, size, reducer
        self.rows = np.empty((2 * capacity, size))
        self.steps, self.changes = self.rows[::2], self.rows[1::2]
        self.inverse: Array | None = None
        """h, the inverse of the metric's diagonal up to the shift, or None while it is 1. A held
        variable keeps the value that it had when last free, so its products stay valid."""
        self.diagonal: Diagonal | None = None
        self.blocks = blocks(size)
        self._scratch = np.empty((3, self.blocks[0].stop if size else 0))
        self.forget()

    def forget(self) -> None:
        self.count = self._added = 0
        self.cross = np.zeros((self.capacity, self.capacity))
        """sᵢᵀyⱼ where pair i is no newer than pair j, and 0 elsewhere."""
        self.lengths = np.zeros(self.capacity)
        """sᵢᵀsᵢ."""
        self._plain_gram = np.zeros((self.capacity, self.capacity))
        self._unread = False
        self._held = np.zeros(self.size, dtype=bool)
        self._held_gram = np.zeros((2, self.capacity, 2, self.capacity))
        if self.diagonal is not None:
            self.learn_diagonal()

    def learn_diagonal(self) -> None:
        """Start to learn h from the next pair on."""
        self.diagonal, self.inverse = Diagonal(self.size), np.ones(self.size)

    @property
    def order(self) -> Index:
        """The slots from oldest to newest."""
        return np.arange(self._added - self.count, self._added) % max(self.capacity, 1)

    def add(self, move: Array, before: Array, after: Array, curvature: float, still: bool) -> None:
        """Store the pair of a step with sᵀy = `curvature`, if that is positive.

        y is zeroed where a held variable stayed put: what happens there says nothing of the
        curvature on the face, and would only stiffen the metric. `still` promises that all did.
        """
        if not 0 < curvature < np.inf:
            return
        slot, scale, sums = self._added % self.capacity, curvature**-0.5, np.zeros(3)
        for part in self.blocks:
            step = np.multiply(move[part], scale, out=self.steps[slot, part])
            change = np.subtract(after[part], before[part], out=self.changes[slot, part])
            moved = ~self._held[part] if still else ~self._held[part] | (step != 0)
            moving = np.count_nonzero(moved)
            if moving < len(moved):
                change *= moved
            change *= scale
            sums += (step @ step, change @ change, moving)
        sums = self._reducer.sum(sums)
        if not 0 < sums[0] * sums[1] < _LEAST_COSINE**-2:
            # Such a pair is mostly rounding, and it has overwritten the oldest.
            self.forget()
            return
        self.lengths[slot] = sums[0]
        if self.diagonal is not None:
            self.diagonal.begin(sums[:2], sums[2])
        self._added += 1
        self.count, self._unread = min(self._added, self.capacity), True
        self._held_gram[:, slot] = self._held_gram[..., slot] = 0.0
        if not still:
            self._held_gram.fill(0.0)
            self._held = np.zeros(self.size, dtype=bool)

    def products(self, gradient: Array, held: Mask, given: Array | None) -> Products:
        """Bring h up to date, or take the user's, and form every product in one pass."""
        count, newest = self.count, (self._added - 1) % self.capacity
        if given is not None and self.inverse is None:
            self.inverse = np.ones(self.size)
        ends = np.cumsum([count * count, 4 * count * count, 2 * count, 2 * count, 1])
        totals = np.zeros(ends[-1])
        changes, held_gram, by_gradient, by_newest, square = np.split(totals, ends[:-1])
        switched = (held != self._held).nonzero()[0] if count else np.empty(0, np.intp)
        for start in range(0, len(switched), CHUNK):
            which = switched[start : start + CHUNK]
            rows, signs = self.columns(which), np.where(held[which], 1.0, -1.0)
            weights = signs if self.inverse is None else signs / self.inverse[which]
            held_gram += ((rows * weights) @ rows.T).ravel()
        for part in self.blocks:
            rows, free, pull = self.rows[: 2 * count, part], ~held[part], gradient[part]
            if not free.all():
                pull = np.multiply(pull, free, out=self._scratch[1, : len(free)])
            # With a diagonal, only the steps' products can be taken from the rows as stored.
            direct = slice(None, None, 1 if self.inverse is None else 2)
            by_gradient[direct] += rows[direct] @ pull
            if self._unread:
                by_newest[direct] += rows[direct] @ self.changes[newest, part]
            if self.inverse is not None:
                self._renew(self.inverse[part], part, free, given)
                Y, pull = self._weighted(self.inverse[part], part, free, pull)
                changes += (Y @ Y.T).ravel()
                by_gradient[1::2] += Y @ pull
            square += pull @ pull
        totals[:] = self._reducer.sum(totals)

        if self._unread:
            self.cross[newest] = 0.0
            self.cross[:count, newest] = by_newest[::2]
            self._plain_gram[:count, newest] = self._plain_gram[newest, :count] = by_newest[1::2]
        self._held, self._unread = held, False
        kept = self._held_gram[:, :count, :, :count]
        kept += held_gram.reshape(kept.shape)
        if self.inverse is None:
            changes = self._plain_gram[:count, :count] - kept[1, :, 1]
        return Products(
            changes.reshape(count, count),
            np.append(by_gradient[::2], by_gradient[1::2]),
            float(square[0]),
            kept.reshape(2 * count, 2 * count),
        )

    def _renew(self, h: Array, part: slice, free: Mask, given: Array | None) -> None:
        """Update one block of h on the free variables."""
        if given is not None:
            np.putmask(h, free, given[part])
        elif self.diagonal is not None and self.diagonal.totals[0]:
            estimate, spare = self._scratch[0, : len(h)], self._scratch[2, : len(h)]
            if self._unread:
                newest = (self._added - 1) % self.capacity
                self.diagonal.learn(
                    part, self.steps[newest, part], self.changes[newest, part], spare
                )
            self.diagonal.estimate(part, estimate, spare)
            np.putmask(h, free, estimate)

    def _weighted(self, h: Array, part: slice, free: Mask, pull: Array) -> tuple[Array, Array]:
        """Y·√h and √h·g on the free variables of one block."""
        Y = self.changes[: self.count]
        if 2 * np.count_nonzero(free) < len(h):
            which = free.nonzero()[0]
            root, rows = np.sqrt(h[which]), np.empty((self.count, len(which)))
            # Row by row, because `take` would first copy a strided array whole.
            for row, target in zip(Y[:, part], rows, strict=True):
                row.take(which, out=target, mode="clip")
            return np.multiply(rows, root, out=rows), root * pull[which]
        root = np.sqrt(h, out=self._scratch[0, : len(h)])
        root *= free
        rows = Y[:, part] * root
        return rows, np.multiply(root, pull, out=root)

    def columns(self, which: Index) -> Array:
        """P = [S; Y·h] on some of the variables."""
        mixed = self.rows[: 2 * self.count].take(which, axis=1, mode="clip")
        found = np.concatenate([mixed[::2], mixed[1::2]])
        if self.inverse is not None:
            found[self.count :] *= self.inverse[which]
        return found

    def state(self) -> dict[str, Any]:
        """The pairs, oldest first, and their diagonal. They are put in order in place."""
        order, diagonal = self.order, self.diagonal
        for part in self.blocks:
            for rows in (self.steps, self.changes):
                rows[: self.count, part] = rows[order, part]
            if self._unread and diagonal is not None:
                step, change = self.steps[self.count - 1, part], self.changes[self.count - 1, part]
                diagonal.learn(part, step, change, self._scratch[0, : len(step)])
        state = {"steps": self.steps[: self.count], "changes": self.changes[: self.count]}
        if diagonal is None:
            return state
        return state | {
            "squares": diagonal.squares,
            "totals": diagonal.totals,
            "inverse": self.inverse,
        }

    def restore(self, state: dict[str, Any]) -> None:
        steps, changes = state["steps"][-self.capacity :], state["changes"][-self.capacity :]
        count = len(steps)
        cross, plain, lengths = self._reducer.sum(
            np.array([steps @ changes.T, changes @ changes.T, steps @ steps.T])
        )
        # An interrupt can leave a pair half written, or out of turn.
        if not np.allclose(cross.diagonal(), 1.0, atol=0.5):
            return
        self.count = self._added = count
        self.steps[:count], self.changes[:count] = steps, changes
        self.cross[:count, :count], self._plain_gram[:count, :count] = np.triu(cross), plain
        self.lengths[:count] = lengths.diagonal()
        if "squares" in state:
            self.diagonal, self.inverse = Diagonal(self.size), state["inverse"].copy()
            self.diagonal.squares[:], self.diagonal.totals[:] = state["squares"], state["totals"]
