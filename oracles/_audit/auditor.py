"""Follows a run step by step. It keeps a few vectors of the latest point, and findings."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import pnkhb
from oracles._audit.evaluations import Point, Witness
from oracles._audit.trial_checks import Geometry
from oracles._case import Case
from oracles._checks import lemmas
from oracles._checks.algebra import check_lanczos
from oracles._finding import Finding, judge, worst
from oracles._inputs.arguments import real
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array

_UNDERFLOW = 1e-150
_EUCLIDEAN = (
    "Some steps were clipped, not projected in their metric (PNCG). The lemmas promise nothing "
    "for those,\nso only the direction, the clipping and the line search were checked."
)
_NO_GRADIENT = "No gradient was given: the solver's differences were checked against our own."
_NO_HESSIAN = "No Hessian was given, so Lanczos runs were checked for orthogonality only."


class Auditor:
    def __init__(self, witness: Witness, referee: str) -> None:
        self.witness, self.referee = witness, referee
        self.team, self.options = witness.team, witness.options
        self.findings: list[Finding] = []
        self.notes: dict[str, None] = {}
        if not witness.objective.has_gradient:
            self.notes[_NO_GRADIENT] = None
        self.steps = 0
        self.offender: Callable[[Case], None] | None = None
        """Called with the first projection that does not pass."""
        self._values: list[float] = []
        self._energies: list[float] = []
        self._armijo, self._noise = 1.0, 0.0
        self._step_size = 1.0 if self.options.get("resume") is None else None

    def observe(self, step: pnkhb.Step) -> list[Finding]:
        """Check one line search."""
        with np.errstate(all="ignore"):
            found = [replace(finding, step=step.iteration) for finding in self._check_step(step)]
        self.findings += found
        self.steps += 1
        return found

    def finish(self, result: Any) -> None:
        """Check the whole run and its result."""
        with np.errstate(all="ignore"):
            self.findings += self._check_result(result)

    def _check_step(self, step: pnkhb.Step) -> Iterator[Finding]:
        # A rejected trial whose aim overflowed or underflowed had nothing to project.
        trials = {
            index: trial
            for index, trial in enumerate(step.trials)
            if trial.accepted
            or not (trial.step_size < _UNDERFLOW or self.team.count(~np.isfinite(trial.y)))
        }
        yield self.witness.check_inside(step.x, *(trial.x for trial in trials.values()))
        point = self.witness.at(step.x)
        yield self._check_records(step, point)
        self.witness.move_to(point)
        try:
            geometry = Geometry(step, self.team, self.referee)
        except ValueError as error:
            yield judge("spectrum", math.inf, 0, detail=str(error))
            return
        if self.team.count(~np.isfinite(step.x + step.gradient)):
            return
        yield from geometry.check_metric()
        yield from self._check_lanczos(step)
        if step.euclidean and not step.escape:
            self.notes[_EUCLIDEAN] = None
        for index, trial in trials.items():
            for finding in geometry.check_trial(trial):
                yield replace(finding, trial=index)
                if self.offender and finding.check in ("projection", "kkt") and not finding:
                    note = str(replace(finding, step=step.iteration, trial=index))
                    self.offender(geometry.case(trial, note))
                    self.offender = None
        yield from self._check_search(step, point, geometry.energy)
        if self.options.get("preset") == "paper" and step.trials and not step.escape:
            yield self._check_halving(step)

    def _check_records(self, step: pnkhb.Step, point: Point) -> Finding:
        witness, (lower, upper) = self.witness, self.witness.box
        if witness.latest is not None:
            expected = witness.latest.x
        else:
            resumed = self.options.get("resume") is not None
            expected = step.x if resumed else np.clip(witness.start, lower, upper)
        strays = (step.x != expected) | (step.lower != lower) | (step.upper != upper)
        taken = sum(trial.accepted for trial in step.trials)
        return worst(
            [
                witness.check_value(point, step.fun, "records"),
                witness.check_gradient(point, step.gradient),
                judge("records", self.team.count(strays), 0, detail="entries of x or the box"),
                judge("records", max(taken - 1, 0), 0, detail="extra accepted trials"),
            ]
        )

    def _check_halving(self, step: pnkhb.Step) -> Finding:
        """μ starts where it last passed, times 1.5 (up to 1) if that was at the first trial."""
        sizes = np.array([trial.step_size for trial in step.trials])
        expected = (self._step_size or sizes[0]) * 0.5 ** np.arange(sizes.size)
        if step.trials[-1].accepted:
            self._step_size = min(1.0, 1.5 * sizes[0]) if sizes.size == 1 else sizes[-1]
        return judge("halving", np.abs(sizes / expected - 1).max(), 4 * EPS)

    def _check_lanczos(self, step: pnkhb.Step) -> Iterator[Finding]:
        if step.lanczos is None:
            return
        if not self.witness.objective.has_hessian:
            self.notes[_NO_HESSIAN] = None
            return
        free = ~step.held
        product = self.witness.objective.hessian(np.clip(step.x, *self.witness.box))

        def restricted(vector: Array) -> Array:
            whole = np.zeros(step.x.size)
            whole[free] = vector
            return product(whole)[free]

        # Products are dear: take the last column, where errors have piled up, and one in turn.
        rank, comm = len(step.lanczos.tridiagonal), self.team.comm
        columns = sorted({rank - 1, self.steps % max(rank - 1, 1)})
        gradient = step.gradient[free]
        yield check_lanczos(step.lanczos, restricted, gradient, columns=columns, comm=comm)

    def _check_search(self, step: pnkhb.Step, start: Point, energy: float) -> Iterator[Finding]:
        best = min((trial.fun for trial in step.trials if trial.accepted), default=math.inf)
        for index, trial in enumerate(step.trials):
            skipped = trial.fun == math.inf and not trial.accepted
            if skipped or self.team.count(~np.isfinite(trial.x)):
                continue
            point = self.witness.at(trial.x)
            yield replace(self.witness.check_value(point, trial.fun, "records"), trial=index)
            noise = self.witness.allowed_noise(step)
            finding = self._check_armijo(step, trial, start, point, noise)
            if not trial.accepted:
                # It may pass and still lose, narrowly or to a trial that went lower.
                surplus = min(-finding.value, min(best, start.value) - point.value)
                rejection = judge("rejection", max(surplus, 0.0), finding.tolerance + noise)
                yield replace(rejection, trial=index)
                continue
            yield replace(finding, trial=index)
            noise = noise if trial.by_slope else self.witness.scatter
            yield lemmas.check_monotone([start.value, point.value], noise=noise)
            self._values += [point.value] if self._values else [start.value, point.value]
            self._energies.append(energy)
            self._armijo = min(self._armijo, step.armijo)
            self._noise += noise + (step.armijo * energy if trial.by_slope else 0.0)
            self.witness.move_to(point)

    def _check_armijo(
        self, step: pnkhb.Step, trial: pnkhb.Trial, start: Point, point: Point, noise: float
    ) -> Finding:
        armijo = self.options.get("armijo") or step.armijo
        before, after, allowed = start.value, point.value, self.witness.scatter
        by_slope = trial.by_slope and abs(after - before) <= noise
        if by_slope:
            d = trial.x - step.x
            slope, error = self.witness.slope(point, d, step.gradient)
            before, after = 0.0, (self.team.dot(step.gradient, d) + slope) / 2
            allowed = error + 8 * EPS * self.team.dot(np.abs(step.gradient), np.abs(d))
        finding = lemmas.check_armijo(
            step.x,
            step.gradient,
            trial.x,
            before=before,
            after=after,
            armijo=0.0 if step.escape else armijo,
            noise=allowed,
            comm=self.team.comm,
        )
        return replace(finding, detail="by slope") if by_slope else finding

    def _check_result(self, result: Any) -> Iterator[Finding]:
        x, last = real(result.x, "result.x"), self.witness.latest
        yield self.witness.check_inside(x)
        if self._energies:
            noise = self._noise / len(self._energies)
            yield lemmas.check_vanishing_steps(
                self._values, self._energies, armijo=self._armijo, noise=noise
            )
        if self.team.count(~np.isfinite(x)):
            return
        point = self.witness.at(x)
        claims = [self.witness.check_value(point, result.fun, "result")]
        if last is not None:
            rise = lemmas.check_monotone([last.value, point.value], noise=self._noise)
            claims.append(replace(rise, check="result", detail="f is above the last iterate's"))
        yield worst(claims)
        if result.success:
            yield self.witness.check_success(point)
