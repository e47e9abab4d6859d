"""Calls of the user's `fun` and `jac`: counted, in order, and kept apart from our arrays."""

from math import inf, isfinite
from typing import Any

import numpy as np

from pnkhb._arrays import Array
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.budget import Budget
from pnkhb._problem.returned import Returned


def is_paired(fun: Any, jac: Any) -> bool:
    """With jac=True, SciPy splits `fun.fun` into two methods of a cache that we do not need."""
    return type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun


class Functions:
    """f and its given gradient. `jac` is a function, True if `fun` returns both, or None.

    The user gets copies and we keep copies, so a function may change its argument or reuse its
    output buffer. Adjoint codes keep the state of their last forward run, so a derivative is asked
    for only at the point that `fun` last saw.
    """

    def __init__(
        self, fun: Any, args: tuple[Any, ...], jac: Any, size: int, budget: Budget, reducer: Reducer
    ) -> None:
        if is_paired(fun, jac):
            fun, jac = fun.fun, True
        self.fun, self.args, self._jac, self.paired = fun, args, jac, jac is True
        self.values = Returned("fun")
        self.gradients = Returned("fun's gradient (jac=True)" if self.paired else "jac", size)
        self.budget, self._reducer = budget, reducer
        self._latest: Array | None = None
        self._paired_gradient: Any = None

    def value(self, x: Array) -> float:
        """f(x), or infinity if it is not finite. The caller leaves x unchanged from then on."""
        self.budget.charge_value()
        return self._call_fun(x)

    def gradient(self, x: Array) -> Array:
        """The gradient at x. It may hold NaN."""
        if x is not self._latest:
            self.visit(x)
        if not self.paired:
            self.budget.njev += 1
            return self.gradients.vector(self._jac(x.copy(), *self.args))
        gradient, self._paired_gradient = self._paired_gradient, None
        return self.gradients.vector(gradient)

    def visit(self, x: Array) -> None:
        """Call `fun` at x, unless that is the point that it last saw."""
        if x is self._latest:
            return
        if self._latest is None or self._reducer.max(float(not np.array_equal(x, self._latest))):
            self.value(x)
        self._latest = x

    def forget_point(self) -> None:
        """Take note that `fun` is being called by other means."""
        self._latest = None

    def _call_fun(self, x: Array) -> float:
        self._latest = x
        if self.paired:
            self.budget.njev += 1
            self._paired_gradient = None
            result = self.fun(x.copy(), *self.args)
            if type(result) is not tuple or len(result) != 2:
                result = _pair(result)
            result, self._paired_gradient = result
        else:
            result = self.fun(x.copy(), *self.args)
        value = float(result) if isinstance(result, float) else self.values.number(result)
        return value if isfinite(value) else inf


class ShardedFunctions(Functions):
    """Under MPI, every shard gets the same f, and learns of a failure on any other."""

    def value(self, x: Array) -> float:
        self.budget.charge_value()
        value = self._reducer.call(lambda: self._call_fun(x), lambda: inf)
        value, self.values.precision = map(float, self._reducer.max((value, self.values.precision)))
        return value

    def gradient(self, x: Array) -> Array:
        self.visit(x)
        return self._reducer.call(lambda: Functions.gradient(self, x), lambda: np.zeros(len(x)))


def _pair(result: Any) -> tuple[Any, Any]:
    """SciPy takes the first two items, and lets a function return more."""
    try:
        value, gradient = result[:2] if isinstance(result, tuple | list) else result
    except (TypeError, ValueError):
        raise ValueError("with jac=True, fun must return the pair (f, gradient)") from None
    return value, gradient
