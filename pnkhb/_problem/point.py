"""A point of the box, with what has been evaluated there."""

import math
from typing import Any

from pnkhb._arrays import Array


class Point:
    """f and its gradient at x, with their errors. Its arrays are never changed."""

    noise = 0.0
    """The error of f, where more is known of it than the precision of its type."""
    error: Array | None = None
    """A bound on the error of each slope, where one is known."""
    is_bare = False
    """Only f has been evaluated, and the gradient is NaN."""
    provisional = False
    """The gradient is from differences whose error has not been measured near x. It can lead a
    step, but is no evidence."""
    influence: Array | None = None
    """In a fit, the rate at which each variable changes the residuals."""

    def __init__(self, x: Array, fun: float, gradient: Array) -> None:
        self.x, self.fun, self.gradient = x, fun, gradient

    def fields(self) -> dict[str, Any]:
        """What a callback's result has for such a point, beside the usual fields."""
        return {}

    def blur(self) -> Array | None:
        """How much of each slope may be error or rounding, where that is known."""
        return self.error

    def describe_error(self, error: float) -> str:
        """A sentence for a run that `error` in its slopes has kept from success."""
        return (
            f"f has noise of about {self.noise:.0e}, and its differences leave an error of up to "
            f"{error:.0e} in the gradient. The point may be as good as f can tell, but the run "
            "could not confirm that: give jac, or a gtol above that error."
        )

    def excess(self) -> float:
        """The most by which f can fall anywhere, beyond its rounding."""
        return math.inf
