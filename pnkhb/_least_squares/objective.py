"""A fit as the loop's objective, which knows the errors of its own values and slopes."""

from typing import Any

import numpy as np

from pnkhb._arrays import Array
from pnkhb._least_squares.fit import Fit, Linearisation
from pnkhb._least_squares.jacobian import transposed_product
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options


class FitObjective(Objective):
    """Its Hessian is Gauss-Newton's, and its products never form JᵀJ."""

    def __init__(self, fit: Fit, box: Box, options: Options) -> None:
        super().__init__(fit.cost, (), fit.gradient, None, self._product, box, options, SERIAL)
        self.fit, self.notes, self.costly_gradient = fit, fit.notes, not fit.linear

    def hessian_matrix(self, point: Point) -> Any:
        return self.local(point).weighted.gram

    def local(self, point: Point) -> Linearisation:
        if (local := self.fit.kept(point.x)) is None:
            self.visit(point.x)
            local = self.fit.latest()
        return local

    @property
    def precision(self) -> float:
        return self.fit.precision

    @property
    def gradient_precision(self) -> float:
        return self.fit.precision ** (2 / 3 if self.fit.differenced else 1)

    def value_error(self, point: Point) -> float:
        return self.local(point).value_error

    def gradient_error(self, point: Point) -> Array:
        return self.local(point).gradient_error

    def refine_gradient(self, point: Point) -> Point | None:
        better = self.fit.refined(self.local(point))
        if better is not None:
            self._functions.forget_point()
        if better is None or not np.isfinite(better.gradient).all():
            return None
        self.remember(point := Point(point.x, point.fun, better.gradient))
        return point

    def _product(self, x: Array, vector: Array) -> Array:
        matrix = self.fit.latest().weighted.matrix
        return transposed_product(matrix, matrix @ vector)
