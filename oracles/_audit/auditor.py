"""Follows a run step by step, and hands each record to the checks that it calls for."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

import pnkhb
from oracles._audit.acceptance import AcceptanceAudit
from oracles._audit.coverage import INNER
from oracles._audit.curvature import CurvatureAudit
from oracles._audit.endings import EndingAudit
from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.fit import Fit
from oracles._audit.journal import Search, summarise
from oracles._audit.parts import blame, refusal
from oracles._audit.result import ResultAudit
from oracles._audit.trial_checks import ScaledStep
from oracles._audit.user_gradient import GradientAudit
from oracles._case import Case
from oracles._checks.solution.check import check_solution
from oracles._finding import Finding, amend, inconclusive, judge, require, worst
from oracles._inputs.arguments import accepts, real
from oracles._inputs.operator import ACCURACY
from oracles._inputs.reductions import Array
from oracles._report import NO_OBSERVER
from oracles._trace import InteriorTrace
from pnkhb import Status

_UNDERFLOW = 1e-150
_NARROWED = 1e-6
"""A solver may draw a bound in by this share of the variable's size, as where f is singular."""
_CUT_SHORT = (Status.MAXFEV, Status.MAX_TIME, Status.INTERRUPTED)
_EUCLIDEAN = (
    "Some steps were clipped, not projected in their metric (PNCG). The lemmas promise nothing "
    "for those,\nso only the direction, the clipping and the line search were checked."
)
_NO_GRADIENT = "No gradient was given: the solver's differences were checked against values of f."
_NO_INTERIOR = "the iterates were not recorded, so only the answers were checked"
_SILENT = "your projection reported no step to its observer, so only its answers were checked"
_NO_STEP = "No step was taken, so only the claim that the start is stationary was checked."


