"""The paper's search."""

from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._search.given import GivenSearch, SearchArc, SearchPoint


class Halving(GivenSearch):
    """The search of the paper's authors: halve μ, carry it over, and let it grow back to 1."""

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        super().__init__(evaluator, options, self._halve)

    def _halve(self, arc: SearchArc) -> float | None:
        for count in range(self.options.maxls):
            trial = arc(self.step_size / 2**count)
            if not trial._attempt.length > 0:
                break
            if self._passes(arc, trial):
                self.step_size = trial.step_size if count else min(1.0, 1.5 * trial.step_size)
                return trial.step_size
        return None

    def _passes(self, arc: SearchArc, trial: SearchPoint) -> bool:
        """Armijo's test on f or, where its fall is lost in rounding, on the trapezoid rule."""
        change, needed = trial.fun - arc.fun, self.options.armijo * trial.slope
        if change > 0 or trial._point is None:
            return False
        by_slopes = trial.slope < 0 and (trial.slope + trial.end_slope) / 2 <= needed
        return (change < 0 and change <= needed) or (change >= -arc.noise and by_slopes)
