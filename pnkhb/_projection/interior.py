"""The primal-dual interior-point method: the paper's Algorithm 1, in any metric.

It minimises gᵀd + dᵀHd/2 over a box. Each finite bound of a variable that can move is a row of
K·d − b = slack ≥ 0, and a Newton step solves with H + Kᵀdiag(multipliers/slack)K. The iterates need
not satisfy those rows, so the method can start anywhere. Mehrotra's method is another choice of the
target for slack∘multipliers.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pnkhb._arrays import Array, Face, Mask
from pnkhb._kernels.interior import advance_pair, eliminate, substitute
from pnkhb._parallel.reducer import Reducer
from pnkhb._records import InteriorStep

CENTRING = 0.1
"""The paper's σ."""
_TO_BOUNDARY = 0.995
"""The paper's τ: a step goes at most this share of the way to a zero slack or multiplier."""
_CAUTIOUS = 0.95
"""Mehrotra's step goes the share that his predictor could, but at least this. Going nearer while
steps are short makes the next ones shorter: 0.99 takes half as many iterations again on `plate`."""
_SHORT = 0.1
"""After a step this short, the second-order term was no guide, and is nearly left out."""


class System(Protocol):
    """The metric, as the method needs it."""

    def slope(self, move: Array) -> Array:
        """g + H·move."""

    def solve(self, move: Array, diagonal: Array, step: Array, *, fresh: bool) -> bool:
        """Overwrite `step` with (H + diag(diagonal))⁻¹·step, or return False. The diagonal is that
        of the last call, unless it is `fresh`."""

    def advance(self, move: Array, step: Array, length: float) -> None:
        """Add length·step to `move`."""


