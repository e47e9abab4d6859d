"""Gauss-Newton's matrix JᵀJ, which goes back to J wherever squaring would lose too many digits."""

from itertools import islice
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgemqrt, dgeqrt

from pnkhb._arrays import EPS, Array, Mask, Operator, every, norm, some
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.linearisation import Derivative
from pnkhb._metrics.conjugate import FIT_CONDITION, iterates
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._metrics.matrix.reading import ALWAYS_DENSE, Reader
from pnkhb._metrics.matrix.root import Root
from pnkhb._metrics.matrix.symmetric import Dense, Symmetric, lifted
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.reducer import SERIAL

_ILL = 1e-10
"""With a unit diagonal and an eigenvalue below this, a Cholesky solve keeps under six digits, and a
dense J is factorised instead."""
_SINGULAR = 1e-13
"""Below this eigenvalue, a large sparse J refines each solve."""
_LEAST_SHIFT = 1e-14
"""The share of its diagonal that first lifts a singular JᵀJ clear of its rounding."""
_SOLVED = 1e-20
"""Refinement ends when the square of the preconditioned residual has fallen to this share."""
_PANEL = 32
"""The columns of a block of reflectors, as LAPACK has it."""
_MOST_ITERATIONS = 100
"""Refinement takes about an iteration for each eigenvalue that is below the shift."""


class Forms:
    """The forms of one Jacobian, each made when it is first needed."""

    def __init__(self, derivative: Derivative, reader: Reader, *, least_norm: bool) -> None:
        self.derivative, self._reader, self.least_norm = derivative, reader, least_norm
        self.jacobian: Any = derivative.matrix
        self.is_array = isinstance(self.jacobian, np.ndarray)
        self.dense, self.compact = forms.can_be_dense(self.jacobian), derivative.has_compact_gram
        self.least = max(_ILL, 100 * derivative.worst_accuracy**2) if self.dense else _SINGULAR
        """The least eigenvalue, under a unit diagonal, at which Cholesky's method is accurate."""
        self.sound: tuple[Mask, Array] | None = None
        """A block and an added diagonal with which Cholesky's method has proved accurate. So it
        is on any part of that block, and with any more added."""
        self._reduced: tuple[Any, tuple[Array, Operator]] | None = None

    @cached_property
    def square(self) -> Symmetric:
        product = forms.gram(self.jacobian)
        if self.is_array and len(product) <= ALWAYS_DENSE:
            return Dense(product)
        return self._reader.read(product, np.zeros(product.shape[0], dtype=bool)).matrix

    @cached_property
    def cost(self) -> float:
        rows, columns = self.jacobian.shape
        return self.square.cost if self.compact else rows * columns * min(rows, columns)

    def reduce(self, free: Mask, added: Array) -> tuple[Array, Operator]:
        """R of the QR factors of the `free` columns above diag(√added), and the product with Qᵀ.

        The look at a linear problem asks for those of its last step again.
        """
        key = free.tobytes(), added.tobytes()
        if self._reduced is None or self._reduced[0] != key:
            self._reduced = None  # Frees the last factors first.
            self._reduced = key, _reduce(forms.dense(self.jacobian)[:, free], added)
        return self._reduced[1]


