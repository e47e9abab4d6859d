"""pnkhb's own tests for ending a run, followed step by step.

`endings.py` asks of any solver that its status is true. This asks that a run ends as soon as one of
its tests holds. It is left out without a gradient, where the tests rest on unrecorded error bounds.
"""

from collections.abc import Iterator
from typing import Any

from oracles._audit.endings import DEEP, FAR, PATIENCE, is_flat
from oracles._audit.evaluations import Evaluator
from oracles._audit.journal import Search
from oracles._finding import Finding, require
from pnkhb import Status

_IN_REACH, _LAST_STEPS = 1e4, 15
"""Within this factor of gtol, ftol waits this many steps."""
_LED_FAR = 1e-4
"""A gradient that has fallen to this share of its first size is not blamed for a failed search."""
_FAILURES = (Status.STALLED, Status.BAD_GRADIENT, Status.NOT_FINITE)


class StoppingAudit:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._settings = evaluator, evaluator.settings
        self._first: Search | None = None
        self._last: Search | None = None
        """The last search, but for escapes that failed."""
        self._pending: Status | None = None
        self._steps = self._flat_steps = self._progress_step = 0
        self._travelled = self._fun = self._norm = self._size = 0.0

    @property
    def is_pending(self) -> bool:
        """Whether a test other than gtol's holds after the last search."""
        return self._pending is not None

    def check(self, search: Search, *, restarted: bool) -> Iterator[Finding]:
        if not (self._evaluator.objective.has_gradient and (search.native or search.escape)):
            return
        if self._first is None:
            self._first, self._fun, self._norm = search, search.fun, search.free_gradient_norm
            start = self._evaluator.start.clip(*self._evaluator.box)
            self._size = self._evaluator.team.max(abs(start), 1.0)
        if not search.escape and self._pending is not None:
            # A new scaling gives a stalled run another chance.
            excused = self._pending is Status.STALLED and restarted
            yield require("status", excused, f"the run went on after {self._pending.name} held")
        if search.accepted or not search.escape:
            self._last, self._pending = search, self._after(search)

    def check_status(
        self, result: Any, failure: Status | None, *, can_recover: bool
    ) -> Iterator[Finding]:
        """`failure` is what the last search, if it failed, says of the cause."""
        status, last = getattr(result, "status", None), self._last
        if last is None or self._first is None or not self._first.native:
            return
        if status not in (*_FAILURES, Status.MAXITER, Status.FTOL, Status.XTOL):
            return
        wanted = self._pending or Status.MAXITER
        if not last.accepted:
            led_far = last.free_gradient_norm < _LED_FAR * self._first.free_gradient_norm
            wanted = (
                Status.STALLED if failure is Status.BAD_GRADIENT and led_far else failure or status
            )
            left = can_recover or last.pairs
            yield require("status", not left, "the run gave up with a way left to try")
        yield require(
            "status", status == wanted, f"{Status(status).name} in place of {wanted.name}"
        )

    def _after(self, search: Search) -> Status | None:
        settings, step, norm = self._settings, search.accepted, search.end_norm
        if step is None:
            return None
        assert self._first is not None
        self._steps, self._travelled = self._steps + 1, self._travelled + step.length
        if step.fun < self._fun - search.noise or norm < 0.9 * self._norm:
            self._fun, self._norm, self._progress_step = step.fun, norm, self._steps
        if self._travelled > FAR * self._size or step.fun < -DEEP * max(abs(self._first.fun), 1.0):
            return Status.UNBOUNDED
        if is_flat(search.fun, step.fun, settings["ftol"]):
            self._flat_steps += 1
            if norm > _IN_REACH * settings["gtol"] or self._flat_steps > _LAST_STEPS:
                return Status.FTOL
        if settings["xtol"] and step.length <= settings["xtol"] * search.size:
            return Status.XTOL
        idle = self._steps - self._progress_step
        return Status.STALLED if idle > max(PATIENCE, self._steps // 4) else None
