"""A result's `hess_inv`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from pnkhb._arrays import Array
from pnkhb._parallel.cached import cached_property

_VERSION = 1
"""The format of its pickles."""


class _InverseHessian(LbfgsInvHessProduct):
    """L-BFGS-B's operator, whose pairs update the diagonal `first` instead of the identity.

    Conjugate pairs make it the exact inverse on their span. They are asked for at its first use.
    """

    __module__ = "pnkhb"  # Pickled results then name no private module.

    def __init__(
        self,
        sk: Array,
        yk: Array,
        first: Array | float,
        version: int = _VERSION,
        conjugate: Callable[[], tuple[Array, Array] | None] = lambda: None,
    ) -> None:
        if version != _VERSION:
            raise ValueError(f"this hess_inv has format version {version}; upgrade pnkhb")
        LinearOperator.__init__(self, np.float64, (sk.shape[1],) * 2)
        self.first, self._secant, self._conjugate = first, (sk, yk), conjugate

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        return self._conjugate() or self._secant

    sk = property(lambda self: self._pairs[0])
    yk = property(lambda self: self._pairs[1])
    n_corrs = property(lambda self: len(self.sk))

    @cached_property
    def rho(self) -> Array:
        return 1 / np.einsum("ij,ij->i", self.sk, self.yk, dtype=float)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.sk, self.yk, self.first, _VERSION)

    def _matvec(self, x: Array) -> Array:
        return self._matmat(np.reshape(x, (-1, 1)))[:, 0]

    def _matmat(self, X: Array) -> Array:
        """The two-loop recursion."""
        image, weights = np.array(X, dtype=float), []
        for step, change, rho in zip(self.sk[::-1], self.yk[::-1], self.rho[::-1], strict=True):
            weights.append(rho * (step @ image))
            image -= np.outer(change, weights[-1])
        image *= np.reshape(self.first, (-1, 1))
        for step, change, rho in zip(self.sk, self.yk, self.rho, strict=True):
            image += np.outer(step, weights.pop() - rho * (change @ image))
        return image

    def _adjoint(self) -> "_InverseHessian":
        return self

    def todense(self) -> Array:
        return self._matmat(np.eye(self.shape[0]))
