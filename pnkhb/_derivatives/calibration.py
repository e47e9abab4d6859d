"""What the search for difference intervals has found at one point."""

from typing import Any, NamedTuple

import numpy as np

from pnkhb._arrays import Array, Index
from pnkhb._derivatives.intervals import Slope


class Calibration(NamedTuple):
    """The errors of a differenced gradient."""

    x: Array
    fun: float
    error: Array
    """A bound on the error of each slope."""
    reach: Array | None = None
    """How far from x the errors hold. None if a steep slope was allowed a large error, which a
    flatter one nearby would not be."""
    noise: float = 0.0

    def holds_at(self, x: Array, fun: float) -> bool:
        """Much noise is in proportion to f, so the errors are measured again as f falls."""
        near = bool((np.abs(x - self.x) <= (0.0 if self.reach is None else self.reach)).all())
        return near and abs(fun) >= abs(self.fun) / 10

    def state(self) -> dict[str, Any]:
        if self.reach is None:
            return {}
        table = np.array([self.x, self.error, self.reach])
        return {
            "calibration": table,
            "calibration_f": np.array([self.fun, self.noise]),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Calibration | None":
        if "calibration" not in state:
            return None
        (x, error, reach), (fun, noise) = state["calibration"], state["calibration_f"]
        return cls(x, float(fun), error, reach, float(noise))


def tabulate(
    x: Array, value: float, which: Index, slopes: list[Slope | None]
) -> tuple[Array, Calibration]:
    """The gradient and its calibration, from the slopes of the variables that can move."""
    gradient, error = np.zeros(len(x)), np.zeros(len(x))
    for i, found in zip(which, slopes, strict=True):
        gradient[i], error[i] = (
            (np.nan, 0) if found is None else (found.estimate.slope, found.error)
        )
    return gradient, Calibration(x, value, error)
