"""Errors of the size of rounding, put into a problem's functions to stand for another machine."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import issparse

from validation._commands.regress.noise import Noise

_FUNCTIONS = ("fun", "jac", "hess", "hessp", "precond")


@dataclass(frozen=True)
class Jitter:
    """Relative errors of up to `size` machine epsilons, which depend only on the values."""

    size: float
    seed: int
    noise: Mapping[str, Noise] = field(default_factory=dict)
    """Measured errors of "fun" and "jac", which are added too."""

    def __call__(self, value: Any, name: str = "") -> Any:
        if type(value) not in (float, list, np.ndarray) and not isinstance(value, np.floating):
            return value  # Such as a traced or masked value.
        array = np.asarray(value)
        if array.dtype.kind != "f":
            return value
        rng = np.random.default_rng([self.seed, zlib.crc32(array.tobytes())])
        with np.errstate(all="ignore"):
            error = self.size * np.finfo(array.dtype).eps * np.abs(array)
            # Measured noise needs less of a margin than a guess does.
            if name in self.noise and np.size(self.noise[name].end) == array.size:
                error = error + (self.size**0.5 * self.noise[name].at(array)).reshape(array.shape)
            elif name.startswith("hess") and "jac" in self.noise:
                error = error + self.size**0.5 * self.noise["jac"].relative * np.abs(array)
            moved = array + error * rng.uniform(-1, 1, array.shape)
        return np.where(np.isfinite(moved), moved, array).astype(array.dtype)[()]

    def around(
        self, arguments: Mapping[str, Any], noise: Mapping[str, Noise] | None = None
    ) -> dict[str, Any]:
        """`minimize`'s arguments, with errors in what each function takes and returns."""
        jitter, (lower, upper) = replace(self, noise=noise or {}), limits(arguments.get("bounds"))
        given = [name for name in _FUNCTIONS if callable(arguments.get(name))]
        pair = not arguments.get("residuals")
        wrapped = {key: _Jittered(arguments[key], key, jitter, lower, upper, pair) for key in given}
        return {**arguments, **wrapped}


@dataclass(frozen=True, eq=False)
class _Jittered:
    """Errors in x too, since they show the cancellation inside a function that its value hides."""

    __wrapped__: Callable[..., Any]
    name: str
    jitter: Jitter
    lower: Any
    upper: Any
    may_be_pair: bool
    """A sequence from `fun` is f with its gradient, and not a fit's residuals."""

    def __call__(self, x: Any, *args: Any) -> Any:
        if type(x) is np.ndarray and x.dtype == float:
            moved = self.jitter(x)
            inside = (np.minimum(x, moved) > self.lower) & (np.maximum(x, moved) < self.upper)
            x = np.where(inside, moved, x)
        value = self.__wrapped__(x, *args)
        if self.name == "precond":
            return value
        if self.name == "hess":  # One factor keeps a matrix symmetric.
            is_matrix = issparse(value) or isinstance(value, np.ndarray)
            return value * float(self.jitter(1.0, "hess")) if is_matrix else value
        if self.name == "fun" and isinstance(value, tuple | list) and len(value) > 1:
            if not self.may_be_pair:
                return self.jitter(list(value), "fun")
            return (self.jitter(value[0], "fun"), self.jitter(value[1], "jac"), *value[2:])
        return self.jitter(value, self.name)


def limits(bounds: Any) -> tuple[Any, Any]:
    """The lower and upper bounds, from a form that the solver has accepted."""
    if bounds is None or (not hasattr(bounds, "lb") and not len(bounds)):
        return -np.inf, np.inf
    if hasattr(bounds, "lb"):
        lower, upper = (np.array(side, dtype=float).ravel() for side in (bounds.lb, bounds.ub))
    else:
        pairs = [[np.ravel(np.array(limit, dtype=float))[0] for limit in pair] for pair in bounds]
        lower, upper = np.transpose(pairs)
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
