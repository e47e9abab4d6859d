"""Tests the user's gradient at a few points of a run. Every other check takes it as the truth."""

from collections.abc import Iterator

import numpy as np

from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.journal import Search
from oracles._checks.integral import check_line_integral
from oracles._finding import Finding, Verdict

_AT_START, _LATER = 1e-5, 1e-3
"""The relative accuracy asked for. Near a minimum the gradient's terms cancel, and an error that is
harmless beside them is a larger share of what is left."""
_FIRST_REPEAT, _SPACING = 4, 4
_FAILED_SEARCHES = 2
_UNEVEN = 1e-3


class GradientAudit:
    """It looks at the start, steps 4, 16, 64 and so on, the first failed searches, and the end."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._searches = self._next = self._failures = 0
        self._tested: Point | None = None
        self._decided = False
        self._undecided: Finding | None = None

    def check_step(self, point: Point, search: Search) -> Iterator[Finding]:
        failed = not (search.accepted or search.escape) and self._failures < _FAILED_SEARCHES
        self._failures += failed
        if self._searches == self._next:
            self._next = max(_FIRST_REPEAT, _SPACING * self._next)
            yield from self._check(point)
        elif failed:
            yield from self._check(point)
        self._searches += 1

    def check_end(self, point: Point) -> Iterator[Finding]:
        """A point where f is too rough to tell counts only if every point was."""
        yield from self._check(point)
        if self._undecided is not None and not self._decided:
            yield self._undecided

    def _check(self, point: Point) -> Iterator[Finding]:
        evaluator = self._evaluator
        if not evaluator.objective.has_gradient or point is self._tested:
            return
        accuracy = _AT_START if self._tested is None else _LATER
        self._tested = point
        team, sizes = evaluator.team, np.abs(point.x[point.x != 0])
        # A small entry may be a small unit or an accident, and each calls for its own line.
        uneven = team.count(sizes < _UNEVEN * team.max(sizes))
        for own_units in (False, True) if uneven else (False,):
            place = evaluator.objective, point.x, evaluator.box, team
            finding = check_line_integral(*place, accuracy, self._searches, own_units=own_units)
            if finding.verdict is Verdict.INCONCLUSIVE:
                self._undecided = finding
            else:
                self._decided = True
                yield finding
