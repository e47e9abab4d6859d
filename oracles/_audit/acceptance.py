"""What a search accepted and what it threw away, by the audit's own values of f."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator, Point
from oracles._checks import lemmas
from oracles._finding import Finding, amend, judge, require, worst
from oracles._inputs.operator import EPS


class AcceptanceAudit:
    """Follows the accepted points, and keeps the sums that the theorem is about."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._team, self._settings = evaluator, evaluator.team, evaluator.settings
        self._values: list[float] = []
        self._energies: list[float] = []
        self._armijo = 1.0
        self.noise = 0.0
        """The most that f may have risen over all steps, by noise or by a test on slopes."""

    def check(self, step: pnkhb.Step, start: Point, energy: float) -> Iterator[Finding]:
        evaluator, failed = self._evaluator, not any(trial.accepted for trial in step.trials)
        yield from self._check_sizes(step)
        backtracks = (
            self._settings["search"] == "halving"
            and step.matrix_error < math.inf
            and not step.escape
        )
        if backtracks:
            sizes = [trial.step_size for trial in step.trials]
            holds = all(a > b for a, b in pairwise(sizes)) and (failed or step.trials[-1].accepted)
            yield require("halving", holds, "μ did not shrink until a trial passed")
        for index, trial in enumerate(step.trials):
            skipped = trial.fun == math.inf and not trial.accepted
            if skipped or self._team.count(~np.isfinite(trial.x)):
                continue
            point = evaluator.at(trial.x)
            claims = [evaluator.check_value(point, trial.fun, "records")]
            if trial.gradient is not None:
                claims.append(evaluator.check_gradient(point, trial.gradient, trial.fun, "records"))
            yield amend(worst(claims), trial=index)
            if not (trial.accepted or backtracks or (failed and not step.escape)):
                continue
            noise = evaluator.allowed_noise(step, start)
            finding = self._check_armijo(step, trial, start, point, noise)
            if not trial.accepted:
                surplus = min(-finding.value, start.value - point.value)
                rejection = judge("rejection", max(surplus, 0.0), finding.tolerance + noise)
                yield amend(rejection, trial=index)
                continue
            yield amend(finding, trial=index)
            noise = noise if trial.by_slope else evaluator.scatter
            yield lemmas.check_monotone([start.value, point.value], noise=noise)
            self._values += [point.value] if self._values else [start.value, point.value]
            self._energies.append(energy)
            self._armijo = min(self._armijo, step.armijo)
            self.noise += noise + (step.armijo * energy if trial.by_slope else 0.0)
            evaluator.move_to(point)

    def check_theorem(self) -> Iterator[Finding]:
        if self._energies:
            noise = self.noise / len(self._energies)
            yield lemmas.check_vanishing_steps(
                self._values, self._energies, armijo=self._armijo, noise=noise
            )

    def _check_sizes(self, step: pnkhb.Step) -> Iterator[Finding]:
        """How each μ was chosen is the search's own affair."""
        trials, most, armijo = step.trials, self._settings["maxls"], self._settings["armijo"]
        faults = {
            "a step size is not positive": not all(trial.step_size >= 0 for trial in trials),
            "more than one trial was accepted": sum(trial.accepted for trial in trials) > 1,
            "more trials than maxls": most is not None and len(trials) > most,
            "armijo is not the option's, or not in (0, 1)": not 0 < step.armijo < 1
            or armijo not in (None, step.armijo),
        }
        yield require("search", not any(faults.values()), ", ".join(f for f in faults if faults[f]))
        if step.escape:
            level = any(trial.accepted and not trial.fun < step.fun for trial in trials)
            fault = "f did not fall" if level else "the paper's method takes no such step"
            yield require("escape", not (level or self._settings.paper), fault)

    def _check_armijo(
        self, step: pnkhb.Step, trial: pnkhb.Trial, start: Point, point: Point, noise: float
    ) -> Finding:
        evaluator, team = self._evaluator, self._team
        before, after, allowed = start.value, point.value, evaluator.scatter
        by_slope = trial.by_slope and abs(after - before) <= noise
        if by_slope:
            d = trial.x - step.x
            slope, error = evaluator.slope(point, d, step.gradient)
            before, after = 0.0, (team.dot(step.gradient, d) + slope) / 2
            allowed = error + 8 * EPS * team.dot(np.abs(step.gradient), np.abs(d))
        finding = lemmas.check_armijo(
            step.x,
            step.gradient,
            trial.x,
            before=before,
            after=after,
            armijo=0.0 if step.escape else step.armijo,
            noise=allowed,
            comm=team.comm,
        )
        return amend(finding, detail="by slope") if by_slope else finding
