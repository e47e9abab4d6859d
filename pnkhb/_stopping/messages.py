"""What a result's message says of the evidence."""

from collections.abc import Sequence

import numpy as np

from pnkhb._parallel.reducer import largest
from pnkhb._problem.point import Point
from pnkhb._stopping.evidence import Extent, Look

_MOST_NAMED = 8
"""A message lists this many variables, and counts the rest."""

UNCONFIRMED = (
    "The gtol test holds, but the run could not confirm that little is left to gain, as happens "
    "with a small f, a large variable or a narrow box."
)
_WITHIN = "The projected gradient is within gtol."
_WAIVED = "Rounding or noise keeps the default gtol out of reach, but the decrement is negligible."
_EXTENTS = {
    Extent.SKIPPED: "With so loose a gtol, the Hessian was not examined.",
    Extent.WHOLE: "The whole Hessian shows that little is left to gain.",
    Extent.SHOWN: "Products with the Hessian show that little is left to gain.",
    Extent.SPENT: (
        "Products with the Hessian found little left to gain before their budget was spent, so a "
        "very narrow valley or a faint saddle is not ruled out."
    ),
}
_KINK = (
    "f has a kink here, as from an absolute value or a maximum, and the method needs a smooth f. "
    "Round the kink off, as Huber's loss does."
)
_NEGLIGIBLE = "The Newton decrement is negligible, so the point is a minimiser in all but gtol."
_NO_MINIMUM = "f is lower nearby, along a direction in which it does not curve upward."
_LEFT = "The run could not confirm that little is left to gain."


def of_success(look: Look, *, holds: bool) -> tuple[str, ...]:
    return (_WITHIN if holds else _WAIVED, _EXTENTS[look.extent], *_plateau(look))


def of_stall(point: Point, look: Look, gtol: float, *, negligible: bool) -> tuple[str, ...]:
    """The likeliest cause."""
    error = (
        0.0
        if point.error is None
        else largest(point.error[np.abs(point.gradient) < 10 * point.error])
    )
    if look.kink:
        cause = _KINK
    elif error > gtol or look.noisy:
        cause = point.describe_error(error)
    elif look.way is not None:
        cause = _NO_MINIMUM
    else:
        cause = _NEGLIGIBLE if negligible and look.conclusive else _LEFT
    return (cause, *_plateau(look))


def name_variables(places: Sequence[int]) -> str:
    named, rest = ", ".join(f"x[{i}]" for i in places[:_MOST_NAMED]), len(places) - _MOST_NAMED
    return f"{named} and {rest} more" if rest > 0 else named


def _plateau(look: Look) -> tuple[str, ...]:
    if not look.plateau:
        return ()
    named = name_variables(look.plateau)
    return (f"The point is on a plateau: f does not change with {named}. Try another start.",)
