"""The Jacobian by differences inside the box, with steps fitted to the residuals.

No rule in x alone serves every fit: a rate of 1e-9 needs a step far below √ε, an offset that is
near 0 needs one far above √ε·|x|, and the centre of a narrow line needs one far below it. Central
differences show both the rounding and the truncation error of each column, and so correct their own
steps. Forward differences, at half the cost, then take those steps scaled down.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize._numdiff import group_columns

from pnkhb._arrays import EPS, Array, Index, Mask
from pnkhb._least_squares.jacobian import Jacobian
from pnkhb._problem.box import Box

METHODS = ("2-point", "3-point", "cs")

_ROUNDS, _STRIDE, _NEAR = 5, 1e3, 4.0
"""A column is taken up to this many times, with a step that changes by at most the first factor. A
step within the second factor of its best length is kept."""
_LONGEST = 0.01
"""The longest step, as a share of max(|x|, 1). Only a column that is lost in rounding asks more."""
_FORWARD_ERROR = 1e-4
"""Forward differences whose rounding error exceeds this share of a column have outgrown their
steps."""
_TINY = 1e-100
"""The imaginary step, which suffers no cancellation."""


class Differenced(NamedTuple):
    matrix: Jacobian
    errors: Array
    """An estimate of the norm of each column's error."""


