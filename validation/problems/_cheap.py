"""Bounded problems of any even size whose functions cost little, to show a solver's own cost.

Each starts inside its box and ends with variables on a bound. None calls BLAS, whose threads would
change the bits of f.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds

from validation.problems._problem import Array

Function = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Cheap:
    fun_and_jac: Function
    x0: Array
    bounds: Bounds


def even(size: int) -> Cheap:
    """A string under a random load of mean 0, between 0 and 10. The Hessian's rows are alike."""
    load = 0.1 * np.random.default_rng(0).standard_normal(size)
    return _string(np.full(size, 1e-3), 1.0, load - load.mean(), top=10.0)


def uneven(size: int) -> Cheap:
    """A string on springs whose stiffnesses span 1 to 10,000 in random order, between 0 and 1."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(size)
    springs = rng.permutation(np.geomspace(1, 1e4, size))
    return _string(springs, 30.0, 10 * np.sqrt(springs) * noise, top=1.0)


def rosenbrock(size: int) -> Cheap:
    """The chained Rosenbrock function from its usual start, with every other variable ≤ 0.8."""

    def fun_and_jac(x: Array) -> tuple[float, Array]:
        valley, distance = x[1:] - x[:-1] ** 2, 1 - x[:-1]
        gradient = np.append(-400 * valley * x[:-1] - 2 * distance, 0.0)
        gradient[1:] += 200 * valley
        return 100 * _dot(valley, valley) + _dot(distance, distance), gradient

    bounds = Bounds(np.full(size, -2.0), np.tile([0.8, 2.0], size // 2))
    return Cheap(fun_and_jac, np.tile([-1.2, 1.0], size // 2), bounds)


def _string(springs: Array, tension: float, load: Array, *, top: float) -> Cheap:
    """f = Σ springs∘x²/2 + tension·Σ(xᵢ₊₁ − xᵢ)²/2 − loadᵀx."""

    def fun_and_jac(x: Array) -> tuple[float, Array]:
        gradient, pull = springs * x - load, tension * np.diff(x)
        gradient[1:] += pull
        gradient[:-1] -= pull
        return _dot(x, gradient - load) / 2, gradient

    size = load.size
    return Cheap(fun_and_jac, np.full(size, 0.1), Bounds(np.zeros(size), np.full(size, top)))


def _dot(first: Array, second: Array) -> float:
    return float(np.einsum("i,i", first, second))
