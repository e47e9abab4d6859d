"""The manual's rules for a search: each trial's step size, which is taken, and when it ends."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from oracles._audit.evaluations import Evaluator
from oracles._audit.interpolation import Replay
from oracles._audit.journal import Search
from oracles._finding import Finding, judge, require
from oracles._inputs.operator import EPS
from pnkhb import Status

_ROUNDING = 100
"""The solver trusts f to this many units in its last place."""


class StepSizeAudit:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._settings = evaluator, evaluator.settings
        self._step_size = float(self._settings.state.get("step_size", 1.0))
        self._seen_noise = self._largest = 0.0
        self._not_finite = 0
        self._owes_margin = False
        self.first_cut: int | None = None
        """The first trial of the last search that had to be shortened."""
        self.repeats: bool | None = None
        """Whether the last search, if it failed, met noise that calls for another try in the same
        metric. None if its record cannot tell."""
        self.failure: Status | None = None
        """What the trials of the last search say of why it failed, if they can tell."""

    def check(self, search: Search) -> Iterator[Finding]:
        if self._owes_margin and not self._evaluator.narrowed:
            yield require("search", False, "the last search ended at its first failed trial")
        self._owes_margin = may_narrow = False
        self.first_cut = None
        if search.escape:
            return
        evaluator, self.repeats, self.failure = self._evaluator, None, None
        earlier, self._not_finite = self._not_finite, evaluator.log.counts["not finite"]
        if self._settings.paper and search.attempts:
            yield self._check_halving(search)
        if not search.native:
            return
        yield self._check_noise(search)
        if self._settings.paper:
            yield self._check_halving_end(search)
            missing, contradicted = (
                sum(a.fun == math.inf for a in search.attempts if a.length),
                False,
            )
            missing -= sum(not math.isfinite(a.slope) for a in search.attempts)
        else:
            replay = self._replay(search)
            yield require("search", not replay.fault, replay.fault)
            missing, contradicted = replay.not_finite, replay.contradicted
            self.first_cut = replay.first_cut
            may_narrow, self._owes_margin = replay.may_narrow, replay.ended_early
        if self._settings["workers"] is None:
            seen = evaluator.team.sum(self._not_finite - earlier)
            yield require("search", missing <= seen, "a trial with a finite f was passed over")
        if self._owes_margin:
            self.repeats = True
        elif not search.accepted and evaluator.objective.has_gradient:
            self.failure = Status.BAD_GRADIENT if contradicted else _diagnosis(search)
            self.repeats = not self._settings.paper and self._learn_noise(search)
            self.repeats = self.repeats or (None if may_narrow else False)

    def _check_halving(self, search: Search) -> Finding:
        """μ starts where it last passed, times 1.5 (up to 1) if that was at the first trial."""
        sizes = np.array([attempt.step_size for attempt in search.attempts])
        expected = self._step_size * 0.5 ** np.arange(sizes.size)
        if search.attempts[-1].accepted:
            self._step_size = min(1.0, 1.5 * sizes[0]) if sizes.size == 1 else sizes[-1]
        return judge("halving", np.abs(sizes / expected - 1).max(), 4 * EPS)

    def _check_halving_end(self, search: Search) -> Finding:
        count, last = len(search.attempts), search.attempts[-1] if search.attempts else None
        early = last is not None and (last.accepted or not last.length > 0)
        holds = count == self._settings["maxls"] or (early and count < self._settings["maxls"])
        return require("halving", holds, f"the search ended after {count} trials")

    def _replay(self, search: Search) -> Replay:
        """A slope at a threshold may have been rounded to its other side."""
        costly = not self._evaluator.objective.has_gradient
        replays = []
        for sign in 0, 1, -1:
            moved = [replace(a, end_slope=a.end_slope + sign * a.blur) for a in search.attempts]
            replays.append(Replay(search, moved, self._settings, self._largest, costly=costly))
            if not replays[-1].fault:
                return replays[-1]
        if any(a.blur > 1e-3 * abs(a.slope) for a in search.attempts):
            # The slopes are mostly rounding.
            replays[0].fault, replays[0].not_finite, replays[0].may_narrow = "", 0, True
        return replays[0]

    def _check_noise(self, search: Search) -> Finding:
        """The allowance is the rounding in f, or what failed searches or differences have shown."""
        self._largest = max(self._largest, abs(search.fun))
        rounding = _ROUNDING * self._evaluator.precision("fun") * abs(search.fun)
        wanted = max(rounding, self._seen_noise)
        if not self._evaluator.objective.has_gradient:
            wanted = max(wanted, search.noise)
        return judge("search", abs(search.noise - wanted), 1e-9 * wanted, wanted, "the noise")

    def _learn_noise(self, search: Search) -> bool:
        """A change in f that dwarfs both slopes of its trial is noise, up to half of f's digits."""
        ceiling = math.sqrt(self._evaluator.precision("fun")) * self._largest
        for attempt in search.attempts:
            change = abs(attempt.fun - search.fun)
            if 3 * (abs(attempt.slope) + abs(attempt.end_slope)) < change < ceiling:
                self._seen_noise = max(self._seen_noise, min(4 * change, ceiling))
        return self._seen_noise > 2 * search.noise


def _diagnosis(search: Search) -> Status:
    """The gradient is blamed if f rises in proportion to four steps in a row."""
    tried = [attempt for attempt in search.attempts if attempt.length > 0]
    if tried and all(attempt.fun == math.inf for attempt in tried):
        return Status.NOT_FINITE
    rates = [
        (search.fun - attempt.fun) / attempt.slope
        for attempt in tried
        if 10 * search.noise < attempt.fun - search.fun < math.inf
        if attempt.slope < 0 and not attempt.end_slope > 0
    ]
    run = 0
    for earlier, later in pairwise(rates):
        run = run + 1 if abs(later / earlier - 1) < 0.2 else 0
        if run == 3:
            return Status.BAD_GRADIENT
    return Status.STALLED
