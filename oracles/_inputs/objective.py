"""The user's functions, called by the oracles themselves and only inside the box."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from oracles._inputs.arguments import real
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, Team


class Objective:
    """f, g and Hessian products in any of `minimize`'s spellings.

    Adjoint codes keep the state of their last forward and backward runs. So a gradient is taken
    only at the point that `fun` last saw, and a product only after the gradient there.
    """

    def __init__(
        self, fun: Any, args: Any, jac: Any, hess: Any, hessp: Any, team: Team | None = None
    ) -> None:
        self.paired = isinstance(jac, bool | np.bool_) and bool(jac)
        self.has_gradient = self.paired or callable(jac)
        self.has_hessian = callable(hess) or callable(hessp)
        self.has_matrix = callable(hess)
        self._fun, self._jac, self._hess, self._hessp = fun, jac, hess, hessp
        self._args = args if isinstance(args, tuple) else (args,)
        self._team = team or Team()
        self._point: Array | None = None
        self._differentiated = False
        self._paired_gradient: Any = None
        self._largest: dict[str, float] = {}
        self.precision = dict.fromkeys(("fun", "jac", "hessp", "precond"), EPS)
        """The machine epsilon of the type that each function returns."""

    def value(self, x: Array) -> float:
        self._point = None
        result = self._fun(x.copy(), *self._args)
        if self.paired:
            try:
                result, self._paired_gradient = (
                    result[:2] if isinstance(result, tuple | list) else result
                )
            except (TypeError, ValueError):
                raise ValueError("with jac=True, fun must return the pair (f, gradient)") from None
        self._point, self._differentiated = x.copy(), self.paired
        return self.read_value(result)

    def probe(self, x: Array) -> float:
        """f at a point of the oracles' own choice, or NaN if the user's code fails there."""
        try:
            return self.value(x)
        except Exception:
            if self._team.comm is not None:
                raise  # The other ranks may be waiting inside the function.
            return math.nan

    def gradient(self, x: Array) -> Array:
        if not self._is_at(x) or (self.paired and self._paired_gradient is None):
            self.value(x)
        self._differentiated = True
        if not self.paired:
            return self._read(self._jac(x.copy(), *self._args), "jac", x.size)
        gradient, self._paired_gradient = self._paired_gradient, None
        return self._read(gradient, "jac", x.size)

    def hessian(self, x: Array) -> Callable[[Array], Array]:
        if not self.has_matrix:
            return self.operator(x, lambda v: self._hessp(x.copy(), v, *self._args), "hessp")
        matrix = self.hessian_matrix(x)
        return self.operator(x, getattr(matrix, "__matmul__", matrix), "hessp")

    def hessian_matrix(self, x: Array) -> Any:
        """What `hess` returns at x: an array, a sparse matrix or an operator."""
        self.visit(x)
        matrix = self._hess(x.copy(), *self._args)
        if isinstance(matrix, list | tuple | np.ndarray | float | int):
            matrix = np.atleast_2d(np.array(matrix))
        if getattr(matrix, "shape", (x.size, x.size)) != (x.size, x.size):
            raise ValueError(f"hess must have shape {(x.size, x.size)}, not {matrix.shape}")
        return matrix

    def operator(
        self, x: Array, apply: Callable[[Array], Any], name: str
    ) -> Callable[[Array], Array]:
        """A product that belongs to the point x, and so may rely on the state there."""

        def product(v: Array) -> Array:
            self.visit(x)
            return self._read(apply(v.copy()), name, x.size)

        return product

    def visit(self, x: Array, *, differentiate: bool = True) -> None:
        """Leave the user's code in the state that belongs to x."""
        if not self._is_at(x):
            self.value(x)
        if differentiate and self.has_gradient and not self._differentiated:
            self.gradient(x)

    def assume_state(self, x: Array | None, differentiated: bool) -> None:
        """Take note of the calls that somebody else has made."""
        self._point, self._differentiated = x, differentiated or self.paired
        self._paired_gradient = None

    def read_value(self, result: Any) -> float:
        return float(result if isinstance(result, float) else self._read(result, "fun", 1)[0])

    def read_gradient(self, result: Any, size: int) -> Array:
        return self._read(result, "jac", size)

    def _is_at(self, x: Array) -> bool:
        moved = self._point is None or not np.array_equal(x, self._point)
        return not self._team.sum(int(moved))

    def _read(self, result: Any, name: str, size: int) -> Array:
        if type(result) is np.ndarray and result.dtype == np.float64 and result.size == size:
            return result.flatten()
        array = np.asarray(result.toarray() if scipy.sparse.issparse(result) else result)
        if result is None or array.size != size:
            found = "None" if result is None else f"shape {array.shape}"
            wanted = "one number" if name == "fun" else f"shape ({size},)"
            raise ValueError(f"{name} must return {wanted}, not {found}")
        if array.dtype.kind in "fc":
            self.precision[name] = max(self.precision[name], float(np.finfo(array.dtype).eps))
        if isinstance(result, np.ma.MaskedArray):
            array = np.where(np.ma.getmaskarray(result), np.nan, array)
        if array.dtype.kind == "c":
            array = self._real_part(array, name)
        return real(array, f"{name}'s result").flatten()

    def _real_part(self, array: Array, name: str) -> Array:
        """An imaginary part that is more than rounding leaves no value, as the manual says."""
        size = np.abs(array.real).max(
            initial=self._largest.get(name, 1.0), where=np.isfinite(array)
        )
        precision = self.precision[name]
        rounding = np.abs(array.imag) <= size * (
            1e4 * precision if name == "fun" else precision**0.5
        )
        if rounding.all():
            self._largest[name] = float(size)
        return np.where(rounding, array.real, np.nan)
