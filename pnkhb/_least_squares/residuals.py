"""Calls of the user's residuals and Jacobian: checked, and kept apart from our arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pnkhb._arrays import EPS, Array, finite_array, real_array
from pnkhb._derivatives.sampler import Sampler
from pnkhb._least_squares.differences import Differences
from pnkhb._least_squares.fit import Derivative, Fit, Linearisation
from pnkhb._least_squares.jacobian import is_operator, read_jacobian
from pnkhb._least_squares.loss import Loss, Terms
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import Box
from pnkhb._problem.budget import Budget
from pnkhb._problem.functions import Functions
from pnkhb._problem.options import Options

_FEW = 50
"""An operator with no more columns is read into a matrix at each step, as differences would be."""
_REFRESH = 4
"""An operator's column norms cost products, and serve only to size its rounding. They are
estimated again each time that the count of Jacobians has grown by this factor."""
_NOISE_STEPS = (1e-13, 1e-10, 1e-7)
"""Shares of x. A longer one is tried if the residuals do not change, as in single precision."""


class Residuals(Fit):
    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], box: Box, loss: Loss, workers: Any
    ) -> None:
        super().__init__(loss)
        self._fun, self._args, self._box = fun, args, box
        self._jac: Callable[..., Any] | None = None
        self._differences: Differences | None = None
        # As in SciPy, the calls for differences are not counted in `nfev` or limited by `max_nfev`.
        uncounted = Functions(fun, args, None, 0, Budget(Options(), SERIAL), SERIAL)
        self._sampler = Sampler(uncounted, workers, self.notes)
        self._sample = partial(self._sampler.results, read=self._vector)
        self._rows = self._jacobians = self._measured = 0
        self._norms = np.empty(0)
        self._noise, self._measured_at = 0.0, np.inf
        """The norm of the residuals' noise, and the cost at which it was measured."""

    def use_jacobian(self, jac: Callable[..., Any]) -> None:
        self._jac = jac

    def use_differences(
        self, method: str, steps: Array | None, pattern: sparse.csc_array | None
    ) -> None:
        self.differenced = method != "cs"
        sample = partial(
            self._sampler.results, read=self._vector if self.differenced else self._complex_vector
        )
        self._differences = Differences(sample, self._box, method, steps, pattern)
        self.calls = self._differences.calls

    def close(self) -> None:
        self._sampler.close()

    def residuals(self, x: Array) -> Array:
        first = not self._rows
        residuals = self._vector(self._fun(x.copy(), *self._args))
        return finite_array(residuals, "fun(x0)") if first else residuals

    def derivative(self, x: Array, residuals: Array) -> Derivative:
        shape, name = (self._rows, len(x)), "jac(x0)"
        if (differences := self._differences) is not None:
            if differences.pattern is not None and differences.pattern.shape != shape:
                found = differences.pattern.shape
                raise ValueError(f"jac_sparsity must have shape {shape}, not {found}")
            if self.differenced and not self._jacobians:
                # Noise that is taken for curvature shrinks the steps, and can cost six times the
                # calls. The mere rounding of large residuals says nothing of it near the answer.
                noise = self._noise_at(x, residuals)
                differences.noise = noise * (
                    noise > 1e3 * self.precision * np.linalg.norm(residuals)
                )
            derivative = Derivative(*differences(x, residuals, self.precision))
            name = "the differences of fun at x0"
        else:
            assert self._jac is not None
            derivative = Derivative(
                read_jacobian(self._jac(x.copy(), *self._args), "jac", copy=True, few=_FEW)
            )
            if derivative.matrix.shape != shape:
                raise ValueError(
                    f"jac must return shape {shape}, with a row for each residual and a column "
                    f"for each variable, not {derivative.matrix.shape}"
                )
        self._jacobians += 1
        if self._jacobians == 1:
            derivative.require_finite(name, self._box.fixed)
        if is_operator(derivative.matrix):
            if self._jacobians >= _REFRESH * self._measured and np.isfinite(derivative.norms).all():
                self._norms, self._measured = derivative.norms, self._jacobians
            derivative.norms = self._norms
        return derivative

    def refined(self, local: Linearisation) -> Linearisation | None:
        """Measure the noise, unless that was done at about this cost, and go over to central
        differences."""
        if not local.terms.cost < self._measured_at / 2:
            return None
        self._noise, self._measured_at = self._noise_at(local.x, local.residuals), local.terms.cost
        derivative = local.derivative
        if self.differenced and self._differences is not None:
            self._differences.forward, self._differences.noise = False, self._noise
            derivative = self.derivative(local.x, local.residuals)
        better = Linearisation(local.x, local.residuals, local.terms, derivative, self.precision)
        better.measured_noise = self._noise
        self._latest, self._current = None, better
        return better

    def _linearise(self, x: Array, residuals: Array, terms: Terms) -> Linearisation:
        local = super()._linearise(x, residuals, terms)
        local.measured_noise = self._noise
        return local

    def _noise_at(self, x: Array, residuals: Array) -> float:
        """A second difference over a step too short for curvature. Cancellation and inner solvers
        can make it far larger than rounding."""
        box, sizes = self._box, np.where(x == 0, 1.0, np.abs(x))
        above, below = box.upper - x, x - box.lower
        for share in _NOISE_STEPS:
            steps = np.minimum(share * sizes, np.maximum(above, below) / 2)
            steps = x + np.where(above >= below, steps, -steps) - x
            near, far = self._sample(box.clip(x + k * steps) for k in (1, 2))
            if np.count_nonzero(near != residuals) > np.count_nonzero(residuals) / 10:
                second = float(np.linalg.norm(far - 2 * near + residuals))
                return second if second < np.inf else 0.0
        return 0.0

    def _vector(self, returned: Any) -> Array:
        values = self._shaped(returned)
        if values.dtype.kind == "c":
            raise ValueError(
                "fun must return real residuals: give the real and imaginary parts of complex ones "
                "as separate entries"
            )
        if values.dtype.kind == "f":
            self.precision = max(EPS, float(np.finfo(values.dtype).eps))
        return real_array(values, "fun's residuals").copy()

    def _complex_vector(self, returned: Any) -> Any:
        values = self._shaped(returned)
        if values.dtype.kind != "c":
            raise ValueError('jac="cs" needs fun to return complex residuals for a complex x')
        return values.copy()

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
