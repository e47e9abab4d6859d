"""One projection, centred and scaled, and a candidate answer to it."""

from typing import NamedTuple

import numpy as np

from pnkhb._arrays import EPS, Array, Face, Index
from pnkhb._kernels.face import face_change, find_face, onto_face
from pnkhb._kernels.gram import RowSums
from pnkhb._metrics.low_rank import Spectrum
from pnkhb._parallel.reducer import Reducer

TOLERANCE = 1e-9
"""A projection has converged when its error is below this fraction of the move, which is a tenth of
what `oracles` allows."""
STIFF = 1e6
"""The condition number up to which rounding stays below that tolerance: eps·1e6 is 2e-10."""


class Problem(NamedTuple):
    """Minimise dᵀ(H/c)d/2 over lower ≤ d ≤ upper, in units that put the box about 1 away."""

    spectrum: Spectrum
    lower: Array
    upper: Array
    sums: "FaceSums"
    reducer: Reducer

    @property
    def delicate(self) -> bool:
        """The metric is too ill-conditioned for shortcuts that let rounding accumulate."""
        ritz = self.spectrum.ritz
        return bool(max(ritz[-1], 1.0) > STIFF * min(ritz[0], 1.0))

    def face_of(self, point: Array) -> Face:
        """The face on which clipping puts `point`."""
        face = np.empty(len(point), np.int8)
        find_face(point, self.lower, self.upper, face)
        return face

    def onto(self, face: Face, point: Array) -> Array:
        """`point`, with the variables that `face` pins put on their bounds."""
        moved = np.empty(len(point))
        onto_face(face, point, self.lower, self.upper, moved)
        return moved


class Candidate(NamedTuple):
    """A move, feasible to within its error, with its certificate."""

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


class FaceSums:
    """Sums over the rows of V that belong to a face, updated from only those that change side."""

    def __init__(self, spectrum: Spectrum, reducer: Reducer) -> None:
        self._spectrum, self._reducer = spectrum, reducer
        self.rows = RowSums(spectrum.V)
        self._face: Face = np.zeros(len(spectrum.V), np.int8)
        self._untouched = True
        self.count = int(reducer.sum(len(spectrum.V)))
        """The free variables of the latest face."""
        self.gram = spectrum.gram
        """VᵀV over them."""
        self.pinned: Array | None = None
        """Vᵀd over the other variables. None where it would take a pass of its own; a caller that
        makes that pass may set it."""

    def change_box(self) -> None:
        """Begin a projection with other bounds. The Gram matrix does not depend on them."""
        self.pinned = np.zeros(self._spectrum.rank) if self._untouched else None

    def move_to(self, face: Face, problem: Problem, changed: Index | None = None) -> None:
        """Make `face` the latest. `changed` may list where it differs from the one before."""
        if face is self._face:
            return
        if changed is None:
            changed = (face != self._face).nonzero()[0]
        changes, count = self._reducer.sum((len(changed), len(face) - np.count_nonzero(face)))
        old, self._face, self.count = self._face, face, int(count)
        if not changes:
            return
        self._untouched = False
        if count <= changes or count <= 4 * self._spectrum.rank:
            # Few free rows may leave the matrix singular, and only a fresh sum shows that.
            free = (face == 0).nonzero()[0]
            ones = np.empty(len(free))
            ones.fill(1.0)
            self.gram, self.pinned = self._reducer.sum(self.rows(ones, ones, free)[:-1]), None
            return
        freed, jumps = np.empty(len(changed)), np.empty(len(changed))
        face_change(changed, old, face, problem.lower, problem.upper, freed, jumps)
        update = self._reducer.sum(self.rows(freed, jumps, changed))
        self.gram = self.gram + update[:-1]
        if self.pinned is not None:
            self.pinned = self.pinned + update[-1]

    def stiffness(self) -> float:
        """A lower bound on the eigenvalues of H/c on the latest face, if that has so few free
        variables that none of them is the shift; else 0."""
        values = self._spectrum.values
        if self.count > len(values) or values[0] < 0:
            return 0.0
        columns = self._spectrum.rotation * np.sqrt(values)
        found = np.append(np.linalg.eigvalsh(columns.T @ self.gram @ columns), np.inf)
        return float(found[len(values) - self.count] - 8 * len(values) * EPS * found[-2])
