"""The noise in f: what is left of nearby values once a smooth curve is taken out.

The idea is that of Moré and Wild, "Estimating computational noise" (2011). The points here are
unevenly spaced, so that they cannot fall in step with the treads of a rounded f.
"""

import numpy as np

from pnkhb._arrays import Array
from pnkhb._derivatives.sampler import Sampler
from pnkhb._problem.box import Box

_MULTIPLES = np.array([0.0, 1, 3, 7, 10, 12, 17, 19, 23])
_DEGREE = 3
_DEVIATIONS = 3.0
"""The noise is given as a bound, of this many standard deviations."""
_NEAREST, _NEAREST_ULPS = 1e-11, 5
"""The first spacing, as a share of each size: f is a cubic there, but its roundings all change."""
_GROWTH, _FARTHEST = 30.0, 0.03
"""Where f does not change, the spacing grows by this factor, up to this share of each size."""


def measure_noise(sampler: Sampler, x: Array, value: float, box: Box, sizes: Array) -> float | None:
    """A bound on the noise in f near x, or None if f is flat there. It costs 8 values, and more
    where f hardly changes."""
    above, below = box.upper - x, x - box.lower
    room = np.maximum(above, below)
    # Unequal weights keep the line off any direction along which f is constant by symmetry.
    weights = np.where(above >= below, 1, -1) * (1 - (0.618 * np.arange(len(x))) % 0.5)
    # f may be singular on a bound, as √x is, which would look like noise.
    if (inside := np.minimum(above, below) > 1e-6 * sizes).any():
        weights *= inside
    limit = np.minimum(_FARTHEST * sizes, room / _MULTIPLES[-1])
    spacing = np.maximum(_NEAREST * np.minimum(sizes, 1), _NEAREST_ULPS * np.spacing(np.abs(x)))
    spacing = np.minimum(spacing, limit)

    def sample(multiples: Array) -> list[float]:
        move = x + weights * spacing - x  # Its multiples are added to x without rounding.
        return sampler.values(box.clip(x + multiple * move) for multiple in multiples)

    flat = False
    while (first := sample(np.ones(1))) == [value]:
        if (spacing == limit).all():
            return None
        flat, spacing = True, np.minimum(_GROWTH * spacing, limit)
    # A rounded f is flat everywhere. One that is flat only here, like a hinge, has no noise.
    if flat and (spacing > 1e-6 * sizes).any() and sample(np.array([1 + 1e-6])) != first:
        return 0.0
    # Whole multiples of a move that spans a whole number of treads would lie on a line.
    multiples = _MULTIPLES**1.03 / 1.1 if flat else _MULTIPLES.copy()
    multiples[1] = 1.0
    return _scatter(multiples, np.array([value, *first, *sample(multiples[2:])]) - value, flat)


def _scatter(multiples: Array, rises: Array, rounded: bool) -> float:
    finite = np.isfinite(rises)
    rises, freedom = rises[finite], np.count_nonzero(finite) - _DEGREE - 1
    size = float(np.abs(rises).max())
    if freedom < 2 or size == 0:
        return 0.0
    powers = np.vander(multiples[finite] / multiples[-1], _DEGREE + 1)
    residual = rises / size - powers @ np.linalg.lstsq(powers, rises / size)[0]
    noise = _DEVIATIONS * size * float(np.sqrt(residual @ residual / freedom))
    # Rounding moves f by less than the gap between any two of its values.
    return min(noise, float(np.diff(np.unique(rises)).min())) if rounded else noise
