"""The small problems that the lessons solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, OptimizeResult

import pnkhb

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Example:
    fun: Callable[[Array], float]
    jac: Callable[[Array], Array]
    hess: Callable[[Array], Any]
    x0: Array
    lower: Array
    upper: Array

    def solve(self, **options: Any) -> tuple[OptimizeResult, list[pnkhb.Step]]:
        """Run the paper's method, with no index set unless asked, and record its steps."""
        steps: list[pnkhb.Step] = []
        result = pnkhb.minimize(
            self.fun,
            self.x0,
            jac=self.jac,
            hess=self.hess,
            bounds=Bounds(self.lower, self.upper),
            observer=steps.append,
            **{"preset": "paper", "active_set": "none", "maxiter": 200, **options},
        )
        return result, steps

    def aim(self, metric: pnkhb.LowRankMetric, x: Array, step_size: float) -> Array:
        """The point y = x − μH⁻¹g."""
        return x - step_size * metric.solve(self.jac(x))

    def projected(self, metric: pnkhb.LowRankMetric, x: Array, step_size: float) -> Array:
        return pnkhb.project(metric, self.aim(metric, x, step_size), self.lower, self.upper).x

    def clipped(self, metric: pnkhb.LowRankMetric, x: Array, step_size: float) -> Array:
        return np.clip(self.aim(metric, x, step_size), self.lower, self.upper)


def _quadratic(matrix: Array, b: Array, x0: Array, lower: Array, upper: Array) -> Example:
    return Example(
        lambda x: float(x @ (matrix @ x / 2 + b)),
        lambda x: matrix @ x + b,
        lambda _: matrix,
        x0,
        lower,
        upper,
    )


def tilted_bowl() -> Example:
    """The paper's Example 1."""
    matrix, x0 = np.array([[1.0, 1], [1, 2]]), np.array([-3.0, 7])
    return _quadratic(matrix, np.ones(2), x0, np.array([-5.0, 3]), np.array([0.0, 8]))


def valley() -> Example:
    """A quadratic in 80 variables with a few steep directions and many gentle ones."""
    rng, size = np.random.default_rng(0), 80
    axes = np.linalg.qr(rng.standard_normal((size, size)))[0]
    curvatures = 100 * 0.4 ** np.arange(size) + np.geomspace(0.2, 0.05, size)
    matrix, ones = (axes * curvatures) @ axes.T, np.ones(size)
    return _quadratic(matrix, -matrix @ rng.standard_normal(size), 0 * ones, -ones, ones)


def funnel() -> Example:
    """f = Σ√(1 + xᵢ²). Its curvature is 1 at the bottom and fades, so Newton's step overshoots."""
    return Example(
        lambda x: float(np.sum(np.sqrt(1 + x**2))),
        lambda x: x / np.sqrt(1 + x**2),
        lambda x: np.diag((1 + x**2) ** -1.5),
        np.array([2.0, -1.6]),
        np.full(2, -6.0),
        np.full(2, 6.0),
    )


def string(size: int = 40) -> Example:
    """A taut string of beads over two humps. It starts draped on them."""
    place = np.arange(1, size + 1) / (size + 1)
    humps = np.maximum(1 - ((place - 0.3) / 0.2) ** 2, 0.7 - ((place - 0.75) / 0.15) ** 2)
    floor = np.maximum(humps, -0.2)
    matrix = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    return _quadratic(matrix, np.zeros(size), np.maximum(floor, 0), floor, np.full(size, np.inf))