class Auditor:
    def __init__(self, evaluator: Evaluator, referee: str, accuracy: float) -> None:
        self.evaluator, self.referee, self.accuracy = evaluator, referee, accuracy
        self.team, self.settings = evaluator.team, evaluator.settings
        self.findings: list[Finding] = []
        self.notes = evaluator.notes
        if not evaluator.objective.has_gradient:
            self.notes[_NO_GRADIENT] = None
        if accuracy != ACCURACY:
            self.notes[f"Projections were held to the claimed accuracy of {accuracy:g}."] = None
        self.left_out: dict[str, str] = {}
        """Checks that were due somewhere and could not be made, with the reason."""
        self.trace: InteriorTrace | None = None
        self.expects_interior = False
        """The solver is known to record its interior-point iterates."""
        self.searches: list[Search] = []
        self.steps = 0
        self.offender: Callable[[Case], None] | None = None
        """Called with the first projection that does not pass."""
        self._start: Point | None = None
        self._accepted = 0
        self._overdue = False
        """By the end of the last search, `max_time` had passed."""

    def observe(self, step: pnkhb.Step) -> list[Finding]:
        """Check one line search."""
        with self.evaluator.borrowing():
            self._begin()
            found = [
                amend(blame(finding, self.settings), step=step.iteration)
                for finding in self._check_step(step)
            ]
        log, limit = self.evaluator.log, self.settings["max_time"]
        if log.samples is not None:
            log.samples.next_search()
        self._overdue = limit is not None and time.perf_counter() - log.began > limit
        self.findings += found
        self.steps += 1
        return found

    def finish(self, result: Any, seconds: float, fit: Fit | None) -> None:
        """Check the whole run and its result."""
        with self.evaluator.borrowing():
            self._begin()
            found = list(self._check_result(fit.restated(result) if fit else result, seconds, fit))
            if fit:
                found.append(fit.check_residuals(result))
                self.evaluator.objective.assume_state(None, False)
        self.findings += found

    def note_refusal(self, error: ValueError) -> bool:
        """Whether the error is the solver's refusal of what one of the user's parts returned."""
        finding = refusal(error, self.settings, self._accepted)
        self.findings += [] if finding is None else [finding]
        return finding is not None

    def _begin(self) -> None:
        """The options are read only now, when the solver has had its chance to refuse them."""
        if self._start is None:
            evaluator = self.evaluator
            self._start = evaluator.at(evaluator.start)
            evaluator.move_to(self._start)
            self._curvature = CurvatureAudit(evaluator)
            self._acceptance, self._gradient = AcceptanceAudit(evaluator), GradientAudit(evaluator)
            self._box = evaluator.box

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
        latest = evaluator.latest
        assert latest is not None
        if evaluator.optimality(step.x, step.gradient) <= self.settings["gtol"]:
            self._acceptance.noise += evaluator.go_back_to(step.x)
        point = evaluator.at(step.x)
        value = evaluator.check_value(point, step.fun, "records")
        start = step.fun if value else point.value
        gradient = evaluator.check_gradient(point, step.gradient, start, "records")
        yield worst([value, gradient, *self._check_sequence(step, latest)])
        if step.curvature is not None:
            yield self._check_order()
        evaluator.move_to(point)
        self.searches.append(search := summarise(step, start, evaluator))
        told = (self._overdue and search.accepted is not None) or evaluator.log.stop_requested
        if team.sum(int(told)):
            yield require("status", False, "the run went on past max_time, or a request to stop")
        self._accepted += search.accepted is not None
        try:
            scaled = ScaledStep(step, team, self.referee, evaluator.fit, self.accuracy)
        except ValueError as error:
            yield judge("spectrum", math.inf, 0, detail=str(error))
            return
        if team.count(~np.isfinite(step.x + step.gradient) | ~(step.lower <= step.upper)):
            return
        yield from self._gradient.check_step(point, search)
        yield from _by_check([*scaled.check_metric(), *self._curvature.check(step, point, scaled)])
        if step.euclidean and not step.escape:
            self.notes[_EUCLIDEAN] = None
        for index, trial in trials.items():
            yield from self._check_trial(scaled, index, trial)
        yield from self._acceptance.check(step, point, scaled.energy)
        self._curvature.searched(step)
        self.left_out.update(scaled.left_out)

    def _check_sequence(self, step: pnkhb.Step, latest: Point) -> Iterator[Finding]:
        """The record goes on from the last one, in the user's box."""
        evaluator, log = self.evaluator, self.evaluator.log
        assert evaluator.latest is not None
        strays, recorded = step.x != evaluator.latest.x, (step.lower, step.upper)
        for side, inward in enumerate((1, -1)):
            new, given = recorded[side], evaluator.box[side]
            if (changed := (new != self._box[side]) & (new != given)).any():
                widest = _NARROWED * np.maximum(np.maximum(np.abs(step.x), np.abs(new)), 1)
                margin = inward * (new - given)
                strays |= changed & ~((margin > 0) & (margin <= widest) & np.isfinite(new))
        if not (count := self.team.count(strays)):
            self._box = recorded
        yield judge("records", count, 0, detail="entries of x or the box")
        if step.curvature is not None:
            yield require("records", step.iteration == self._accepted, "the iteration's number")
            wrong = self.team.sum(sum(not np.array_equal(x, latest.x) for x in log.called_back))
            yield require("records", not wrong, "the callback got another point")
        log.called_back.clear()

    def _check_order(self) -> Finding:
        names = sorted(set().union(*self.team.gather(self.evaluator.log.out_of_order)))
        self.evaluator.log.out_of_order.clear()
        return require(
            "calls", not names, f"{', '.join(names)} at a point that fun did not last see"
        )

    def _check_trial(self, scaled: ScaledStep, index: int, trial: pnkhb.Trial) -> Iterator[Finding]:
        for finding in scaled.check_trial(trial):
            yield amend(finding, trial=index)
            if self.offender and finding.check in ("projection", "kkt", *INNER) and not finding:
                note = str(amend(finding, step=scaled.step.iteration, trial=index))
                self.offender(scaled.case(trial, note))
                self.offender = None
        trace, kept, scaled.trace = scaled.trace, self.trace, None
        if trace and (not kept or (kept.ok and (not trace.ok or trace.gap.size > kept.gap.size))):
            self.trace = replace(trace, place=f"step {scaled.step.iteration}, trial {index}")
        found, recorded = trial.projection, len(trial.interior)
        if found.method == "user":
            self._note_unseen_steps()
        elif found.method == "ipm" and found.iterations and not (recorded or self.expects_interior):
            self.left_out |= dict.fromkeys(INNER, _NO_INTERIOR)
        elif found.method == "ipm" and found.iterations != recorded:
            yield amend(require("interior_path", False, "steps are missing"), trial=index)

    def _note_unseen_steps(self) -> None:
        """A projection of a point in the box needs no step, so one record ends the doubt."""
        if self.trace is not None:
            self.left_out = {name: why for name, why in self.left_out.items() if why != _SILENT}
        elif not accepts(self.settings["projection"], "observer"):
            self.left_out |= dict.fromkeys(INNER, NO_OBSERVER)
        else:
            why = _SILENT if self.expects_interior else _NO_INTERIOR
            self.left_out |= dict.fromkeys(INNER, why)

    def _check_result(self, result: Any, seconds: float, fit: Fit | None) -> Iterator[Finding]:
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
        cut_short = getattr(result, "status", None) in _CUT_SHORT
        cut_short |= evaluator.exhausts(evaluator.log.counts["fun"])
        found = [
            *fields.check_point(last, self._acceptance.noise, cut_short),
            *fields.check_fields(),
        ]
        if not cut_short and getattr(result, "status", None) != Status.CALLBACK:
            found += fields.check_pairs(self._curvature.secant)
        found += fields.check_counts()
        ending = EndingAudit(point, start, self.searches, evaluator)
        found += ending.check(result, seconds)
        found += self._curvature.secant.check_used()
        if not self.searches and result.success:
            self.notes[_NO_STEP] = None
        elif not self.searches:
            found.append(inconclusive("records", "no step was reported, so nothing was audited"))
        yield from _by_check(found)
        if any(search.curvature is not None for search in self.searches):
            yield self._check_order()
        if result.success:
            finding = fields.check_success()
            # Differences and a fit's rounding show that gtol is out of reach with no failed search.
            stalled = (
                fit is not None or not evaluator.objective.has_gradient or ending.has_given_up()
            )
            waived = not finding and stalled and not self.settings.names_gtol
            yield self._check_minimiser(x, fit, finding) if waived else finding
        yield from self._gradient.check_end(point)

    def _check_minimiser(self, x: Array, fit: Fit | None, by_gtol: Finding) -> Finding:
        """A stalled run may succeed without the default gtol, but only at a minimiser."""
        objective, bounds = self.evaluator.objective, Bounds(*self.evaluator.box)
        if self.team.comm is not None:
            return inconclusive(
                "stationarity", "a success without gtol cannot be checked on shards"
            )
        if fit:
            found = fit.judge(x, bounds)
        else:

            def typed(name: str, call: Callable[[Array], Any]) -> Callable[[Array], Any]:
                kind = np.float32 if objective.precision[name] > 1e-10 else np.float64
                return lambda z: kind(call(z))

            jac = typed("jac", objective.gradient) if objective.has_gradient else None
            found = check_solution(typed("fun", objective.value), x, jac=jac, bounds=bounds)
        gravest = worst(found.findings)
        if gravest.verdict is by_gtol.verdict:
            return by_gtol
        detail = f"a success without gtol, by check_solution's {gravest.check}"
        return amend(gravest, check="stationarity", detail=detail)


def _by_check(findings: list[Finding]) -> Iterator[Finding]:
    """One finding for each check: its worst."""
    for check in dict.fromkeys(finding.check for finding in findings):
        yield worst(finding for finding in findings if finding.check == check)
