"""The types of the arguments that the public functions share with SciPy's `minimize`, and the
reading of a user's function's signature."""

import inspect
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

from numpy.typing import ArrayLike
from scipy.optimize import Bounds, HessianUpdateStrategy

Function: TypeAlias = Callable[..., ArrayLike | tuple[ArrayLike, ArrayLike]]
"""It returns f, or f and its gradient."""
Differences: TypeAlias = Literal["2-point", "3-point", "cs"]
Gradient: TypeAlias = Callable[..., ArrayLike] | bool | Differences | None
Hessian: TypeAlias = Callable[..., object] | HessianUpdateStrategy | Differences | None
"""A function returns an array, a sparse matrix, a `LinearOperator` or a metric."""
HessianProduct: TypeAlias = Callable[..., ArrayLike] | None
GivenBounds: TypeAlias = Bounds | Iterable[Sequence[float | None]] | ArrayLike | None
Callback: TypeAlias = Callable[..., object] | None

if sys.version_info >= (3, 14):
    from annotationlib import Format

    # An annotation may name a type that is imported for type checkers alone.
    _UNEVALUATED = {"annotation_format": Format.FORWARDREF}
else:
    _UNEVALUATED: dict[str, Any] = {}


def parameters_of(function: Any) -> Mapping[str, inspect.Parameter]:
    """None are known of a compiled function that has no signature."""
    try:
        return inspect.signature(function, **_UNEVALUATED).parameters
    except (TypeError, ValueError):
        return {}
