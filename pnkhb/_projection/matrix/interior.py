"""Mehrotra's predictor-corrector method, with one factorisation of H + diagonal an iteration.

Each finite bound is a row sign·d[index] − bound = slack ≥ 0, with a multiplier ≥ 0. The iterates
need not satisfy those equations, so the method can start on the bounds.
"""

from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Face
from pnkhb._kernels import matrix as kernels
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._projection.matrix.quadratic import Quadratic, Solution
from pnkhb._records import InteriorStep

_CAUTIOUS, _BOLD = 0.95, 0.995
"""A step goes between these shares of the way to a zero slack or multiplier: the share that the
affine step could go. Going nearer while steps are short makes the next ones shorter still: 0.99 for
the first takes half as many iterations again on `plate`."""
_SHORT = 0.1
"""After a step this short, the second-order term was no guide, and is nearly left out."""
_PUSH, _MATERIAL = 0.1, 1e3
"""The first took the fewest iterations on the `sparse` benchmark, of values from 0.02 to 0.3. The
second is the square root of the largest jump in stiffness that a model is likely to have, and saves
a seventh of the iterations on `composite`."""
_STEADY = 0.02
"""The share of the face that may change in an iteration, for pivoting to finish in a few rounds.
That early finish saves 9% of the factorisations on the `sparse` benchmark."""


class _Step(NamedTuple):
    change: Array
    dslack: Array
    dmultipliers: Array
    length: float