class InteriorPoint:
    """The method's point and its latest Newton step, both overwritten as it goes.

    The caller sets `move`, and then gives `start` the slacks and multipliers. Those are laid out as
    `_kernels/interior.py` describes.
    """

    def __init__(
        self,
        system: System,
        lower: Array,
        upper: Array,
        reducer: Reducer,
        watcher: Callable[[InteriorStep], None] | None,
    ) -> None:
        self._system, self._reducer, self._watcher = system, reducer, watcher
        self.movable = lower < upper
        self._rows = self.movable & (lower > -np.inf), self.movable & (upper < np.inf)
        sides = [
            side
            for side in zip((1.0, -1.0), self._rows, (lower, upper), strict=True)
            if side[1].any()
        ]
        self.signs = np.array([sign for sign, _, _ in sides])
        # One allocation, which the allocator then keeps for the next projection: fresh pages
        # for each array cost as much as several Newton steps.
        memory = np.zeros((6 * len(sides) + 3, len(lower)))
        self.move, self._dmove, self._diagonal = memory[:3]
        rows = memory[3:].reshape(6, len(sides), len(lower))
        self._bounds, self.slack, self.multipliers = rows[:3]
        self._correction, self._dslack, self._dmultipliers = rows[3:]
        for row, (sign, present, bound) in enumerate(sides):
            self._bounds[row] = np.where(present, sign * bound, -np.inf)
        self.present: Mask = self._bounds > -np.inf
        self.count = int(reducer.sum(np.count_nonzero(self.present)))
        self.gap = np.float64(0.0)
        """slackᵀmultipliers, which is the duality gap once the iterate satisfies its equations."""
        self.infeasibility = 1.0
        """The share of the first residuals of those equations that is left."""
        self.steps = 0

    def clearance(self) -> Array:
        """K·move − b, which is infinite where there is no bound."""
        return self.signs[:, None] * self.move - self._bounds

    def start(self, slack: Array, multipliers: Array) -> None:
        self.slack[:] = np.where(self.present, slack, 1.0)
        self.multipliers[:] = np.where(self.present, multipliers, 0.0)
        self.gap = np.float64(self._reducer.dot(self.slack.ravel(), self.multipliers.ravel()))

    def step(self, *, mehrotra: bool) -> bool:
        """One iteration; False if rounding has left no way on."""
        if not self.gap > 0:
            return False
        slope = self._system.slope(self.move)
        if mehrotra:
            target, length = self._predict_and_correct(slope)
        else:
            target = float(CENTRING * self.gap / self.count)
            length = min(1.0, _TO_BOUNDARY * self._newton(slope, target, fresh=True))
        if not length > 0:
            # A bound then counts as active if its multiplier exceeds its slack.
            self._dslack[:] = self._dmultipliers[:] = -1.0 if self.steps else 0.0
            return False
        if self._watcher is not None:
            self._watcher(self._record(target, length, corrected=mehrotra))
        rows = self.slack.ravel(), self.multipliers.ravel()
        gap, _ = advance_pair(*rows, self._dslack.ravel(), self._dmultipliers.ravel(), length)
        self._system.advance(self.move, self._dmove, length)
        self.gap, self.steps = np.float64(self._reducer.sum(gap)), self.steps + 1
        self.infeasibility *= 1 - length
        return True

    def face(self) -> Face:
        """Tapia's guess: the bounds whose slack last shrank faster than their multiplier.

        That test does not depend on their units, and gives the same answer before the step and
        after it. A variable that cannot move is on its lower bound.
        """
        active = self._dslack * self.multipliers < self._dmultipliers * self.slack
        if len(active) == 2:
            # Of two bounds that both look active, the one that presses harder is.
            pressure = self.multipliers * active
            active &= pressure > pressure[::-1]
        face: Face = -(~self.movable).view(np.int8)
        for sign, pinned in zip(self.signs, active, strict=True):
            face -= int(sign) * pinned.view(np.int8)
        return face

    def _newton(self, slope: Array, target: float, *, fresh: bool) -> float:
        """Find the Newton step towards slack∘multipliers = target − correction. Returns the length
        at which the first slack or multiplier reaches zero, or 0 after a breakdown."""
        rows = self.signs, self._bounds, self.slack, self.multipliers, self._correction, target
        eliminate(*rows, self.move, slope, self._diagonal, self._dmove)
        if not self._system.solve(self.move, self._diagonal, self._dmove, fresh=fresh):
            return 0.0
        fall = substitute(*rows, self.move, self._dmove, self._dslack, self._dmultipliers)
        fastest = float(self._reducer.max(fall))
        return 1 / max(fastest, 1e-300) if fastest < np.inf else 0.0

    def _predict_and_correct(self, slope: Array) -> tuple[float, float]:
        """Mehrotra's step, with its target and length. The further that a step aimed at 0 can go,
        the lower the target is set, and that step's second-order term is the correction."""
        self._correction.fill(0.0)
        if not (reach := min(1.0, self._newton(slope, 0.0, fresh=True))) > 0:
            return 0.0, 0.0
        np.multiply(self._dslack, self._dmultipliers, out=self._correction)
        left = 1 - reach + reach**2 * self._reducer.sum(self._correction.sum()) / self.gap
        target = float(min(max(left, 0.0), 1.0) ** 3 * self.gap / self.count)
        share = min(max(reach, _CAUTIOUS), _TO_BOUNDARY)
        length = min(1.0, share * self._newton(slope, target, fresh=False))
        if not length > _SHORT:
            self._correction *= length**2
            length = min(1.0, share * self._newton(slope, target, fresh=False))
        return target, length

    def _record(self, target: float, length: float, *, corrected: bool) -> InteriorStep:
        rows = self.present
        return InteriorStep(
            lower_rows=self._rows[0],
            upper_rows=self._rows[1],
            z=self.move.copy(),
            slack=self.slack[rows],
            multipliers=self.multipliers[rows],
            target=target,
            dz=self._dmove.copy(),
            dslack=self._dslack[rows],
            dmultipliers=self._dmultipliers[rows],
            length=length,
            correction=self._correction[rows] if corrected else None,
        )
