"""Calls of the user's residuals and Jacobian: checked, and kept apart from our arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pnkhb._arrays import EPS, Array, finite_array, is_plain, real_array
from pnkhb._derivatives.differences import Differences, Steps
from pnkhb._derivatives.differencing import Differencing
from pnkhb._derivatives.intervals import Weighing
from pnkhb._derivatives.layout import Layout, Patterned
from pnkhb._derivatives.sampler import Sampler
from pnkhb._least_squares.evaluator import Fit
from pnkhb._least_squares.jacobian import is_operator, read_if_few, read_jacobian
from pnkhb._least_squares.linearisation import Derivative, Linearisation
from pnkhb._least_squares.loss import Loss, Terms
from pnkhb._problem.box import Box
from pnkhb._problem.options import Options

_FEW = 50
"""An operator with no more columns is read into a matrix at each step, as differences would be."""
_SINGLE = 2 * float(np.finfo(np.float32).eps)
"""The relative error of a Jacobian that was computed in single precision."""
_REFRESH = 4
"""An operator's column norms cost products, and serve only to size its rounding. They are
estimated again each time that the count of Jacobians has grown by this factor."""


class Residuals(Fit):
    """The part of a nonlinear fit that does not depend on where its Jacobian comes from."""

    costly_gradient = True

    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], loss: Loss, box: Box, options: Options
    ) -> None:
        super().__init__(loss, box, options)
        self._fun, self._given_args, self._rows = fun, args, 0

    def residuals(self, x: Array) -> Array:
        first, returned = not self._rows, self._fun(x, *self._given_args)
        if first and np.ma.is_masked(returned):
            finite_array(returned, "fun(x0)")
        residuals = self._vector(returned)
        return finite_array(residuals, "fun(x0)") if first else residuals

    def _vector(self, returned: Any) -> Array:
        if self._rows and is_plain(returned) and returned.shape == (self._rows,):
            self._precision = EPS
            return returned.copy()
        values = self._shaped(returned)
        if values.dtype.kind == "c":
            raise ValueError(
                "fun must return real residuals: give the real and imaginary parts of complex ones "
                "as separate entries"
            )
        if values.dtype.kind == "f":
            self._precision = max(EPS, float(np.finfo(values.dtype).eps))
        return real_array(values, "fun's residuals").copy()

    def _shaped(self, returned: Any) -> np.ndarray:
        if returned is None:
            raise ValueError("fun must return a vector of residuals, but returned None")
        if isinstance(returned, np.ma.MaskedArray):
            returned = np.where(np.ma.getmaskarray(returned), np.nan, returned.data)
        try:
            values = np.atleast_1d(np.asarray(returned))
        except ValueError as error:
            raise ValueError(f"fun must return a vector of residuals: {error}") from None
        if values.ndim != 1 or not values.size:
            raise ValueError(f"fun must return a vector of residuals, not shape {values.shape}")
        self._rows = self._rows or values.size
        if values.size != self._rows:
            raise ValueError(f"fun returned {self._rows} residuals at x0, and then {values.size}")
        return values


class WithJacobian(Residuals):
    given_jacobian = True

    def __init__(self, jac: Callable[..., Any], *others: Any) -> None:
        super().__init__(*others)
        self._jac, self._norms, self._estimated = jac, np.empty(0), 0

    def derivative(self, x: Array, residuals: Array, terms: Terms) -> Derivative:
        given = self._jac(x.copy(), *self._given_args)
        matrix = read_jacobian(given, "jac", copy=True)
        single = not is_plain(given) and getattr(given, "dtype", 0) == "f4"
        if matrix.shape != (shape := (self._rows, len(x))):
            raise ValueError(
                f"jac must return shape {shape}, with a row for each residual and a column "
                f"for each variable, not {matrix.shape}"
            )
        derivative = Derivative(read_if_few(matrix, _FEW, self.check_time), None, _SINGLE * single)
        count = self.budget.njev + 1
        if count == 1:
            derivative.require_finite("jac(x0)", self.box.fixed)
        if is_operator(derivative.matrix):
            if count >= _REFRESH * self._estimated and np.isfinite(derivative.norms).all():
                self._norms, self._estimated = derivative.norms, count
            derivative.norms = self._norms
        return derivative


class WithDifferences(Residuals, Differencing):
    """As in SciPy, the calls for differences are not counted in `nfev` or limited by `max_nfev`."""

    def __init__(
        self, scheme: str, steps: Array | None, pattern: sparse.csc_array | None, *others: Any
    ) -> None:
        super().__init__(*others)
        given = self._fun, self._given_args, self._functions, self._options.workers, self.notes
        layout = Layout(len(self.box.lower)) if pattern is None else Patterned(pattern)
        self._pattern, self.jacobian_calls = pattern, layout.calls
        self._differences = Differences(
            self,
            Sampler(*given, counted=False),
            self._vector,
            layout,
            scheme,
            None if steps is None else Steps("diff_step", steps, relative=True),
            self._refuse_complex_steps,
        )

    def derivative(self, x: Array, residuals: Array, terms: Terms) -> Derivative:
        shape, first = (self._rows, len(x)), not self.budget.njev
        if self._pattern is not None and self._pattern.shape != shape:
            raise ValueError(f"jac_sparsity must have shape {shape}, not {self._pattern.shape}")
        derivative = self._derivative(
            self._differences.jacobian(x, residuals, _weighing(terms)), x, terms
        )
        if first:
            derivative.require_finite("the differences of fun at x0", self.box.fixed)
        return derivative

    def _values(self, point: Linearisation) -> tuple[Array, Weighing]:
        return point.residuals, _weighing(point.terms)

    def _with_entries(self, point: Linearisation, entries: Array) -> Linearisation:
        x, terms = point.x, point.terms
        return self._linearise(x, point.residuals, terms, self._derivative(entries, x, terms))

    def _derivative(self, entries: Array, x: Array, terms: Terms) -> Derivative:
        differences = self._differences
        errors, matrix = differences.errors(x, terms.cost), differences.layout.matrix
        roughness = (
            0.0 if differences.complex else self._precision ** (1 - 1 / (1 + differences.order))
        )
        return Derivative(matrix(entries), None if errors is None else matrix(errors), roughness)

    def _linearise(
        self, x: Array, residuals: Array, terms: Terms, derivative: Derivative
    ) -> Linearisation:
        point = super()._linearise(x, residuals, terms, derivative)
        point.provisional = derivative.errors is None and point.excess() > 0
        if self._differences.calibration is not None:
            point.residual_noise = self._differences.noise
        return point

    def _refuse_complex_steps(self) -> None:
        if not self.budget.njev:
            raise ValueError('jac="cs" needs fun to return complex residuals for a complex x')
        note = 'fun spoils the complex steps of jac="cs", so real differences were used.'
        self.notes[note] = None


def _weighing(terms: Terms) -> Weighing:
    return Weighing(terms.slopes, terms.roots)
