"""What the PyTorch and JAX front ends share: many arrays as one vector, in their own precision."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from pnkhb._arrays import Array, every, finite_array
from pnkhb._minimize import minimize as minimize_vector
from pnkhb._output.callback import wants_result
from pnkhb._parallel.reducer import SERIAL, largest
from pnkhb._problem.box import Box, make_box
from pnkhb._problem.products import product_over

_SUPPLIED = ("jac", "hess", "hessp")
_PER_VARIABLE = ("jac", "lower_multipliers", "upper_multipliers", "active")
_DISAGREEMENT = 0.01
"""The share by which a product may differ from differences of gradients, beyond their own error.
A term that autodiff drops changes it by far more, and rounding in float32 by far less."""


@dataclass(frozen=True)
class Leaf:
    """One array of the start, as NumPy sees it."""

    name: str
    start: Array
    dtype: Any
    """Its own type, float32 or float64."""
    lower: Any
    upper: Any


class Backend(Protocol):
    """A loss under autodiff. Lists hold one NumPy array for each leaf."""

    def move_to(self, x: list[Any]) -> None:
        """Make x the point of the calls below, and forget the last one."""

    def value(self) -> Any:
        """The loss, in the type in which it was computed."""

    def gradient(self) -> Sequence[Any]:
        """The gradient, once after each `value` call."""

    def linearise(self) -> bool:
        """Make ready for Hessian products. False if a hand-written derivative is part of them,
        since autodiff takes whatever it cannot follow in one for a constant."""

    def product(self, vector: list[Any]) -> Sequence[Any]: ...

    def build(self, arrays: list[Any]) -> Any:
        """The user's structure, of the library's arrays."""


def working_type(dtype: str, name: str) -> Any:
    if dtype not in ("float32", "float64"):
        raise ValueError(f"{name} must be float32 or float64, not {dtype}; convert it first")
    return np.dtype(dtype)


def read_pair(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        return bounds.lb, bounds.ub
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be one pair (lower, upper) for all of x0, or None")
    return bounds[0], bounds[1]


def solve(
    backend: Backend, leaves: list[Leaf], callback: Any, solver: Any, options: dict[str, Any]
) -> OptimizeResult:
    """Run the solver on the leaves laid end to end, and answer in the user's structure."""
    for name in options.keys() & _SUPPLIED:
        raise ValueError(f"{name} cannot be given: derivatives come from autodiff")
    if options.get("comm") is not None:
        raise ValueError("comm cannot be given: autodiff does not follow messages between ranks")
    if not any(leaf.start.size for leaf in leaves):
        raise ValueError("x0 has nothing to optimise")
    lower, upper = map(_join, zip(*map(_bounds, leaves), strict=True))
    problem = _Flattened(backend, leaves, Box(lower, upper))
    try:
        result = (solver or minimize_vector)(
            problem.fun,
            _join([finite_array(leaf.start, leaf.name) for leaf in leaves]),
            jac=problem.jac,
            hessp=problem.hessp,
            bounds=Bounds(lower, upper),
            callback=problem.translated(callback),
            **options,
        )
    except BaseException as error:
        partial = getattr(error, "result", None)
        # A run inside the loss may have left a result of its own.
        if isinstance(partial, OptimizeResult) and problem.fits(partial.get("x")):
            problem.restructure(partial)
        else:
            backend.move_to([leaf.start for leaf in leaves])
        raise
    problem.restructure(result)
    return result


