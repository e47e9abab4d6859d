"""The manual's rules for the step size of each trial, and for when a search ends."""

from collections.abc import Iterator

import numpy as np

from oracles._audit.evaluations import Evaluator
from oracles._audit.journal import Search
from oracles._finding import Finding, judge
from oracles._inputs.operator import EPS


class StepSizeAudit:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._settings = evaluator, evaluator.settings
        self._step_size = float(self._settings.state.get("step_size", 1.0))

    def check(self, search: Search) -> Iterator[Finding]:
        if self._settings.paper and search.attempts and not search.escape:
            yield self._check_halving(search)

    def _check_halving(self, search: Search) -> Finding:
        """μ starts where it last passed, times 1.5 (up to 1) if that was at the first trial."""
        sizes = np.array([attempt.step_size for attempt in search.attempts])
        expected = self._step_size * 0.5 ** np.arange(sizes.size)
        if search.attempts[-1].accepted:
            self._step_size = min(1.0, 1.5 * sizes[0]) if sizes.size == 1 else sizes[-1]
        return judge("halving", np.abs(sizes / expected - 1).max(), 4 * EPS)
