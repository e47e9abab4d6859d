"""The user's functions: counted, held to their budgets, and kept apart from our arrays."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pnkhb._arrays import EPS, Array, Operator, real_array
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.differences import Differences, product_by_differences
from pnkhb._problem.options import Options
from pnkhb._status import Status, Stop

_STEEPEST = 1e100


@dataclass(frozen=True, eq=False)
class Point:
    """A point of the box with f and its gradient. Its arrays are never changed."""

    x: Array
    fun: float
    gradient: Array


class Objective:
    """f and its derivatives.

    The user gets copies and we keep copies, so a function may change its argument or reuse its
    output buffer.
    """

    def __init__(
        self,
        fun: Any,
        args: Any,
        jac: Any,
        hess: Any,
        hessp: Any,
        box: Box,
        options: Options,
        reducer: Reducer,
    ) -> None:
        if not callable(fun):
            raise ValueError(f"fun must be callable, not {type(fun).__name__}")
        if hessp is not None and not callable(hessp):
            raise ValueError(f"hessp must be callable, not {type(hessp).__name__}")
        if not (hess is None or callable(hess) or _asks_for_approximation(hess)):
            raise ValueError(f"hess must be callable, not {type(hess).__name__}")
        self._paired = isinstance(jac, bool | np.bool_) and bool(jac)
        self._differences: Differences | None = None
        if not (self._paired or callable(jac)):
            if not (isinstance(jac, bool | np.bool_ | None) or _asks_for_approximation(jac)):
                raise ValueError(f"jac must be callable, True or None, not {jac!r}")
            if reducer.distributed:
                raise ValueError("jac is needed with comm: differences would cost n global calls")
            self._differences = Differences(box, options, central=jac in ("3-point", "cs"))
        self._fun, self._jac, self._hessp = fun, jac, hessp
        self._hess = hess if callable(hess) else None
        self._args = args if isinstance(args, tuple) else (args,)
        self._box, self._options, self._reducer = box, options, reducer
        self._start = time.perf_counter()
        self._paired_gradient: Any = None
        self.nfev = self.njev = self.nhev = 0
        self.precision = EPS
        """The machine epsilon of the type in which f comes back."""
        self._gradient_precision = EPS
        self.best: Point | None = None
        self.notes: dict[str, None] = {}
        """Sentences for the result's message, each on a trouble that the run worked around."""

    @property
    def has_hessian(self) -> bool:
        return self._hess is not None or self._hessp is not None

    @property
    def differenced(self) -> bool:
        return self._differences is not None

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def kinds(self) -> dict[str, bool]:
        """Which derivatives were given."""
        return {"jac": self._paired, "hess": self._hess is None, "hessp": self._hessp is None}

    def remember(self, point: Point) -> None:
        """Keep the lowest point seen, accepted or not, for a run that ends early."""
        if self.best is None or point.fun <= self.best.fun:
            self.best = point

    def refine_gradient(self, point: Point) -> Point | None:
        """The point with a gradient by central differences, if its own came from forward ones."""
        if self._differences is None or self._differences.central:
            return None
        self._differences.central = True
        gradient = self.gradient(point.x, point.fun)
        if not np.isfinite(gradient).all():
            return None
        point = Point(point.x, point.fun, gradient)
        self.remember(point)
        return point

    def replace_infinite_slopes(self, x: Array, gradient: Array) -> None:
        """Make finite the entries that cannot matter: those of fixed variables, and infinite
        slopes that press on a bound, as that of √x does at 0."""
        gradient[self._box.fixed & ~np.isfinite(gradient)] = 0.0
        gradient[(x == self._box.lower) & (gradient == np.inf)] = _STEEPEST
        gradient[(x == self._box.upper) & (gradient == -np.inf)] = -_STEEPEST

    def value(self, x: Array) -> float:
        """f(x), or infinity if it is not finite on any shard."""
        if self.nfev == self._options.maxfev:
            raise Stop(Status.MAXFEV)
        if self.nfev:
            self.check_time()
        self.nfev += 1
        self.njev += self._paired
        value = self._reducer.call(lambda: self._call_fun(x), lambda: np.nan)
        shared = self._reducer.max((value if np.isfinite(value) else np.inf, self.precision))
        self.precision = float(shared[1])
        return float(shared[0])

    def gradient(self, x: Array, value: float) -> Array:
        """The gradient at the x of the latest `value` call. It may hold NaN."""
        if self._differences is not None:
            gradient = self._differences.gradient(self.value, x, value, self.precision)
            self.njev += 1
            return gradient
        self.njev += not self._paired
        return self._reducer.call(lambda: self._call_jac(x), lambda: np.zeros(len(x)))

    def hessian(self, point: Point) -> Operator:
        """The Hessian at a point, as a product; from differences of gradients if none is given."""
        size = len(point.x)
        if self._hess is not None:
            hess = self._hess
            multiply = self._operator(lambda: hess(point.x.copy(), *self._args), "hess", size)
        elif self._hessp is not None:
            multiply = self._guarded(
                lambda v: self._hessp(point.x.copy(), v, *self._args), "hessp", size
            )
        else:
            precision = self.precision**0.5 if self.differenced else self._gradient_precision
            return lambda v: product_by_differences(
                self._gradient_at, point.x, point.gradient, v, self._box, precision, self._reducer
            )

        def product(vector: Array) -> Array:
            self.check_time()
            self.nhev += 1
            return multiply(vector)

        return product

    def hessian_matrix(self, point: Point) -> Any:
        """What `hess` returns at a point, unchecked; None if there is no `hess`."""
        return None if self._hess is None else self._hess(point.x.copy(), *self._args)

    def preconditioner(self, x: Array) -> Operator | Array | None:
        """The user's approximate inverse Hessian at x: an operator, or a positive diagonal."""
        precond = self._options.precond
        if precond is None:
            return None
        made = self._reducer.call(lambda: precond(x.copy()), lambda: np.ones(len(x)))
        diagonal = not callable(made) and np.ndim(made) <= 1
        if self._reducer.max(float(not diagonal)):
            return self._operator(lambda: made, "precond", len(x))
        with self._reducer.agreeing():
            made = _vector(np.full(len(x), made) if np.ndim(made) == 0 else made, "precond", len(x))
            if not (np.isfinite(made) & (made > 0)).all():
                raise ValueError("precond must return a vector of positive, finite numbers")
        return made

    def check_time(self) -> None:
        if self._options.max_time is not None and self.elapsed >= self._options.max_time:
            self._reducer.fail(Stop(Status.MAX_TIME))

    def _gradient_at(self, x: Array) -> Array:
        # SciPy splits a jac=True function into two methods of one object, which run it either way.
        joint = self._paired or getattr(self._jac, "__self__", None) is self._fun
        return self.gradient(x, self.value(x) if joint or self.differenced else np.nan)

    def _call_fun(self, x: Array) -> float:
        result = self._fun(x.copy(), *self._args)
        if self._paired:
            try:
                result, self._paired_gradient = result
            except (TypeError, ValueError):
                raise ValueError("with jac=True, fun must return the pair (f, gradient)") from None
        if isinstance(result, float):
            return result
        value = np.asarray(result)
        if value.size != 1 or result is None:
            found = "None" if result is None else f"shape {value.shape}"
            raise ValueError(f"fun must return one number, but returned {found}")
        self.precision = _precision(value)
        if value.dtype.kind == "c" and value.imag != 0:
            return np.nan  # Python's own powers turn complex where NumPy's give NaN.
        return real_array(value.real, "fun's value").item()

    def _call_jac(self, x: Array) -> Array:
        if self._paired:
            gradient, self._paired_gradient = self._paired_gradient, None
        else:
            gradient = self._jac(x.copy(), *self._args)
        vector = _vector(gradient, "fun's gradient (jac=True)" if self._paired else "jac", len(x))
        self._gradient_precision = max(self.precision, _precision(np.asarray(gradient)))
        return vector

    def _operator(self, make: Callable[[], Any], name: str, size: int) -> Operator:
        def checked() -> Operator:
            made = make()
            if isinstance(made, list | tuple | np.ndarray | float | int):
                made = np.atleast_2d(np.array(made))
            if getattr(made, "shape", (size, size)) != (size, size):
                raise ValueError(f"{name} must have shape ({size}, {size}), not {made.shape}")
            if not (callable(made) or hasattr(made, "__matmul__")):
                raise ValueError(f"{name} must return a matrix or an operator, not {made!r}")
            return made.__matmul__ if hasattr(made, "__matmul__") else made

        def identity() -> Operator:
            return np.copy

        return self._guarded(self._reducer.call(checked, identity), name, size)

    def _guarded(self, function: Operator, name: str, size: int) -> Operator:
        return lambda v: self._reducer.call(
            lambda: _vector(function(v.copy()), name, size), lambda: np.zeros(size)
        )


def _vector(value: Any, name: str, size: int) -> Array:
    array = real_array(value, name)
    if array.size != size or value is None or (size > 1 and size not in array.shape):
        found = "None" if value is None else f"shape {array.shape}"
        raise ValueError(f"{name} must give an array of shape ({size},), like x0, not {found}")
    return array.flatten()


def _precision(array: np.ndarray) -> float:
    return max(EPS, float(np.finfo(array.dtype).eps)) if array.dtype.kind == "f" else EPS


def _asks_for_approximation(value: Any) -> bool:
    """SciPy's ways to say that a derivative is not known."""
    if isinstance(value, str):
        return value in ("2-point", "3-point", "cs")
    return hasattr(value, "get_matrix")
