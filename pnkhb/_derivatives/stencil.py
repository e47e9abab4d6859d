"""Slopes along the axes from values inside the box, with what those values say of their error.

The slopes of the chords from x, as a function of their offset, are interpolated and taken to
offset 0. With p points that is the usual formula of order p, central or one-sided. The terms that
further points would add measure its truncation error.
"""

from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Mask, some
from pnkhb._derivatives.layout import Layout
from pnkhb._kernels.stencil import interpolate, place
from pnkhb._problem.box import Box
from pnkhb._problem.noise import Sample


class Estimate(NamedTuple):
    """The first five are laid out as the Jacobian's entries, and the rest are one a variable."""

    slopes: Array
    bends: Array
    """The change of the slope over one interval."""
    truncation: Array
    highest: Array
    lowest: Array
    """The last two are the extremes of the function's change."""
    intervals: Array
    """The spacing of the points, which the box may have made shorter than was asked."""
    gains: Array
    """The slope's error for each unit of noise."""


class Stencil(NamedTuple):
    """A function about a point x, at which it has `values`."""

    sample: Sample
    layout: Layout
    box: Box
    x: Array
    values: Array

    def slopes(self, intervals: Array, wanted: Mask, order: int) -> Array:
        return self._tabulate(intervals, wanted, order, order)[0][0]

    def estimate(self, intervals: Array, wanted: Mask, order: int) -> Estimate:
        """With two more points, which measure the truncation."""
        entries, columns = self._tabulate(intervals, wanted, order, order + 2)
        return Estimate(*entries, *columns)

    def _tabulate(
        self, intervals: Array, wanted: Mask, order: int, count: int
    ) -> tuple[Array, Array]:
        """By the first formula that fits the box and meets finite values: central, to the side
        with room, to the other side, and last a single chord. Unwanted columns are 0."""
        x, layout, rows, fields = self.x, self.layout, len(self.values), 5 if count > order else 1
        entries, columns = np.zeros((fields, *layout.shape(rows))), np.ones((2, len(x)))

        def fill(side: int, points: int, which: Mask) -> tuple[bool, Mask]:
            steps, central = intervals.copy(), np.empty(len(x), dtype=bool)
            place(x, *self.box.packed, steps, side, central, moved := np.empty((points, len(x))))
            which = which & (steps != 0) if side else which
            rises = layout.rises(self.sample, x, self.values, moved, which).reshape(points, -1)
            formula = x, moved, steps, central, which, min(order, points), layout.starts(rows)
            out = np.empty(points), entries.reshape(fields, -1), columns
            return interpolate(*formula, rises, *out), central

        finite, central = fill(0, count, wanted)
        others = (1, count, central), (-1, count, True), (1, 1, count > 1)
        for side, points, among in () if finite else others:
            with np.errstate(all="ignore"):
                failed = ~np.isfinite(layout.sums(entries[:3:2].sum(axis=0))) & among
            if some(failed):
                fill(side, points, failed)
        return entries, columns
