"""Slopes along the axes from values inside the box, with what those values say of their error.

The slopes of the chords from x, as a function of their offset, are interpolated and taken to
offset 0. With p points that is the usual formula of order p, central or one-sided. The terms that
further points would add measure its truncation error.
"""

from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Mask
from pnkhb._derivatives.layout import Layout
from pnkhb._problem.box import Box
from pnkhb._problem.noise import Sample

_CENTRAL = np.array([1.0, -1, 2, -2, 3, -3])[:, None]
"""The offsets of a central formula, in units of the interval."""
_ONE_SIDED = np.arange(1.0, 7)[:, None]
"""Those of a one-sided formula."""
_ONE_SIDED_GAIN = 1.4
"""A one-sided formula magnifies noise by about this times its order, and a central one by 1."""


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

    def estimate(self, intervals: Array, wanted: Mask, order: int, extra: int = 0) -> Estimate:
        """By the first formula that fits the box and meets finite values: central, to the side
        with room, to the other side, and last a single chord. Unwanted columns are 0."""
        layout, count = self.layout, order + extra
        above, below = self.box.upper - self.x, self.x - self.box.lower
        reach = count * intervals
        ahead = above >= np.minimum(reach, below)
        central = np.minimum(above, below) >= reach / 2 if count > 1 else np.zeros_like(ahead)

        def side(upward: Mask, points: int) -> Array:
            room = np.where(upward, above, below) / points
            return np.where(upward, 1.0, -1.0) * np.minimum(intervals, room)

        found = self._formula(
            np.where(central, intervals, side(ahead, count)), central, wanted, order, count
        )
        if np.isfinite(found.slopes).all() and np.isfinite(found.truncation).all():
            return found
        never = np.zeros_like(ahead)
        for upward, among, points in (
            (ahead, central, count),
            (~ahead, True, count),
            (ahead, count > 1, 1),
        ):
            with np.errstate(all="ignore"):
                failed = ~np.isfinite(layout.sums(found.slopes + found.truncation)) & among
            steps = side(upward, points)
            if (failed := failed & (steps != 0)).any():
                again = self._formula(steps, never, failed, min(order, points), points)
                masks = 5 * [layout.by_column(failed)] + 2 * [failed]
                found = Estimate(*map(np.where, masks, again, found))
        return found

    def _formula(
        self, steps: Array, central: Mask, wanted: Mask, order: int, count: int
    ) -> Estimate:
        """Newton's divided differences, with offsets in units of the step."""
        x, layout = self.x, self.layout
        multiples = np.where(central, _CENTRAL[:count], _ONE_SIDED[:count])
        moved = self.box.clip(x + multiples * steps)
        rises = layout.rises(self.sample, x, self.values, moved, wanted)
        with np.errstate(all="ignore"):
            steps = np.where(wanted, steps, 1.0)
            offsets = layout.by_column(np.where(wanted, (moved - x) / steps, multiples))
            table = rises / offsets
            for k in range(1, count):
                table[k:] = (table[k:] - table[k - 1 : -1]) / (offsets[k:] - offsets[:-k])
            spacing = layout.by_column(steps)
            bends = 2 * table[1] / spacing if count > 1 else 0 * table[0]
            table[1:] *= np.cumprod(-offsets[:-1], axis=0)
            table /= spacing
            gains = np.where(central, 1.0, _ONE_SIDED_GAIN * order) / np.abs(steps)
            terms = table[:order].sum(axis=0), bends, np.abs(table[order:]).sum(axis=0)
        return Estimate(*terms, rises.max(axis=0), rises.min(axis=0), np.abs(steps), gains)
