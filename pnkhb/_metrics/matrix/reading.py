"""From what the user's `hess` returns to a symmetric matrix, or to the reason why it is none."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pnkhb._arrays import Array, Index, Mask, every, real_array
from pnkhb._metrics.matrix.pattern import Pattern
from pnkhb._metrics.matrix.symmetric import Dense, Sparse, Symmetric

ALWAYS_DENSE = 150
"""Up to this size, a dense factorisation costs less than handling a sparse matrix does."""
_DENSE_SHARE = 0.25
"""A sparse matrix that is fuller than this is made dense."""
_SPARSE_SHARE = 0.05
"""A dense matrix that is emptier than this is made sparse. In between, the user's choice stands."""
_ROUNDING_SKEW = 1e-6
"""Single precision leaves Hᵢⱼ and Hⱼᵢ this share apart."""
_DIFFERENCING_SKEW = 1e-2
"""Rough differences leave them this share apart. More is a mistake that averaging would not
mend."""


class Unusable(ValueError):
    """The Hessian cannot be factorised, though the run may go on without it."""

    lasting = False
    """Other points will be no better."""


class NotAMatrix(Unusable):
    lasting = True


class TooLarge(Unusable):
    lasting = True


class OutOfMemory(TooLarge):
    def __str__(self) -> str:
        return "the Hessian's factors do not fit in memory"


class WithinMemory:
    """A block of our own work on a matrix, which the run can do without."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if isinstance(error, MemoryError):
            raise OutOfMemory from None


class Reading(NamedTuple):
    matrix: Symmetric
    broken: bool
    """Rows of held variables were not finite and are zero here, so those must stay held."""
    note: str | None


def stored_entries(given: Any, size: int) -> int:
    """How many numbers the matrix holds, at no cost. 0 for an operator, which only multiplies."""
    if sparse.issparse(given):
        return max(size, given.nnz)
    return size**2 * (isinstance(given, list | tuple | float | int) or hasattr(given, "__array__"))


class Reader:
    """Reads one Hessian after another, and keeps their pattern for as long as they fit in it."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._pattern: Pattern | None = None

    def read(self, given: Any, held: Mask) -> Reading:
        """The result shares no memory with `given`, which is left as it is."""
        matrix = self._stored(given)
        if isinstance(matrix, np.ndarray):
            pattern, values = None, matrix
        else:
            pattern, values = self._in_pattern(matrix)
        broken, note = False, None
        if not every(np.isfinite(values)):
            broken = _clear_held_rows(values, pattern, held)
        mirrored = values.T if pattern is None else values[pattern.mirror]
        if not every(values == mirrored):
            note = _judge_skew(values, mirrored, pattern)
            values = values / 2 + mirrored / 2
        return Reading(Dense(values) if pattern is None else Sparse(pattern, values), broken, note)

    def _stored(self, given: Any) -> Any:
        """A dense copy, or a canonical csr_array, whichever is cheaper to factorise."""
        size, dense = self._size, not sparse.issparse(given)
        if dense:
            given = np.atleast_2d(real_array(given, "hess"))
        if given.shape != (size, size):
            raise ValueError(f"hess must have shape ({size}, {size}), not {given.shape}")
        if dense and (size <= ALWAYS_DENSE or np.count_nonzero(given) > _SPARSE_SHARE * size**2):
            return given.copy()
        if given.dtype.kind not in "biuf":
            raise ValueError(f"hess must hold real numbers: its type is {given.dtype}")
        if size <= ALWAYS_DENSE or (not dense and given.nnz > _DENSE_SHARE * size**2):
            return given.astype(float).toarray(order="C")
        matrix = sparse.csr_array(given.astype(float, copy=False))
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix

    def _in_pattern(self, matrix: sparse.csr_array) -> tuple[Pattern, Array]:
        while self._pattern is None or (values := self._pattern.values(matrix)) is None:
            self._pattern = Pattern(matrix, self._pattern)
        return self._pattern, values


def _positions(places: Any, values: Array, pattern: Pattern | None) -> tuple[Index, Index]:
    """The rows and columns of some places in the flattened values."""
    if pattern is None:
        return np.divmod(places, len(values))
    return pattern.rows[places], pattern.columns[places]


def _clear_held_rows(values: Array, pattern: Pattern | None, held: Mask) -> bool:
    """Curvature may be infinite on a bound, as that of x^1.5 is at 0, but nowhere else."""
    places = np.flatnonzero(~np.isfinite(values))
    rows, columns = _positions(places, values, pattern)
    needed = ~(held[rows] | held[columns])
    if needed.any():
        first = needed.argmax()
        found = str(values.flat[places[first]]).replace("nan", "NaN")
        raise Unusable(f"hess is not finite: entry [{rows[first]}, {columns[first]}] is {found}")
    values.flat[places] = 0.0
    if pattern is None:
        values[columns, rows] = 0.0
    else:
        values[pattern.mirror[places]] = 0.0
    return True


def _judge_skew(values: Array, mirrored: Array, pattern: Pattern | None) -> str | None:
    """Each difference is measured by its own row and column, so that stiff ones hide none."""
    sizes = np.abs(values)
    if pattern is None:
        roots = np.sqrt(sizes.max(axis=1))
        scale = np.outer(roots, roots)
    else:
        roots = np.sqrt(np.maximum.reduceat(sizes, pattern.starts[:-1]))
        scale = roots[pattern.rows] * roots[pattern.columns]
    # A row that should be zero may hold only the rounding of larger ones.
    skew = np.abs(values - mirrored) / (scale + _ROUNDING_SKEW * roots.max() ** 2)
    worst = skew.argmax()
    if skew.flat[worst] <= _ROUNDING_SKEW:
        return None
    if skew.flat[worst] <= _DIFFERENCING_SKEW:
        return "hess is not quite symmetric, so its symmetric part was used."
    row, column = _positions(worst, values, pattern)
    raise Unusable(
        f"hess is not symmetric: entry [{row}, {column}] is {values.flat[worst]:.6g}, "
        f"but entry [{column}, {row}] is {mirrored.flat[worst]:.6g}"
    )
