"""Problems whose objective and gradient come from one calculation."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from validation.problems._latest import Latest
from validation.problems._problem import Array, Problem


def check_sizes(**sizes: int) -> None:
    """Refuse a size that is not a positive integer."""
    for name, size in sizes.items():
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(f"{name} must be a positive integer, not {size!r}")


class Joint(Problem):
    """Derives `fun` and `jac` from `fun_and_jac`, which runs once for the latest point."""

    @abstractmethod
    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        """The objective and its gradient, for `jac=True`."""

    def fun(self, x: Array) -> float:
        return self._latest(x)[0]

    def jac(self, x: Array) -> Array:
        return self._latest(x)[1].copy()

    @cached_property
    def _latest(self) -> Latest[tuple[float, Array]]:
        return Latest(self.fun_and_jac, self.x0.size)


class Quadratic(Joint):
    """f = xᵀAx/2 − loadᵀx + offset, where `hessp` applies A."""

    _load: Array
    _offset = 0.0

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        gradient = self.hessp(x, x)
        gradient -= self._load
        return float(x @ gradient - x @ self._load) / 2 + self._offset, gradient
