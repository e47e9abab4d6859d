"""Which variables are held: the paper's index sets."""

import numpy as np

from pnkhb._arrays import Array, Mask
from pnkhb._box import Box


def held_variables(rule: str, x: Array, gradient: Array, box: Box, margin: float) -> Mask:
    """The variables that the curvature model leaves out.

    "boundary" holds those within `margin` of a bound, and "augmented" only those of them that
    the gradient pushes outward. A variable with equal bounds is held under every rule.
    """
    if rule == "none":
        return box.fixed
    near_lower = x <= box.lower + margin if margin else x == box.lower
    near_upper = x >= box.upper - margin if margin else x == box.upper
    if rule == "augmented":
        near_lower &= gradient > 0
        near_upper &= gradient < 0
    return np.logical_or(near_lower | near_upper, box.fixed)
