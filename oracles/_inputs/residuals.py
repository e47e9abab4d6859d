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
_MOST_ENTRIES = 4_000_000
"""The singular values of a matrix of this size take a few seconds at most."""


class SumOfSquares:
    """f and its gradient, as functions of x alone. There is no gradient without a callable `jac`.

    `fun` gives the residuals, and `jac` is called only at the point that `fun` last saw.
    """

    def __init__(
        self, fun: Any, jac: Any, args: Any = (), loss: Any = "linear", f_scale: float = 1.0
    ) -> None:
        if not (callable(loss) or (isinstance(loss, str) and loss in _LOSSES)):
            choices = ", ".join(_LOSSES)
            raise ValueError(f"loss must be a function or one of {choices}, not {loss!r}")
        if not (callable(jac) or (isinstance(jac, str | None) and jac in _DIFFERENCED)):
            raise ValueError(
                f"jac must be a function that gives the Jacobian, or None, not {jac!r}"
            )
        self._rho = loss if callable(loss) else _LOSSES[loss]
        self._fun, self._jac, self._scale = fun, jac, positive(f_scale, "f_scale")
        self._args = args if isinstance(args, tuple) else (args,)
        self._latest: tuple[Array, Array, Any] | None = None
        """x, its residuals and their ρ′."""
        self.gradient = self._gradient if callable(jac) else None

    def value(self, x: Array) -> float:
        self._latest = None
        r = np.atleast_1d(real(self._fun(x.copy(), *self._args), "the residuals"))
        if r.ndim != 1:
            raise ValueError(f"the residuals must be a vector, but have shape {r.shape}")
        with np.errstate(all="ignore"):
            losses, slopes = self._rho((r / self._scale) ** 2)[:2]
            self._latest = x.copy(), r.copy(), slopes
            return float(np.sum(losses)) * self._scale**2 / 2

    def linearise(self, x: Array, columns: Array) -> tuple[Array, Array] | None:
        """Those columns of J, and the residuals, with rows weighted by √ρ′. None if there is no J,
        or if it is too large to hold."""
        if self.gradient is None:
            return None
        J, r, slopes = self._jacobian(x)
        if (count := int(columns.sum())) * max(r.size, count) > _MOST_ENTRIES:
            return None
        units = scipy.sparse.eye_array(x.size, format="csc")[:, columns]
        block = J @ (units.toarray() if isinstance(J, LinearOperator) else units)
        roots = np.sqrt(np.abs(slopes)) * np.ones(r.size)
        return roots[:, None] * (
            block.toarray() if scipy.sparse.issparse(block) else block
        ), roots * r

    def _gradient(self, x: Array) -> Array:
        J, r, slopes = self._jacobian(x)
        with np.errstate(all="ignore"):
            return np.ravel(J.T @ (slopes * r))

    def _jacobian(self, x: Array) -> tuple[Any, Array, Any]:
        if self._latest is None or not np.array_equal(x, self._latest[0]):
            self.value(x)
        assert self._latest is not None
        J, (_, r, slopes) = self._jac(x.copy(), *self._args), self._latest
        if not (scipy.sparse.issparse(J) or isinstance(J, LinearOperator)):
            J = np.atleast_2d(real(J, "the Jacobian"))
        if J.shape != (shape := (r.size, x.size)):
            raise ValueError(f"the Jacobian must have shape {shape}, not {J.shape}")
        return J, r, slopes
