"""SciPy's robust losses: f = Σ s²ρ(rᵢ²/s²)/2, with s the `f_scale`."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pnkhb._arrays import Array, every, real_array

_LEAST_WEIGHT = 0.1
"""An outlier has no curvature, or a negative one, and gets this share of its weight ρ′ instead."""


def _soft_l1(z: Array) -> tuple[Array, ...]:
    root = np.sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root, -0.5 / root**3


def _huber(z: Array) -> tuple[Array, ...]:
    root, outside = np.sqrt(np.maximum(z, 1)), z > 1
    return np.where(outside, 2 * root - 1, z), 1 / root, -0.5 * outside / root**3


def _cauchy(z: Array) -> tuple[Array, ...]:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Array) -> tuple[Array, ...]:
    return np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2


_LOSSES = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}
"""Each gives ρ(z), ρ′(z) and ρ″(z)."""


class Terms(NamedTuple):
    """f, and its derivatives by each residual. The last two are None for a sum of squares."""

    cost: float
    slopes: Array
    curvatures: Array | None
    roots: Array | None
    """The weight of each row of the Jacobian in Gauss-Newton's model."""


class Loss:
    def __init__(self, loss: Any = "linear", f_scale: Any = 1.0) -> None:
        names = ("linear", *_LOSSES)
        if not (callable(loss) or (isinstance(loss, str) and loss in names)):
            raise ValueError(f"loss must be one of {names} or callable, not {loss!r}")
        f_scale = 1.0 if loss == "linear" else f_scale
        scale = given.item() if (given := np.asarray(f_scale)).size == 1 else None
        if not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
            raise ValueError(f"f_scale must be a positive number, not {f_scale!r}")
        self._rho: Callable[[Array], Any] | None = loss if callable(loss) else _LOSSES.get(loss)
        self._scale = float(scale)

    @np.errstate(all="ignore")
    def __call__(self, residuals: Array) -> Terms:
        if self._rho is None or not every(np.isfinite(residuals)):
            return Terms(float(residuals.dot(residuals)) / 2, residuals, None, None)
        z = (residuals / self._scale) ** 2
        rho = real_array(self._rho(z.copy()), "loss")
        if rho.shape != (3, z.size):
            raise ValueError(f"loss must return shape (3, {z.size}), not {rho.shape}")
        cost = self._scale**2 * float(rho[0].sum()) / 2
        curvatures = rho[1] + 2 * z * rho[2]
        roots = np.sqrt(np.fmax(curvatures, _LEAST_WEIGHT * np.abs(rho[1])))
        return Terms(cost, rho[1] * residuals, curvatures, roots)
