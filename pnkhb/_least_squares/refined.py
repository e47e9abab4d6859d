"""A sparse JᵀJ that has lost too many digits, with its products and solves refined against J."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from pnkhb._arrays import Array, Mask
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._metrics.matrix.symmetric import Symmetric

LEAST_SHIFT = 1e-14
"""The share of its diagonal that first lifts a singular JᵀJ clear of its rounding."""
_NULL = 1e-21
"""A direction with this share of the diagonal's curvature is in J's null space. Along a flatter
one, the rounding of the gradient alone would promise over 1e-11 of f."""
_SOLVED, _MOST_ITERATIONS = 1e-20, 100
"""The iteration ends when the preconditioned residual's square has fallen to the first share. It
takes about a step for each eigenvalue that is below the shift."""


def lifted(gram: Symmetric, free: Mask, added: Array, shift: float) -> tuple[Factor, Array]:
    """The factor with at least `shift` of the diagonal added too, and all that was added."""
    while (factor := gram.factorise(free, total := added + shift * gram.diagonal)) is None:
        shift *= 100
    return factor, total


class Refined(Symmetric):
    """JᵀJ + diag(added). Conjugate gradients solve with it, on products with J and Jᵀ, and the
    lifted Cholesky factor of `gram` is their preconditioner."""

    def __init__(self, jacobian: Any, gram: Symmetric, added: Array) -> None:
        self._jacobian, self._gram, self._added = jacobian, gram, added
        self.matrix, self.values, self.diagonal = self, gram.values, gram.diagonal + added

    def __matmul__(self, vector: Array) -> Array:
        return self._jacobian.T @ (self._jacobian @ vector) + self._added * vector

    def __abs__(self) -> Any:
        return abs(self._gram.matrix)

    @property
    def cost(self) -> float:
        return self._gram.cost

    @property
    def bytes(self) -> float:
        return self._gram.bytes

    def shifted(self, added: Array) -> Self:
        return type(self)(self._jacobian, self._gram, self._added + added)

    def block(self, free: Mask) -> Any:
        lift = sparse.diags_array((self._added + LEAST_SHIFT * self.diagonal)[free])
        return self._gram.block(free) + lift

    def factorise(self, free: Mask, added: Array | None = None) -> Factor:
        whole = self if added is None else self.shifted(added)
        rough = lifted(self._gram, free, whole._added, LEAST_SHIFT)[0]

        def solve(rhs: Array) -> Array:
            residual, solution = rhs * free, np.zeros(len(rhs))
            direction = rough.solve(residual)
            square = first = residual @ direction
            for _ in range(_MOST_ITERATIONS):
                image = (whole @ direction) * free
                curvature = direction @ image
                if not curvature > _NULL * (direction @ (whole.diagonal * direction)):
                    break
                solution += square / curvature * direction
                residual -= square / curvature * image
                preconditioned, earlier = rough.solve(residual), square
                if not (square := residual @ preconditioned) > _SOLVED * first:
                    break
                direction = preconditioned + square / earlier * direction
            return solution

        return Factor(solve, rough.least_pivot)
