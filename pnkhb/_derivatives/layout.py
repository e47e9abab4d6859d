"""The entries of a Jacobian, column by column: all of them, or those of a pattern."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize._numdiff import group_columns

from pnkhb._arrays import Array, Index, Mask
from pnkhb._problem.noise import Sample


class Layout:
    """Every entry, in an array with a row for each variable. A gradient has one entry a row."""

    def __init__(self, size: int) -> None:
        self.calls = size
        """The evaluations that it takes to move every variable once."""

    def shape(self, values: int) -> tuple[int, ...]:
        """That of the entries, for a function with so many values."""
        return self.calls, values

    def starts(self, values: int) -> Index:
        """Where each variable's entries begin among all, and where the last one's end."""
        return np.arange(0, self.calls * values + 1, values)

    def by_column(self, values: Any) -> Any:
        """One value for each variable, spread over that variable's entries."""
        return values[..., None]

    def by_row(self, values: Array) -> Array:
        """One value for each of the function's entries, spread likewise."""
        return values

    def sums(self, entries: Array) -> Array:
        """One sum for each variable."""
        return entries.sum(axis=-1)

    def norms(self, entries: Array) -> Array:
        """The length of each column. A single entry's is not squared, and so cannot overflow."""
        if entries.shape[1:] == (1,):
            return np.abs(entries[:, 0])
        return np.sqrt(np.vecdot(entries, entries))

    def matrix(self, entries: Array) -> Any:
        return entries.T

    def rises(self, sample: Sample, x: Any, values: Array, moved: Any, wanted: Mask) -> Array:
        """For each row of `moved`, the change when each wanted variable alone takes that place."""
        which = wanted.nonzero()[0].tolist()

        def points() -> Iterator[Array]:
            for places in moved.tolist():
                for index in which:
                    point = x.copy()
                    point[index] = places[index]
                    yield point

        found = np.array(sample(points()), x.dtype).reshape(len(moved), len(which), len(values))
        with np.errstate(all="ignore"):
            found -= values
        if len(which) == len(x):
            return found
        rises = np.zeros((*moved.shape, len(values)), x.dtype)
        rises[:, which] = found
        return rises


class Patterned(Layout):
    """The entries of a pattern, in one vector. Columns that share no row are differenced at once
    (Curtis, Powell and Reid)."""

    def __init__(self, pattern: sparse.csc_array) -> None:
        self._pattern, size = pattern, pattern.shape[1]
        # The natural order is best for a band or a grid, and SciPy's random one is its default.
        groupings = (group_columns(pattern, order) for order in (np.arange(size), 0))
        self._groups = min(groupings, key=np.max)
        self._owners = np.repeat(np.arange(size), np.diff(pattern.indptr))
        self.calls = int(self._groups.max()) + 1

    def shape(self, values: int) -> tuple[int, ...]:
        return (len(self._owners),)

    def starts(self, values: int) -> Index:
        return self._pattern.indptr.astype(np.intp)

    def by_column(self, values: Any) -> Any:
        return values[..., self._owners]

    def by_row(self, values: Array) -> Array:
        return values[self._pattern.indices]

    def sums(self, entries: Array) -> Array:
        return np.asarray(np.bincount(self._owners, entries, len(self._groups)), float)

    def norms(self, entries: Array) -> Array:
        return np.sqrt(self.sums(entries * entries))

    def matrix(self, entries: Array) -> Any:
        pattern = self._pattern
        return sparse.csc_array((entries, pattern.indices, pattern.indptr), pattern.shape).tocsr()

    def rises(self, sample: Sample, x: Any, values: Array, moved: Any, wanted: Mask) -> Array:
        groups, rows = np.where(wanted, self._groups, -1), self._pattern.indices
        used, colours = np.unique(groups[wanted]), groups[self._owners]
        rises = np.zeros((len(moved), len(rows)), x.dtype)
        for rise, places in zip(rises, moved, strict=True):
            found = sample(np.where(groups == group, places, x) for group in used)
            for group, each in zip(used, found, strict=True):
                entries = np.flatnonzero(colours == group)
                with np.errstate(all="ignore"):
                    rise[entries] = each[rows[entries]] - values[rows[entries]]
        return rises
