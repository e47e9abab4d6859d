"""What the user asks of a run, and what that makes of the limits and of the look's budget."""

import math
from typing import NamedTuple

from pnkhb._arrays import EPS
from pnkhb._problem.box import Box
from pnkhb._problem.point import Point
from pnkhb._status import Status
from pnkhb._stopping.evidence import Limits
from pnkhb._stopping.progress import Progress

_USUAL_GTOL = 1e-6
"""The shares below go with this gtol, and are loosened in step with a larger one."""
_DECREMENT = 1e-9
"""A step is not worth taking for this share of f, times √n since gtol holds for each variable. A
well-scaled problem has met this when it passes gtol."""
DISTANCE = 1e-5
"""Nor is one that moves each variable by this share of its size."""
_FARTHEST = 1e-2
"""However loose gtol is, that share is at most this."""
_MATERIAL = 1e-4
"""What is left in all matters if it is more than this share of f."""
_FLOOR = 1e-13
"""Where f is 0 at the answer, this share of the run's gain is as good as nothing."""
_FINE_FLOOR = 1e-20
"""An exact look asks that f or its fall be this share, since Newton's steps gain digits cheaply."""
_REACH = 1e-6
"""Where f is 0 at the answer, a point that passes gtol may be this share of its size from it."""
_FINE_REACH = 1e-9
"""With Newton's steps, or without gtol, it may be this share."""
_PRODUCTS = 50
"""The products that a look may spend on what is left to gain."""
_STEPS_A_PRODUCT = 8
"""It gets one more for every so many steps of the run."""
_LAST_RESORT = 4
"""A look that must take the place of gtol gets this many times as many."""
_AT_A_SYMMETRY = 6
"""Where every slope is exactly 0, the steps have explored nothing, and the look gets this many more
for each variable. The search for a saddle then has enough to converge, even beside bounds."""
_LEAST_PRODUCTS = 10
"""However loose gtol is, a Hessian that costs no more than this is measured whole."""
_LOOSE = 3e4
"""With gtol this many times the usual one any decrement is negligible, and none is measured."""


class Tolerances(NamedTuple):
    gtol: float
    named: bool
    """The user has chosen gtol, so no success goes without it."""
    maxiter: int
    box: Box
    size: int
    """The number of variables, on all shards."""
    precision: float
    """The machine epsilon of f's type."""
    newton: bool
    """The run may step in a Hessian that a look has measured."""
    escapes: bool
    """It may follow a way down that a look has found."""
    looked_at: tuple[Status, ...]
    """The endings that get a look even short of gtol. A fit has more, since its look is cheap."""

    @property
    def looseness(self) -> float:
        """The factor by which gtol loosens a length, and whose square loosens a fall."""
        return max(self.gtol / _USUAL_GTOL, 1.0)

    def budget(self, progress: Progress) -> tuple[float, float]:
        """The products that a look may spend: on conjugate gradients, and on a whole Hessian."""
        if self.looseness > _LOOSE and progress.ending is None:
            return 0.0, 0.0
        products = (_PRODUCTS + progress.age / _STEPS_A_PRODUCT) / self.looseness**0.5
        products *= _LAST_RESORT if progress.optimality > self.gtol and not self.named else 1
        symmetric = _AT_A_SYMMETRY * self.size * (progress.norm == 0) / self.looseness**0.5
        return products + symmetric, max(products, _LEAST_PRODUCTS)

    def limits(
        self, point: Point, progress: Progress, *, exact: bool = False, fine: bool = False
    ) -> Limits:
        """For a look that may be `exact`. The `fine` ones are for Newton's steps.

        A constant may have been added to f, so its scale is no more than the run's gain. That
        counts for at most 1 beside gtol, which is absolute, and since a far start says nothing of
        f near its minimum.
        """
        loose, size, gain = self.looseness, abs(point.fun), max(progress.gained, 0.0)
        waived = progress.optimality > self.gtol
        share = max(_DECREMENT * math.sqrt(self.size) * loose * loose, self.precision)
        reach = _FINE_REACH if fine or waived else _REACH * loose
        unit = loose * loose * min(gain, 1.0)
        floor = _FINE_FLOOR if exact and size > _FINE_FLOOR * unit else _FLOOR
        return Limits(
            decrement=share * min(size, gain, math.inf if waived else 1.0),
            distance=min(DISTANCE * loose, _FARTHEST),
            material=min(_MATERIAL * loose * loose, 1.0) * size,
            floor=floor * unit,
            reach=min(max(reach * loose, 10 * self.precision), _FARTHEST),
            flat=_FLOOR * unit,
            size=size,
            both=fine,
            rounding=EPS * size * loose * loose,
        )
