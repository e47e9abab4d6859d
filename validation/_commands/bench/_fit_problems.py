"""The problems of the `least-squares` suite. Each builder takes a size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.optimize import Bounds

from validation.problems import Resistivity, SpectralCT
from validation.problems._problem import Array


class Linear(NamedTuple):
    """‖Ax − b‖ over x ≥ 0."""

    matrix: Any
    target: Array


class Nonlinear(NamedTuple):
    residuals: Callable[[Array], Array]
    jacobian: Callable[[Array], Any]
    x0: Array
    bounds: Bounds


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


def resistivity(cells: int) -> Nonlinear:
    problem = Resistivity(cells=(cells, cells, cells // 3), sources_per_side=min(cells // 6, 5))
    return Nonlinear(problem._residuals, problem._jacobian, problem.x0, problem.bounds)


def tomography(pixels: int) -> Nonlinear:
    problem = SpectralCT(pixels=pixels, angles=180 * pixels // 64)
    return Nonlinear(problem._residuals, problem._jacobian, problem.x0, problem.bounds)


def _observed(matrix: Any, truth: Array, noise: float, rng: np.random.Generator) -> Linear:
    clean = matrix @ truth
    errors = noise * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.size)
    return Linear(matrix, clean + errors)
