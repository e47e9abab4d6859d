"""Seeded matrices with the eigenvalues that a case needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from validation.problems._problem import Array


@dataclass(frozen=True)
class Metric:
    """The three fields of a `pnkhb.LowRankMetric`, without the methods that would do the work."""

    V: Array
    T: Array
    shift: float

    def __matmul__(self, v: object) -> NoReturn:
        raise TypeError("H is not a matrix, and has only V, T and shift; your times(H, v) gives Hv")


def axes(size: int, count: int) -> Array:
    """Orthonormal columns in general position."""
    return np.linalg.qr(np.random.default_rng([size, count]).normal(size=(size, size)))[0][
        :, :count
    ]


def symmetric(eigenvalues: Sequence[float] | Array) -> Array:
    Q = axes(len(eigenvalues), len(eigenvalues))
    matrix = Q * eigenvalues @ Q.T
    return (matrix + matrix.T) / 2


def metric(size: int, ritz_values: Sequence[float] | Array, shift: float) -> Metric:
    return Metric(axes(size, len(ritz_values)), symmetric(ritz_values), shift)


def small_metric() -> Metric:
    """One whose arithmetic can be followed by hand."""
    return Metric(np.array([[0.6], [0.8]]), np.array([[5.5]]), 0.5)


def noise(size: int, seed: int = 0) -> Array:
    """A vector of short decimals, none of them zero."""
    return np.random.default_rng([seed, size]).normal(size=size).round(1) + 0.05
