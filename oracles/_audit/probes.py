"""The evaluations that are no trial. Each must be a probe that the manual describes.

Without a gradient they are differences, which `samples.py` accounts for.
"""

import math
from collections.abc import Iterator

import numpy as np

import pnkhb
from oracles._audit.aim import Aim, replay_probe
from oracles._audit.calls import KEPT_SIZE, Call
from oracles._audit.endings import FAR
from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.journal import Search, stationarity
from oracles._audit.margins import MarginAudit, cautious_sizes, sizes_at
from oracles._audit.policy import ALWAYS_UNEVEN
from oracles._finding import Finding, require
from oracles._inputs.reductions import Array

_FIRST_REVIEW, _DECADES, _MOST_REVIEWED, _SCATTER = 3, 4, 400, 1.5
"""The scaling is reviewed after this many steps if the sizes span this many decades, and then after
2n + 60 steps, three times that and so on, for up to this many variables. More variables get only
the first review, and only if their decades have this standard deviation."""
_SURVEY = 1e-5
"""The share of each size at which a review starts its probe."""
_ON_BOUND, _INWARD = 1e-6, 1e-3
"""A variable rests on a bound within the first share of its size, and is probed by the second."""
_STRAIGHT_STEPS = 25
"""After this many full steps with no curvature, the paper preset looks far ahead."""


