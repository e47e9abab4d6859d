"""A fit as the loop's evaluator: from residuals and their Jacobian to f and its derivatives."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pnkhb._arrays import EPS, Array, Mask, Operator, some
from pnkhb._least_squares.jacobian import column_norms, is_operator, transposed_product
from pnkhb._least_squares.linearisation import Derivative, Linearisation
from pnkhb._least_squares.loss import Loss, Terms
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options

_VANISHED = 1e-12
"""A column has vanished if it is this share of the longest that it has been."""


class Fit(Evaluator, ABC):
    """Its points are linearisations. Its Hessian is JᵀJ, which a product never forms."""

    squares = True
    jacobian_calls = 1
    """What a Jacobian costs, in evaluations of the residuals."""
    given_jacobian = False
    """The user has written one, which may be wrong."""
    _precision = EPS
    _data: Array | None = None
    """The size of what has been subtracted in each residual, where that is known."""

    def __init__(self, loss: Loss, box: Box, options: Options) -> None:
        super().__init__(self._cost, (), None, None, None, box, options, SERIAL)
        self._loss, self.has_hessian = loss, True
        self.longest = np.zeros(len(box.lower))
        """The greatest length that each column has had at the start of a step."""
        self.latest: tuple[Array, Terms]
        """The residuals that were evaluated last, and their loss."""
        self.lowest: tuple[Array, Terms]
        """The same at a lowest point that has no Jacobian yet."""

    @abstractmethod
    def residuals(self, x: Array) -> Array:
        """A fresh vector, which may hold NaN."""

    @abstractmethod
    def derivative(self, x: Array, residuals: Array, terms: Terms) -> Derivative:
        """At the x that `residuals` last saw."""

    @property
    def precision(self) -> float:
        return self._precision

    @property
    def gradient_precision(self) -> float:
        return self._precision ** (2 / 3 if self.inexact else 1)

    def point(self, x: Array, value: float) -> Linearisation:
        return self._linearise(x, *self.latest, self.derivative(x, *self.latest))

    def remember_value(self, x: Array, value: float) -> None:
        super().remember_value(x, value)
        if self.best is not None and self.best.x is x:
            self.lowest = self.latest

    def hessian(self, point: Any) -> Operator:
        matrix = point.weighted.matrix

        def product(vector: Array) -> Array:
            self.check_time()
            if is_operator(matrix) and not self.quadratic:
                self.visit(point.x)  # An adjoint code holds only at its last forward run.
            return transposed_product(matrix, matrix @ vector)

        return product

    def without_effect(self, point: Any) -> Mask:
        """A column that its error cannot tell from 0, or one that has vanished and is lost in the
        residuals' rounding."""
        norms, errors = point.influence, point.weighted.errors
        if some(vanished := norms <= _VANISHED * self.longest):
            rounding = 100 * self._precision * math.sqrt(2 * abs(point.fun))
            vanished &= norms * self.sizes.at(point.x) <= rounding
        return vanished if errors is None else vanished | (norms <= column_norms(errors))

    def _cost(self, x: Array) -> float:
        residuals = self.residuals(x)
        self.latest = residuals, self._loss(residuals)
        return self.latest[1].cost

    def _linearise(
        self, x: Array, residuals: Array, terms: Terms, derivative: Derivative
    ) -> Linearisation:
        self.budget.njev += 1
        return Linearisation(x, residuals, terms, derivative, self._precision, self._data)
