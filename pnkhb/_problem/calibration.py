"""What the search for difference intervals has found at one point."""

from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Index
from pnkhb._problem.intervals import Slope


class Calibration(NamedTuple):
    """The errors of a differenced gradient, and the curvatures seen on the way."""

    x: Array
    fun: float
    error: Array
    """A bound on the error of each slope."""
    curvature: Array
    curvature_error: Array
    """Infinite where f does not respond to the variable."""
    reach: Array | None = None
    """How far from x the errors hold. None if a steep slope was allowed a large error, which a
    flatter one nearby would not be."""
    noise: float = 0.0
    accurate: bool = False
    """The errors are within gtol, so a fall in the noise would change nothing."""

    def holds_at(self, x: Array, fun: float) -> bool:
        """Much noise is in proportion to f, so errors that matter are measured again as f falls."""
        near = bool((np.abs(x - self.x) <= (0.0 if self.reach is None else self.reach)).all())
        return near and (self.accurate or abs(fun) >= abs(self.fun) / 10)


def tabulate(
    x: Array, value: float, which: Index, slopes: list[Slope | None]
) -> tuple[Array, Calibration]:
    """The gradient and its calibration, from the slopes of the variables that can move."""
    table = np.zeros((4, len(x)))
    for i, found in zip(which, slopes, strict=True):
        if found is None:
            table[0, i] = np.nan
            continue
        estimate = found.estimate
        silent = max(map(abs, estimate.rises)) <= 2 * found.noise
        doubt = np.inf if silent else 3 * found.error / estimate.interval
        table[:, i] = estimate.slope, found.error, estimate.curvature, doubt
    return table[0].copy(), Calibration(x, value, *table[1:])
