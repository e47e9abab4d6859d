"""The problem as the solver sees it: f and its derivatives, whichever of them were given."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Index, Mask, Operator, every
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.budget import Budget
from pnkhb._problem.functions import Functions, ShardedFunctions
from pnkhb._problem.noise import measure_noise
from pnkhb._problem.operators import checked_product, read_operator, read_preconditioner
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._problem.products import product_over
from pnkhb._problem.sizes import Sizes
from pnkhb._problem.triangle import both_triangles

_STEEPEST = 1e100
"""Stands for an infinite slope. Its square is finite."""
_HESSIAN_STEP = 4.0
"""A gradient is a sum, and so off by some tens of units in its last place. This is their root."""
_STRETCH = 1e3
"""In a product, a few variables may move this many of their steps, so that the rest move enough."""
_FARTHEST = 1e-3
"""No variable is stretched beyond this share of its size."""
_ROUNDING = 100
"""f is trusted to this many units in its last place. A sum of n terms is typically off by √n of
them, so this allows for 10,000 terms."""
STALE = 10
"""Much noise is in proportion to f, so errors are measured again once f has fallen this much."""


class Evaluator:
    """f and its given gradient, with differences in place of a missing or broken Hessian.

    `jac`, `hess`, `hessp` and `precond` are called only at the point that `fun` last saw.
    """

    value: Callable[[Array], float]
    """f(x), or infinity if it is not finite. The caller leaves x unchanged from then on."""
    sizes: Sizes
    """Known once the start has been remembered."""
    differenced = False
    """The gradient comes from values of f alone."""
    inexact = False
    """The user has given no derivative that could be wrong."""
    costly_gradient = False
    """A gradient costs many values, so it is not taken where f alone rejects a trial."""
    squares = False
    """f is a fit, and its Hessian is Gauss-Newton's. That resolves more than any difference can,
    but hides negative curvature."""
    quadratic = False
    """f is a convex quadratic, and its Hessian is exact."""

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
        self.box, self._options, self.reducer = box, options, reducer
        self.has_matrix = self._hess is not None
        self.has_hessian = self.has_matrix or hessp is not None
        self.budget = Budget(options, reducer)
        self.unused_hessian: tuple[Point, Any] | None = None
        """What `hess` returned at a point, for the next caller of `hessian_matrix` there."""
        self.best: Point | None = None
        self.notes: dict[str, None] = {}
        """Sentences for the result's message, each on a trouble that the run worked around."""

        kind = ShardedFunctions if reducer.distributed else Functions
        given = given_gradient(jac)
        self._functions = kind(fun, self._args, given, len(box.lower), self.budget, reducer)
        self.value, self.visit = self._functions.value, self._functions.visit
        self._noise, self._noise_at = 0.0, np.inf
        """The measured noise in f, and the size of f where it was measured."""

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

    def point(self, x: Array, value: float) -> Point:
        """Add the gradient, which may hold NaN, at the x of the latest `value` call."""
        point = Point(x, value, self._functions.gradient(x))
        point.noise = self._noise
        return point

    def at(self, x: Array) -> Point | None:
        """Probe f and its gradient, which may hold NaN. None if f has no value there."""
        value = self.value(x)
        if value == np.inf:
            return None
        point = self.point(x, value)
        if self.best is not None and value < self.best.fun and self.has_slopes(point):
            self.best = copy(point)
            point.gradient = point.gradient.copy()
        return point

    def has_slopes(self, point: Point) -> bool:
        """Whether the gradient is finite on every shard."""
        return not self.reducer.max(float(not every(np.isfinite(point.gradient))))

    def refine(self, point: Point) -> Point | None:
        """The point with a gradient that is more accurate or better known, if there is one."""
        return None

    def resize(self, point: Point, sizes: Array) -> Point:
        """Take the new `sizes` that are not 0, and forget what rested on the old ones.
        Returns the point as it is then evaluated."""
        self.sizes.shrink(sizes)
        self._noise, self._noise_at = 0.0, np.inf
        again = self.at(point.x)
        return again if again is not None and self.has_slopes(again) else point

    def measure_noise(self, point: Point) -> float:
        """The noise in f near a point. Cancellation can make it far more than f's size suggests."""
        if abs(point.fun) < self._noise_at / STALE:
            found = self.noise_near(point.x, point.fun, self.sizes.at(point.x))
            self._noise = self._noise if found is None else found
            self._noise_at = abs(point.fun)
        return self._noise

    def noise_near(self, x: Array, value: float, sizes: Array) -> float | None:
        """One measurement of it, for variables of these sizes. None if f is flat there."""
        place = x, np.array([value]), self.box, sizes, self.reducer
        found = measure_noise(lambda points: list(map(self.value, points)), *place)
        return None if found is None else float(found[0])

    def rounding(self, point: Point) -> float:
        """A change in f up to this size may be mere rounding."""
        return _ROUNDING * self.precision * abs(point.fun)

    def resolution(self, point: Point) -> float:
        """The same, or what the noise at the two ends of a step may make if that is more."""
        return max(self.rounding(point), 2 * point.noise)

    def remember(self, point: Point) -> None:
        """Keep the lowest point seen, accepted or not, for a run that ends early."""
        if self.best is None:
            self.best, self.sizes = point, Sizes(point.x, self.box)
        elif point.fun <= self.best.fun + (self.resolution(self.best) if self.best.is_bare else 0):
            self.best = point

    def remember_value(self, x: Array, value: float) -> None:
        """The same before the gradient is taken, since a budget may end the run during that."""
        if self.best is None or value < self.best.fun:
            self.remember(point := Point(x, value, self._unknown))
            point.is_bare = True

    def without_effect(self, point: Point) -> Mask:
        """The variables that are known, without a Hessian, to have no effect on f near a point."""
        return np.zeros(len(point.x), dtype=bool)

    @property
    def gradient_calls(self) -> int:
        """The calls of `fun` that a gradient costs, as `maxfev` counts them."""
        return 1

    def hessian_cost(self, count: int) -> float:
        """The gradients that it costs to difference the Hessian of `count` variables."""
        return count

    def second_differences(
        self, point: Point, which: Index, steps: Array
    ) -> tuple[Array, float] | None:
        """The Hessian of some variables and its relative error, if values of f give it for less
        than gradients do."""
        return None

    def hessian_steps(self, x: Array) -> Array:
        """How far to move each variable for a difference of the gradient.

        Truncation grows with step/size, and rounding with |x|/step.
        """
        sizes = self.sizes.cautious(x)
        steps = _HESSIAN_STEP * np.sqrt(self.gradient_precision * sizes * np.maximum(sizes, abs(x)))
        return np.minimum(steps, self.box.room(x) / 2, out=steps)

    def products(self, point: Point, *, given: bool) -> Operator:
        """The Hessian at a point: the user's if `given`, and otherwise by differences over moves
        that are typically of `hessian_steps`."""
        if given:
            return self.hessian(point)
        reducer, steps = self.reducer, self.hessian_steps(point.x)
        with np.errstate(all="ignore"):
            share = np.float64(reducer.max(largest(steps / self.sizes.cautious(point.x))))
            most = min(_STRETCH, _FARTHEST / share)
            inverse = np.divide(1.0, steps, out=steps, where=steps > 0)

        def product(vector: Array) -> Array:
            with np.errstate(all="ignore"):
                shares = np.abs(vector)
                shares *= inverse
                sums = shares.sum(), np.count_nonzero(shares)
            (total, count), top = reducer.combine(sums, largest(shares))
            del shares
            if not 0 < total < np.inf:
                return np.zeros(len(vector))
            return self.product_over(point, vector, max(min(count / total, most / top), 1 / top))

        return product

    def product_over(self, point: Point, vector: Array, step: float) -> Array:
        """The Hessian times a vector, from the change in the gradient over step·vector."""
        given = self.gradient_at, point.x, point.gradient, vector, self.box, self.reducer
        return product_over(step, *given)

    def replace_infinite_slopes(self, x: Array, gradient: Array) -> None:
        """Make finite the entries that cannot matter: those of fixed variables, and infinite
        slopes that press on a bound, as that of √x does at 0."""
        finite = np.isfinite(gradient)
        if every(finite):
            return
        gradient[self.box.fixed & ~finite] = 0.0
        gradient[(x == self.box.lower) & (gradient == np.inf)] = _STEEPEST
        gradient[(x == self.box.upper) & (gradient == -np.inf)] = -_STEEPEST

    def hessian(self, point: Point) -> Operator:
        """The Hessian at a point, as a product; from differences of gradients if none is given."""
        if not self.has_hessian:
            return self.products(point, given=False)
        x, name, reducer = point.x, "hessp" if self._hess is None else "hess", self.reducer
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
            return self.products(point, given=False)(vector)

        return product

    def hessian_matrix(self, point: Point) -> Any:
        """What `hess` returns at a point, unchecked; None if there is no `hess`."""
        if self._hess is None:
            return None
        unused, self.unused_hessian = self.unused_hessian, None
        if unused is not None and unused[0] is point:
            return unused[1]
        self._functions.visit(point.x)
        return both_triangles(self._hess(point.x.copy(), *self._args))

    def preconditioner(self, x: Array) -> Operator | Array | None:
        """The user's approximate inverse Hessian at x: an operator, or an unchecked diagonal."""
        if self._options.precond is None:
            return None
        self._functions.visit(x)
        return read_preconditioner(self._options.precond, x, self.reducer)

    def gradient_at(self, x: Array) -> Array:
        """The gradient at a probe, for the caller to overwrite."""
        point = self.at(x)
        return np.full(len(x), np.nan) if point is None else point.gradient

    @cached_property
    def _unknown(self) -> Array:
        return np.full(len(self.box.lower), np.nan)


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
