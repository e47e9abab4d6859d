"""One projection, centred and scaled, and a candidate answer to it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pnkhb._arrays import Array
from pnkhb._box import Box
from pnkhb._metric import Spectrum
from pnkhb._reducer import Reducer

Face = NDArray[np.int8]
"""For each variable: −1 on its lower bound, +1 on its upper bound, 0 between them."""

TOLERANCE = 1e-9
"""A projection has converged when its error is below this fraction of the move."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise dᵀ(H/c)d/2 over `moves`, in units of `unit`, about the distance to the box."""

    spectrum: Spectrum
    moves: Box
    unit: float
    reducer: Reducer

    def face_of(self, point: Array) -> Face:
        """The face on which clipping puts `point`."""
        above = (point >= self.moves.upper).view(np.int8)
        return np.where(point <= self.moves.lower, np.int8(-1), above)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feasible move with its certificate."""

    move: Array
    force: Array
    push: Array
    """d + Vp: the multipliers over c, positive on a lower bound and negative on an upper one."""
    face: Face
    residual: float
    error: float

    @property
    def converged(self) -> bool:
        return self.error <= TOLERANCE


class FreeGram:
    """VᵀV over the free variables of a face, updated from only the rows that change side."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._free = np.ones(len(problem.moves.lower), dtype=bool)
        self._gram = problem.spectrum.gram

    def on(self, face: Face) -> Array:
        spectrum, reducer = self._problem.spectrum, self._problem.reducer
        free = face == 0
        changed = np.flatnonzero(free != self._free)
        changes, count = reducer.sum([len(changed), np.count_nonzero(free)])
        if count <= changes or count <= 4 * spectrum.rank:
            # Few free rows may leave the matrix singular, and only a fresh sum shows that.
            self._gram = reducer.sum(spectrum.gram_of(np.flatnonzero(free)))
        elif changes:
            freed = free[changed]
            update = spectrum.gram_of(changed[freed]) - spectrum.gram_of(changed[~freed])
            self._gram = self._gram + reducer.sum(update)
        self._free = free
        return self._gram
