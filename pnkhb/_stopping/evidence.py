"""What a look has seen, and the limits within which that is a success.

A small gradient says little where f is small, a variable is large or the point lies in a valley.
The Newton decrement gᵀH⁻¹g/2 is the fall in f that the quadratic model promises, whatever the units
of x. Every estimated error is added to what may be left, so it can only cost a success.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from pnkhb._arrays import Array
from pnkhb._derivatives.dense import DenseHessian

_VANISHES = 0.01
"""f goes to 0 if the fall that is left is f itself, to within this share."""
_SETTLED = 1e-3
"""f is only tiny, and not 0, if less than this share of it is seen to be left. At an exact fit
the share is about that of the variables among the residuals."""
NEAR = 1e-3
"""A minimiser within this share of each size is no distant end of a valley."""


class Extent(Enum):
    """How a look ended."""

    SKIPPED = auto()
    """gtol is so loose that there was nothing to ask."""
    WHOLE = auto()
    """It had the whole matrix of the free variables."""
    SHOWN = auto()
    """Conjugate gradients ran until nothing could be hidden from them."""
    SPENT = auto()
    """They ran until the budget was spent."""


class Look(NamedTuple):
    """Lengths are the largest share of its size by which a variable would move."""

    extent: Extent
    decrement: float = 0.0
    """The fall that one more step promises."""
    distance: float = 0.0
    """The length of that step."""
    most: float = 0.0
    """The fall along every direction that was seen to curve upward."""
    reach: float = 0.0
    """The length of the step that would gain it."""
    flat: float = 0.0
    """What the slopes promise, over the variables' sizes, along the other directions."""
    noisy: bool = False
    """The errors of the gradient make up most of those promises."""
    exact: bool = False
    """The promises come from a matrix, and not from a few products with one."""
    conclusive: bool = True
    """Every curvature was resolved, and none can be a kink's or a noisy gradient's. Only such a
    look can take the place of gtol."""
    kink: bool = False
    """Second differences of f have shown one."""
    way: Array | None = None
    """A move that was tried and lowers f, as out of a saddle."""
    plateau: tuple[int, ...] = ()
    """The free variables that have no effect on f."""
    smaller: Array | None = None
    """New sizes, where they are not 0. The old ones are so far off that nothing has been shown."""
    hessian: DenseHessian | None = None
    curvatures: Array | None = None
    """The Hessian's diagonal, or as much of it as shows unlike units. 0 where it is not known."""
    products: int = 0
    """What conjugate gradients have cost."""

    def discredited(self) -> "Look":
        """f was lower along the `way` only once, so it is noisy, and the look has shown nothing."""
        return self._replace(way=None, most=math.inf, reach=math.inf)


class Limits(NamedTuple):
    """What counts as little, at one point of one run."""

    decrement: float
    distance: float
    """One more step is not worth taking if it is within either of these."""
    material: float
    """No more than this may be left in all."""
    floor: float
    reach: float
    """Where f is 0 at the answer, all of f is left however near the point is. It then suffices
    that the fall is within the first of these, or the way within the second."""
    flat: float
    """In the second case, the flat directions may promise this much."""
    size: float
    """|f|. A few products cannot follow f all the way to 0, but can show that it goes there."""
    both: bool = False
    """The step must be within the first two limits at once, unless its gain is mere rounding."""
    rounding: float = 0.0

    def step_shortfall(self, look: Look) -> float:
        """The factor by which one more step promises too much; at most 1 if it does not."""
        by_value = _ratio(look.decrement, self.decrement)
        by_length = _ratio(look.distance, self.distance, 2)
        if self.both:
            return max(by_value, min(by_length, _ratio(look.decrement, self.rounding)))
        return min(by_value, by_length)

    def shortfall(self, look: Look) -> float:
        """The factor by which all falls must shrink for the look to pass; at most 1 if it does."""
        left, may_vanish = look.most + look.flat, look.most >= _SETTLED * self.size
        in_all = _ratio(left, self.material)
        if not look.exact and abs(self.size - left) <= _VANISHES * self.size:
            in_all = min(in_all, _ratio(look.reach, NEAR, 2))
        flat = _ratio(look.flat, max(self.material, may_vanish * self.flat))
        return min(
            max(self.step_shortfall(look), in_all),
            _ratio(left, may_vanish * self.floor),
            max(_ratio(look.reach, self.reach, 2), flat),
        )

    def allow(self, look: Look) -> bool:
        return look.way is None and look.smaller is None and self.shortfall(look) <= 1


def _ratio(value: float, limit: float, power: int = 1) -> float:
    if value == 0:
        return 0.0
    ratio = float(value) / float(limit) if limit > 0 and value < math.inf else math.inf
    return ratio if power == 1 else ratio * ratio
