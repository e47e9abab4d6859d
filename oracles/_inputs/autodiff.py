"""A PyTorch or JAX loss, as the functions of one vector that the solver's own door makes of it."""

import importlib
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

_DOORS = {"torch": "pnkhb.torch", "jax": "pnkhb.jax", "jaxlib": "pnkhb.jax"}
_Found = TypeVar("_Found")


def find_door(fun: Any, x: Any, args: Any, *derivatives: Any, solver: Any = None) -> Any:
    """The `solver` if it is a door. Otherwise the door of the library in which `fun` computes, if
    x is no plain array and no derivative is given. Otherwise None."""
    if getattr(solver, "__module__", None) in _DOORS.values():
        return solver
    if _is_plain(x) or any(derivative is not None for derivative in derivatives):
        return None
    try:
        value = fun(x, *(args if isinstance(args, tuple) else (args,)))
    except Exception:
        return None  # It may want a NumPy array. If not, it raises again where that is reported.
    door = _DOORS.get(type(value).__module__.partition(".")[0])
    return door and importlib.import_module(door).minimize


def through_door(
    door: Callable[..., Any],
    check: Callable[..., _Found],
    fun: Any,
    x: Any,
    args: Any,
    bounds: Any,
    **options: Any,
) -> _Found:
    """Give `check` the flattened problem. A module is left at the `result` of what that returns, or
    else where it was."""
    found: list[_Found] = []

    def solver(fun: Any, x0: Any, callback: Any, **problem: Any) -> Any:
        found.append(check(fun, x0, **problem, **({"callback": callback} if callback else {})))
        return getattr(found[0], "result", None) or OptimizeResult(x=x0)

    pairs = isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds)
    if pairs and getattr(x, "shape", None) == (len(bounds),):
        sides = np.array(bounds, dtype=float)
        bounds = Bounds(*np.where(np.isnan(sides), [-np.inf, np.inf], sides).T)
    door(fun, x, args, bounds=bounds, solver=solver, **options)
    return found[0]


def _is_plain(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return not x or _is_plain(x[0])
    return isinstance(x, np.ndarray | numbers.Number | str | None)
