"""Gauss-Newton's matrix JᵀJ, which goes back to J wherever squaring would lose too many digits."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.linearisation import Derivative
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._metrics.matrix.reading import Reader
from pnkhb._metrics.matrix.root import Root
from pnkhb._metrics.matrix.symmetric import Symmetric, lifted
from pnkhb._parallel.cached import cached_property

_ILL = 1e-10
"""With a unit diagonal and an eigenvalue below this, a Cholesky solve keeps under six digits, and a
dense J is factorised instead."""
_SINGULAR = 1e-13
"""Below this eigenvalue, a large sparse J refines each solve."""
_LEAST_SHIFT = 1e-14
"""The share of its diagonal that first lifts a singular JᵀJ clear of its rounding."""
_NULL = 1e-21
"""A direction with this share of the diagonal's curvature is in J's null space. Along a flatter
one, the rounding of the gradient alone would promise over 1e-11 of f."""
_SOLVED = 1e-20
"""Refinement ends when the square of the preconditioned residual has fallen to this share."""
_MOST_ITERATIONS = 100
"""Refinement takes about an iteration for each eigenvalue that is below the shift."""


class Forms:
    """The forms of one Jacobian, each made when it is first needed."""

    def __init__(self, derivative: Derivative, reader: Reader, *, least_norm: bool) -> None:
        self.derivative, self._reader, self.least_norm = derivative, reader, least_norm
        self.jacobian: Any = derivative.matrix
        self.sound: tuple[Mask, Array] | None = None
        """A block and an added diagonal with which Cholesky's method has proved accurate. So it
        is on any part of that block, and with any more added."""

    @cached_property
    def square(self) -> Symmetric:
        held = np.zeros(self.jacobian.shape[1], dtype=bool)
        return self._reader.read(forms.gram(self.jacobian), held).matrix


class Gram(Symmetric):
    """JᵀJ + diag(added), the matrix of the model ‖Jd + offset‖²/2. Every block has a factor."""

    def __init__(self, known: Forms, offset: Array, added: Array | None = None) -> None:
        norms = known.derivative.norms
        self._known, self._offset, self._jacobian = known, offset, known.jacobian
        # A variable without effect has no slope either, so any curvature keeps it in its place.
        self._added = 1.0 * (norms == 0) if added is None else added
        self.matrix, self.diagonal = self, norms**2 + self._added
        self.values = self._jacobian.data if sparse.issparse(self._jacobian) else self._jacobian

    def __matmul__(self, vector: Array) -> Array:
        return self._jacobian.T @ (self._jacobian @ vector) + self._added * vector

    def __abs__(self) -> Any:
        return abs(self._known.square.matrix) if self._is_compact else self._magnitudes()

    @property
    def cost(self) -> float:
        rows, columns = self._jacobian.shape
        return self._known.square.cost if self._is_compact else rows * columns * min(rows, columns)

    @property
    def bytes(self) -> float:
        return self._known.square.bytes if self._is_compact else 8.0 * np.prod(self._jacobian.shape)

    def shifted(self, added: Array) -> Self:
        return type(self)(self._known, self._offset, self._added + added)

    def equals(self, other: Symmetric | None) -> bool:
        return other is not None and other.values is self.values

    def block(self, free: Mask) -> Any:
        """For an observer alone. It is lifted clear of its rounding."""
        lift = (self._added + max(_LEAST_SHIFT, 4 * EPS * free.sum()) * self.diagonal)[free]
        block = self._known.square.block(free)
        return block + (sparse.diags_array(lift) if sparse.issparse(block) else np.diag(lift))

    def factorise(self, free: Mask, added: Array | None = None) -> Factor:
        """Cholesky's, if that keeps enough digits. Otherwise a J that can be dense gives
        orthogonal factors, and any other refines Cholesky's solves."""
        known, whole = self._known, self if added is None else self.shifted(added)
        dense, sound = forms.can_be_dense(self._jacobian), known.sound
        if self._is_compact and (factor := known.square.factorise(free, whole._added)):
            if not free.any() or (
                sound and (free <= sound[0]).all() and (whole._added >= sound[1]).all()
            ):
                return factor._replace(least_pivot=1.0)
            least = max(_ILL, 100 * known.derivative.accuracy.max() ** 2) if dense else _SINGULAR
            if _least_eigenvalue(factor, whole.diagonal) > least:
                known.sound = free, whole._added
                return factor._replace(least_pivot=1.0)
        return whole._orthogonal(free) if dense else whole._refined(free)

    @property
    def _is_compact(self) -> bool:
        return self._known.derivative.has_compact_gram

    def _magnitudes(self) -> Self:
        known = Forms(Derivative(abs(self._jacobian)), self._known._reader, least_norm=False)
        return type(self)(known, self._offset, self._added)

    def _orthogonal(self, free: Mask) -> Factor:
        rows, size = len(self._offset), int(np.count_nonzero(free))
        damped = np.flatnonzero(self._added[free])
        both = np.zeros((rows + len(damped), size + 1), order="F")
        both[:rows, :size], both[:rows, size] = forms.dense(self._jacobian)[:, free], self._offset
        both[rows + np.arange(len(damped)), damped] = np.sqrt(self._added[free][damped])
        if len(both) > size:
            both = qr(both, mode="raw", overwrite_a=True, check_finite=False)[1][:size]
        place = both[:, :size], both[:, size], free, self._known.derivative.accuracy[free]
        root = Root(*place, least_norm=self._known.least_norm)
        return Factor(root.solve, 1.0, root)

    def _refined(self, free: Mask) -> Factor:
        """Conjugate gradients on products with J and Jᵀ, preconditioned by a lifted factor."""
        rough = lifted(self._known.square.shifted(self._added), free, _LEAST_SHIFT)

        def solve(rhs: Array) -> Array:
            residual, solution = rhs * free, np.zeros(len(rhs))
            direction = rough.solve(residual)
            square = first = residual @ direction
            for _ in range(_MOST_ITERATIONS):
                image = (self @ direction) * free
                curvature = direction @ image
                if not curvature > _NULL * (direction @ (self.diagonal * direction)):
                    break
                solution += square / curvature * direction
                residual -= square / curvature * image
                preconditioned, earlier = rough.solve(residual), square
                if not (square := residual @ preconditioned) > _SOLVED * first:
                    break
                direction = preconditioned + square / earlier * direction
            return solution

        return Factor(solve, 1.0)


def _least_eigenvalue(factor: Factor, diagonal: Array) -> float:
    """Of the matrix scaled to a unit diagonal, from above, by two steps of inverse iteration.

    Cholesky's pivots alone can be larger by many orders, as they are for overlapping peaks.
    """
    roots, vector = np.sqrt(diagonal), np.sin(np.arange(1.0, len(diagonal) + 1) ** 2)
    for _ in range(2):
        vector = roots * factor.solve(roots * vector / np.linalg.norm(vector))
    return min(factor.least_pivot, 1 / np.linalg.norm(vector))
