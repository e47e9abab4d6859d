"""Whether the documented statement of a run's status holds."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.journal import Search
from oracles._finding import Finding, inconclusive, require
from oracles._inputs.operator import EPS
from pnkhb import Status

_CLEARLY_LOWER = 1e4
"""A point is lower beyond doubt if it gains this many times the noise in f."""
_IN_EARNEST = 10
"""A search has tried in earnest though it stopped short of `maxls`, if μ shrank this much."""
_FAR_FROM_SUCCESS = 1e5
"""A run may put off ftol to finish its job, but not from this many times gtol."""


class EndingAudit:
    def __init__(
        self, point: Point, start: Point, searches: Sequence[Search], evaluator: Evaluator
    ) -> None:
        self._point, self._start = point, start
        self._evaluator, self._team = evaluator, evaluator.team
        self._settings, self._log = evaluator.settings, evaluator.log
        self._taken = [search for search in searches if search.accepted]
        self._searches = [search for search in searches if not search.escape or search.accepted]
        self._last = self._searches[-1] if self._searches else None

    def check(self, result: Any, seconds: float) -> Iterator[Finding]:
        for search, following in pairwise(self._searches):
            left, gtol = following.optimality, self._settings["gtol"]
            flat = left > _FAR_FROM_SUCCESS * gtol and self._is_flat(search)
            if not search.escape and (flat or (left > gtol and self._is_short(search))):
                yield require("status", False, "the run went on after ftol or xtol held")
                break
        claimed = getattr(result, "status", None)
        if claimed is None:
            return
        if claimed not in list(Status):
            yield require("status", not result.success, "success, with an unknown status")
            return
        status = Status(claimed)
        agree = bool(result.success) == (status is Status.CONVERGED)
        yield require("status", agree, f"success is {result.success}, but status is {status.name}")
        if status is Status.INTERRUPTED:
            yield inconclusive("status", "the run was interrupted, so the audit is not complete")
        elif status is not Status.CONVERGED:
            fault = self._fault_in(status, result, seconds)
            yield require("status", not fault, f"{status.name}, but {fault}")

    def _fault_in(self, status: Status, result: Any, seconds: float) -> str:
        settings, team, last = self._settings, self._team, self._last
        failed = last is not None and last.accepted is None
        match status:
            case Status.MAXITER:
                limit = settings["maxiter"]
                reached = not failed if limit is None else len(self._taken) >= limit
                return "" if reached else f"the run took {len(self._taken)} steps"
            case Status.MAXFEV:
                calls = getattr(result, "nfev", self._log.counts["fun"])
                return "" if self._evaluator.exhausts(calls) else f"fun was called {calls} times"
            case Status.MAX_TIME:
                late = settings["max_time"] is not None and seconds >= settings["max_time"]
                return "" if team.sum(int(late)) else "there was time left"
            case Status.CALLBACK:
                return "" if team.sum(int(self._log.stop_requested)) else "nobody asked to stop"
            case Status.FTOL:
                flat = any(map(self._is_flat, self._taken))
                return "" if flat else "every step lowered f by more than ftol"
            case Status.XTOL:
                return "" if any(map(self._is_short, self._taken)) else "no step was within xtol"
            case Status.UNBOUNDED:
                return "" if self._runs_away() else "f was not seen to fall without limit"
            case Status.NOT_FINITE:
                if not (last and failed) or any(
                    a.fun < math.inf for a in last.attempts if a.length
                ):
                    return "the last search met a finite f"
                seen = team.sum(self._log.counts["not finite"]) or settings["workers"]
                return "" if seen else "every value was finite"
            case Status.BAD_GRADIENT:
                rose = (
                    last and failed and any(a.fun >= last.fun - last.noise for a in last.attempts)
                )
                return "" if rose else "f fell in the last search"
        gain = 0.0 if self.has_given_up() else self._gain_along_gradient()
        return f"a step along the gradient lowers f by {gain:.3g}" if gain else ""

    def _is_flat(self, search: Search) -> bool:
        ftol, step = self._settings["ftol"], search.accepted
        if not (ftol and step):
            return False
        return bool(search.fun - step.fun <= ftol * max(abs(search.fun), abs(step.fun), 1.0))

    def _is_short(self, search: Search) -> bool:
        xtol, step = self._settings["xtol"], search.accepted
        return bool(xtol and step and step.length <= xtol * search.size)

    def _runs_away(self) -> bool:
        """f has fallen at a distance, or to a depth, beside which the start is lost in rounding."""
        team, start = self._team, self._start
        value, x = self._log.lowest or (start.value, start.x)
        size = team.max(np.abs(start.x), 1.0)
        lengths = [search.accepted.length for search in self._taken if search.accepted]
        # A solver may look ahead by a multiple of its last step.
        far = max(sum(lengths) / size, team.max(np.abs(x - start.x)) / min([size, *lengths[-1:]]))
        return (far > 1 / EPS and value < start.value) or value < -max(abs(start.value), 1) / EPS

    def has_given_up(self) -> bool:
        """Whether the last search shows a stall, by gaining nothing or by failing in earnest."""
        last, settings = self._last, self._settings
        if last is None:
            return False
        if last.accepted is not None:
            return last.accepted.fun >= last.fun - last.noise
        sizes = [a.step_size for a in last.attempts if a.length and a.fun < math.inf]
        spent = bool(sizes) and len(last.attempts) >= (settings["maxls"] or 2)
        # Differences cannot guide a trial that is shorter than their own steps.
        blind = not self._evaluator.objective.has_gradient
        return spent or blind or max(sizes, default=0) > _IN_EARNEST * min(sizes, default=0)

    def _gain_along_gradient(self) -> float:
        """What a projected gradient step gains, if that is far above the noise; else 0."""
        evaluator, point, team = self._evaluator, self._point, self._team
        if evaluator.objective.has_gradient:
            gradient = evaluator.gradient(point)
        else:
            gradient = evaluator.differences(point, 0.0).gradient
        blocked = np.clip(gradient, point.x - evaluator.box[1], point.x - evaluator.box[0]) == 0
        gradient = np.where(blocked, 0.0, gradient)
        steepest = team.max(np.abs(gradient))
        if not self._settings["gtol"] < steepest < math.inf:
            return 0.0
        claimed = evaluator.believed_noise
        needed = _CLEARLY_LOWER * max(evaluator.noise(point), evaluator.scatter, claimed)
        direction = gradient / steepest * team.max(np.abs(point.x), 1.0)
        for length in 0.25 ** np.arange(25):
            if (gain := point.value - evaluator.probe(point.x - length * direction)) > needed:
                return gain
        return 0.0
