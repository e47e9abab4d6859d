"""NIST's nonlinear regressions, each from both of its starts.

The observations come from S2MPJ. They equal NIST's, except that Lanczos1's differ by up to 5e-13,
which is above that fit's residuals: its certified parameters hold, and its sum of squares and
standard deviations do not. The models are written here for whole arrays, since S2MPJ evaluates one
observation at a time.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy import exp, pi
from scipy.optimize import Bounds

from validation.problems import _s2mpj
from validation.problems._fits import half_square
from validation.problems._joint import Joint
from validation.problems._nist_certificates import CERTIFICATES
from validation.problems._problem import Array

NAMES = [f"{name}-{start}" for name in CERTIFICATES for start in (1, 2)]


class Regression(Joint):
    """The fit that `NAMES` calls "Bennett5-1" or the like. f is half the sum of squares."""

    exact_hessian = False

    def __init__(self, name: str) -> None:
        self.name = name
        data_set, start = name.split("-")
        self.sum_of_squares, parameters = CERTIFICATES[data_set]
        *starts, self.certified, self.standard_errors = np.array(parameters).T.copy()
        self.x0 = starts[int(start) - 1]
        self.bounds = Bounds(np.full(self.x0.size, -np.inf), np.full(self.x0.size, np.inf))
        self._model = _MODELS[data_set]
        self._predictors, self._responses = _observations(data_set)

    def residuals(self, x: Array) -> Array:
        """The model less the observations."""
        with np.errstate(all="ignore"):
            return self._model(x, *self._predictors) - self._responses

    def jacobian(self, x: Array) -> Array:
        """By complex steps, all at once, and so exact to rounding."""
        step = 1e-100
        moved = x[:, None] + 1j * step * np.eye(x.size)
        with np.errstate(all="ignore"):
            return self._model(moved, *self._predictors[:, :, None]).imag / step

    def hessp(self, x: Array, v: Array) -> Array:
        """With the Gauss-Newton matrix."""
        jacobian = self.jacobian(x)
        return (jacobian @ v) @ jacobian

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        residuals = self.residuals(x)
        with np.errstate(all="ignore"):
            return half_square(residuals), residuals @ self.jacobian(x)

    def digits(self, x: Array) -> float:
        """The correct digits of the worst parameter."""
        return correct_digits(x, self.certified)


def correct_digits(found: Array, certified: Array) -> float:
    """The least log relative error, between 0 and the 11 digits that NIST certifies."""
    error = np.nan_to_num(np.max(np.abs(found / certified - 1)), nan=1.0)
    return abs(float(np.log10(np.clip(error, 1e-11, 1))))


@cache
def _observations(data_set: str) -> tuple[Array, Array]:
    """The predictors, one a row, and the responses."""
    # S2MPJ's DANWOODLS has a mistaken model, and DANIWOODLS is its correction.
    source = _s2mpj.native("DANIWOODLS" if data_set == "DanWood" else f"{data_set.upper()}LS")
    predictors = [source.elpar[int(elements[0])] for elements in source.grelt]
    return np.array(predictors, dtype=float).T.copy(), np.ravel(source.gconst).astype(float)


def _saturation(b: Any, x: Array) -> Any:
    return b[0] * (1 - exp(-b[1] * x))


def _damped_hyperbola(b: Any, x: Array) -> Any:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _three_cycles(b: Any, x: Array) -> Any:
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(
        even * np.cos(2 * pi * x / period) + odd * np.sin(2 * pi * x / period)
        for period, even, odd in cycles
    )


def _two_peaks(b: Any, x: Array) -> Any:
    peaks = (
        height * exp(-((x - centre) ** 2) / width**2) for height, centre, width in (b[2:5], b[5:])
    )
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _rational(b: Any, x: Array) -> Any:
    degree = len(b) // 2
    above = sum(b[power] * x**power for power in range(degree + 1))
    return above / (1 + sum(b[degree + power] * x**power for power in range(1, degree + 1)))


def _three_decays(b: Any, x: Array) -> Any:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


_MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _damped_hyperbola,
    "Chwirut2": _damped_hyperbola,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "ENSO": _three_cycles,
    "Gauss1": _two_peaks,
    "Gauss2": _two_peaks,
    "Gauss3": _two_peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _three_decays,
    "Lanczos2": _three_decays,
    "Lanczos3": _three_decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}
