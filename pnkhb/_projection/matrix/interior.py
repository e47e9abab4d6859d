"""Mehrotra's predictor-corrector method, with one factorisation of H + diagonal an iteration.

Each finite bound is a row sign·d[index] − bound = slack ≥ 0, with a multiplier ≥ 0. The iterates
need not satisfy those equations, so the method can start on the bounds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array
from pnkhb._projection.matrix.cholesky import Factor
from pnkhb._projection.matrix.quadratic import Face, Quadratic, Solution

_TO_BOUNDARY = 0.995
"""The share of the way to a zero slack or multiplier that a step may go."""
_SHORT = 0.1
"""After a step this short, the second-order term was no guide."""
_STEADY = 0.02
"""The share of the face that may change in an iteration, for pivoting to finish in a few rounds."""
_CORRECTORS, _LONG = 2, 0.8
"""A step shorter than the second gets up to this many of Gondzio's correctors, at one solve each.
They save a tenth of the factorisations on the `sparse` benchmark."""
_SPREAD = 10
"""A corrector pulls in the products that are further than this factor from their target."""


class InteriorPoint:
    def __init__(self, problem: Quadratic, earlier: Solution | None) -> None:
        """Start at d = 0, with the multipliers of an `earlier` problem if there was one."""
        self._problem, free = problem, problem.metric.free
        below = np.flatnonzero(free & (problem.lower > -np.inf))
        above = np.flatnonzero(free & (problem.upper < np.inf))
        self._index, self._split = np.append(below, above), len(below)
        self._sign = np.append(np.ones(len(below)), -np.ones(len(above)))
        self._bound = np.append(problem.lower[below], -problem.upper[above])
        self._move = np.zeros(len(free))
        if earlier is None:
            guess = np.maximum(self._rows(problem.gradient), 0.0) * (self._bound == 0)
        else:
            guess = np.append(earlier.lower_multipliers[below], earlier.upper_multipliers[above])
        self._slack, self._multipliers = self._centred(-self._bound, guess)
        self._binding = self._bound == 0
        self.steady = False
        """The last iteration hardly changed the guess of the face."""

    @property
    def gap(self) -> float:
        """The duality gap, were the iterate to satisfy its equations."""
        return float(self._slack @ self._multipliers)

    def decrease(self) -> float:
        return -self._problem.value(self._problem.clip(self._move))

    def solution(self) -> Solution:
        below, above = np.zeros((2, len(self._move)))
        below[self._index[: self._split]] = self._multipliers[: self._split]
        above[self._index[self._split :]] = self._multipliers[self._split :]
        return self._problem.loose(self._move, below, above)

    def face(self) -> Face:
        """Tapia's guess: the bounds whose slack last shrank faster than their multiplier.

        In a narrow box both may have, and the larger multiplier decides.
        """
        push = self._gather(self._sign * self._multipliers * self._binding)
        return (push < 0).view(np.int8) - (push > 0).view(np.int8)

    def step(self) -> bool:
        """One iteration; False if rounding has left no way on."""
        metric, slack, multipliers = self._problem.metric, self._slack, self._multipliers
        factor = metric.factorise(metric.free, self._gather(multipliers / slack))
        if factor is None or not len(slack):
            return False
        slope = self._problem.slope(self._move)
        excess = self._rows(self._move) - self._bound - slack
        step = _corrected(partial(self._newton, factor, slope, excess), slack * multipliers)
        change, by_slack, by_multipliers, length = step
        if not (length > 0 and np.isfinite(change).all()):
            return False
        self._move = self._move + length * change
        self._slack = slack * (1 + length * by_slack)
        self._multipliers = multipliers * (1 + length * by_multipliers)
        former, self._binding = self._binding, by_slack < by_multipliers
        changed = np.count_nonzero(self._binding != former)
        self.steady = changed <= _STEADY * np.count_nonzero(self._binding)
        return True

    def _newton(
        self, factor: Factor, slope: Array, excess: Array, target: Array | float
    ) -> "_Step":
        """The step towards slack∘multipliers = target."""
        slack, multipliers = self._slack, self._multipliers
        force = self._gather(self._sign * (target - multipliers * excess) / slack)
        change = factor.solve(force - slope)
        by_slack = (self._rows(change) + excess) / slack
        by_multipliers = target / (slack * multipliers) - 1 - by_slack
        fall = -np.minimum(by_slack.min(), by_multipliers.min())
        return _Step(change, by_slack, by_multipliers, _TO_BOUNDARY / max(fall, _TO_BOUNDARY))

    def _centred(self, slack: Array, multipliers: Array) -> tuple[Array, Array]:
        """The nearby pairs whose products are equal, and add up to the gap of the given ones."""
        metric = self._problem.metric
        residual = self._problem.gradient - self._gather(self._sign * multipliers)
        gap = abs(residual @ metric.solve(residual)) / 2 + slack @ multipliers
        product, unit = gap / max(len(slack), 1), metric.roots[self._index]
        # In the units of the diagonal, each pair keeps its difference.
        lead = slack * unit - multipliers / unit
        larger = np.abs(lead) / 2 + np.hypot(lead / 2, np.sqrt(product))
        slack = np.where(lead > 0, larger, product / larger) / unit
        return slack, product / slack

    def _rows(self, vector: Array) -> Array:
        return self._sign * vector[self._index]

    def _gather(self, by_row: Array) -> Array:
        return np.bincount(self._index, by_row, len(self._move))


class _Step(NamedTuple):
    change: Array
    by_slack: Array
    """The change in each slack as a share of it, and likewise for the multipliers."""
    by_multipliers: Array
    length: float
    """The share of the step that keeps both positive."""

    def products(self, now: Array, length: float) -> Array:
        return now * (1 + length * self.by_slack) * (1 + length * self.by_multipliers)


def _corrected(newton: Callable[[Array | float], _Step], products: Array) -> _Step:
    """The step to a centre that is as near zero as the step straight there allows."""
    affine, mean = newton(0.0), products.mean()
    centre = mean * (affine.products(products, affine.length).mean() / mean) ** 3
    correction = products * affine.by_slack * affine.by_multipliers
    step = newton(target := centre - correction)
    if not step.length > _SHORT:
        step = newton(target := centre - step.length**2 * correction)
    for _ in range(_CORRECTORS):
        if step.length > _LONG:
            break
        # These products would stray from the centre on a step that went half as far again.
        strays = step.products(products, min(1.0, 1.5 * step.length + (1 - _LONG)))
        pull = np.clip(strays, centre / _SPREAD, centre * _SPREAD) - strays
        longer = newton(target := target + np.maximum(pull, -centre * _SPREAD))
        if not longer.length > step.length:
            break
        step = longer
    return step
