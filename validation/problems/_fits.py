"""Bounded least-squares problems, linear and not, and small curve fits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.optimize import Bounds

from validation.problems._problem import Array
from validation.problems._spectral_ct import SpectralCT


class Linear:
    """‖Ax − b‖²/2 over x ≥ 0."""

    def __init__(self, matrix: Any, target: Array) -> None:
        self.matrix, self.target, self.x0 = matrix, target, np.zeros(matrix.shape[1])
        self.bounds = Bounds(self.x0, np.inf)

    def fun(self, x: Array) -> float:
        return half_square(self.matrix @ x - self.target)


@dataclass(frozen=True)
class Nonlinear:
    residuals: Callable[[Array], Array]
    jacobian: Callable[[Array], Any]
    x0: Array
    bounds: Bounds

    def fun(self, x: Array) -> float:
        return half_square(self.residuals(x))


class Curves:
    """One model, to be fitted to each of some noisy curves of 50 points, as to an image's pixels.

    `model(t, *p)` and `slopes(t, *p)` are as `curve_fit` takes them. A point x has a row of
    parameters for each curve, and `parameters` has the truth, start and bounds of each parameter.
    """

    def __init__(
        self, model: Callable[..., Array], slopes: Callable[..., Array], parameters: Any, count: int
    ) -> None:
        rng = np.random.default_rng(0)
        truth, start, lower, upper = np.array(parameters, dtype=float).T.copy()
        self.model, self.slopes, self.t = model, slopes, np.linspace(0.1, 5, 50)
        self.x0, self.bounds = np.tile(start, (count, 1)), Bounds(lower, upper)
        truths = truth * rng.uniform(0.8, 1.2, self.x0.shape)
        self.data = self._predict(truths) + 0.05 * rng.standard_normal((count, self.t.size))

    def fun(self, x: Array) -> float:
        return half_square((self._predict(x) - self.data).ravel())

    def _predict(self, x: Array) -> Array:
        return self.model(self.t, *x.T[:, :, None])


def half_square(residuals: Array) -> float:
    return float(residuals @ residuals) / 2


def decay(count: int) -> Curves:
    """An exponential on a background. No bound is active."""

    def model(t: Array, height: float, rate: float, floor: float) -> Array:
        return height * np.exp(-rate * t) + floor

    def slopes(t: Array, height: float, rate: float, floor: float) -> Array:
        fall = np.exp(-rate * t)
        return np.column_stack([fall, -height * t * fall, np.ones_like(t)])

    return Curves(model, slopes, [(2.5, 1, 0, 10), (1.3, 1, 0, 10), (0.5, 1, 0, 10)], count)


def peak(count: int) -> Curves:
    """A Gaussian peak on a background of 0, which ends on its bound in about half of the fits."""

    def model(t: Array, height: float, centre: float, width: float, floor: float) -> Array:
        return height * np.exp(-(((t - centre) / width) ** 2) / 2) + floor

    def slopes(t: Array, height: float, centre: float, width: float, floor: float) -> Array:
        distance = (t - centre) / width
        bell = np.exp(-(distance**2) / 2)
        by_centre = height * bell * distance / width
        return np.column_stack([bell, by_centre, by_centre * distance, np.ones_like(t)])

    parameters = [(2, 1, 0, 10), (2.4, 2, 0, 5), (0.5, 1, 0.05, 5), (0, 0.2, 0, 10)]
    return Curves(model, slopes, parameters, count)


def random_dense(columns: int) -> Linear:
    """Twice as many rows, Gaussian entries, and half of the answer at 0."""
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((2 * columns, columns))
    return _observed(matrix, np.maximum(rng.standard_normal(columns), 0), 0.01, rng)


def random_sparse(columns: int) -> Linear:
    """The same with ten positive entries a column."""
    rng = np.random.default_rng(0)
    where = rng.integers(2 * columns, size=10 * columns), np.repeat(np.arange(columns), 10)
    matrix = sparse.csr_array((rng.random(10 * columns), where), (2 * columns, columns))
    return _observed(matrix, np.maximum(rng.standard_normal(columns), 0), 0.01, rng)


def splines(columns: int) -> Linear:
    """Cubic B-splines through ten noisy points each, with a penalty on second differences, for a
    signal that is 0 half of the time."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, columns - 3, 10 * columns))
    basis = BSpline.design_matrix(times, np.arange(-3.0, columns + 1), 3)
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(columns - 2, columns))
    signal = np.maximum(np.sin(times / 150), 0) + 0.1 * rng.standard_normal(times.size)
    matrix = sparse.csr_array(sparse.vstack([basis, 1e3 * bends]))
    return Linear(matrix, np.append(signal, np.zeros(columns - 2)))


