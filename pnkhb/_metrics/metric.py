"""What every metric offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pnkhb._arrays import Array, Index, finite_array
from pnkhb._parallel.reducer import Reducer


class InvalidMetric(ValueError):
    """A metric was refused as it was made, so the solver can name the function that made it."""


@contextmanager
def validating() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InvalidMetric(str(error)) from None


class Metric(ABC):
    """A symmetric positive definite matrix H, in a form that makes projections cheap."""

    comm: Any
    """The mpi4py communicator over which the rows are spread, or None."""
    _factorises = False
    """Its projections work on Cholesky factors, which one process must hold."""

    @property
    def shape(self) -> tuple[int, int]:
        """(n, n), where n counts this rank's variables."""
        return self._size, self._size

    @abstractmethod
    def __matmul__(self, vector: ArrayLike) -> Array:
        """H times a vector, or times each column of a matrix."""

    @abstractmethod
    def solve(self, rhs: ArrayLike, diagonal: ArrayLike | None = None) -> Array:
        """Solve (H + diag(diagonal))x = rhs, for diagonal ≥ 0."""

    @property
    @abstractmethod
    def _size(self) -> int:
        """The number of variables on this shard."""

    @abstractmethod
    def _block(self, free: Index, reducer: Reducer) -> Metric:
        """The rows and columns of some variables, on the reducer's communicator."""

    def _scaled(self, reducer: Reducer) -> tuple[Any, Array | None]:
        """M and s with H = diag(s)·M·diag(s), where M can be projected in. None stands for 1."""
        return self, None

    def _operand(self, value: Any, name: str, dimensions: tuple[int, ...]) -> Array:
        array = finite_array(value, name)
        if array.ndim not in dimensions or len(array) != self._size:
            raise ValueError(f"{name} must have length {self._size}, but has shape {array.shape}")
        return array

    def _system(self, rhs: ArrayLike, diagonal: ArrayLike | None) -> tuple[Array, Array]:
        """The checked arguments of `solve`."""
        given = np.zeros(self._size) if diagonal is None else diagonal
        vector, extra = self._operand(rhs, "rhs", (1,)), self._operand(given, "diagonal", (1,))
        if (extra < 0).any():
            raise ValueError("diagonal must not be negative")
        return vector, extra
