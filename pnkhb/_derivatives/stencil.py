"""A slope along one axis from values of f, with what those values say about its error.

The slopes of the chords from x, as a function of their offset, are interpolated and taken to
offset 0. With p points that is the usual formula of order p, central or one-sided. The terms that
two more points would add measure its truncation error.
"""

from collections.abc import Generator, Iterable
from math import hypot, isfinite, prod
from typing import NamedTuple, TypeVar

from pnkhb._arrays import Array
from pnkhb._derivatives.sampler import Sampler

Result = TypeVar("Result")
Sampling = Generator[list[tuple[int, float]], list[float], Result]
"""Work on one axis. It yields the moves at which it needs f, and is sent the values."""


class Estimate(NamedTuple):
    slope: float
    curvature: float
    truncation: float
    gain: float
    """The slope's standard error for each unit of noise in f."""
    interval: float
    """The spacing of the points, which the box may have made shorter than was asked."""
    rises: list[float]
    """f at each point, less f at x."""


class Axis(NamedTuple):
    """One variable at one point."""

    variable: int
    x: float
    lower: float
    upper: float
    value: float

    def estimate(self, interval: float, order: int, extra: int = 0) -> Sampling[Estimate | None]:
        """The slope from the first stencil in the box on which f is finite, if there is one."""
        for spacing, coordinates in self._stencils(interval, order + extra):
            values = yield [(self.variable, coordinate) for coordinate in coordinates]
            rises = [value - self.value for value in values]
            offsets = [(coordinate - self.x) / spacing for coordinate in coordinates]
            estimate = _extrapolate(offsets, rises, spacing, order)
            if isfinite(estimate.slope + estimate.truncation):
                return estimate
        return None

    def _stencils(self, interval: float, count: int) -> Iterable[tuple[float, list[float]]]:
        """Central if it fits, then one-sided, first to the side with more room."""
        x, below, above, half = self.x, self.x - self.lower, self.upper - self.x, count // 2
        if count > 1 and half * interval <= min(below, above):
            steps = [sign * k * interval for k in range(1, half + 1) for sign in (1, -1)]
            yield interval, self._inside([x + step for step in steps])
        sides = [min(interval, above / count), -min(interval, below / count)]
        for step in sorted(sides, key=abs, reverse=True):
            if coordinates := self._inside([x + k * step for k in range(1, count + 1)]):
                yield abs(step), coordinates

    def _inside(self, coordinates: list[float]) -> list[float]:
        """Rounding may carry a point past its bound, or onto another."""
        clipped = dict.fromkeys(min(max(each, self.lower), self.upper) for each in coordinates)
        return [each for each in clipped if each != self.x]


def sample_together(sampler: Sampler, x: Array, tasks: list[Sampling[Result]]) -> list[Result]:
    """Run the work on several axes in step, so that workers get whole rounds of points."""
    results: dict[int, Result] = {}
    answers: dict[int, list[float] | None] = dict.fromkeys(range(len(tasks)))
    while answers:
        requests = {}
        for k, answer in answers.items():
            try:
                requests[k] = next(tasks[k]) if answer is None else tasks[k].send(answer)
            except StopIteration as finished:
                results[k] = finished.value
        values = iter(sampler.along_axes(x, [move for part in requests.values() for move in part]))
        answers = {k: [next(values) for _ in part] for k, part in requests.items()}
    return [results[k] for k in range(len(tasks))]


def _extrapolate(offsets: list[float], rises: list[float], spacing: float, order: int) -> Estimate:
    """Newton's divided differences, with offsets in units of the spacing."""
    table = [rise / offset for rise, offset in zip(rises, offsets, strict=True)]
    terms, factor = [table[0]], 1.0
    for k in range(1, len(table)):
        for j in range(len(table) - 1, k - 1, -1):
            table[j] = (table[j] - table[j - 1]) / (offsets[j] - offsets[j - k])
        factor *= -offsets[k - 1]
        terms.append(table[k] * factor)
    used = offsets[:order]
    weights = [prod(t / (t - own) for t in used if t != own) / own for own in used]
    return Estimate(
        slope=sum(terms[:order]) / spacing,
        curvature=2 * table[1] / spacing / spacing if len(table) > 1 else 0.0,
        truncation=sum(map(abs, terms[order:])) / spacing,
        gain=hypot(*weights, sum(weights)) / spacing,
        interval=spacing,
        rises=rises,
    )
