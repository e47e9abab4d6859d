"""The types of the arguments that the public functions share with SciPy's `minimize`."""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal, TypeAlias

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
