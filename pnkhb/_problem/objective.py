"""The objective as the solver sees it: f and its derivatives, whichever of them were given."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Operator
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.budget import Budget
from pnkhb._problem.functions import Functions, ShardedFunctions
from pnkhb._problem.operators import checked_product, read_operator, read_preconditioner
from pnkhb._problem.options import Options
from pnkhb._problem.products import product_by_differences, product_over
from pnkhb._problem.sizes import Sizes
from pnkhb._problem.triangle import both_triangles

_STEEPEST = 1e100
"""Stands for an infinite slope. Its square is finite."""
_HESSIAN_STEP = 4.0
"""A gradient is a sum, and so off by some tens of units in its last place. This is their root."""


class Point:
    """A point of the box with f and its gradient. Its arrays are never changed."""

    __slots__ = ("fun", "gradient", "x")

    def __init__(self, x: Array, fun: float, gradient: Array) -> None:
        self.x, self.fun, self.gradient = x, fun, gradient


class Objective:
    """f and its given gradient, with differences in place of a missing or broken Hessian.

    `jac`, `hess`, `hessp` and `precond` are called only at the point that `fun` last saw.
    """

    value: Callable[[Array], float]
    """f(x), or infinity if it is not finite. The caller leaves x unchanged from then on."""
    gradient: Callable[[Array, float], Array]
    """A fresh gradient at the x of the latest `value` call, given that value. It may hold NaN."""
    sizes: Sizes
    """Known once the start has been remembered."""
    differenced = False
    """The gradient comes from values of f. The methods on its errors are then overridden."""
    costly_gradient = False
    """A gradient costs many values, so it is not taken where f alone rejects a trial."""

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
        _check_functions(fun, jac, hess, hessp)
        self._hess, self._hessp = hess if callable(hess) else None, hessp
        self._args = args if isinstance(args, tuple) else (args,)
        self.box, self._options, self._reducer = box, options, reducer
        self.has_matrix = self._hess is not None
        self.has_hessian = self.has_matrix or hessp is not None
        self.has_metric = False
        """`hess` has returned one of our positive definite metrics."""
        self.budget = Budget(options, reducer)
        self.unused_hessian: tuple[Point, Any] | None = None
        """What `hess` returned at a point, for the next caller of `hessian_matrix` there."""
        self.best: Point | None = None
        self.notes: dict[str, None] = {}
        """Sentences for the result's message, each on a trouble that the run worked around."""

        kind = ShardedFunctions if reducer.distributed else Functions
        given = given_gradient(jac)
        self._functions = kind(fun, self._args, given, len(box.lower), self.budget, reducer)
        self.value, self.gradient = self._functions.value, self._functions.gradient
        self.visit = self._functions.visit

    @property
    def precision(self) -> float:
        """The machine epsilon of the type in which f comes back."""
        return self._functions.values.precision

    @property
    def gradient_precision(self) -> float:
        """The same for the gradient."""
        return max(self.precision, self._functions.gradients.precision)

    def check_time(self) -> None:
        self.budget.check_time()

    def close(self) -> None:
        """Release what the run has started."""

    def state(self) -> dict[str, Any]:
        """What has been learnt about f, for `restore`."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from the state of an earlier run, before the first evaluation."""

    def kinds(self) -> dict[str, bool]:
        """What shards must agree on about the derivatives given."""
        paired = self._functions.paired
        return {"jac": paired, "hess": self._hess is None, "hessp": self._hessp is None}

    def remember(self, point: Point) -> None:
        """Keep the lowest point seen, accepted or not, for a run that ends early."""
        if self.best is None:
            self.best, self.sizes = point, Sizes(point.x, self.box)
        elif point.fun <= self.best.fun:
            self.best = point

    def value_error(self, point: Point) -> float:
        """The noise in f near a point, where more is known of it than the precision of f's type."""
        return 0.0

    def gradient_error(self, point: Point) -> Array | float:
        """A bound on the error of each slope, where one is known."""
        return 0.0

    def refine_gradient(self, point: Point) -> Point | None:
        """The point with a more accurate gradient, if one is to be had."""
        return None

    def leave_forward_differences(self, point: Point) -> Point | None:
        """The same, but only if the gradient is still one from forward differences."""
        return None

    def hessian_steps(self, x: Array) -> Array:
        """How far to move each variable for a difference of the gradient.

        Truncation grows with step/size, and rounding with |x|/step.
        """
        sizes = self.sizes.cautious(x)
        steps = _HESSIAN_STEP * np.sqrt(self.gradient_precision * sizes * np.maximum(sizes, abs(x)))
        return np.minimum(steps, self.box.room(x) / 2, out=steps)

    def product_over(self, point: Point, vector: Array, step: float) -> Array:
        """The Hessian times a vector, from the change in the gradient over step·vector."""
        given = self.gradient_at, point.x, point.gradient, vector, self.box, self._reducer
        return product_over(step, *given)

    def replace_infinite_slopes(self, x: Array, gradient: Array) -> None:
        """Make finite the entries that cannot matter: those of fixed variables, and infinite
        slopes that press on a bound, as that of √x does at 0."""
        finite = np.isfinite(gradient)
        if finite.all():
            return
        gradient[self.box.fixed & ~finite] = 0.0
        gradient[(x == self.box.lower) & (gradient == np.inf)] = _STEEPEST
        gradient[(x == self.box.upper) & (gradient == -np.inf)] = -_STEEPEST

    def hessian(self, point: Point) -> Operator:
        """The Hessian at a point, as a product; from differences of gradients if none is given."""
        if not self.has_hessian:
            return lambda vector: self._product_by_differences(point, vector)
        x, name, reducer = point.x, "hessp" if self._hess is None else "hess", self._reducer
        if self._hess is None:
            multiply = checked_product(
                lambda v: self._hessp(x.copy(), v, *self._args), name, len(x), reducer
            )
        else:
            self._functions.visit(x)
            multiply = read_operator(lambda: self.hessian_matrix(point), name, len(x), reducer)

        def product(vector: Array) -> Array:
            self._functions.visit(x)
            self.budget.charge_product()
            image = multiply(vector)
            # The rows of held variables may be anything, as that of x log x is at 0.
            finite = np.isfinite(image)
            if not reducer.max(float(not finite.all() and vector[~finite].any())):
                return image
            self.notes[
                f"A Hessian product from {name} was NaN or infinite, so differences of the "
                "gradient took its place."
            ] = None
            return self._product_by_differences(point, vector)

        return product

    def hessian_matrix(self, point: Point) -> Any:
        """What `hess` returns at a point, unchecked; None if there is no `hess`."""
        if self._hess is None:
            return None
        unused, self.unused_hessian = self.unused_hessian, None
        if unused is not None and unused[0] is point:
            return unused[1]
        self._functions.visit(point.x)
        given = self._hess(point.x.copy(), *self._args)
        self.has_metric = hasattr(given, "_block")
        return both_triangles(given)

    def preconditioner(self, x: Array) -> Operator | Array | None:
        """The user's approximate inverse Hessian at x: an operator, or an unchecked diagonal."""
        if self._options.precond is None:
            return None
        self._functions.visit(x)
        return read_preconditioner(self._options.precond, x, self._reducer)

    def point_at(self, x: Array) -> Point | None:
        """Probe f and its gradient, which may hold NaN. None if f has no value there."""
        value = self.value(x)
        if value == np.inf:
            return None
        gradient = self.gradient(x, value)
        lowest = self.best is not None and value < self.best.fun
        if lowest and not self._reducer.sum(len(x) - np.count_nonzero(np.isfinite(gradient))):
            self.best = Point(x, value, gradient.copy())
        return Point(x, value, gradient)

    def gradient_at(self, x: Array) -> Array:
        """The gradient at a probe, for the caller to overwrite."""
        point = self.point_at(x)
        return np.full(len(x), np.nan) if point is None else point.gradient

    def _product_by_differences(self, point: Point, vector: Array) -> Array:
        given = self.gradient_at, point.x, point.gradient, vector, self.box
        return product_by_differences(*given, self.gradient_precision, self._reducer)


def given_gradient(jac: Any) -> Any:
    """The function `jac`, True if `fun` returns the gradient too, or None if there is none."""
    return jac if callable(jac) else (isinstance(jac, bool | np.bool_) and bool(jac)) or None


def _check_functions(fun: Any, jac: Any, hess: Any, hessp: Any) -> None:
    if not callable(fun):
        raise ValueError(f"fun must be callable, not {type(fun).__name__}")
    if hessp is not None and not callable(hessp):
        raise ValueError(f"hessp must be callable, not {type(hessp).__name__}")
    if not (hess is None or callable(hess) or _asks_for_approximation(hess)):
        raise ValueError(f"hess must be callable, not {type(hess).__name__}")
    if not (
        callable(jac) or isinstance(jac, bool | np.bool_ | None) or _asks_for_approximation(jac)
    ):
        raise ValueError(f"jac must be callable, True or None, not {jac!r}")


def _asks_for_approximation(value: Any) -> bool:
    """SciPy's ways to say that a derivative is not known."""
    if isinstance(value, str):
        return value in ("2-point", "3-point", "cs")
    return hasattr(value, "get_matrix")