class ProbeAudit:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._team, self._settings = evaluator, evaluator.team, evaluator.settings
        settings, self._margins = self._settings, MarginAudit(evaluator)
        chosen = settings.paper or settings["precond"] is not None or settings["shift"]
        reviews = settings["diagonal"] and not (chosen or evaluator.objective.has_matrix)
        self._due = _FIRST_REVIEW if reviews else -1
        self._aim: Aim | None = Aim(evaluator)
        """None once the run has left the plain case."""
        self._arrived = True
        """The last search moved the point."""
        self._straight = 0, 0
        self.unbounded = False
        """The look far ahead has shown f still falling."""

    def check(
        self,
        step: pnkhb.Step,
        point: Point,
        search: Search,
        first_cut: int | None,
        restarted: bool,
        pending: bool,
    ) -> Iterator[Finding]:
        """`first_cut` is the index of the first trial that had to be shortened.

        A reason to stop was `pending` before this search.
        """
        evaluator = self._evaluator
        if search.escape or pending:
            self._aim = None
        if not (search.native and evaluator.objective.has_gradient) or evaluator.size > KEPT_SIZE:
            return
        yield require("calls", not self.unbounded, "the run went on though f is unbounded")
        yield self._margins.check_box(step)
        before, during = self._extra_calls(step)
        reviewed = self._is_reviewed(step)
        if self._aim is not None:
            yield from self._check_aim(self._aim, step, search, before, reviewed)
        if reviewed or not (restarted or self._may_look_around(step, point, search, len(before))):
            fault = "no review of the scaling" if reviewed else f"{len(before)} calls to no purpose"
            yield require("calls", bool(before) == reviewed, fault)
        if self._settings.paper:
            wanted = self._far_points(step, search, during)
        else:
            wanted = self._margins.probes(step, first_cut, during)
        right = len(wanted) == len(during) and not any(
            self._team.count(~np.isclose(call.x, x, rtol=1e-5, atol=0))
            for call, x in zip(during, wanted, strict=True)
        )
        yield require(
            "calls", right, f"{len(during)} probes in the search, not the right {len(wanted)}"
        )

    def _check_aim(
        self, aim: Aim, step: pnkhb.Step, search: Search, calls: list[Call], reviewed: bool
    ) -> Iterator[Finding]:
        """A step from a point that passes gtol needs a reason, and each probe has its place."""
        count: int | None = 0
        if search.free_gradient_norm <= self._settings["gtol"] and self._arrived:
            met, count = aim.judge(step.x, step.gradient, calls)
            yield require(
                "status", not met or count is None, "it went on, with little left to gain"
            )
        if reviewed and count is not None:
            reach = _SURVEY * sizes_at(step.x, self._evaluator)
            count = replay_probe(step.x, step.gradient, reach, 0.0, calls[count:], self._evaluator)[
                0
            ]
        yield require("calls", count is not None, "a probe was not where it should be")
        aim.note_step(search)
        self._arrived = search.accepted is not None

    def check_aim_at_end(
        self, point: Point, searches: list[Search], pending: bool
    ) -> Iterator[Finding]:
        """Success, where nothing else ended the run, means that little is left to gain."""
        evaluator, settings = self._evaluator, self._settings
        last = searches[-1].accepted if searches and searches[-1].native else None
        seen = evaluator.objective.has_gradient and evaluator.size <= KEPT_SIZE
        if self._aim is None or last is None or not seen or pending or evaluator.may_be_spent:
            return
        if (
            point.value != last.fun
            or sum(bool(s.accepted) for s in searches) >= settings["maxiter"]
        ):
            return
        gradient = evaluator.gradient(point)
        norm = stationarity(point.x, gradient, evaluator.step_box, self._team)[1]
        if not norm <= settings["gtol"]:
            return  # That is for the check on stationarity.
        calls = list(evaluator.log.calls)
        met, count = self._aim.judge(point.x, gradient, calls)
        yield require("calls", count is not None, "a probe was not where it should be")
        yield require("status", met or count is None, "success, with much left to gain")
        if count is not None and not self._lacks_products(point):
            # One call may go back to the point for a Hessian, and one inward from the bounds.
            most = count + 1 + evaluator.objective.has_hessian
            yield require("calls", len(calls) <= most, "a probe went on when it was done")

    def check_success(self, point: Point, searches: list[Search]) -> Iterator[Finding]:
        """Before a success, probes go downhill, or inward from the bounds that are not pressed."""
        evaluator, settings, team, x = self._evaluator, self._settings, self._team, point.x
        steps = sum(search.accepted is not None for search in searches)
        plain = searches and searches[-1].native and not settings.paper
        seen = evaluator.objective.has_gradient and evaluator.size <= KEPT_SIZE
        last = searches[-1].accepted if plain else None
        if last is None or not seen or evaluator.may_be_spent or steps >= settings["maxiter"]:
            return
        if point.value != last.fun or self._lacks_products(point):
            return
        g, (lower, upper) = evaluator.gradient(point), evaluator.step_box
        sizes, near = cautious_sizes(x, evaluator), _ON_BOUND * sizes_at(x, evaluator)
        inward = 1.0 * (x - lower <= near) - (upper - x <= near)
        inward *= inward * g <= settings["gtol"]
        calls = list(evaluator.log.calls)
        if team.count(inward != 0):
            wanted = np.clip(x + _INWARD * inward * sizes, lower, upper)
            made = calls and not team.count(
                np.abs(calls.pop().x - wanted) > 1e-6 * _INWARD * sizes + 4 * np.spacing(np.abs(x))
            )
            yield require("calls", made, "no probe inward from the bounds")
        moves = [call.x - x for call in calls]
        uphill = sum(team.count((move != 0) & ~(np.sign(move) * g < 0)) > 0 for move in moves)
        # A Hessian is taken where `fun` was last called, so one call goes back to the point.
        idle = sum(not team.count(move != 0) for move in moves) - evaluator.objective.has_hessian
        yield require("calls", not uphill and idle <= 0, "a probe at the end that is to no purpose")

    def _extra_calls(self, step: pnkhb.Step) -> tuple[list[Call], list[Call]]:
        """Those before the first trial's, and those after it."""
        calls, places = list(self._evaluator.log.calls), [step.x, *(t.x for t in step.trials)]
        apart = [[not np.array_equal(call.x, x) for x in places] for call in calls]
        apart = self._team.sum(np.array(apart, dtype=int).reshape(len(calls), len(places)))
        found: tuple[list[Call], list[Call]] = [], []
        searching = False
        for call, row in zip(calls, apart, strict=True):
            searching = searching or bool(row[0] and not row.all())
            if row.all():
                found[searching].append(call)
        return found

    def _may_look_around(self, step: pnkhb.Step, point: Point, search: Search, count: int) -> bool:
        """A point that passes gtol gets a closer look, and gradients may stand in for a Hessian."""
        evaluator, objective = self._evaluator, self._evaluator.objective
        if not count or search.optimality <= self._settings["gtol"]:
            return True
        if step.lanczos is None and not (evaluator.size > ALWAYS_UNEVEN and count <= 2):
            return False
        return not objective.has_hessian or self._lacks_products(point, ~step.held)

    def _lacks_products(self, point: Point, free: Array | None = None) -> bool:
        """Whether the user's Hessian is not finite, so that differences take its place."""
        evaluator = self._evaluator
        if not evaluator.objective.has_matrix:
            return bool(self._team.sum(evaluator.log.counts["broken products"]))
        vector = np.ones(point.x.size) if free is None else 1.0 * free
        return bool(self._team.count(~np.isfinite(evaluator.objective.hessian(point.x)(vector))))

    def _is_reviewed(self, step: pnkhb.Step) -> bool:
        if step.iteration != self._due:
            return False
        size, first = self._evaluator.size, self._due == _FIRST_REVIEW
        self._due = 2 * size + 60 if first else 3 * self._due
        if not first:
            return size <= _MOST_REVIEWED
        team, decades = self._team, np.log10(sizes_at(step.x, self._evaluator))
        scatter = team.norm(decades - team.sum(decades.sum()) / size) / math.sqrt(size)
        spread = team.max(decades, -math.inf) + team.max(-decades, -math.inf)
        return spread >= _DECADES and (size <= _MOST_REVIEWED or scatter > _SCATTER)

    def _far_points(self, step: pnkhb.Step, search: Search, calls: list[Call]) -> list[Array]:
        taken = search.accepted
        if taken is None:
            return []
        rise, full = taken.end_slope - taken.slope, taken.step_size == 1
        level = not self._team.count(step.gradient != np.asarray(step.trials[-1].gradient))
        # Where the slope has hardly changed, rounding decides whether the step counts.
        least, most = self._straight
        least = least + 1 if full and (level or rise < -taken.blur) else 0
        self._straight = least, most = least, most + 1 if full and rise <= taken.blur else 0
        if not (least <= _STRAIGHT_STEPS <= most and (calls or least == most)):
            return []
        x = step.trials[-1].x
        limit = taken.fun + self._settings["armijo"] * FAR * taken.slope
        self.unbounded = bool(calls) and self._team.max(np.array(calls[0].value), -math.inf) < limit
        return [np.clip(x + FAR * (x - step.x), *self._evaluator.box)]
