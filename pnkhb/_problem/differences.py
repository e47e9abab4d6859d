"""Derivatives by finite differences that never leave the box."""

from collections.abc import Callable

import numpy as np

from pnkhb._arrays import Array
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.functions import Functions
from pnkhb._problem.options import Options


class Differences:
    """Forward differences while they serve, then second-order ones to confirm the answer."""

    def __init__(self, functions: Functions, box: Box, options: Options, scheme: object) -> None:
        self._functions, self._box, self.central = functions, box, scheme in ("3-point", "cs")
        self._absolute, self._relative = options.eps, options.finite_diff_rel_step
        for name, steps in (("eps", self._absolute), ("finite_diff_rel_step", self._relative)):
            if np.shape(steps) not in ((), (1,), box.lower.shape):
                raise ValueError(f"{name} must be a scalar or have x0's shape {box.lower.shape}")

    def gradient(self, x: Array, value: float) -> Array:
        """The gradient at x, where fun(x) = value. It is 0 for a fixed variable."""
        fun, precision = self._functions.value, self._functions.values.precision
        gradient, probe = np.zeros(len(x)), x.copy()
        # One call of f for each variable is the method itself, so this loop cannot be vectorised.
        for i, step in enumerate(self._steps(x, precision)):
            low, high = self._box.lower[i], self._box.upper[i]
            for offsets in self._stencils(step, x[i] - low, high - x[i]):
                samples = []
                for offset in offsets:
                    probe[i] = min(max(x[i] + offset, low), high)
                    if probe[i] != x[i]:
                        taken = float(probe[i] - x[i])
                        samples.append((taken, (fun(probe) - value) / taken))
                gradient[i] = _extrapolate(samples)
                if np.isfinite(gradient[i]):
                    break
            probe[i] = x[i]
        self._functions.forget_point()
        self._functions.budget.njev += 1
        return gradient

    def _steps(self, x: Array, precision: float) -> Array:
        size = np.maximum(np.abs(x), 1.0)
        steps = precision ** (1 / 3 if self.central else 1 / 2) * size
        if self._absolute is not None:
            # A step that x would absorb gives way to the usual one.
            given = np.where(x + self._absolute != x, self._absolute, steps)
        elif self._relative is not None:
            given = self._relative * size
        else:
            return steps
        return np.maximum(given, steps) if self.central else given

    def _stencils(self, step: float, below: float, above: float) -> list[tuple[float, ...]]:
        """Offsets to try in turn, until f is finite at all of one set."""
        count = 2 if self.central else 1
        reaches = [min(count * step, above), -min(count * step, below)]
        reaches.sort(key=abs, reverse=True)
        sided = [(reach / 2, reach)[-count:] for reach in reaches if reach]
        return [(step, -step), *sided] if self.central and min(below, above) >= step else sided


def _extrapolate(samples: list[tuple[float, float]]) -> float:
    """The slope at offset zero from (offset, slope of the chord) pairs."""
    if len(samples) < 2 or samples[0][0] == samples[1][0]:
        return samples[0][1] if samples else 0.0
    (near, near_slope), (far, far_slope) = samples
    return (near_slope * far - far_slope * near) / (far - near)


def product_by_differences(
    gradient_at: Callable[[Array], Array],
    x: Array,
    gradient: Array,
    vector: Array,
    box: Box,
    precision: float,
    reducer: Reducer,
) -> Array:
    """The Hessian at x times `vector`, from one or two more gradients.

    The entries that a forward step would take out of the box are stepped backward instead.
    """
    size, length, precision = reducer.max((largest(x), largest(vector), precision))
    step = np.sqrt(precision) * max(size, 1.0) / length
    ahead = x + step * vector
    fits = box.clip(ahead) == ahead
    product = np.zeros(len(x))
    for part, signed in ((vector * fits, step), (vector * ~fits, -step)):
        if reducer.max(largest(part)):
            product += (gradient_at(box.clip(x + signed * part)) - gradient) / signed
    return product
