"""Follows a run step by step, and hands each record to the checks that it calls for."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import pnkhb
from oracles._audit.acceptance import AcceptanceAudit
from oracles._audit.curvature import CurvatureAudit, check_held_scale
from oracles._audit.endings import EndingAudit
from oracles._audit.escapes import EscapeAudit
from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.journal import Search, summarise
from oracles._audit.margins import strays_from_box
from oracles._audit.probes import ProbeAudit
from oracles._audit.result import ResultAudit
from oracles._audit.settings import is_native
from oracles._audit.step_sizes import StepSizeAudit
from oracles._audit.stopping import StoppingAudit
from oracles._audit.trial_checks import ScaledStep
from oracles._audit.user_gradient import GradientAudit
from oracles._case import Case
from oracles._finding import Finding, amend, judge, require, worst
from oracles._inputs.arguments import real
from pnkhb import Status

_UNDERFLOW = 1e-150
_CUT_SHORT = (Status.MAXFEV, Status.MAX_TIME, Status.INTERRUPTED)
_EUCLIDEAN = (
    "Some steps were clipped, not projected in their metric (PNCG). The lemmas promise nothing "
    "for those,\nso only the direction, the clipping and the line search were checked."
)
_NO_GRADIENT = "No gradient was given: the solver's differences were checked against values of f."
_NO_INTERIOR = "The interior-point iterates were not recorded, so only their answers were checked."


class Auditor:
    def __init__(self, evaluator: Evaluator, referee: str) -> None:
        self.evaluator, self.referee = evaluator, referee
        self.team, self.settings = evaluator.team, evaluator.settings
        self.findings: list[Finding] = []
        self.notes: dict[str, None] = (
            {} if evaluator.objective.has_gradient else {_NO_GRADIENT: None}
        )
        self.searches: list[Search] = []
        self.steps = 0
        self.offender: Callable[[Case], None] | None = None
        """Called with the first projection that does not pass."""
        self._start: Point | None = None
        self._accepted = 0
        self._failed: pnkhb.Trial | None = None
        """The last trial of the last search, if that failed."""

    def observe(self, step: pnkhb.Step) -> list[Finding]:
        """Check one line search."""
        with self.evaluator.borrowing():
            self._begin()
            found = [amend(finding, step=step.iteration) for finding in self._check_step(step)]
        self.evaluator.log.next_search()
        self.findings += found
        self.steps += 1
        return found

    def finish(self, result: Any, seconds: float) -> None:
        """Check the whole run and its result."""
        with self.evaluator.borrowing():
            self._begin()
            self.findings += self._check_result(result, seconds)

    def _begin(self) -> None:
        """The options are read only now, when the solver has had its chance to refuse them."""
        if self._start is None:
            evaluator = self.evaluator
            self._start = evaluator.at(evaluator.start)
            evaluator.move_to(self._start)
            self._curvature = CurvatureAudit(evaluator, self.notes)
            self._acceptance, self._gradient = AcceptanceAudit(evaluator), GradientAudit(evaluator)
            self._step_sizes = StepSizeAudit(evaluator)
            self._probes = ProbeAudit(evaluator)
            self._escapes, self._stopping = EscapeAudit(evaluator), StoppingAudit(evaluator)

    def _check_step(self, step: pnkhb.Step) -> Iterator[Finding]:
        evaluator, team = self.evaluator, self.team
        # A rejected trial whose aim overflowed or underflowed had nothing to project.
        trials = {
            index: trial
            for index, trial in enumerate(step.trials)
            if trial.accepted
            or not (trial.step_size < _UNDERFLOW or team.count(~np.isfinite(trial.y)))
        }
        yield evaluator.check_inside(step.x, *(trial.x for trial in trials.values()))
        self._acceptance.noise += evaluator.go_back_to(step.x)
        point = evaluator.at(step.x)
        value = evaluator.check_value(point, step.fun, "records")
        start = step.fun if value else point.value
        gradient = evaluator.check_gradient(point, step.gradient, start, "records")
        yield worst([value, gradient, *self._check_sequence(step)])
        if is_native(step):
            yield self._check_order()
        evaluator.move_to(point)
        self.searches.append(search := summarise(step, start, evaluator))
        if search.optimality <= self.settings["gtol"] and point not in evaluator.passed:
            evaluator.passed.append(point)
        self._accepted += search.accepted is not None
        try:
            scaled = ScaledStep(step, team, self.referee)
        except ValueError as error:
            yield judge("spectrum", math.inf, 0, detail=str(error))
            return
        if team.count(~np.isfinite(step.x + step.gradient) | ~(step.lower <= step.upper)):
            return
        yield from self._gradient.check_step(point, search)
        yield from _by_check([*scaled.check_metric(), *self._check_source(step, point, scaled)])
        for index, trial in trials.items():
            yield from self._check_trial(scaled, index, trial)
        yield from self._acceptance.check(step, point, scaled.energy)
        yield from _by_check(list(self._step_sizes.check(search)))
        if step.escape:
            yield self._escapes.check(step, point, search)
        restarted, pending = self._curvature.restarted, self._stopping.is_pending
        yield from self._stopping.check(search, restarted=restarted)
        probes = self._probes.check(
            step, point, search, self._step_sizes.first_cut, restarted, pending
        )
        yield from _by_check(list(probes))
        self._curvature.searched(step, self._step_sizes.repeats)

    def _check_sequence(self, step: pnkhb.Step) -> Iterator[Finding]:
        """The record goes on from the last one, in the user's box."""
        evaluator, log = self.evaluator, self.evaluator.log
        assert evaluator.latest is not None
        strays = (step.x != evaluator.latest.x) | strays_from_box(step, self._failed, evaluator)
        gave_up = is_native(step) and step.trials and not any(t.accepted for t in step.trials)
        self._failed = replace(step.trials[-1], interior=()) if gave_up else None
        yield judge("records", self.team.count(strays), 0, detail="entries of x or the box")
        taken = sum(trial.accepted for trial in step.trials)
        yield judge("records", max(taken - 1, 0), 0, detail="extra accepted trials")
        if is_native(step):
            yield require("records", step.iteration == self._accepted, "the iteration's number")
            asked = self.settings["projection"] == "euclidean"
            yield require("records", step.euclidean == asked, "projection was not obeyed")
            wrong = any(not np.array_equal(x, step.x) for x in log.called_back)
            yield require(
                "records", not self.team.sum(int(wrong)), "the callback got another point"
            )
        log.called_back.clear()

    def _check_order(self) -> Finding:
        names = sorted(set().union(*self.team.gather(self.evaluator.log.out_of_order)))
        self.evaluator.log.out_of_order.clear()
        return require(
            "calls", not names, f"{', '.join(names)} at a point that fun did not last see"
        )

    def _check_source(
        self, step: pnkhb.Step, point: Point, scaled: ScaledStep
    ) -> Iterator[Finding]:
        yield from self._curvature.check(step, point, scaled)
        if step.euclidean and not step.escape:
            self.notes[_EUCLIDEAN] = None
        if is_native(step) and step.trials:
            yield check_held_scale(step, scaled.H)

    def _check_trial(self, scaled: ScaledStep, index: int, trial: pnkhb.Trial) -> Iterator[Finding]:
        for finding in scaled.check_trial(trial):
            yield amend(finding, trial=index)
            if self.offender and finding.check in ("projection", "kkt") and not finding:
                note = str(amend(finding, step=scaled.step.iteration, trial=index))
                self.offender(scaled.case(trial, note))
                self.offender = None
        found, recorded = trial.projection, len(getattr(trial, "interior", ()))
        asked = is_native(scaled.step) and self.evaluator.records_interior
        if found.method == "ipm" and found.iterations and not (recorded or asked):
            self.notes[_NO_INTERIOR] = None
        elif found.method == "ipm" and found.iterations != recorded:
            yield amend(require("interior_path", False, "steps are missing"), trial=index)

    def _check_result(self, result: Any, seconds: float) -> Iterator[Finding]:
        evaluator, x = self.evaluator, real(result.x, "result.x")
        if result.success:
            evaluator.go_back_to(x)
        last, start = evaluator.latest, self._start
        assert last is not None
        assert start is not None
        yield evaluator.check_inside(x)
        yield from self._acceptance.check_theorem()
        if self.team.count(~np.isfinite(x)):
            return
        point = evaluator.at(x)
        fields = ResultAudit(result, point, self.searches, evaluator)
        cut_short = getattr(result, "status", None) in _CUT_SHORT or evaluator.may_be_spent
        found = [
            *fields.check_point(last, self._acceptance.noise, cut_short),
            *fields.check_fields(),
        ]
        if not cut_short and getattr(result, "status", None) != Status.CALLBACK:
            found += fields.check_pairs(self._curvature.secant)
        found += fields.check_counts()
        found += EndingAudit(point, start, self.searches, evaluator).check(result, seconds)
        another = self._step_sizes.repeats or self._curvature.policy.has_another_model
        found += self._stopping.check_status(result, self._step_sizes.failure, can_recover=another)
        if result.success:
            found += self._probes.check_aim_at_end(point, self.searches, self._stopping.is_pending)
            found += self._probes.check_success(point, self.searches)
            found += self._escapes.check_end(point, self.searches, result)
        yield from _by_check(found)
        if any(search.native for search in self.searches):
            yield self._check_order()
        if result.success:
            yield fields.check_success()
        yield from self._gradient.check_end(point)


def _by_check(findings: list[Finding]) -> Iterator[Finding]:
    """One finding for each check: its worst."""
    for check in dict.fromkeys(finding.check for finding in findings):
        yield worst(finding for finding in findings if finding.check == check)
