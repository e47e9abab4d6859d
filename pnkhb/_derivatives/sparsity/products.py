"""Products with the Hessian at one point, from `hessp` or from gradients inside the box."""

import math

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.point import Point

_RATIO = 30.0
"""Each length of step to choose from is this many times the last."""
_LENGTHS = 1e-8 * _RATIO ** np.arange(6)
"""The steps to choose from, as shares of each variable's size: from √ε, which suits a general f, to
a quarter. On a quadratic the longest is exact, and a fourth-order operator needs those digits."""


def shorter(length: float) -> float:
    """The length for an f that is quadratic only in pieces, as with a penalty or Huber's loss.

    Fewer rows then step over a joint. Below the second of the lengths, rounding would cost more.
    """
    return min(length, max(length / _RATIO, float(_LENGTHS[1])))


class Products:
    """t ↦ S·H·S·t for 0 ≤ t ≤ 1, where S = diag(`steps`) takes the units out of H.

    Each step points to the variable's further bound and stops short of it, and is 0 for a fixed
    variable. Its length is a little random, so that equal entries of H differ in S·H·S.
    """

    def __init__(
        self, evaluator: Evaluator, box: Box, point: Point, length: float, weights: Array
    ) -> None:
        self._evaluator, self._box, self._point, self.length = evaluator, box, point, length
        sizes = np.minimum(evaluator.sizes.at(point.x), box.room(point.x))
        self.steps = box.towards_room(point.x, sizes) * weights
        self._exact: Operator | None = None

    def __call__(self, shares: Array | Mask) -> Array:
        """It costs one product or one gradient, and may hold NaN."""
        if self._evaluator.has_hessian:
            self._exact = self._exact or self._evaluator.hessian(self._point)
            return self._exact(self.steps * shares) * self.steps
        point, length = self._point, self.length
        change = self._evaluator.gradient_at(self._box.clip(point.x + length * shares * self.steps))
        with np.errstate(all="ignore"):
            change -= point.gradient
            change *= self.steps / length
        return change

    def choose_length(self) -> float:
        """Lengthen the steps while that brings successive products closer together.

        Rounding parts them at first, and the change in the Hessian later.
        """
        if self._evaluator.has_hessian:
            return self.length
        ones, best, chosen, former = np.ones(len(self.steps)), math.inf, _LENGTHS[0], None
        for self.length in _LENGTHS:
            product = self(ones)
            if former is not None:
                with np.errstate(all="ignore"):
                    # A singular bound spoils its own rows, which must not decide for the rest.
                    errors = np.abs(product - former) / (np.abs(product) + np.abs(former))
                errors = errors[np.isfinite(errors)]
                error = float(np.quantile(errors, 0.75)) if len(errors) else 1.0
                if error > 2 * best:
                    break
                if error <= best:
                    best, chosen = error, self.length / math.sqrt(_RATIO)
            former = product
        self.length = float(chosen)
        return self.length
