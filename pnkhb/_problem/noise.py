"""The noise in a function: what is left of nearby values once a smooth curve is taken out.

The idea is that of Moré and Wild, "Estimating computational noise" (2011). The points here are
unevenly spaced, so that they cannot fall in step with the treads of a rounded function.
"""

import sys
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np

from pnkhb._arrays import Array, some
from pnkhb._parallel.reducer import SERIAL, Reducer, largest
from pnkhb._problem.box import Box

Sample = Callable[[Iterable[Array]], list[Any]]
"""Gives the function's value, a number or a vector, at each of some points."""

_MULTIPLES = np.array([0.0, 1, 3, 7, 10, 12, 17, 19, 23])
"""The places of the points along their line, in units of the spacing."""
_DEGREE = 3
"""The degree of the smooth curve."""
_DEVIATIONS = 3.0
"""The noise is given as a bound, of this many standard deviations."""
NEAREST = 1e-11
"""The first spacing, as a share of each size: f is a cubic there, but its roundings all change."""
_NEAREST_ULPS = 5
"""The spacing is at least this many units in the last place of x."""
_DWARFS = 1e3
"""A first rise of this many times the value brings its own rounding, so the spacing shrinks."""
_GROWTH = 30.0
"""Where the function does not change, the spacing grows by this factor."""
_FARTHEST = 0.03
"""The spacing grows to no more than this share of each size."""
_RESPONDING = 0.1
"""A vector has changed once this share of its entries have, since some may be constants."""
_SLIGHT = 1e-6
"""A move of this share of a size, or of the spacing, is too short to leave a tread."""


def measure_noise(
    sample: Sample, x: Array, values: Array, box: Box, sizes: Array, reducer: Reducer = SERIAL
) -> Array | None:
    """A bound on the noise in each of the `values` near x, or None if the function is flat there.

    It costs 8 evaluations, and more where the function hardly changes.
    """
    # Unequal weights keep the line off any direction along which f is constant by symmetry.
    places = np.arange(len(x)) + reducer.offset(len(x))
    weights = box.towards_room(x, 1 - (0.618 * places) % 0.5)
    # f may be singular on a bound, as √x is, which would look like noise.
    inside = box.clearance(x) > _SLIGHT * sizes
    if reducer.max(float(some(inside))):
        weights *= inside
    limit = np.minimum(_FARTHEST * sizes, box.room(x) / _MULTIPLES[-1])
    least = np.minimum(_NEAREST_ULPS * np.spacing(np.abs(x)), limit)
    spacing = np.minimum(np.maximum(NEAREST * np.minimum(sizes, 1), least), limit)

    def rises(multiples: Iterable[float]) -> Array:
        move = x + weights * spacing - x  # Its multiples are added to x without rounding.
        found = sample(box.clip(x + multiple * move) for multiple in multiples)
        with np.errstate(all="ignore"):
            return np.array(found).reshape(-1, len(values)) - values

    flat, first = False, rises([1.0])
    if largest(first[0]) > _DWARFS * largest(values) > 0:
        spacing = np.maximum(spacing * _SLIGHT, least)
        first = rises([1.0])
    while np.count_nonzero(first) < _RESPONDING * len(values):
        if not reducer.max(float((spacing < limit).any())):
            return None
        flat, spacing = True, np.minimum(_GROWTH * spacing, limit)
        first = rises([1.0])
    # A rounded f is flat everywhere. One that is flat only here, like a hinge, has no noise.
    far = flat and reducer.max(float((spacing > _SLIGHT * sizes).any()))
    if far and np.count_nonzero(rises([1 + _SLIGHT]) != first) > np.count_nonzero(first) / 2:
        return np.zeros(len(values))
    # Whole multiples of a move that spans a whole number of treads would lie on a line.
    multiples = _MULTIPLES**1.03 / 1.1 if flat else _MULTIPLES.copy()
    multiples[1] = 1.0
    return _scatter(
        multiples, np.concatenate([0 * values[None], first, rises(multiples[2:].tolist())]), flat
    )


@np.errstate(all="ignore")
def _scatter(multiples: Array, rises: Array, rounded: bool) -> Array:
    finite = np.isfinite(rises).all(axis=1)
    rises, freedom = rises[finite], np.count_nonzero(finite) - _DEGREE - 1
    if freedom < 2:
        return np.zeros(rises.shape[1])
    sizes = np.maximum(np.abs(rises).max(axis=0), sys.float_info.min)
    rough = _roughness(tuple((multiples[finite] / multiples[-1]).tolist())).dot(rises / sizes)
    noise = _DEVIATIONS * sizes * np.sqrt((rough**2).sum(axis=0) / freedom)
    if not rounded:
        return noise
    # Rounding moves a value by less than the gap between any two that it takes.
    gaps = np.diff(np.sort(rises, axis=0), axis=0)
    return np.minimum(noise, gaps.min(axis=0, where=gaps > 0, initial=np.inf))


@cache
def _roughness(places: tuple[float, ...]) -> Array:
    """Orthonormal rows that are orthogonal to every smooth curve through these places."""
    return np.linalg.qr(np.vander(places, _DEGREE + 1), "complete")[0][:, _DEGREE + 1 :].T
