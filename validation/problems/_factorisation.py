"""Non-negative matrix factorisation, which is not convex."""

import numpy as np
from scipy.optimize import Bounds

from validation.problems._joint import Joint, check_sizes
from validation.problems._problem import Array


class Factorisation(Joint):
    """Minimise ‖WHᵀ − Y‖²/2 over W ≥ 0 (rows × rank) and H ≥ 0 (columns × rank).

    x is W stacked on H, flattened. Y is a product of such factors, half of whose entries are zero,
    with 5% noise. The start is random, with a product of Y's mean. Rescaling a column of W against
    that of H leaves f unchanged, so the Hessian is singular at every solution.
    """

    name = "nmf"

    def __init__(
        self, *, rows: int = 1500, columns: int = 1000, rank: int = 20, seed: int = 0
    ) -> None:
        check_sizes(rows=rows, columns=columns, rank=rank)
        rng = np.random.default_rng(seed)
        self._rows, self._rank = rows, rank
        size = (rows + columns) * rank
        left, right = self._factors(rng.exponential(size=size) * (rng.random(size) < 0.5))
        clean = left @ right.T
        noise = 0.05 * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.shape)
        self._data = np.maximum(clean + noise, 0)
        self._offset = float(np.vdot(self._data, self._data)) / 2
        self.x0 = 2 * np.sqrt(self._data.mean() / rank) * rng.random(size)
        self.bounds = Bounds(np.zeros(size), np.full(size, np.inf))

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        # Through Gram matrices, so that nothing of Y's size is formed.
        left, right = self._factors(x)
        left_gram, right_gram = left.T @ left, right.T @ right
        fitted = self._data @ right
        value = self._offset - np.vdot(left, fitted) + np.vdot(left_gram, right_gram) / 2
        gradient = (left @ right_gram - fitted, right @ left_gram - (left.T @ self._data).T)
        return float(value), np.concatenate(gradient, axis=None)

    def hessp(self, x: Array, v: Array) -> Array:
        left, right = self._factors(x)
        dleft, dright = self._factors(v)
        left_mix, right_mix = left.T @ dleft, right.T @ dright
        product = (
            dleft @ (right.T @ right) + left @ (right_mix + right_mix.T) - self._data @ dright,
            dright @ (left.T @ left) + right @ (left_mix + left_mix.T) - (dleft.T @ self._data).T,
        )
        return np.concatenate(product, axis=None)

    def _factors(self, x: Array) -> tuple[Array, Array]:
        stacked = x.reshape(-1, self._rank)
        return stacked[: self._rows], stacked[self._rows :]