class InteriorPoint:
    def __init__(
        self,
        problem: Quadratic,
        newton: Array,
        earlier: Solution | None,
        log: list[InteriorStep] | None = None,
    ) -> None:
        """Start from the solution of an `earlier` problem, or else at the `newton` step.

        Each iteration is added to `log`, with the move as its z.
        """
        self._problem, self._log, free = problem, log, problem.metric.free
        self._sides = free & (problem.lower > -np.inf), free & (problem.upper < np.inf)
        below, above = map(np.flatnonzero, self._sides)
        self._index, self._split = np.append(below, above), len(below)
        self._sign = np.append(np.ones(len(below)), -np.ones(len(above)))
        self._bound = np.append(problem.lower[below], -problem.upper[above])
        self._binds, self._excess = self._bound == 0, np.empty(len(self._index))
        if earlier is None:
            self._move = newton
            self._slack, self._multipliers = self._pushed_out(newton)
        else:
            guess = np.append(earlier.lower_multipliers[below], earlier.upper_multipliers[above])
            if earlier.iterate is None:
                self._move = np.zeros(len(free))
                self._slack, self._multipliers = self._centred(-self._bound, guess)
            else:
                self._move, self._multipliers = earlier.iterate[0], guess
                self._slack = earlier.iterate[1].copy()
        self._slope = problem.slope(self._move)
        self.gap = float(self._slack @ self._multipliers)
        """The duality gap, were the iterate to satisfy its equations."""
        self.steady = False
        """The last iteration hardly changed the guess of the face."""

    def decrease(self) -> float:
        """The fall in the model at the iterate, which may lie outside the box."""
        return -float((self._problem.gradient + self._slope) @ self._move) / 2

    def solution(self) -> Solution:
        below, above = np.zeros((2, len(self._move)))
        below[self._sides[0]] = self._multipliers[: self._split]
        above[self._sides[1]] = self._multipliers[self._split :]
        loose = self._problem.loose(self._move, below, above)
        return loose._replace(iterate=(self._move - loose.move, self._slack.copy()))

    def face(self) -> Face:
        """Tapia's guess: the bounds whose slack last shrank faster than their multiplier.

        In a narrow box both may have, and the larger multiplier decides.
        """
        push = self._force(self._multipliers * self._binds)
        return (push < 0).view(np.int8) - (push > 0).view(np.int8)

    def step(self) -> bool:
        """One iteration; False if rounding has left no way on."""
        metric, slack, multipliers = self._problem.metric, self._slack, self._multipliers
        rows, diagonal = (self._index, self._sign, self._bound), np.zeros(len(self._move))
        kernels.linearise(*rows, self._move, slack, multipliers, self._excess, diagonal)
        if not self.gap > 0 or (factor := metric.factorise(metric.free, diagonal)) is None:
            return False

        # The further that the step straight to zero can go, the lower the centre is set.
        affine = self._newton(factor, 0.0, np.zeros(len(slack)), 1.0)
        share = min(max(affine.length, _CAUTIOUS), _BOLD)
        correction = affine.dslack * affine.dmultipliers
        left = 1 - affine.length + affine.length**2 * correction.sum() / self.gap
        centre = float(np.clip(left, 0.0, 1.0) ** 3 * self.gap / len(slack))
        step = self._newton(factor, centre, correction, share)
        if not step.length > _SHORT:
            correction *= step.length**2
            step = self._newton(factor, centre, correction, share)
        if not (step.length > 0 and np.isfinite(step.change).all()):
            return False

        if self._log is not None:
            self._log.append(self._record(step, centre, correction))
        changed = kernels.advance(slack, multipliers, *step[1:], self._binds)
        self.steady = changed <= _STEADY * int(np.count_nonzero(self._binds))
        self._move = self._move + step.length * step.change
        self._slope, self.gap = self._problem.slope(self._move), float(slack @ multipliers)
        return True

    def _newton(self, factor: Factor, centre: float, correction: Array, share: float) -> _Step:
        """The step towards slack∘multipliers = centre − correction, which goes at most `share`
        of the way to where one of them is zero."""
        rows = self._index, self._sign, self._slack, self._multipliers, self._excess
        rhs, (dslack, dmultipliers) = -self._slope, np.empty((2, len(correction)))
        kernels.add_forces(*rows, centre, correction, rhs)
        change = factor.solve(rhs)
        fall = kernels.step_rows(*rows, centre, correction, change, dslack, dmultipliers)
        return _Step(change, dslack, dmultipliers, share / max(fall, share))

    def _pushed_out(self, newton: Array) -> tuple[Array, Array]:
        """Slacks of at least a share of the worst violation, and multipliers that are all equal to
        the mean slope along the step."""
        # Diagonal entries may differ with a material as well as with the units, and the start is
        # better for ignoring the first. So only a difference beyond any material's is a unit.
        roots = self._problem.metric.roots
        typical = np.exp(np.log(roots[self._problem.metric.free]).mean())
        units = roots / np.clip(roots, typical / _MATERIAL, typical * _MATERIAL)
        unit, lengths = units[self._index], np.abs(newton * units)
        slack = (self._sign * newton[self._index] - self._bound) * unit
        slack = np.maximum(slack, -_PUSH * slack.min(initial=0.0))
        slope = abs(self._problem.gradient @ newton) / lengths.sum()
        # A bound that is far out of reach gets no larger a product than one at the step's length.
        return slack / unit, slope * np.minimum(1.0, lengths.max() / slack) * unit

    def _centred(self, slack: Array, multipliers: Array) -> tuple[Array, Array]:
        """The nearby pairs whose products are equal, and add up to the gap of the given ones."""
        metric = self._problem.metric
        residual = self._problem.gradient - self._force(multipliers)
        gap = abs(residual @ metric.solve(residual)) / 2 + slack @ multipliers
        product, unit = gap / max(len(slack), 1), metric.roots[self._index]
        # In the units of the diagonal, each pair keeps its difference.
        lead = slack * unit - multipliers / unit
        larger = np.abs(lead) / 2 + np.hypot(lead / 2, np.sqrt(product))
        slack = np.where(lead > 0, larger, product / larger) / unit
        return slack, product / slack

    def _force(self, multipliers: Array) -> Array:
        """What the rows' multipliers exert on each variable."""
        return np.asarray(
            np.bincount(self._index, self._sign * multipliers, len(self._move)), float
        )

    def _record(self, step: _Step, centre: float, correction: Array) -> InteriorStep:
        free = self._problem.metric.free
        return InteriorStep(
            lower_rows=self._sides[0][free],
            upper_rows=self._sides[1][free],
            z=self._move[free],
            slack=self._slack.copy(),
            multipliers=self._multipliers.copy(),
            target=centre,
            dz=step.change[free],
            dslack=step.dslack,
            dmultipliers=step.dmultipliers,
            length=step.length,
            correction=correction,
        )
