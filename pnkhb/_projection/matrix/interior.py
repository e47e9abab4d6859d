"""Mehrotra's predictor-corrector method, with one factorisation of H + diagonal an iteration.

Each finite bound is a row sign·d[index] − bound = slack ≥ 0, with a multiplier ≥ 0. The iterates
need not satisfy those equations, so the method can start on the bounds.
"""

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
_SOFT = 0.5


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
        _, by_slack, by_multipliers = self._newton(factor, slope, excess, 0.0)
        length = _longest(by_slack, by_multipliers)
        products = slack * multipliers
        gap = products.sum()
        reached = products @ ((1 + length * by_slack) * (1 + length * by_multipliers))
        centre = (reached / gap) ** 3 * gap / len(slack)
        correction = products * by_slack * by_multipliers
        for weight in (1.0, length**2):
            target = centre - weight * correction
            change, by_slack, by_multipliers = self._newton(factor, slope, excess, target)
            if (length := _longest(by_slack, by_multipliers)) > _SHORT:
                break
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
    ) -> tuple[Array, Array, Array]:
        """The step towards slack∘multipliers = target, with the relative changes of those two."""
        slack, multipliers = self._slack, self._multipliers
        force = self._gather(self._sign * (target - multipliers * excess) / slack)
        change = factor.solve(force - slope)
        by_slack = (self._rows(change) + excess) / slack
        return change, by_slack, target / (slack * multipliers) - 1 - by_slack

    def _centred(self, slack: Array, multipliers: Array) -> tuple[Array, Array]:
        """The nearby pairs whose products are equal, and add up to the gap of the given ones."""
        metric = self._problem.metric
        residual = self._problem.gradient - self._gather(self._sign * multipliers)
        newton = metric.solve(residual)
        energy = abs(residual @ newton)
        product = (energy / 2 + slack @ multipliers) / max(len(slack), 1)
        # Slacks and multipliers compare through the curvature along the Newton step, which on a
        # stiff problem is far below the diagonal.
        softness = np.sqrt(energy) / np.linalg.norm(newton * metric.roots) if energy else 1.0
        unit = metric.roots[self._index] * softness**_SOFT
        lead = slack * unit - multipliers / unit
        larger = np.abs(lead) / 2 + np.hypot(lead / 2, np.sqrt(product))
        slack = np.where(lead > 0, larger, product / larger) / unit
        return slack, product / slack

    def _rows(self, vector: Array) -> Array:
        return self._sign * vector[self._index]

    def _gather(self, by_row: Array) -> Array:
        return np.bincount(self._index, by_row, len(self._move))


def _longest(by_slack: Array, by_multipliers: Array) -> float:
    """The share of a step that keeps slacks and multipliers positive."""
    fall = -np.minimum(by_slack.min(), by_multipliers.min())
    return float(_TO_BOUNDARY / np.maximum(fall, _TO_BOUNDARY))