class Differences:
    """`sample` gives the residuals at each of some points. Columns that share no row of `sparsity`
    are differenced at once (Curtis, Powell and Reid)."""

    def __init__(
        self,
        sample: Callable[[Iterable[Array]], Iterable[Array]],
        box: Box,
        method: str,
        diff_step: Array | None,
        sparsity: sparse.csc_array | None,
    ) -> None:
        self._sample, self._box, self._relative, self.pattern = sample, box, diff_step, sparsity
        self._complex, self.forward = method == "cs", method == "2-point"
        self._groups: Index = np.arange(len(box.lower))
        if sparsity is not None:
            self._groups = _colours(sparsity)
            self._owners = np.repeat(np.arange(len(box.lower)), np.diff(sparsity.indptr))
        self._steps: Array | None = None
        self.noise = 0.0
        """The norm of the residuals' noise, where that is known to exceed their rounding."""

    @property
    def calls(self) -> int:
        """Of the residuals, for one Jacobian by forward differences."""
        return int(self._groups.max()) + 1

    @np.errstate(all="ignore")
    def __call__(self, x: Array, residuals: Array, precision: float) -> Differenced:
        """`precision` is the machine epsilon of the residuals."""
        movable = ~self._box.fixed
        if self._complex:
            values = self._changes(x, x + 1j * _TINY, residuals, movable).imag / _TINY
            return Differenced(self._matrix(values), np.zeros(len(x)))
        if self._relative is not None:
            self._steps = self._relative * np.where(x == 0, 1.0, np.abs(x))
        found = None
        if self.forward and self._steps is not None:
            found = self._forward(x, residuals, precision, self._steps)
        values, errors = found or self._central(x, residuals, precision)
        return Differenced(self._matrix(values), errors * movable)

    def _forward(
        self, x: Array, residuals: Array, precision: float, steps: Array
    ) -> tuple[Array, Array] | None:
        box, fitted = self._box, self._relative is None
        # The best forward step is about ε^(1/2) of a variable's scale, and the central one ε^(1/3).
        steps = np.maximum(steps * (precision ** (1 / 6) if fitted else 1), 4 * EPS * np.abs(x))
        ahead = box.upper - x >= np.minimum(steps, x - box.lower)
        moved = box.clip(x + np.where(ahead, steps, -steps))
        steps = np.where(box.fixed, 1.0, moved - x)
        values = self._changes(x, moved, residuals, ~box.fixed) / self._spread(steps)
        norms = self._norms(values)
        errors = self._rounding(x, residuals, values, precision) / np.abs(steps)
        sound = (errors <= _FORWARD_ERROR * norms) | box.fixed if fitted else np.isfinite(norms)
        return (values, errors) if sound.all() else None

    def _central(self, x: Array, residuals: Array, precision: float) -> tuple[Array, Array]:
        sizes, wanted = np.abs(x), ~self._box.fixed
        steps = self._steps
        if steps is None:
            # A power of two keeps the differences of simple residuals exact.
            steps = np.exp2(np.round(np.log2(precision ** (1 / 3) * np.where(x == 0, 1.0, sizes))))
        shortest, longest = 16 * precision * sizes, _LONGEST * np.maximum(sizes, 1.0)
        steps = np.maximum(steps, shortest)
        values = bends = lengths = np.zeros(len(x))
        for attempt in range(_ROUNDS):
            found, bend, length = self._parabolas(x, residuals, steps, wanted)
            values = np.where(self._spread(wanted), found, values) if attempt else found
            bends, lengths = np.where(wanted, bend, bends), np.where(wanted, length, lengths)
            rounding = self._rounding(x, residuals, values, precision)
            changes = self._norms(values) * lengths
            curved = np.where(bends > 4 * rounding, bends, 0.0)
            truncation = curved * np.minimum(curved / changes, 1.0) * (curved > 0)
            truncation = np.nan_to_num(truncation)
            # Balance the two errors, but ask for no more than two thirds of the digits.
            factors = np.fmin(
                (rounding / truncation) ** (1 / 3), rounding / changes / precision ** (2 / 3)
            )
            factors = np.where(truncation > rounding, factors, np.fmax(factors, 1.0))
            factors = np.where(
                np.isfinite(changes), np.clip(factors, 1 / _STRIDE, _STRIDE), 1 / _STRIDE
            )
            better = np.clip(steps * factors, shortest, np.maximum(longest, steps))
            wanted &= (better > _NEAR * steps) | (better < steps / _NEAR)
            if self._relative is not None or not wanted.any():
                break
            steps = np.where(wanted, better, steps)
        self._steps = steps
        return values, np.nan_to_num((rounding + truncation) / lengths)

    def _parabolas(
        self, x: Array, residuals: Array, steps: Array, wanted: Mask
    ) -> tuple[Array, Array, Array]:
        """The slopes of parabolas through x and two more points, on one side of it near a bound.
        Also the norm of each column's second difference, and its step."""
        box = self._box
        above, below = box.upper - x, x - box.lower
        both = np.minimum(above, below) >= steps
        room = np.minimum(steps, np.maximum(above, below) / 2)
        lengths = np.where(both, steps, np.where(above >= below, room, -room))
        points = box.clip(x + lengths), box.clip(x + np.where(both, -lengths, 2 * lengths))
        a, b = (self._spread(point - x) for point in points)
        first, second = (self._changes(x, point, residuals, wanted) for point in points)
        first, second = first / a, second / b
        curvature = (second - first) / (b - a)
        values = first - a * curvature
        # Where the residuals end on one side, or the box is a few ulps wide, one slope must do.
        values = np.where(np.isfinite(values), values, np.where(np.isfinite(first), first, second))
        values = np.where(self._spread(wanted), values, 0.0)
        return values, np.nan_to_num(self._norms(2 * curvature * a * a)), np.abs(lengths)

    def _changes(self, x: Array, moved: Any, residuals: Array, wanted: Mask) -> Array:
        """What moving each wanted variable alone does to the residuals: a matrix, or the entries of
        the pattern."""
        groups, pattern = np.unique(self._groups[wanted]), self.pattern

        def points() -> Iterator[Array]:
            return (np.where(wanted & (self._groups == group), moved, x) for group in groups)

        if pattern is None:
            changes = np.zeros((len(residuals), len(x)), moved.dtype, order="F")
            for group, sample in zip(groups, self._sample(points()), strict=True):
                changes[:, group] = sample - residuals
            return changes
        changes = np.zeros(pattern.nnz, moved.dtype)
        colours = np.where(wanted, self._groups, -1)[self._owners]
        for group, sample in zip(groups, self._sample(points()), strict=True):
            entries = np.flatnonzero(colours == group)
            changes[entries] = (sample - residuals)[pattern.indices[entries]]
        return changes

    def _rounding(self, x: Array, residuals: Array, values: Array, precision: float) -> Array:
        """The norm of the error of the residuals in each column's rows. A residual is taken to be
        a sum of the terms Jᵢⱼxⱼ, or to be its own largest term."""
        terms = np.nan_to_num(values * self._spread(x)) ** 2
        if self.pattern is None:
            return np.maximum(precision * np.sqrt(residuals @ residuals + terms.sum()), self.noise)
        rows, count = self.pattern.indices, len(residuals)
        sizes = np.sqrt(residuals**2 + np.bincount(rows, terms, count))
        return self._norms(np.maximum(precision * sizes, self.noise / count**0.5)[rows])

    def _spread(self, by_column: Any) -> Any:
        return by_column if self.pattern is None else by_column[self._owners]

    def _norms(self, values: Array) -> Array:
        if self.pattern is None:
            return np.linalg.norm(values, axis=0)
        return np.sqrt(np.bincount(self._owners, values**2, len(self._groups)))

    def _matrix(self, values: Array) -> Jacobian:
        if (pattern := self.pattern) is None:
            return values
        return sparse.csc_array((values, pattern.indices, pattern.indptr), pattern.shape).tocsr()


def _colours(pattern: sparse.csc_array) -> Index:
    """The natural order is best for a band or a grid, and SciPy's random one is its default."""
    orders = np.arange(pattern.shape[1]), 0
    return min((group_columns(pattern, order) for order in orders), key=np.max)
