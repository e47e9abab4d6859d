"""A least-squares fit as the function f = f_scale²/2·Σρ(z) of z = (r/f_scale)², as SciPy has it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from oracles._inputs.arguments import positive, real
from oracles._inputs.reductions import Array

_LOSSES: dict[str, Callable[[Array], Any]] = {
    "linear": lambda z: (z, 1.0),
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), 1 / np.sqrt(1 + z)),
    "huber": lambda z: (np.where(z <= 1, z, 2 * np.sqrt(z) - 1), 1 / np.sqrt(np.maximum(z, 1))),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z)),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z)),
}
"""ρ and ρ′."""
_DIFFERENCED = (None, "2-point", "3-point", "cs")


def sum_of_squares(
    fun: Callable[..., Any], jac: Any, args: Any = (), loss: Any = "linear", f_scale: float = 1.0
) -> tuple[Callable[[Array], float], Callable[[Array], Array] | None]:
    """f and its gradient, as functions of x alone. There is no gradient without a callable `jac`.

    `fun` gives the residuals, and `jac` is called only at the point that `fun` last saw.
    """
    if not (callable(loss) or (isinstance(loss, str) and loss in _LOSSES)):
        raise ValueError(f"loss must be a function or one of {', '.join(_LOSSES)}, not {loss!r}")
    if not (callable(jac) or (isinstance(jac, str | None) and jac in _DIFFERENCED)):
        raise ValueError(f"jac must be a function that gives the Jacobian, or None, not {jac!r}")
    rho, scale = loss if callable(loss) else _LOSSES[loss], positive(f_scale, "f_scale")
    args = args if isinstance(args, tuple) else (args,)
    latest: list[Array] = []

    def value(x: Array) -> float:
        latest.clear()
        r = np.atleast_1d(real(fun(x.copy(), *args), "the residuals"))
        if r.ndim != 1:
            raise ValueError(f"the residuals must be a vector, but have shape {r.shape}")
        with np.errstate(all="ignore"):
            losses, slopes = rho((r / scale) ** 2)[:2]
            latest.extend((x.copy(), slopes * r))
            return float(np.sum(losses)) * scale**2 / 2

    def gradient(x: Array) -> Array:
        if not (latest and np.array_equal(x, latest[0])):
            value(x)
        J, weighted = jac(x.copy(), *args), latest[1]
        if not (scipy.sparse.issparse(J) or isinstance(J, LinearOperator)):
            J = np.atleast_2d(real(J, "the Jacobian"))
        if J.shape != (shape := (weighted.size, x.size)):
            raise ValueError(f"the Jacobian must have shape {shape}, not {J.shape}")
        with np.errstate(all="ignore"):
            return np.ravel(J.T @ weighted)

    return value, gradient if callable(jac) else None