class Gram(Symmetric):
    """JᵀJ + diag(added), the matrix of the model ‖Jd + offset‖²/2. Every block has a factor."""

    def __init__(self, known: Forms, offset: Array, added: Array | None = None) -> None:
        self._known, self._offset, self._jacobian = known, offset, known.jacobian
        # A variable without effect has no slope either, so any curvature keeps it in its place.
        self._added = (
            np.logical_not(known.derivative.norms).astype(float) if added is None else added
        )
        self.values = self._jacobian if known.is_array else self._jacobian.data

    @property
    def matrix(self) -> Self:
        return self

    @cached_property
    def diagonal(self) -> Array:  # type: ignore[override]
        return np.square(self._known.derivative.norms) + self._added

    def __matmul__(self, vector: Array) -> Array:
        return self._jacobian.T.dot(self._jacobian.dot(vector)) + self._added * vector

    def curvature(self, move: Array) -> float:
        image = self._jacobian.dot(move)
        return float(image.dot(image) + move.dot(self._added * move))

    def __abs__(self) -> Any:
        return abs(self._known.square.matrix) if self._known.compact else self._magnitudes()

    @property
    def cost(self) -> float:
        return self._known.cost

    @property
    def bytes(self) -> float:
        return (
            self._known.square.bytes if self._known.compact else 8.0 * np.prod(self._jacobian.shape)
        )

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
        known, added = self._known, self._added if added is None else self._added + added
        factor = known.square.factorise(free, added) if known.compact else None
        if factor is not None and factor.least_eigenvalue > known.least:
            return Factor(factor.solve, 1.0)
        whole, sound = type(self)(known, self._offset, added), known.sound
        if factor is not None:
            if not some(free) or (sound and every(free <= sound[0]) and every(added >= sound[1])):
                return Factor(factor.solve, 1.0)
            if _least_eigenvalue(factor, whole.diagonal) > known.least:
                known.sound = free, added
                return Factor(factor.solve, 1.0)
        return whole._orthogonal(free) if known.dense else whole._refined(free)

    def _magnitudes(self) -> Self:
        known = Forms(Derivative(abs(self._jacobian)), self._known._reader, least_norm=False)
        return type(self)(known, self._offset, self._added)

    def _orthogonal(self, free: Mask) -> Factor:
        reduced, reflect = self._known.reduce(free, self._added[free])
        place = reduced, reflect(self._offset), free, self._known.derivative.accuracy[free]
        root = Root(*place, least_norm=self._known.least_norm)
        return Factor(root.solve, 1.0, root)

    def _refined(self, free: Mask) -> Factor:
        """Conjugate gradients on products with J and Jᵀ, preconditioned by a lifted factor."""
        rough = lifted(self._known.square.shifted(self._added), free, _LEAST_SHIFT)

        def solve(rhs: Array) -> Array:
            solution, first = np.zeros(len(rhs)), 0.0
            given = self.__matmul__, -rhs * free, rough.solve, self.diagonal, free, free, SERIAL
            for at in islice(iterates(*given), _MOST_ITERATIONS):
                first = first or at.slope
                if not (at.flatness > 1 / FIT_CONDITION and at.slope < _SOLVED * first):
                    break
                solution -= at.slope / at.curvature * at.direction
            return solution

        return Factor(solve, 1.0)


def _reduce(columns: Array, added: Array) -> tuple[Array, Operator]:
    """A matrix with no more rows than columns is left as it is."""
    size, damped = len(added), added.nonzero()[0]
    below = np.zeros((len(damped), size))
    below[np.arange(len(damped)), damped] = np.sqrt(added[damped])
    both = np.concatenate([columns, below]) if len(below) else columns
    if len(both) <= size or not size:
        return both[:size], lambda offset: np.append(offset, np.zeros(len(below)))[:size]
    reflectors, blocks, _ = dgeqrt(min(size, _PANEL), both, overwrite_a=True)

    def reflect(offset: Array) -> Array:
        padded = np.append(offset, np.zeros(len(below)))[:, None]
        return dgemqrt(reflectors, blocks, padded, trans="T")[0][:size, 0]

    return np.triu(reflectors[:size]), reflect


def _least_eigenvalue(factor: Factor, diagonal: Array) -> float:
    """Of the matrix scaled to a unit diagonal, from above, by two steps of inverse iteration.

    Cholesky's pivots alone can be larger by many orders, as they are for overlapping peaks.
    """
    roots, vector = np.sqrt(diagonal), np.sin(np.arange(1.0, len(diagonal) + 1) ** 2)
    for _ in range(2):
        vector = roots * factor.solve(roots * vector / norm(vector))
    return min(factor.least_pivot, 1 / np.float64(norm(vector)))
