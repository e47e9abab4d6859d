"""What every test problem offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds

Array = NDArray[np.float64]


class Problem(ABC):
    """A smooth objective on a box, in the form that any SciPy solver takes.

    Implementations keep the work shared by `fun`, `jac` and `hessp` for the latest point, so
    calling them one after another costs no more than a combined call.
    """

    name: str
    x0: Array
    bounds: Bounds
    """With `lb` and `ub` of x0's shape."""
    exact_hessian: bool = True
    """False where `hessp` is a Gauss-Newton product, or is damped."""
    precond: Callable[[Array], Any] | None = None
    """pnkhb's `precond` option, for problems that come with a preconditioner."""

    @abstractmethod
    def fun(self, x: Array) -> float:
        """The objective."""

    @abstractmethod
    def jac(self, x: Array) -> Array:
        """Its gradient."""

    @abstractmethod
    def hessp(self, x: Array, v: Array) -> Array:
        """Its Hessian at x, times v."""

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        """The objective and its gradient, for `jac=True`."""
        return self.fun(x), self.jac(x)
