"""From residuals and their Jacobian to f, its gradient and the Gauss-Newton matrix."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.linalg import norm

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.jacobian import Jacobian
from pnkhb._least_squares.loss import Loss, Terms
from pnkhb._parallel.cached import cached_property

_LEAST_WEIGHT = 0.1
"""An outlier has no curvature, or a negative one, and gets this share of its weight ρ′ instead."""
_ROUGHEST = 1e-6
"""However rough one differenced column is, columns that differ by more than this are distinct."""
_MARGIN = 4.0
"""The errors are estimates, which the slopes of NIST's MGH10 exceed by a third at its answer."""
_NOISIEST, _FORGIVEN = 1e-7, 1e-5
"""A success allows for noise up to the first share of the residuals' terms, as single precision
has, and for an error of the second share of a column. Rougher fits stall, and say so."""


class Derivative:
    """A Jacobian, with what is worked out from it. A linear problem has just one."""

    def __init__(self, matrix: Jacobian, errors: Array | float = 0.0) -> None:
        self.matrix = matrix
        self.errors = errors
        """From differences, the norm of each column's error."""

    def require_finite(self, name: str, ignored: Mask | bool = False) -> None:
        """Refuse a first Jacobian that is of no use, in any column that is not `ignored`."""
        try:
            finite = np.isfinite(self.norms) | ignored
        except NotImplementedError:
            raise ValueError(f"{name}: a LinearOperator needs rmatvec, for the gradient") from None
        if finite.all():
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
    def gram(self) -> Any:
        return forms.gram(self.matrix)

    @cached_property
    def accuracy(self) -> float:
        """Columns of length 1 are dependent if they are this near to being so."""
        rounding = 10 * EPS * max(self.matrix.shape) ** 0.5
        shown = self.norms > self.errors
        shares = np.divide(self.errors, self.norms, np.zeros(len(shown)), where=shown)
        return max(rounding, min(float(shares.max()), _ROUGHEST))


class Linearisation:
    """The fit at x. Its Gauss-Newton model is ‖Ad + c‖²/2, with A = `weighted`, c = `offset`."""

    def __init__(
        self, x: Array, residuals: Array, terms: Terms, derivative: Derivative, precision: float
    ) -> None:
        self.x, self.residuals, self.terms, self.derivative = x, residuals, terms, derivative
        self._precision = precision
        self.measured_noise = 0.0
        self.data_norm = 0.0
        """Known for a linear problem, whose terms may add up to more than their norm."""
        with np.errstate(all="ignore"):
            self.gradient = forms.transposed_product(derivative.matrix, terms.slopes)
            broken = ~np.isfinite(derivative.norms)
        if broken.any():
            # The loop refuses the point, unless these variables are held, as √x may be at 0.
            self.gradient[broken & np.isfinite(self.gradient)] = np.nan
            if not forms.is_operator(derivative.matrix):
                matrix = forms.without_columns(derivative.matrix, broken)
                self.derivative = Derivative(matrix, derivative.errors)

    @cached_property
    def _roots(self) -> Array:
        _, _, curvatures, weights = self.terms
        assert curvatures is not None
        assert weights is not None
        return np.sqrt(np.maximum(curvatures, _LEAST_WEIGHT * np.abs(weights)))

    @cached_property
    def weighted(self) -> Derivative:
        if self.terms.weights is None:
            return self.derivative
        given = self.derivative
        matrix = forms.scale_rows(given.matrix, self._roots)
        return Derivative(matrix, given.errors * np.sqrt(np.mean(self._roots**2)))

    @property
    def offset(self) -> Array:
        if self.terms.weights is None:
            return self.residuals
        return self.terms.slopes / np.where(self._roots > 0, self._roots, 1.0)

    @cached_property
    def noise(self) -> float:
        """The norm of the residuals' error: at least what rounding them and x would cause."""
        size = math.hypot(
            self.data_norm, norm(self.residuals), norm(self.derivative.norms * self.x)
        )
        return max(self._precision * size, min(self.measured_noise, _NOISIEST * size))

    @property
    def value_error(self) -> float:
        return self.noise * (float(norm(self.terms.slopes)) + self.noise)

    @property
    def gradient_error(self) -> Array:
        """Each entry's, from the errors of the residuals and of the Jacobian."""
        norms, errors = self.derivative.norms, self.derivative.errors
        errors = np.minimum(errors, _FORGIVEN * norms)
        return _MARGIN * (norms * self.noise + errors * norm(self.terms.slopes))


class Fit(ABC):
    """The cost and its gradient, for the loop. It keeps the linearisations that may be asked for
    again: the latest, the lowest, and that of the current step."""

    linear = differenced = False
    calls = 1
    """What a Jacobian costs, in evaluations of the residuals."""
    precision = EPS
    """The machine epsilon of the residuals."""

    def __init__(self, loss: Loss) -> None:
        self._loss = loss
        self.notes: dict[str, None] = {}
        """Sentences for the result's message."""
        self._evaluated: tuple[Array, Array, Terms] | None = None
        self._latest: Linearisation | None = None
        self._lowest: Linearisation | None = None
        self._current: Linearisation | None = None

    @abstractmethod
    def residuals(self, x: Array) -> Array:
        """A fresh vector, which may hold NaN."""

    @abstractmethod
    def derivative(self, x: Array, residuals: Array) -> Derivative:
        """At the x that `residuals` last saw."""

    def cost(self, x: Array) -> float:
        residuals = self.residuals(x)
        terms = self._loss(residuals)
        self._evaluated, self._latest = (x, residuals, terms), None
        return terms.cost

    def gradient(self, x: Array) -> Array:
        return self.latest().gradient

    def latest(self) -> Linearisation:
        """At the x that `cost` last saw."""
        if self._latest is None:
            assert self._evaluated is not None
            x, residuals, terms = self._evaluated
            local = self._linearise(x, residuals, terms)
            lower = self._lowest is None or terms.cost <= self._lowest.terms.cost
            if lower and not np.isnan(local.gradient).any():
                self._lowest = local
            self._latest = local
        return self._latest

    def is_latest(self, local: Linearisation) -> bool:
        return local is self._latest

    def kept(self, x: Array) -> Linearisation | None:
        """The linearisation at x, if it needs no evaluation. It is then the current one."""
        for local in self._latest, self._current, self._lowest:
            if local is not None and np.array_equal(local.x, x):
                self._current = local
                return local
        return None

    def refined(self, local: Linearisation) -> Linearisation | None:
        """The same with its errors reduced or better known, if they can be. It is then current."""
        return None

    def _linearise(self, x: Array, residuals: Array, terms: Terms) -> Linearisation:
        return Linearisation(x, residuals, terms, self.derivative(x, residuals), self.precision)
