"""The user's matrices and operators, as products that check what they return."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Operator
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.returned import Returned


def checked_product(function: Operator, name: str, size: int, reducer: Reducer) -> Operator:
    """A product that hands the user a copy, and returns a fresh float64 vector."""
    read = Returned(name, size).vector
    if not reducer.distributed:
        return lambda v: read(function(v.copy()))
    return lambda v: reducer.call(lambda: read(function(v.copy())), lambda: np.zeros(size))


def read_operator(make: Callable[[], Any], name: str, size: int, reducer: Reducer) -> Operator:
    """The product with what `make` returns: a matrix, a `LinearOperator` or a function."""

    def checked() -> Operator:
        made = make()
        if isinstance(made, list | tuple | np.ndarray | float | int):
            made = np.atleast_2d(np.array(made))
        if getattr(made, "shape", (size, size)) != (size, size):
            raise ValueError(f"{name} must have shape ({size}, {size}), not {made.shape}")
        if not (callable(made) or hasattr(made, "__matmul__")):
            raise ValueError(f"{name} must return a matrix or an operator, not {made!r}")
        if isinstance(made, np.ndarray):
            return np.errstate(all="ignore")(lambda vector: made @ vector)
        return made.__matmul__ if hasattr(made, "__matmul__") else made

    def identity() -> Operator:
        return np.copy

    return checked_product(reducer.call(checked, identity), name, size, reducer)


def read_preconditioner(
    precond: Callable[..., Any], x: Array, reducer: Reducer
) -> Operator | Array:
    """The user's approximate inverse Hessian at x: an operator, or an unchecked diagonal."""
    size = len(x)
    made = reducer.call(lambda: precond(x.copy()), lambda: np.ones(size))
    diagonal = not callable(made) and np.ndim(made) <= 1
    if reducer.max(float(not diagonal)):
        return read_operator(lambda: made, "precond", size, reducer)
    with reducer.agreeing():
        made = Returned("precond", size).vector(np.full(size, made) if np.ndim(made) == 0 else made)
    return made
