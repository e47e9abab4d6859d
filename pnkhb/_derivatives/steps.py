"""The step of each variable's difference: the user's, or one from its size and its curvature."""

import numpy as np

from pnkhb._arrays import Array, Index, Mask
from pnkhb._derivatives.intervals import LEAST_ULPS, Slope
from pnkhb._problem.box import Box
from pnkhb._problem.options import Options
from pnkhb._problem.sizes import Sizes

_USUAL_SIZES = 1e-4, 3e2
"""Between these, a forward step keeps five digits whether a variable's scale is its size or 1. A
size below 1 gets the step that is halfway between the two, on a logarithmic scale."""


class Steps:
    sizes: Sizes
    """Known once the run has started."""

    def __init__(self, box: Box, options: Options) -> None:
        self._box, self._absolute, self._relative = box, options.eps, options.finite_diff_rel_step
        self.given: str | None = None
        """The option in which the user has set the steps."""
        for name, steps in (("finite_diff_rel_step", self._relative), ("eps", self._absolute)):
            if np.shape(steps) not in ((), (1,), box.lower.shape):
                raise ValueError(f"{name} must be a scalar or have x0's shape {box.lower.shape}")
            self.given = self.given if steps is None else name
        self._lengths, self._shares = np.ones((2, len(box.lower)))
        """f varies over a variable's length, or over this share of its size once that is more."""
        self.fitted = np.zeros(len(box.lower))
        """The interval that a search has found for a variable, or 0."""

    def start(self, x: Array) -> Mask:
        """Take the sizes from the start, and return those that are in doubt: 1e-9 or 1e9 may be a
        variable's scale, or only its place."""
        self.sizes = Sizes(x, self._box)
        sizes = self.sizes.at(x)
        self._lengths = np.minimum(sizes / np.sqrt(sizes.clip(_USUAL_SIZES[0], 1.0)), 1.0)
        return (sizes < _USUAL_SIZES[0]) | (sizes > _USUAL_SIZES[1])

    def at(self, x: Array, precision: float, *, forward: bool) -> Array:
        """The spacing of the points that each variable's formula takes around x."""
        lengths = np.maximum(self._lengths, self._shares * self.sizes.at(x))
        usual = precision ** (1 / 2 if forward else 1 / 3) * lengths
        if self.given:
            steps = np.maximum(self.given_or(x, usual), self.fitted)
            return np.maximum(steps, np.spacing(np.abs(x)))
        steps = usual if forward else np.where(self.fitted > 0, self.fitted, usual)
        return np.maximum(steps, LEAST_ULPS * np.spacing(np.abs(x)))

    def given_or(self, x: Array, usual: Array) -> Array:
        """The user's steps. One that x would absorb gives way to the usual one, as in SciPy."""
        if not self.given:
            return usual
        steps = self._relative * np.abs(x) if self._absolute is None else self._absolute
        return np.where(x + steps != x, steps, usual)

    def follow_curvature(
        self, x: Array, value: float, which: Index, slopes: list[Slope | None]
    ) -> None:
        """Take for each variable's scale the length over which its curvature changes f by about
        f's own size, or its slope by its own, but no more than its size or 1."""
        sizes = self.sizes.at(x)
        for i, found in zip(which, slopes, strict=True):
            if found is not None:
                slope, curvature = abs(found.estimate.slope), abs(found.estimate.curvature)
                length = max(sizes[i], 1.0)
                if curvature * found.estimate.interval > 10 * found.error:
                    length = min(length, max((abs(value) / curvature) ** 0.5, slope / curvature))
                length = max(length, found.estimate.interval)
                self._lengths[i], self._shares[i] = min(length, 1.0), min(length / sizes[i], 1.0)