class _Flattened:
    """The backend as functions of one float64 vector, which is rounded to the leaves' types."""

    def __init__(self, backend: Backend, leaves: list[Leaf], box: Box) -> None:
        self._backend, self._leaves, self._box = backend, leaves, box
        self._cuts = list(pairwise(accumulate((leaf.start.size for leaf in leaves), initial=0)))
        self._evaluated: Array | None = None
        self._linearised: Array | None = None
        self._twice_differentiable = True
        self._precision = max(float(np.finfo(leaf.dtype).eps) for leaf in leaves)
        self._base: tuple[Array, Array] | None = None
        """The point and the gradient from which products are being differenced."""

    def fun(self, x: Array) -> Any:
        self._move_to(x)
        value, self._evaluated = np.asarray(self._backend.value()), x
        return value

    def jac(self, x: Array) -> Array:
        if self._evaluated is None or not every(x == self._evaluated):
            self.fun(x)
        self._evaluated = None
        return _join(self._backend.gradient())

    def hessp(self, x: Array, vector: Array) -> Array:
        # A run may ask for its first product at its very end, which is no time to fail.
        if self._twice_differentiable:
            try:
                return self._exact_product(x, vector)
            except (RuntimeError, TypeError, ValueError) as error:
                self._twice_differentiable = False
                message = f"No second derivatives from autodiff; differencing gradients ({error})"
                warnings.warn(message, OptimizeWarning, stacklevel=2)
        return self._differenced_product(x, vector, self._precision)

    def _exact_product(self, x: Array, vector: Array) -> Array:
        if self._linearised is not None and np.array_equal(x, self._linearised):
            return _join(self._backend.product(self._rounded(vector)))
        trusted = self._linearise(x)
        product = _join(self._backend.product(self._rounded(vector)))
        if not trusted and vector.any():
            self._confirm(product, x, vector)
            self._linearise(x)
        return product

    def _linearise(self, x: Array) -> bool:
        self._move_to(x)
        trusted = self._backend.linearise()
        self._linearised = x
        return trusted

    def _confirm(self, product: Array, x: Array, vector: Array) -> None:
        """Compare with differences over two lengths, whose gap measures their own error."""
        near, far = (self._differenced_product(x, vector, k * self._precision) for k in (1, 16))
        norm = np.linalg.norm
        if norm(product - near) > _DISAGREEMENT * norm(product) + 2 * norm(far - near):
            raise RuntimeError(
                "a custom function's backward pass is not itself differentiable, as with "
                "once_differentiable, detach or NumPy inside it"
            )

    def _differenced_product(self, x: Array, vector: Array, precision: float) -> Array:
        if self._base is None or not np.array_equal(x, self._base[0]):
            self._base = x, self.jac(x)
        step = precision**0.5 * max(largest(x), 1.0) / (largest(vector) or 1.0)
        return product_over(step, self.jac, *self._base, vector, self._box, SERIAL)

    def translated(self, callback: Any) -> Any:
        """The callback, in either of SciPy's styles, fed with structures."""
        if callback is None:
            return None
        if not wants_result(callback):
            return lambda x: callback(self._show(x))

        def with_result(intermediate_result: OptimizeResult) -> None:
            # It is changed in place, because a copy would lose the fields that are built on demand.
            self.restructure(intermediate_result)
            callback(intermediate_result=intermediate_result)

        return with_result

    def fits(self, x: Any) -> bool:
        size = sum(leaf.start.size for leaf in self._leaves)
        return isinstance(x, np.ndarray) and x.shape == (size,)

    def restructure(self, result: OptimizeResult) -> None:
        result.x = self._show(result.x)
        for name in result.keys() & _PER_VARIABLE:
            split = self._split if name == "active" else self._rounded
            result[name] = self._backend.build(split(result[name]))

    def _move_to(self, x: Array) -> None:
        self._evaluated = self._linearised = None
        self._backend.move_to(self._rounded(x))

    def _show(self, x: Array) -> Any:
        """x for the user, who may also look at a module that holds it."""
        self._move_to(x)
        return self._backend.build(self._rounded(x))

    def _split(self, vector: Any) -> list[Any]:
        pairs = zip(self._cuts, self._leaves, strict=True)
        return [vector[start:stop].reshape(leaf.start.shape) for (start, stop), leaf in pairs]

    def _rounded(self, vector: Array) -> list[Any]:
        pairs = zip(self._split(vector), self._leaves, strict=True)
        with np.errstate(over="ignore"):
            return [part.astype(leaf.dtype) for part, leaf in pairs]


def _join(arrays: Sequence[Any]) -> Array:
    return np.concatenate([np.ravel(array) for array in arrays], dtype=np.float64)


def _entries(bound: Any, shape: tuple[int, ...]) -> Array:
    """A bound for each entry, by NumPy's broadcasting. `Bounds` adds an axis to a scalar, so axes
    of length 1 are ignored where that leaves only one reading."""
    if np.size(bound) == 1:
        bound = np.reshape(bound, ())
    elif np.squeeze(bound).shape == tuple(length for length in shape if length != 1):
        bound = np.reshape(bound, shape)
    return np.ravel(np.broadcast_to(bound, shape))


def _bounds(leaf: Leaf) -> tuple[Array, Array]:
    """The leaf's bounds, moved inwards to numbers of its type, so that rounding stays inside."""
    sides = []
    for side, bound in (("lower", leaf.lower), ("upper", leaf.upper)):
        try:
            flat = _entries(bound, leaf.start.shape) if np.ndim(bound) else bound
        except ValueError:
            raise ValueError(
                f"bounds: {side} has shape {np.shape(bound)}, which does not broadcast to "
                f"the shape {leaf.start.shape} of {leaf.name}"
            ) from None
        sides.append(flat)
    box = make_box(sides[0], sides[1], leaf.start.size, prefix=f"bounds of {leaf.name}: ")
    with np.errstate(over="ignore"):
        near_lower, near_upper = box.lower.astype(leaf.dtype), box.upper.astype(leaf.dtype)
        lower = np.where(near_lower < box.lower, np.nextafter(near_lower, np.inf), near_lower)
        upper = np.where(near_upper > box.upper, np.nextafter(near_upper, -np.inf), near_upper)
    # Bounds with no such number between them, as in 0.1 ≤ x ≤ 0.1, fix x at the nearest one.
    empty = lower > upper
    return np.where(empty, near_lower, lower), np.where(empty, near_lower, upper)