def peaks(columns: int) -> Linear:
    """The heights of Gaussian peaks whose width is three times their spacing."""
    rng = np.random.default_rng(0)
    offsets = np.linspace(0, columns, 10 * columns // 3)[:, None] - np.arange(columns)
    heights = rng.random(columns) * (rng.random(columns) < 0.1)
    return _observed(np.exp(-((offsets / 3) ** 2) / 2), heights, 1e-3, rng)


def decays(columns: int) -> Linear:
    """A spectrum of decay times with two humps, from the decay curve. A is singular to rounding."""
    rng = np.random.default_rng(0)
    decades = np.linspace(-3, 1, columns)
    matrix = np.exp(-np.logspace(-3, 1, 8 * columns // 3)[:, None] / 10**decades)
    spectrum = np.exp(-(((decades + 2) / 0.2) ** 2)) + np.exp(-(((decades + 0.5) / 0.3) ** 2)) / 2
    return _observed(matrix, spectrum, 1e-6, rng)


def lines(count: int) -> Nonlinear:
    """The height, centre and width of each line of a spectrum, with a sparse Jacobian. A line has
    20 samples to itself, and reaches over 100."""
    rng = np.random.default_rng(0)
    places = 50.0 + 20 * np.arange(count)
    rows = (places[:, None] + np.arange(-50, 50)).astype(np.int32)
    starts, size = 100 * np.arange(3 * count + 1, dtype=np.int32), 20 * count + 80

    def shapes(x: Array) -> tuple[Array, Array, Array, Array]:
        height, centre, width = x.reshape(count, 3).T[:, :, None]
        distance = (rows - centre) / width
        return np.exp(-(distance**2) / 2), distance, height, width

    def predict(x: Array) -> Array:
        bell, _, height, _ = shapes(x)
        return np.bincount(rows.ravel(), (height * bell).ravel(), size).astype(float)

    def jacobian(x: Array) -> Any:
        bell, distance, height, width = shapes(x)
        by_centre = height * bell * distance / width
        values = np.stack([bell, by_centre, by_centre * distance], axis=1).ravel()
        return sparse.csc_array((values, rows.repeat(3, axis=0).ravel(), starts), (size, 3 * count))

    def stacked(height: Any, shift: Any, width: Any) -> Array:
        return np.stack(np.broadcast_arrays(height, places + shift, width), axis=1).ravel()

    truth = stacked(*rng.uniform([0.3, -3, 3], [2, 3, 8], (count, 3)).T)
    data = predict(truth) + 0.02 * rng.standard_normal(size)
    bounds = Bounds(stacked(0, -3, 3), stacked(np.inf, 3, 8))
    return Nonlinear(lambda x: predict(x) - data, jacobian, stacked(1, 0, 5), bounds)


def tomography(pixels: int) -> Nonlinear:
    problem = SpectralCT(pixels=pixels, angles=180 * pixels // 64)
    return Nonlinear(problem._residuals, problem._jacobian, problem.x0, problem.bounds)


def _observed(matrix: Any, truth: Array, noise: float, rng: np.random.Generator) -> Linear:
    clean = matrix @ truth
    errors = noise * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.size)
    return Linear(matrix, clean + errors)
