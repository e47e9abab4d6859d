"""Whether a run's status is the reason that it ended."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.journal import Search
from oracles._finding import Finding, Verdict, require
from pnkhb import Status

FAR, DEEP = 1e30, 1e100
"""The manual's signs of an unbounded f: it falls this much further out, or to this much lower."""
PATIENCE = 30
_NOISY_PATIENCE = 4
"""The steps without progress after which a run by differences may stall."""
_CLEARLY_LOWER = 1e4
"""A point is lower beyond doubt if it gains this many times the noise in f."""


class EndingAudit:
    def __init__(
        self, point: Point, start: Point, searches: Sequence[Search], evaluator: Evaluator
    ) -> None:
        self._point, self._start, self._searches = point, start, searches
        self._evaluator, self._team = evaluator, evaluator.team
        self._settings, self._log = evaluator.settings, evaluator.log
        self._taken = [search for search in searches if search.accepted]
        ordinary = [search for search in searches if not search.escape or search.accepted]
        self._last = ordinary[-1] if ordinary else None

    def check(self, result: Any, seconds: float) -> Iterator[Finding]:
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
            yield interrupted()
        elif status is not Status.CONVERGED:
            fault = self._fault_in(status, result, seconds)
            yield require("status", not fault, f"{status.name}, but {fault}")

    def _fault_in(self, status: Status, result: Any, seconds: float) -> str:
        settings, team, last = self._settings, self._team, self._last
        step = last.accepted if last else None
        match status:
            case Status.MAXITER:
                # Another solver may have a default of its own.
                own = "maxiter" not in settings.given and not (last is None or last.native)
                reached = own or len(self._taken) >= settings["maxiter"]
                return "" if reached else f"the run took {len(self._taken)} steps"
            case Status.MAXFEV:
                # A batch of differences is not begun unless all of it fits.
                batch = 0 if self._evaluator.objective.has_gradient else 6 * self._point.x.size
                calls = getattr(result, "nfev", self._log.counts["fun"])
                return (
                    "" if calls + batch >= settings["maxfev"] else f"fun was called {calls} times"
                )
            case Status.MAX_TIME:
                late = settings["max_time"] is not None and seconds >= settings["max_time"]
                return "" if team.sum(int(late)) else "there was time left"
            case Status.CALLBACK:
                return "" if team.sum(int(self._log.stop_requested)) else "nobody asked to stop"
            case Status.FTOL:
                flat = last and step and is_flat(last.fun, step.fun, settings["ftol"])
                return "" if flat else "the last step lowered f by more than ftol"
            case Status.XTOL:
                short = last and step and 0 < step.length <= settings["xtol"] * last.size
                return "" if short else "the last step was longer than xtol"
            case Status.UNBOUNDED:
                return "" if self._runs_away() else "f was not seen to fall without limit"
            case Status.NOT_FINITE:
                return self._finite_trial()
            case Status.BAD_GRADIENT:
                rose = (
                    last and not step and any(a.fun >= last.fun - last.noise for a in last.attempts)
                )
                return "" if rose else "f fell in the last search"
        return self._fault_in_stall()

    def _runs_away(self) -> bool:
        team, start = self._team, self._start
        value, x = self._log.lowest or (start.value, start.x)
        size = team.max(np.abs(start.x), 1.0)
        lengths = [search.accepted.length for search in self._taken if search.accepted]
        # The paper preset looks ahead by a multiple of its last step.
        unit = min([size, *lengths[-1:]])
        far = max(sum(lengths) / size, 2 * team.max(np.abs(x - start.x)) / unit) > FAR
        return (far and value < start.value) or value < -DEEP * max(abs(start.value), 1.0)

    def _finite_trial(self) -> str:
        last = self._last
        if (
            last is None
            or last.accepted
            or any(a.fun < math.inf for a in last.attempts if a.length)
        ):
            return "the last search met a finite f"
        seen = self._team.sum(self._log.counts["not finite"]) or self._settings["workers"]
        return "" if seen else "every value was finite"

    def _fault_in_stall(self) -> str:
        """A run has stalled if its searches have given up, or if we find no way down either."""
        last = self._last
        if last and not last.accepted:
            limit = self._settings["maxls"] if last.native else self._settings.given.get("maxls", 8)
            if last.native or len(last.attempts) >= limit:
                return ""
        if self._idle_steps() > PATIENCE:
            return ""
        if last and last.native and self._is_clean_minimum():
            return "differences can show that the point is a minimum"
        gain = self._gain_along_gradient()
        return f"a step along the gradient lowers f by {gain:.3g}" if gain else ""

    def _is_clean_minimum(self) -> bool:
        """Whether values of f alone resolve the gradient well within gtol, with nothing to gain."""
        evaluator, point, gtol = self._evaluator, self._point, self._settings["gtol"]
        steps_given = {"eps", "finite_diff_rel_step"} & self._settings.given.keys()
        if evaluator.objective.has_gradient or steps_given or self._idle_steps() > _NOISY_PATIENCE:
            return False
        found, (lower, upper) = evaluator.differences(point, gtol / 100, refine=True), evaluator.box
        slopes = np.clip(found.gradient, point.x - upper, point.x - lower)
        inside = (slopes != 0) | (found.gradient == 0) & (lower < upper)
        left = np.sum((np.abs(slopes[inside]) + gtol) ** 2 / found.curvature[inside])
        resolved = found.error[inside].max(initial=0) <= gtol / 30
        return bool(resolved and left <= 1e-7 * min(self._start.value - point.value, 1.0))

    def _idle_steps(self) -> int:
        """The steps since f last fell by more than its noise."""
        level, idle = self._start.value, 0
        for search in self._taken:
            assert search.accepted is not None
            fell = search.accepted.fun < level - search.noise
            level, idle = (search.accepted.fun, 0) if fell else (level, idle + 1)
        return idle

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
        if not 0 < steepest < math.inf:
            return 0.0
        claimed = evaluator.believed_noise
        needed = _CLEARLY_LOWER * max(evaluator.noise(point), evaluator.scatter, claimed)
        direction = gradient / steepest * team.max(np.abs(point.x), 1.0)
        for length in 0.25 ** np.arange(25):
            if (gain := point.value - evaluator.probe(point.x - length * direction)) > needed:
                return gain
        return 0.0


def is_flat(before: float, after: float, ftol: float) -> bool:
    return ftol > 0 and before - after <= ftol * max(abs(before), abs(after), 1.0)


def interrupted() -> Finding:
    detail = "the run was interrupted, so the audit is not complete"
    return Finding(
        check="status", value=0, tolerance=0, verdict=Verdict.INCONCLUSIVE, detail=detail
    )
