"""How much rounding there is inside a user's f and gradient.

An ill-conditioned solve or single precision inside a function loses far more than its last digit,
and another BLAS loses it differently. High differences of values along a short line cancel what is
smooth and leave that error, as in Moré and Wild's estimate of computational noise.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_POINTS, _ORDER = 9, 5
_SPACINGS = (1e-7, 1e-4)
"""As shares of the way from the start to the end. The wider one is for single precision."""
_LEVEL = 4
"""Noise is about as large in each order of differences, while a smooth part keeps shrinking."""


@dataclass(frozen=True)
class Noise:
    """The standard deviation of one function's values, at the start of a run and at its end."""

    start: Any
    end: Any
    first: float
    """The largest entry of the value at the start."""

    def at(self, value: Any) -> Any:
        """The start's noise fades as the value does."""
        share = min(1.0, np.abs(value).max() / self.first) if self.first else 1.0
        return self.end + share * self.start

    @property
    def relative(self) -> float:
        return float(np.max(self.start) / self.first) if self.first else 0.0


def measure_noise(arguments: Mapping[str, Any], start: Any, end: Any) -> dict[str, Noise]:
    """For "fun", and for a gradient "jac". Every point tried lies between `start` and `end`."""
    found: dict[str, list[Any]] = {}
    for origin, target in (start, end), (end, start):
        deviations: dict[str, Any] = {}
        for spacing in _SPACINGS:
            points = origin + spacing * np.arange(_POINTS)[:, None] * (target - origin)
            values = [_evaluate(arguments, x) for x in points]
            for name in values[0]:
                table = np.array([value[name] for value in values])
                deviations[name] = np.maximum(deviations.get(name, 0.0), _deviation(table))
                found.setdefault(name, [float(np.abs(table[0]).max())])
        for name, deviation in deviations.items():
            found[name].append(deviation)
    return {name: Noise(early, late, first) for name, (first, early, late) in found.items()}


def _evaluate(arguments: Mapping[str, Any], x: Any) -> dict[str, Any]:
    args, jac = arguments.get("args", ()), arguments.get("jac")
    args = args if isinstance(args, tuple) else (args,)
    values = {"fun": arguments["fun"](x.copy(), *args)}
    if jac is True:
        values = {"fun": values["fun"][0], "jac": values["fun"][1]}
    elif callable(jac) and not arguments.get("residuals"):
        values["jac"] = jac(x.copy(), *args)
    return {name: np.array(value, dtype=float).ravel() for name, value in values.items()}


def _deviation(table: Any) -> Any:
    """Of each column; 0 where a smooth part hides it, or where a value is not finite."""
    with np.errstate(all="ignore"):
        low, high = (
            np.sqrt(np.mean(np.diff(table, k, axis=0) ** 2, axis=0) / math.comb(2 * k, k))
            for k in (_ORDER - 1, _ORDER + 1)
        )
        return np.where(np.isfinite(low) & (low <= _LEVEL * high), np.maximum(low, high), 0.0)
