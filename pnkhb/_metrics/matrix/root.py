"""A matrix AᵀA that is kept as A, whose condition number is only the root of its own."""

import numpy as np
from scipy.linalg import qr, solve_triangular, svd

from pnkhb._arrays import Array, Mask
from pnkhb._parallel.cached import cached_property

_GAP = 1e5
"""The gap is clear if every other value is this many times its error. Powers of a raw abscissa
leave gaps of up to 1e4 between their values, and are not dependent."""


class Root:
    """The model ‖Ad + c‖²/2 of the `free` variables, in units that give A's columns a length of 1.

    Columns count as dependent if their relative errors, `accuracy`, could make them so. Of the many
    solutions that there then are, a solve gives the shortest: in those units, or in the variables'
    own if `least_norm`.
    """

    def __init__(
        self, matrix: Array, offset: Array, free: Mask, accuracy: Array, *, least_norm: bool
    ) -> None:
        lengths = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
        self.lengths = np.where(lengths > 0, lengths, 1.0)
        self.matrix, self.offset = matrix / self.lengths, offset
        self.free, self.accuracy, self._least_norm = free, accuracy, least_norm

    @cached_property
    def _singular(self) -> tuple[Array, Array, Array, Array]:
        """The singular value decomposition, and the error of each value."""
        left, values, right = svd(self.matrix, full_matrices=False)
        return left, values, right, np.sqrt(right**2 @ self.accuracy**2)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        left, values, right, errors = self._singular
        kept = values > errors
        return left[:, kept], values[kept], right[kept]

    @np.errstate(all="ignore")
    def hidden_change(self, sizes: Array, room: Array) -> float:
        """The most that A·d might change in the directions that count as null.

        Beyond a clear gap in the singular values, those are taken for true dependences, and are
        followed only for the variables' `sizes`. Otherwise they are followed for all their `room`.
        """
        _, values, right, errors = self._singular
        null = values <= errors
        reach = sizes if (values > _GAP * errors)[~null].all() else room
        shares = np.abs(right[null] / (self.lengths * reach[self.free])).max(axis=1, initial=0.0)
        return float(np.linalg.norm((values + errors)[null] / shares))

    @cached_property
    def newton(self) -> Array:
        """The minimiser of the model, on all variables."""
        left, values, _ = self._spectrum
        return self._solution(-self.offset @ left / values)

    def solve(self, rhs: Array) -> Array:
        """Solve AᵀA·d = rhs, on all variables."""
        _, values, right = self._spectrum
        return self._solution(right @ (rhs[self.free] / self.lengths) / values**2)

    def _solution(self, coordinates: Array) -> Array:
        right, solution = self._spectrum[2], np.zeros(len(self.free))
        if self._least_norm and 0 < len(right) < len(self.lengths):
            q, r = qr((right * self.lengths).T, mode="economic")
            solution[self.free] = q @ solve_triangular(
                r, coordinates, trans="T", check_finite=False
            )
        else:
            solution[self.free] = coordinates @ right / self.lengths
        return solution
