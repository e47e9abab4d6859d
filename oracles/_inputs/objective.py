"""The user's functions, called by the oracles themselves and only inside the box."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oracles._inputs.arguments import real
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array


@dataclass(frozen=True)
class Differences:
    """A gradient from values of f, with a bound for each entry."""

    gradient: Array
    error: Array
    """On the error of any second-order difference."""
    forward_error: Array
    """On the error of a forward difference."""


class Objective:
    """f, g and Hessian products in any of `minimize`'s spellings."""

    def __init__(self, fun: Any, args: Any, jac: Any, hess: Any, hessp: Any) -> None:
        self._paired = isinstance(jac, bool | np.bool_) and bool(jac)
        self.has_gradient = self._paired or callable(jac)
        self.has_hessian = callable(hess) or callable(hessp)
        self._fun, self._jac, self._hess, self._hessp = fun, jac, hess, hessp
        self._args = args if isinstance(args, tuple) else (args,)
        self._latest: tuple[Array, Array] | None = None
        self.precision = dict.fromkeys(("fun", "jac", "hessp"), EPS)
        """The machine epsilon of the type that each function returns."""

    def value(self, x: Array) -> float:
        result = self._fun(x.copy(), *self._args)
        if self._paired:
            try:
                result, gradient = result
            except (TypeError, ValueError):
                raise ValueError("with jac=True, fun must return the pair (f, gradient)") from None
            self._latest = x, gradient
        return float(self._read(result, "fun", 1)[0])

    def gradient(self, x: Array) -> Array:
        if not self._paired:
            return self._read(self._jac(x.copy(), *self._args), "jac", x.size)
        if self._latest is None or self._latest[0] is not x:
            self.value(x)
        assert self._latest is not None
        gradient, self._latest = self._latest[1], None
        return self._read(gradient, "jac", x.size)

    def hessian(self, x: Array) -> Callable[[Array], Array]:
        if not callable(self._hess):
            return lambda v: self._read(
                self._hessp(x.copy(), v.copy(), *self._args), "hessp", x.size
            )
        matrix = self._hess(x.copy(), *self._args)
        if isinstance(matrix, list | tuple | np.ndarray | float | int):
            matrix = np.atleast_2d(np.array(matrix))
        if getattr(matrix, "shape", (x.size, x.size)) != (x.size, x.size):
            raise ValueError(f"hess must have shape {(x.size, x.size)}, not {matrix.shape}")
        apply = getattr(matrix, "__matmul__", matrix)
        return lambda v: self._read(apply(v.copy()), "hessp", x.size)

    def differences(
        self, x: Array, value: float, box: tuple[Array, Array], step: Any
    ) -> Differences:
        """Fit a cubic through four values along each axis. `step` is the solver's own, or 0."""
        precision, size = self.precision["fun"], np.maximum(np.abs(x), 1)
        below, above = x - box[0], box[1] - x
        room = np.maximum(below, above)
        wanted = np.maximum(precision ** (1 / 3) * size, step)
        steps = np.where(above >= below, 1, -1) * np.minimum(wanted, room / 3)
        rises, probe = np.zeros((3, x.size)), x.copy()
        usable = np.abs(steps) > 100 * EPS * np.abs(x)
        for i in np.flatnonzero(usable):
            steps[i] = x[i] + steps[i] - x[i]
            for k in range(3):
                probe[i] = np.clip(x[i] + (k + 1) * steps[i], box[0][i], box[1][i])
                rises[k, i] = self.value(probe) - value
            probe[i] = x[i]
        usable &= np.isfinite(rises).all(axis=0)
        rises, steps = np.where(usable, rises, 0), np.where(usable, steps, 1)
        first, second, third = np.array([[1, 0, 0], [-2, 1, 0], [3, -3, 1]]) @ rises
        gradient, length = (first - second / 2 + third / 3) / steps, np.abs(steps)
        terms = abs(value) + np.abs(gradient) @ np.abs(x) + np.abs(rises[-1])
        noise = precision * terms + np.abs(third)
        shortest = np.where(np.asarray(step) > 0, step, precision**0.5 * size)
        unknown = np.where(usable | (room == 0), 0, np.inf)
        error = 10 * noise / length + unknown
        forward = np.abs(second) / length + 10 * noise / np.minimum(shortest, length)
        return Differences(gradient, error, error + forward)

    def _read(self, result: Any, name: str, size: int) -> Array:
        array = np.asarray(result)
        if result is None or array.size != size:
            found = "None" if result is None else f"shape {array.shape}"
            wanted = "one number" if name == "fun" else f"shape ({size},)"
            raise ValueError(f"{name} must return {wanted}, not {found}")
        if array.dtype.kind == "c":
            array = np.where(array.imag == 0, array.real, np.nan)
        if array.dtype.kind == "f":
            self.precision[name] = max(self.precision[name], float(np.finfo(array.dtype).eps))
        return real(array, f"{name}'s result").flatten()
