"""Problems whose objective and gradient come from one calculation."""

from abc import abstractmethod

import numpy as np

from validation.problems._problem import Array, Problem


def check_sizes(**sizes: int) -> None:
    """Refuse a size that is not a positive integer."""
    for name, size in sizes.items():
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(f"{name} must be a positive integer, not {size!r}")


class Joint(Problem):
    """Derives `fun` and `jac` from `fun_and_jac`, which runs once for the latest point."""

    _latest: tuple[Array, float, Array] | None = None

    @abstractmethod
    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        """The objective and its gradient, for `jac=True`."""

    def fun(self, x: Array) -> float:
        return self._at(x)[1]

    def jac(self, x: Array) -> Array:
        return self._at(x)[2].copy()

    def _at(self, x: Array) -> tuple[Array, float, Array]:
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], x):
            x = np.array(x, dtype=float)
            latest = self._latest = (x, *self.fun_and_jac(x))
        return latest


class Quadratic(Joint):
    """f = xᵀAx/2 − loadᵀx + offset, where `hessp` applies A."""

    _load: Array
    _offset = 0.0

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        gradient = self.hessp(x, x)
        gradient -= self._load
        return float(x @ gradient - x @ self._load) / 2 + self._offset, gradient
