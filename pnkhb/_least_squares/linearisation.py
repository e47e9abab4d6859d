"""A fit at one point: its residuals, their Jacobian, and the Gauss-Newton model that they make."""

import math
from typing import Any

import numpy as np

from pnkhb._arrays import EPS, Array, Mask, every, norm
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.jacobian import Jacobian
from pnkhb._least_squares.loss import Terms
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.reducer import largest
from pnkhb._problem.point import Point

_ROUGHEST = 1e-6
"""However rough one differenced column is, columns that differ by more than this are distinct."""
_ULPS = 4.0
"""A residual is rounded by about this many units in the last place of its terms."""


class Derivative:
    """A Jacobian, with what is worked out from it. A linear problem has just one."""

    def __init__(self, matrix: Jacobian, errors: Any = None, roughness: float = 0.0) -> None:
        self.matrix = matrix
        self.errors = errors
        """From differences, a matrix of bounds on the entries' errors, if they are known."""
        self.roughness = roughness
        """Where they are not, a guess at the relative error of a column."""

    def require_finite(self, name: str, ignored: Mask | bool = False) -> None:
        """Refuse a first Jacobian that is of no use, in any column that is not `ignored`."""
        try:
            finite = np.isfinite(self.norms) | ignored
        except NotImplementedError:
            raise ValueError(f"{name}: a LinearOperator needs rmatvec, for the gradient") from None
        if every(finite):
            return
        if forms.is_operator(self.matrix):
            raise ValueError(f"{name} must be finite, but its rmatvec gives NaN or infinity")
        column = int(finite.argmin())
        entries = forms.dense(self.matrix[:, [column]]).ravel()
        row = int(np.abs(entries).argmax())
        cause = "small enough to be squared" if np.isfinite(entries[row]) else "finite"
        found = str(entries[row]).replace("nan", "NaN")
        raise ValueError(f"{name} must be {cause}, but entry [{row}, {column}] is {found}")

    @cached_property
    def norms(self) -> Array:
        return forms.column_norms(self.matrix)

    @cached_property
    def has_compact_gram(self) -> bool:
        return forms.has_compact_gram(self.matrix)

    @cached_property
    def accuracy(self) -> Array:
        """The relative error of each column. They are dependent if it can make them so."""
        shares = np.full(len(self.norms), self.roughness)
        if self.errors is not None:
            errors = forms.column_norms(self.errors)
            shares = np.divide(errors, self.norms, np.zeros(len(shares)), where=self.norms > errors)
        return np.minimum(np.maximum(shares, self._finest), _ROUGHEST)

    @property
    def worst_accuracy(self) -> float:
        if self.errors is None:
            return min(max(self.roughness, self._finest), _ROUGHEST)
        return largest(self.accuracy)

    @property
    def _finest(self) -> float:
        return 10 * EPS * math.sqrt(max(self.matrix.shape))


class Linearisation(Point):
    """Its Gauss-Newton model is ‖Ad + c‖²/2, with A = `weighted` and c = `offset`.

    `data` is the size of what has been subtracted in each residual, where that is known.
    """

    residual_noise: Array | None = None
    """What has been measured of each residual's error."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        x: Array,
        residuals: Array,
        terms: Terms,
        derivative: Derivative,
        precision: float,
        data: Array | None,
    ) -> None:
        self.residuals, self.terms, self.derivative = residuals, terms, derivative
        self._precision, self._data = precision, data
        gradient = forms.transposed_product(derivative.matrix, terms.slopes)
        super().__init__(x, terms.cost, gradient)
        if derivative.errors is not None:
            self.error = derivative.errors.T.dot(np.abs(terms.slopes))
        if not every(finite := np.isfinite(derivative.norms)):
            # The search refuses the point unless these variables are fixed, and then keeps off the
            # bound. An infinite column, as of √x at 0, cannot tell whether its variable presses.
            gradient[~finite] = np.nan
            if not forms.is_operator(derivative.matrix):
                matrix = forms.without_columns(derivative.matrix, ~finite)
                self.derivative = Derivative(matrix, derivative.errors, derivative.roughness)
        self.weighted, self.offset = self.derivative, residuals
        if (roots := terms.roots) is not None:
            given = self.derivative
            errors = None if given.errors is None else forms.scale_rows(given.errors, roots)
            self.weighted = Derivative(
                forms.scale_rows(given.matrix, roots), errors, given.roughness
            )
            self.offset = terms.slopes / np.where(roots > 0, roots, 1)
        self.misfit = norm(self.offset)

    @cached_property
    def influence(self) -> Array:  # type: ignore[override]
        return self.weighted.norms

    @cached_property
    def noise(self) -> float:  # type: ignore[override]
        noise, measured = self._rounding * (self.misfit + self._rounding), self.residual_noise
        return noise if measured is None else noise + float(np.abs(self.terms.slopes).dot(measured))

    def fields(self) -> dict[str, Any]:
        return {"fun": self.residuals.copy(), "cost": self.fun}

    def blur(self) -> Array:
        rounding = _ULPS * self._rounding * self.influence
        return rounding if self.error is None else rounding + self.error

    def describe_error(self, error: float) -> str:
        noise = 0.0 if self.residual_noise is None else np.median(self.residual_noise)
        return (
            f"Each residual has noise of about {noise / 3:.0e}, and their "
            f"differences leave an error of up to {error:.0e} in the gradient. The point may be as "
            "good as they can tell, but the run could not confirm that: give jac."
        )

    def excess(self) -> float:
        """A cost cannot fall below 0, and is 0 once each residual is within its own rounding."""
        if self.fun < 0:
            return math.inf  # The user's own loss may be anything.
        if not self.fun <= (_ULPS * self._rounding) ** 2 * len(self.x):
            return self.fun
        matrix, x, sizes = self.derivative.matrix, np.abs(self.x), np.abs(self.residuals)
        terms = 0.0 if forms.is_operator(matrix) else abs(matrix) @ x
        terms += 0.0 if self._data is None else self._data
        return 0.0 if (sizes <= _ULPS * self._precision * terms).all() else self.fun

    @cached_property
    @np.errstate(all="ignore")
    def _rounding(self) -> float:
        """The length of the change that rounding makes in `offset`."""
        data = 0.0 if self._data is None else norm(self._data)
        return self._precision * math.hypot(data, self.misfit, norm(self.influence * self.x))
