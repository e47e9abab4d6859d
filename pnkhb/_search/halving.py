"""The paper preset's search."""

import numpy as np

from pnkhb._arrays import Array
from pnkhb._projection.arc import Arc
from pnkhb._search.trials import FAR, Attempt, Outcome, Search, diagnose

_STRAIGHT_STEPS = 25


class Halving(Search):
    """The search of the paper's authors: halve μ, carry it over, and let it grow back to 1."""

    _straight_steps = 0

    def along(self, arc: Arc) -> Outcome:
        outcome, start, step_size = self._begin(arc), arc.point.fun, self.step_size
        for count in range(self.options.maxls):
            attempt, x = self._try(arc, step_size, outcome)
            if not attempt.length > 0:
                break
            if np.isfinite(attempt.slope):
                attempt.fun = self.objective.value(x)
            passed = self._decreases(arc, attempt)
            attempt.by_slope = not passed and start - outcome.noise <= attempt.fun <= start
            point = self._complete(arc, attempt, x) if attempt.fun <= start else None
            if point is not None and (
                passed or (attempt.by_slope and self._slopes_decrease(attempt))
            ):
                self.step_size = step_size if count else min(1.0, 1.5 * step_size)
                outcome.accepted, outcome.point = attempt, point
                outcome.unbounded = self._runs_away(arc, attempt, x)
                return outcome
            step_size /= 2
        outcome.failure = diagnose(outcome, start)
        return outcome

    def _runs_away(self, arc: Arc, attempt: Attempt, x: Array) -> bool:
        """Steps with μ ≤ 1 would never show that f is unbounded. So after a long run of them
        without positive curvature, look once far along the last."""
        straight = attempt.step_size == 1 and attempt.end_slope <= attempt.slope
        self._straight_steps = self._straight_steps + 1 if straight else 0
        if self._straight_steps != _STRAIGHT_STEPS:
            return False
        far = arc.box.clip(x + FAR * (x - arc.point.x))
        change = self.objective.value(far) - attempt.fun
        return change < self.options.armijo * FAR * attempt.slope
