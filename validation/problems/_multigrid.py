"""A symmetric multigrid V-cycle for the five-point Laplacian on part of a square grid.

Each level is a square array of even size whose first row and column are Dirichlet points. It is
stored as four flat sublattices, by the parity of row and column, so that red-black Gauss-Seidel
runs on contiguous memory. A flat shift that passes the end of a row lands on a Dirichlet point.

Coarse levels keep the Dirichlet boundary where the finest has it: a point whose neighbour in some
direction lies beyond the boundary, a fraction θ of the spacing away, has 1/θ on its diagonal for
that direction. So a level is described by its diagonal alone, and is cheap to set up.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from validation.problems._problem import Array

# Sublattices, numbered 2·(row parity) + (column parity). Corners are the next level's points.
_CORNER, _ACROSS, _DOWN, _CENTRE = range(4)
_RED, _BLACK = (_CORNER, _CENTRE), (_ACROSS, _DOWN)


def truncated_cycle(free: NDArray[np.bool_]) -> LinearOperator:
    """Approximate the inverse of the stencil (4, −1, −1, −1, −1) on the points marked `free`.

    The other points, and those around the array, are Dirichlet points, where the operator is the
    inverse diagonal 1/4. The operator is symmetric positive definite for every mask.
    """
    side = len(free)
    padded = np.pad(free, (1, (side + 1) % 2))
    finest = _Level(np.where(padded, 0.25, 0.0), [padded] * 4)
    pinned = ~free

    def apply(vector: Array) -> Array:
        rhs = np.reshape(vector, (side, side))
        result = finest.cycle(rhs, offset=1)
        np.multiply(rhs, 0.25, out=result, where=pinned)
        return result.ravel()

    return LinearOperator((free.size, free.size), matvec=apply, rmatvec=apply, dtype=float)


class _Level:
    """One grid, and through `_coarser` all below it.

    `inverse` is the inverse diagonal, zero at Dirichlet points. `reach` holds θ ≤ 1 towards the
    next row, previous row, next column and previous column, also zero at Dirichlet points.
    """

    def __init__(self, inverse: Array, reach: list[NDArray]) -> None:
        self._width = width = len(inverse) // 2
        self._inverse = self._split(inverse, 0)
        self._free = self._inverse > 0
        self._coarser: _Level | None = None
        coarse_free = self._free[_CORNER].reshape(width, width)
        if not coarse_free.any():
            return
        beyond = (
            reach[0][1::2, ::2],
            np.roll(reach[1][1::2, ::2], 1, axis=0),
            reach[2][::2, 1::2],
            np.roll(reach[3][::2, 1::2], 1, axis=1),
        )
        coarse_reach = [
            0.5 * near[::2, ::2] + 0.5 * (far * (near[::2, ::2] == 1))
            for near, far in zip(reach, beyond, strict=True)
        ]
        with np.errstate(divide="ignore"):
            coarse_inverse = 1 / sum(1 / fraction for fraction in coarse_reach)
        even = (0, width % 2)
        self._coarser = _Level(
            np.pad(coarse_inverse, even), [np.pad(fraction, even) for fraction in coarse_reach]
        )

    def cycle(self, grid: Array, offset: int) -> Array:
        """Smooth, correct, and smooth in reverse. grid[0, 0] is the point (offset, offset)."""
        rhs = self._split(grid, offset)
        parts = np.empty_like(rhs)
        for part in _RED:
            np.multiply(rhs[part], self._inverse[part], out=parts[part])
        self._relax(parts, rhs, _BLACK)
        if self._coarser is not None:
            self._correct(parts, self._coarser)
            self._relax(parts, rhs, _BLACK)
        self._relax(parts, rhs, _RED)
        result = np.empty(grid.shape)
        for outer, inner in self._views(result, parts, offset):
            outer[...] = inner
        return result

    def _correct(self, parts: Array, coarser: "_Level") -> None:
        """Add the coarse-grid correction, by bilinear interpolation and its transpose.

        Only red points take part: black ones have no residual, and the next sweep overwrites them.
        """
        width = self._width
        corner, centre = (self._neighbours(parts, part, np.empty(width**2)) for part in _RED)
        corner *= self._free[_CORNER]
        centre *= self._free[_CENTRE]
        centre *= 0.25
        for shift in (0, -1, -width, -width - 1):
            _add_shifted(corner, centre, shift)
        error = coarser.cycle(corner.reshape(width, width), 0).ravel()
        parts[_CORNER] += error
        centre[:] = error
        for shift in (1, width, width + 1):
            _add_shifted(centre, error, shift)
        centre *= self._free[_CENTRE]
        centre *= 0.25
        parts[_CENTRE] += centre

    def _relax(self, parts: Array, rhs: Array, colour: tuple[int, int]) -> None:
        for part in colour:
            values = self._neighbours(parts, part, parts[part])
            values += rhs[part]
            values *= self._inverse[part]

    def _neighbours(self, parts: Array, part: int, out: Array) -> Array:
        """Sum the four neighbours of each point of one sublattice."""
        same_row, same_column = parts[part ^ 1], parts[part ^ 2]
        np.add(same_row, same_column, out=out)
        _add_shifted(out, same_row, 1 if part & 1 else -1)
        _add_shifted(out, same_column, self._width if part & 2 else -self._width)
        return out

    def _split(self, grid: Array, offset: int) -> Array:
        parts = np.zeros((4, self._width**2))
        for outer, inner in self._views(grid, parts, offset):
            inner[...] = outer
        return parts

    def _views(self, grid: Array, parts: Array, offset: int) -> list[tuple[Array, Array]]:
        """Pair each sublattice of `grid` with the same points in `parts`."""
        pairs = []
        for part, values in enumerate(parts.reshape(4, self._width, self._width)):
            row, column = (part // 2 - offset) % 2, (part % 2 - offset) % 2
            outer = grid[row::2, column::2]
            inner = values[(row + offset) // 2 :, (column + offset) // 2 :]
            pairs.append((outer, inner[: outer.shape[0], : outer.shape[1]]))
        return pairs


def _add_shifted(total: Array, values: Array, shift: int) -> None:
    """total[i] += values[i + shift], wherever that exists."""
    if shift > 0:
        total[:-shift] += values[shift:]
    else:
        total[-shift:] += values[: len(values) + shift]
