"""Which variables are held: the paper's index sets."""

from pnkhb._arrays import Array, Mask
from pnkhb._problem.box import Box


def held_variables(rule: str, x: Array, gradient: Array, box: Box, margin: float) -> Mask:
    """The variables that the curvature model leaves out.

    "boundary" holds those within `margin` of a bound, and "augmented" only those of them that
    the gradient pushes outward. A variable with equal bounds is held under every rule.
    """
    if rule == "none":
        return box.fixed
    held = x <= box.lower + margin if margin else x == box.lower
    if rule == "augmented" and held.any():
        held &= gradient > 0
    if box.has_upper:
        near_upper = x >= box.upper - margin if margin else x == box.upper
        if rule == "augmented" and near_upper.any():
            near_upper &= gradient < 0
        held |= near_upper
        held |= box.fixed
    return held
