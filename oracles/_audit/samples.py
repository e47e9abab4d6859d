"""The values of f that the solver took along the axes, from which its differences must come."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array

_WIDEST = 4
"""The most samples in one difference formula."""

Samples = list[tuple[float, float]]
"""Offsets from a point along one axis, each with f there, in the order of the calls."""


@dataclass
class _Star:
    """A point, and the calls that differed from it in one entry: its index, its value, and f."""

    centre: Array
    value: float
    rays: list[tuple[int, float, float]] = field(default_factory=list)


class AxisSamples:
    """Keeps a gradient's n calls in O(n) numbers, for the latest two searches."""

    def __init__(self) -> None:
        self._earlier: list[_Star] = []
        self._stars: list[_Star] = []

    def add(self, x: Array, value: float) -> None:
        if self._stars and len(moved := np.flatnonzero(x != self._stars[-1].centre)) == 1:
            self._stars[-1].rays.append((int(moved[0]), float(x[moved[0]]), value))
        elif len(self._stars) > 1 and self._stars[-1].rays == [] and self._joins(x, value):
            return
        else:
            self._stars.append(_Star(x, value))

    def next_search(self) -> None:
        self._earlier, self._stars = self._stars, []

    def around(self, x: Array) -> list[Samples]:
        found: list[Samples] = [[] for _ in x]
        for star in self._earlier + self._stars:
            moved = np.flatnonzero(star.centre != x).tolist()
            if len(moved) == 1:
                found[moved[0]].append((float((star.centre - x)[moved[0]]), star.value))
            for i, place, value in star.rays if len(moved) <= 2 else ():
                others = [j for j in moved if j != i]
                if not others and place != x[i]:
                    found[i].append((place - float(x[i]), value))
                elif len(others) == 1 and place == x[i]:
                    found[others[0]].append((float((star.centre - x)[others[0]]), value))
        return found

    def _joins(self, x: Array, value: float) -> bool:
        """Three calls that each leave a point along another axis show where that point is."""
        first, second = self._stars[-2].centre, self._stars[-1].centre
        centre = np.where(first == second, first, x)
        if any(np.count_nonzero(point != centre) != 1 for point in (first, second, x)):
            return False
        self._stars.append(_Star(centre, math.nan))
        self.add(x, value)
        return True


def is_a_difference(slope: float, place: float, value: float, samples: Samples) -> bool:
    """Whether some consecutive samples, with f = `value` at `place`, interpolate to `slope`."""
    for window in _windows(samples):
        offsets = [offset for offset, _ in window]
        if len(set(offsets)) < len(offsets):
            continue
        found = rounding = 0.0
        for offset, sample in window:
            weight = math.prod(other / (other - offset) for other in offsets if other != offset)
            chord = (sample - value) / offset
            found += weight * chord
            rounding += abs(weight) * (abs(chord) + (abs(value) + abs(chord * place)) / abs(offset))
        if abs(slope - found) <= 4 * EPS * rounding < math.inf:
            return True
    return False


def _windows(samples: Samples) -> Iterator[Samples]:
    for end in range(len(samples), 0, -1):
        for start in range(end - 1, max(end - 1 - _WIDEST, -1), -1):
            yield samples[start:end]
