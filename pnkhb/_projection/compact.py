"""Projection in the limited-memory BFGS metric, straight from its compact form.

Let c be the shift, h the inverse of the diagonal, and P = [S; Y·h]. The inverse metric is
(h + PᵀMP)/c, where M⁻¹ = −[[0, R], [Rᵀ, cD + Y·h·Yᵀ]], R is the upper triangle of S·Yᵀ and D is its
diagonal (Byrd, Nocedal and Schnabel). If the variables A are pinned a distance b from the
unprojected point, the others move from it by Pᵀq, with

    K·q = P_A·h⁻¹·b,    K = M⁻¹ + P_A·h⁻¹·P_Aᵀ.

Clipping that move gives the next A. This is semismooth Newton on the dual, as in the general
projection, and an A that repeats satisfies the KKT conditions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnkhb._arrays import Array, Index
from pnkhb._kernels import compact, pairs
from pnkhb._kernels.compiler import direct
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box

GROUP = 2000
"""The most scattered variables whose columns are gathered at once; they then stay in cache."""
_FACES = 30
"""The plain semismooth iteration can cycle. On the benchmarks it otherwise needs under ten."""
_KEPT_VECTORS = 2
"""The memory for gathered columns, in vectors of length n. Others are gathered again."""
_AMPLIFICATION = 1e7
"""The most by which K may magnify rounding, so that a projection is good to about 1e-9."""
_TRIANGULAR_AMPLIFICATION = 1e11
"""With nothing pinned, the solve is the two-loop recursion. On CUTEst its backward error stayed
below 1e-13 up to this estimate."""
_SPARSE = 0.06
"""Scattered columns cost as much to read as all do, once they are this share of them."""
_OVERHEAD = 100
"""The interpreter's work on a face costs as much as this many columns more."""
_NO_FACE = np.empty((0, 0))


class CompactForm:
    """The pairs, by their slot in a ring, and the products of them that make K.

    A subclass keeps these up to date. The held variables count as pinned, with b = 0.
    """

    products: Array
    """Over the free variables, as `pairs.multiply` lays them out."""
    pinned: Array
    """P·h⁻¹·Pᵀ over the held variables."""

    def __init__(self, steps: Array, changes: Array, box: Box, reducer: Reducer) -> None:
        capacity, self.size = steps.shape
        self.capacity = capacity
        self.spans, self.reducer = box.spans, reducer
        self.count = self.oldest = 0
        self.inverse = np.ones(min(self.size, pairs.BLOCK))
        """h, or one block of ones. A held variable keeps the value that it had when last free, so
        that its products stay valid."""
        self.cross = np.zeros((capacity, capacity))
        """sᵢᵀyⱼ where pair i is no newer than pair j, and 0 elsewhere."""
        self.lengths = np.zeros(capacity)
        """sᵢᵀsᵢ."""
        self._system = np.empty((2 * capacity + 2, 2 * capacity + 1))
        self._units, self.weights = np.empty(2 * capacity), np.zeros(2 * capacity)
        self._assemble, self._solve = direct(compact.assemble), direct(compact.solve)
        self.room_left: Callable[..., None] = direct(compact.room_left)
        self.reface = direct(compact.reface)
        self.add_gram = direct(pairs.add_gram)
        self.near = np.zeros(self.size, np.int8)
        """How near to a bound the latest pass has left each variable, as `pairs.descend` has it."""
        self.most_foreseen = _SPARSE * reducer.sum(self.size) - _OVERHEAD
        """Up to this many variables, finding the face among them costs less than a pass."""
        self._store_in(steps, changes)

    def _store_in(self, steps: Array, changes: Array) -> None:
        self.steps, self.changes = steps, changes
        self.single = single = steps.itemsize == 4
        self._gather = direct(pairs.gather, single)
        self.descend = self.spans.bind(pairs.descend, sums=2, single=single)

    def solve(self, shift: float, face: Array = _NO_FACE) -> bool:
        """Find the `weights` q of a face or, with none, those of the direction −H⁻¹g.

        Returns whether K is well enough conditioned for them to be used.
        """
        count, oldest, system, units = self.count, self.oldest, self._system, self._units
        products, pinned, cross, lengths = self.products, self.pinned, self.cross, self.lengths
        self._assemble(products, pinned, face, cross, lengths, count, oldest, shift, units, system)
        growth, triangular = self._solve(system, units, count, oldest, self.weights)
        return growth <= (_TRIANGULAR_AMPLIFICATION if triangular else _AMPLIFICATION)

    def columns(self, where: Index) -> Array:
        """Some columns of P, above their 1/h."""
        out = np.empty((2 * self.count + 1, len(where)))
        self._gather(self.steps, self.changes, self.count, self.inverse, where, out)
        return out


@dataclass(eq=False, slots=True)
class _Group:
    """Free variables near a bound, and how far the correction may take each."""

    where: Index
    room: Array
    sides: NDArray[np.int8]
    columns: Array | None


class FaceSearch:
    """The face of one projection, found from the variables near a bound alone."""

    def __init__(self, form: CompactForm, shift: float) -> None:
        self._form, self._shift, self._size = form, shift, 2 * form.count
        self._face = np.zeros((self._size + 1, self._size + 1))
        """What this shard's pinned variables add to K, above their right-hand side. The corner
        counts the variables that have just changed side."""
        self._groups: list[_Group] = []
        self._spare = _KEPT_VECTORS * form.size // (self._size + 1) + GROUP
        self.iterations = 0
        form.weights.fill(0.0)

    def watch(self, where: Index, step: tuple[Any, ...]) -> None:
        """Take in some variables. `step` is the unprojected one, as `room_left` takes it."""
        for start in range(0, len(where), GROUP):
            which = where[start : start + GROUP]
            columns, room = self._form.columns(which), np.empty((2, len(which)))
            self._form.room_left(which, columns, *step, room)
            self._spare -= len(which)
            sides = np.zeros(len(which), np.int8)
            self._groups.append(_Group(which, room, sides, columns if self._spare >= 0 else None))

    def settle(self) -> bool:
        """Iterate until the face repeats, and leave its q in the form. False means failure."""
        while (face := self._reface())[-1, -1]:
            self.iterations += 1
            if self.iterations > _FACES or not self._form.solve(self._shift, face):
                return False
        return True

    def _reface(self) -> Array:
        form, size, face, total = self._form, self._size, self._face, 0
        for group in self._groups:
            columns = form.columns(group.where) if group.columns is None else group.columns
            changed = np.empty(columns.shape)
            count = form.reface(columns, form.weights, size, group.room, group.sides, changed, face)
            if count:
                form.add_gram(changed, size, changed[-1], count, 0, face)
                total += count
        face[-1, -1] = total
        return form.reducer.sum(face)
