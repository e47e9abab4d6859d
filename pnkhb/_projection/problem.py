"""One projection, centred and scaled, and a candidate answer to it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pnkhb._arrays import EPS, Array
from pnkhb._metric import Spectrum
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box

Face = NDArray[np.int8]
"""For each variable: −1 on its lower bound, +1 on its upper bound, 0 between them."""

TOLERANCE = 1e-9
"""A projection has converged when its error is below this fraction of the move."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise dᵀ(H/c)d/2 over `moves`, in units that put the box about 1 away."""

    spectrum: Spectrum
    moves: Box
    gram: "FreeGram"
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

    def __init__(self, spectrum: Spectrum, reducer: Reducer) -> None:
        self._spectrum, self._reducer = spectrum, reducer
        self._free = np.ones(len(spectrum.V), dtype=bool)
        self._gram = spectrum.gram
        self.count = 0
        """The free variables of the latest face."""

    def on(self, face: Face) -> Array:
        spectrum, reducer = self._spectrum, self._reducer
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
        self._free, self.count = free, int(count)
        return self._gram

    def stiffness(self) -> float:
        """A lower bound on the eigenvalues of H/c on the latest face, if that has so few free
        variables that none of them is the shift; else 0."""
        values = self._spectrum.values
        if self.count > len(values) or values.min() < 0:
            return 0.0
        columns = self._spectrum.rotation * np.sqrt(values)
        found = np.append(np.linalg.eigvalsh(columns.T @ self._gram @ columns), np.inf)
        return float(found[len(values) - self.count] - 8 * len(values) * EPS * found[-2])
