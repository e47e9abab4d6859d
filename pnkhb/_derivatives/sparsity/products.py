"""Products with the Hessian at one point, from `hessp` or from gradients inside the box."""

import math

import numpy as np

from pnkhb._arrays import Array, Mask
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point

_LENGTHS = 1e-8 * 30.0 ** np.arange(6)
"""The steps to choose from, as shares of each variable's size: from √ε, which suits a general f, to
a quarter. On a quadratic the longest is exact, and a fourth-order operator needs those digits."""


class Products:
    """t ↦ S·H·S·t for 0 ≤ t ≤ 1, where S = diag(`steps`) takes the units out of H.

    Each step points to the variable's further bound and stops short of it, and is 0 for a fixed
    variable. Its length is a little random, so that equal entries of H differ in S·H·S.
    """

    def __init__(
        self, objective: Objective, box: Box, point: Point, length: float, weights: Array
    ) -> None:
        self._objective, self._box, self._point, self.length = objective, box, point, length
        above, below = box.upper - point.x, point.x - box.lower
        sizes = np.minimum(objective.sizes.at(point.x), np.maximum(above, below))
        self.steps = np.where(above >= below, sizes, -sizes) * weights
        self._exact = objective.hessian(point) if objective.has_hessian else None

    def __call__(self, shares: Array | Mask) -> Array:
        """It costs one product or one gradient, and may hold NaN."""
        if self._exact is not None:
            return self._exact(self.steps * shares) * self.steps
        point, length = self._point, self.length
        change = self._objective.gradient_at(self._box.clip(point.x + length * shares * self.steps))
        with np.errstate(all="ignore"):
            change -= point.gradient
            change *= self.steps / length
        return change

    def choose_length(self) -> float:
        """Lengthen the steps while that brings successive products closer together.

        Rounding parts them at first, and the change in the Hessian later.
        """
        if self._exact is not None:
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
                    best, chosen = error, self.length / math.sqrt(_LENGTHS[1] / _LENGTHS[0])
            former = product
        self.length = float(chosen)
        return self.length
