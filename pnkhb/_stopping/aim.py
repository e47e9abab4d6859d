"""What a run aims at beyond the gtol test: that little is left to gain, in any units."""

import math
from functools import cached_property

from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.remainder import Remainder, calibrated_remainder, probe_remainder
from pnkhb._search.trials import Attempt

_DECREASE, _DISTANCE = 1e-9, 1e-5
"""The aim at gtol ≤ 1e-6: what is left is this share of f's scale, or each variable is this share
of its size from its best value. A well-scaled problem has met both when it passes gtol."""
_LENIENT_DECREASE, _LENIENT_DISTANCE = 1e3, 1e2
"""A run that can go no further succeeds within these factors of its aim."""
_PLAINLY_ZERO = 1e-13
"""Slopes that gain this share of f's scale over their variables' sizes are only rounding."""
_SLIGHT = 1e-6
"""A probe that changes f by this share of its scale is too small to hide anything."""
_WARM = 1e-4
"""A run that has gained less than this share of f's variation started close to its end."""
_FADING = 0.03
"""Once the aim has been missed, one short step does not meet it: its gain fades by this a step."""


class Aim:
    """Judges a point that passes the gtol test.

    The scale of f is what the run has gained, or what f varies over one variable's size. It counts
    for at most 1, since gtol is absolute and a far start says nothing of f near its minimum.
    """

    def __init__(self, objective: Objective, box: Box, gtol: float, reducer: Reducer) -> None:
        self._objective, self._box, self._reducer = objective, box, reducer
        # A looser gtol loosens the aim in step.
        slack = min(max(gtol / 1e-6, 1.0), 1e6)
        self._decrease, self._distance = _DECREASE * slack**2, min(_DISTANCE * slack, 1e-2)
        self.gained = 0.0
        """How far f has fallen, in this run and in those that it resumes."""
        self._next_gain = 0.0
        self._variation: float | None = None
        self._probed: tuple[Point, Remainder] | None = None

    def note_step(self, fall: float, step: Attempt, contraction: float) -> None:
        """f has fallen by `fall`, and the gradient has shrunk by the factor `contraction`."""
        gain = -(step.slope + step.end_slope) / 2 if step.by_slope else fall
        self.gained += gain
        faded = 0.0 if self._variation is None or not contraction else _FADING * self._next_gain
        self._next_gain = max(gain * contraction if contraction < 1 else gain, faded)
        self._probed = None

    def is_met(self, point: Point, *, lenient: bool) -> bool:
        """Whether little is left. With a gradient given, this costs an evaluation or a few."""
        if self._decrease >= 1 or self._is_plainly_zero(point):
            return True
        if not lenient and self.is_advancing():
            return False
        tolerance = self._distance * (_LENIENT_DISTANCE if lenient else 1)
        remainder = self.remainder(point, lenient)
        decrease, self._variation = remainder.totals(tolerance, self._box, self._reducer)
        return decrease <= self._allowed(lenient) and (lenient or not self.is_advancing())

    def is_advancing(self) -> bool:
        """Along a valley no single variable can gain, but the steps still do."""
        return self._variation is not None and self._next_gain > self._allowed(False)

    def is_near(self) -> bool:
        """Whether the steps themselves have all but ended, as they must if a budget stops them."""
        return self._decrease >= 1 or self._next_gain <= self._allowed(True)

    def is_met_unprobed(self, point: Point) -> bool:
        """The same for a run that may evaluate nothing more, from each slope times its size."""
        gain = self._first_order_gain(point)
        return self._decrease >= 1 or (self.is_near() and gain <= 10 * self._distance * self._scale)

    def forget_probe(self) -> None:
        """Free the three vectors of a probe that has served."""
        self._probed = None

    def is_little(self, decrease: float) -> bool:
        return decrease <= self._allowed(True)

    @cached_property
    def _count(self) -> int:
        return int(self._reducer.sum(len(self._box.lower)))

    @property
    def _scale(self) -> float:
        variation = self._variation or 0.0
        return min(variation if self.gained < _WARM * variation else self.gained, 1.0)

    def _allowed(self, lenient: bool) -> float:
        """gtol holds for each variable, so more of them may leave more."""
        share = self._decrease * math.sqrt(self._count)
        return share * self._scale * (_LENIENT_DECREASE if lenient else 1)

    def _is_plainly_zero(self, point: Point) -> bool:
        if self._objective.differenced:
            return False
        return self._first_order_gain(point) <= _PLAINLY_ZERO * self._scale

    def _first_order_gain(self, point: Point) -> float:
        return float(self._reducer.max(self._objective.sizes.around(point.x, point.gradient).gain))

    def remainder(self, point: Point, lenient: bool = False) -> Remainder:
        """What is left at a point, which is probed only once."""
        objective = self._objective
        if objective.calibration is not None:
            # A slope within its error is no reason to go on, and no proof of having arrived.
            return calibrated_remainder(
                objective, point, objective.calibration, 1 if lenient else -1
            )
        if self._probed is None or self._probed[0] is not point:
            reach = self._distance * objective.sizes.cautious(point.x)
            given = reach, _SLIGHT * min(self.gained, 1.0), self._reducer
            self._probed = point, probe_remainder(objective, point, self._box, *given)
        return self._probed[1]
