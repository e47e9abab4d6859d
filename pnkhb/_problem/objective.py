"""The objective as the solver sees it: f and its derivatives, whichever of them were given."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Operator
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.budget import Budget
from pnkhb._problem.calibration import Calibration
from pnkhb._problem.differences import Differences, product_by_differences
from pnkhb._problem.functions import Functions, ShardedFunctions
from pnkhb._problem.operators import checked_product, read_operator, read_preconditioner
from pnkhb._problem.options import Options
from pnkhb._problem.sizes import Sizes
from pnkhb._problem.triangle import both_triangles

_STEEPEST = 1e100
"""Stands for an infinite slope. Its square is finite."""


class Point:
    """A point of the box with f and its gradient. Its arrays are never changed."""

    __slots__ = ("fun", "gradient", "x")

    def __init__(self, x: Array, fun: float, gradient: Array) -> None:
        self.x, self.fun, self.gradient = x, fun, gradient


class Objective:
    """f and its derivatives, with differences in place of those that are missing or broken.

    `jac`, `hess`, `hessp` and `precond` are called only at the point that `fun` last saw.
    """

    value: Callable[[Array], float]
    """f(x), or infinity if it is not finite. The caller leaves x unchanged from then on."""
    gradient: Callable[[Array, float], Array]
    """A fresh gradient at the x of the latest `value` call, given that value. It may hold NaN."""
    sizes: Sizes
    """Known once the start has been remembered."""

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
        self.budget = Budget(options, reducer)
        self.unused_hessian: tuple[Point, Any] | None = None
        """What `hess` returned at a point, for the next caller of `hessian_matrix` there."""
        self.best: Point | None = None
        self.notes: dict[str, None] = {}
        """Sentences for the result's message, each on a trouble that the run worked around."""

        given = jac if callable(jac) else (isinstance(jac, bool | np.bool_) and bool(jac)) or None
        self.differenced = given is None
        if self.differenced and reducer.distributed:
            raise ValueError("jac is needed with comm: differences would cost n global calls")
        kind = ShardedFunctions if reducer.distributed else Functions
        self._functions = kind(fun, self._args, given, len(box.lower), self.budget, reducer)
        self._differences = None
        if self.differenced:
            self._differences = Differences(self._functions, box, options, jac, self.notes)
        self._unrefined: Point | None = None
        self.costly_gradient = self.differenced
        """A gradient costs many values, so it is not taken where f alone rejects a trial."""
        self.calibration: Calibration | None = None
        """What is known of the errors of a differenced gradient."""
        self.value, self.visit = self._functions.value, self._functions.visit
        self.gradient = (self._differences or self._functions).gradient

    @property
    def precision(self) -> float:
        """The machine epsilon of the type in which f comes back."""
        return self._functions.values.precision

    @property
    def has_complex_steps(self) -> bool:
        return self._differences is not None and self._differences.complex

    def check_time(self) -> None:
        self.budget.check_time()

    def close(self) -> None:
        """End any worker processes. They also end when nothing refers to the run any more."""
        if self._differences is not None:
            self._differences.sampler.close()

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

    def refine_gradient(self, point: Point) -> Point | None:
        """The point with a gradient from intervals fitted to it, unless it has one already."""
        if self._differences is None or point is self._unrefined or self.is_calibrated(point):
            return None
        gradient, calibration = self._differences.calibrate(point.x, point.fun)
        if not np.isfinite(gradient).all():
            self._unrefined = point
            return None
        point, self.calibration = Point(point.x, point.fun, gradient), calibration
        self.remember(point)
        return point

    def survey_differences(self, point: Point) -> Calibration | None:
        """Each variable's curvature, with forward differences kept if they are in use."""
        differences = self._differences
        return None if differences is None else differences.survey(point.x, point.fun)

    def is_calibrated(self, point: Point) -> bool:
        """Whether `calibration` bounds the errors of this point's gradient."""
        return self.calibration is not None and self.calibration.holds_at(point.x, point.fun)

    def is_within_intervals(self, x: Array, trial: Array, count: float = 1) -> bool:
        """Whether a move is too short for forward differences to know which way f slopes."""
        differences = self._differences
        if differences is None or not differences.forward:
            return False
        return bool((np.abs(trial - x) <= count * differences.intervals(x)).all())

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
        return both_triangles(self._hess(point.x.copy(), *self._args))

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
        precision = max(self.precision, self._functions.gradients.precision)
        return product_by_differences(
            self.gradient_at,
            point.x,
            point.gradient,
            vector,
            self.box,
            precision**0.5 if self.differenced else precision,
            self._reducer,
        )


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
