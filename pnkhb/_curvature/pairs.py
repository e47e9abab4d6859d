"""The latest steps s and gradient changes y, and their products."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Index, Mask, blocks
from pnkhb._curvature.diagonal import Diagonal
from pnkhb._reducer import Reducer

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
    """A ring of pairs, each scaled to sᵀy = 1, in the first `count` rows of two arrays."""

    def __init__(self, capacity: int, size: int, reducer: Reducer) -> None:
        self.capacity, self._reducer = capacity, reducer
        self.steps, self.changes = np.empty((capacity, size)), np.empty((capacity, size))
        self.inverse: Array = np.ones(size)
        """h: the inverse of the metric's diagonal, up to the shift. A held variable keeps the
        value that it had when last free, so that its products need no recomputing."""
        self.blocks = blocks(size)
        self._scratch = np.empty((capacity + 2, self.blocks[0].stop if size else 0))
        self.forget()

    def forget(self) -> None:
        size = len(self.inverse)
        self.count = self._added = 0
        self.diagonal = Diagonal(size)
        self.cross = np.zeros((self.capacity, self.capacity))
        """sᵢᵀyⱼ where pair i is no newer than pair j, and 0 elsewhere."""
        self.lengths = np.zeros(self.capacity)
        """sᵢᵀsᵢ."""
        self._unread = False
        self._held = np.zeros(size, dtype=bool)
        self._held_gram = np.zeros((2, self.capacity, 2, self.capacity))
        self.inverse.fill(1.0)

    @property
    def order(self) -> Index:
        """The slots from oldest to newest."""
        return np.arange(self._added - self.count, self._added) % max(self.capacity, 1)

    def add(self, move: Array, before: Array, after: Array, curvature: float, still: bool) -> None:
        """Store the pair of a step with sᵀy = `curvature`, unless that is not clearly positive.

        y is zeroed where a held variable stayed put: what happens there says nothing of the
        curvature on the face, and would only stiffen the metric. `still` promises that all did.
        """
        if not 0 < curvature < np.inf:
            return
        moved = ~self._held if still else ~self._held | (move != 0)
        change, sums = np.empty(len(move)), np.zeros(3)
        for part in self.blocks:
            block = np.subtract(after[part], before[part], out=change[part])
            block *= moved[part]
            sums += (move[part] @ move[part], block @ block, np.count_nonzero(moved[part]))
        sums = self._reducer.sum(sums)
        norms = sums[:2] / curvature
        if not 0 < norms[0] * norms[1] < _LEAST_COSINE**-2:
            return
        slot = self._added % self.capacity
        np.multiply(move, curvature**-0.5, out=self.steps[slot])
        np.multiply(change, curvature**-0.5, out=self.changes[slot])
        self.lengths[slot] = norms[0]
        self.diagonal.begin(norms, sums[2])
        self._added += 1
        self.count, self._unread = min(self._added, self.capacity), True
        self._held_gram[:, slot] = self._held_gram[..., slot] = 0.0
        if not still:
            self._held_gram.fill(0.0)
            self._held = np.zeros(len(move), dtype=bool)

    def products(self, gradient: Array, held: Mask, given: Array | None) -> Products:
        """Bring h up to date, or take the user's, and form every product in one pass."""
        count, newest = self.count, (self._added - 1) % self.capacity
        sizes = np.cumsum([count * count, 4 * count * count, count, count, count, 1])
        totals = np.zeros(sizes[-1])
        changes, held_gram = totals[: sizes[0]], totals[sizes[0] : sizes[1]]
        along, cross = totals[sizes[1] : sizes[3]], totals[sizes[3] : sizes[4]]
        for part in self.blocks:
            S, Y, h = self.steps[:count, part], self.changes[:count, part], self.inverse[part]
            root, spare = self._scratch[:2, : len(h)]
            switched = (held[part] != self._held[part]).nonzero()[0]
            if count and len(switched):
                signs = np.where(held[part][switched], 1.0, -1.0)
                held_gram += self.gram_of(switched + part.start, signs)[0].ravel()
            if self._unread:
                self.diagonal.learn(part, S[newest], Y[newest], spare)
                cross += S @ Y[newest]
            free = ~held[part]
            if given is not None:
                np.copyto(h, given[part], where=free)
            elif count:
                self.diagonal.estimate(part, root, spare)
                np.putmask(h, free, root)

            pull = np.multiply(gradient[part], free, out=spare)
            along[:count] += S @ pull
            if 2 * np.count_nonzero(free) < len(h):
                which = free.nonzero()[0]
                root, pull = np.sqrt(h[which]), pull[which]
                scaled = _columns(self.changes[:count], which + part.start)
                scaled *= root
            else:
                np.sqrt(h, out=root)
                root *= free
                scaled = np.multiply(Y, root, out=self._scratch[2 : count + 2, : len(h)])
            pull *= root
            changes += (scaled @ scaled.T).ravel()
            along[count:] += scaled @ pull
            totals[-1] += pull @ pull
        totals[:] = self._reducer.sum(totals)

        if self._unread:
            self.cross[newest] = 0.0
            self.cross[:count, newest] = cross
        self._held, self._unread = held, False
        kept = self._held_gram[:, :count, :, :count]
        kept += held_gram.reshape(kept.shape)
        whole = kept.reshape(2 * count, 2 * count)
        return Products(changes.reshape(count, count), along, float(totals[-1]), whole)

    def state(self) -> dict[str, Any]:
        """The pairs, oldest first, and their diagonal. They are put in order in place."""
        order = self.order
        for part in self.blocks:
            for rows in (self.steps, self.changes):
                rows[: self.count, part] = rows[order, part]
            if self._unread:
                step, change = self.steps[self.count - 1, part], self.changes[self.count - 1, part]
                self.diagonal.learn(part, step, change, self._scratch[0, : len(step)])
        return {
            "steps": self.steps[: self.count],
            "changes": self.changes[: self.count],
            "squares": self.diagonal.squares,
            "totals": self.diagonal.totals,
            "inverse": self.inverse,
        }

    def restore(self, state: dict[str, Any]) -> None:
        steps, changes = state["steps"][-self.capacity :], state["changes"][-self.capacity :]
        count = len(steps)
        cross = self._reducer.sum(steps @ changes.T)
        # An interrupt can leave a pair half written.
        if not (count and np.allclose(cross.diagonal(), 1.0, atol=0.5)):
            return
        self.count = self._added = count
        self.steps[:count], self.changes[:count] = steps, changes
        self.cross[:count, :count] = np.triu(cross)
        self.lengths[:count] = self._reducer.sum(np.einsum("ij,ij->i", steps, steps))
        self.diagonal.squares[:], self.diagonal.totals[:] = state["squares"], state["totals"]
        self.inverse[:] = state["inverse"]

    def columns(self, which: Index) -> tuple[Array, Array]:
        """S and Y on some of the variables."""
        return _columns(self.steps[: self.count], which), _columns(
            self.changes[: self.count], which
        )

    def gram_of(self, which: Index, weights: Array) -> tuple[Array, Array]:
        """P·diag(weights/h)·Pᵀ over some of the variables, and P = [S; Y·h] there."""
        rows, h = np.concatenate(self.columns(which)), self.inverse[which]
        rows[self.count :] *= h
        return (rows * (weights / h)) @ rows.T, rows


def _columns(rows: Array, which: Index) -> Array:
    """`take` copies a strided array before it gathers, so this is given whole rows."""
    return rows.take(which, axis=1, mode="clip")
