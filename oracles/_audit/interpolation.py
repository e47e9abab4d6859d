"""The default search, replayed on the numbers of its record."""

import math
from collections.abc import Sequence

from oracles._audit.journal import Attempt, Search
from oracles._audit.settings import Settings

_STEEP, _BRACKET = 0.99, 3.0
"""A trial is steep while this share of the first slope is left, and is lengthened after a cut until
a failed one is within this factor."""


class Replay:
    """`fault` names the first thing that the search did against its rules, if there is one."""

    def __init__(
        self,
        search: Search,
        attempts: Sequence[Attempt],
        settings: Settings,
        largest: float,
        *,
        costly: bool,
    ) -> None:
        self._search, self._armijo, self._costly = search, settings["armijo"], costly
        self._largest = max(largest, 1.0)
        self._best: Attempt | None = None
        self._evaluated: Attempt | None = None
        self._too_long, self._cuts, self._blind = math.inf, 0, 0
        self.not_finite = 0
        """The trials that were evaluated, and that the record says have no finite value."""
        self.contradicted = False
        self.may_narrow = False
        """It ended at its first failed trial, as it does to draw in a singular bound."""
        self.first_cut: int | None = None
        self._attempts = attempts
        self.ended_early = False
        self.fault = self._first_fault(attempts, settings["maxls"])

    def _first_fault(self, attempts: Sequence[Attempt], most: float) -> str:
        if not attempts:
            return "it made no trial"
        wanted: float | None = 1.0
        accuracy = 0.0
        for index, attempt in enumerate(attempts):
            if wanted is None or index == most:
                return f"it went on after trial {index - 1}"
            if abs(attempt.step_size - wanted) > accuracy * wanted:
                return f"trial {index} has μ = {attempt.step_size:.6g}, not {wanted:.6g}"
            if not self._is_worth_a_value(attempt):
                if attempt.fun < math.inf:
                    return f"trial {index} was evaluated in vain"
                wanted = self._after_skipping(attempt)
            elif self._costly and attempt is attempts[-1] and self._gave_up(attempt):
                wanted = None
            elif not self._has_right_form(attempt):
                return f"trial {index} lacks its gradient, or has the wrong test"
            else:
                wanted = self._after_judging(attempt, index + 1)
            bend = abs(attempt.end_slope - attempt.slope)
            accuracy = 1e-5 + (10 * attempt.blur / bend if bend > 0 else 0.0)
        self.may_narrow = self._cuts == 1 and not self._best and self._evaluated is attempts[-1]
        if wanted is not None and len(attempts) < most and not self.may_narrow:
            return f"it ended after {len(attempts)} trials"
        self.ended_early = wanted is not None and len(attempts) < most
        taken = next((attempt for attempt in attempts if attempt.accepted), None)
        return "" if taken is self._best else "it did not take its best trial"

    def _is_worth_a_value(self, attempt: Attempt) -> bool:
        """A trial must lead downhill, and not to the corner where the last one ended."""
        cornered = self._evaluated is not None and attempt.slope == self._evaluated.slope
        return -math.inf < attempt.slope < 0 and not cornered

    def _gave_up(self, attempt: Attempt) -> bool:
        """Forward differences say nothing of a step within their intervals, or within noise."""
        return attempt.fun == math.inf and self._too_long < math.inf

    def _has_right_form(self, attempt: Attempt) -> bool:
        change, noise = attempt.fun - self._search.fun, self._search.noise
        needed = change <= noise or (change < math.inf and not self._costly)
        return needed != math.isnan(attempt.end_slope) and attempt.by_slope == (
            abs(change) <= noise
        )

    def _after_skipping(self, attempt: Attempt) -> float | None:
        if self._best is not None or (not attempt.length and self._too_long < math.inf):
            return None
        if not attempt.length:
            return 1e3 * attempt.step_size
        self._too_long, self._blind = attempt.step_size, self._blind + 1
        return attempt.step_size / 2**self._blind

    def _after_judging(self, attempt: Attempt, count: int) -> float | None:
        self._evaluated = attempt
        self.not_finite += attempt.fun == math.inf
        size, was_cut = attempt.step_size, self._too_long < math.inf
        steep = attempt.end_slope < _STEEP * attempt.slope
        passes = self._passes(attempt, steep)
        if passes and not (attempt.by_slope and steep and was_cut):
            self._best = attempt
            if not steep:
                return None
            if not was_cut:
                return size * self._extension(attempt, count)
        elif self._best is not None and was_cut:
            self._too_long = size
        elif self._best is not None or passes:
            return None
        else:
            self.first_cut = self.first_cut if self._cuts else count - 1
            self._too_long, self._cuts = size, self._cuts + 1
            self._blind = self._blind + 1 if attempt.fun == math.inf else 0
            return size * (2.0**-self._blind if self._blind else self._cut(attempt))
        short = self._best.step_size
        return math.sqrt(short * self._too_long) if self._too_long > _BRACKET * short else None

    def _passes(self, attempt: Attempt, steep: bool) -> bool:
        if attempt.by_slope and steep and -attempt.end_slope > self._largest:
            self.contradicted = True
            self._best = None if self._best and self._best.by_slope else self._best
            return False
        if attempt.by_slope:
            return attempt.end_slope <= (2 * self._armijo - 1) * attempt.slope
        change = attempt.fun - self._search.fun
        lowest = self._best is None or attempt.fun < self._best.fun
        return lowest and change < 0 and change <= self._armijo * attempt.slope

    def _cut(self, attempt: Attempt) -> float:
        """Where −t + a·t² + b·t³, which fits f along the trial in units of its slope, is least."""
        rise = 1 - attempt.end_slope / attempt.slope
        excess = (
            rise / 2 if attempt.by_slope else 1 - (attempt.fun - self._search.fun) / attempt.slope
        )
        a, b = 3 * excess - rise, rise - 2 * excess
        share = 1 / (2 * excess) if excess > 0 else 0.5
        if (square := a * a + 3 * b) > 0 and (root := a + math.sqrt(square)) > 0:
            share = min(1 / root, (1 / root + share) / 2)
        parabola = abs(b) <= 0.01 * a
        return min(max(share, 1e-3, 0.0 if parabola else 0.1**self._cuts), 0.5)

    def _extension(self, attempt: Attempt, count: int) -> float:
        """The factor at which the slope would vanish, within a limit that grows with each trial."""
        fall = attempt.slope - attempt.end_slope
        if abs(fall) <= 2 * attempt.blur and count < len(self._attempts):
            # On a straight line, rounding decides between the two limits.
            taken = self._attempts[count].step_size / attempt.step_size
            return min(max(taken, 4.0**count), 16.0**count)
        return min(attempt.slope / fall, 16.0**count) if fall < 0 else 4.0**count
