"""The checks on a step that need no value of f: its metric, and where each trial landed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import pnkhb
from oracles._case import Case
from oracles._checks import algebra, lemmas, optimality
from oracles._finding import Finding, judge, worst
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array, Team
from oracles._referees.choice import check_projection

_COMPACT_FORM = 1e7 * EPS
"""A quasi-Newton direction comes from the pairs themselves, not from an orthonormal basis, and the
solver lets that form magnify rounding by up to 1e7."""


class Geometry:
    """A step's free variables in its scaled coordinates, where the metric is plain low rank."""

    def __init__(self, step: pnkhb.Step, team: Team, referee: str) -> None:
        self.step, self.team, self.referee = step, team, referee
        self.free = ~step.held
        self.H = Operator(step.metric, team)
        if step.lanczos is None and self.H.rank:
            self.H.direction_error += _COMPACT_FORM
        self.x, self.lower, self.upper = map(self.scaled, (step.x, step.lower, step.upper))
        self.gradient = step.gradient[self.free] / step.scaling
        self.energy = 0.0
        """The accepted trial's dᵀHd/μ, less its tolerance."""

    def scaled(self, vector: Array) -> Array:
        return vector[self.free] * self.step.scaling

    def case(self, trial: pnkhb.Trial, note: str) -> Case:
        y, z = self.scaled(trial.y), self.scaled(trial.x)
        return Case(self.step.metric, y, self.lower, self.upper, z, trial.projection.method, note)

    def check_metric(self) -> Iterator[Finding]:
        step, comm = self.step, self.team.comm
        bases = [algebra.check_orthogonality(step.metric.V, comm=comm)]
        if run := step.lanczos:
            bases.append(algebra.check_orthogonality(run.basis, run.images, comm=comm))
        yield worst(bases)
        scales = np.append(step.scaling, step.held_scale)
        unfit = self.team.count(~((scales > 0) & (scales < np.inf)))
        detail = "ν or a scaling is not a positive number"
        yield worst([algebra.spectrum(step.metric, self.H), judge("spectrum", unfit, 0, 1, detail)])

    def check_trial(self, trial: pnkhb.Trial) -> Iterator[Finding]:
        step, team, H = self.step, self.team, self.H
        clips = step.euclidean or step.escape
        clipped = np.ones_like(step.held) if clips else step.held
        if team.count(clipped):
            error = (trial.x - np.clip(trial.y, step.lower, step.upper))[clipped]
            terms = (np.abs(step.x) + np.abs(trial.x))[clipped]
            yield judge("clipped", team.norm(error), 4 * EPS * team.norm(terms))
        if step.escape:
            return
        y, z, size = self.scaled(trial.y), self.scaled(trial.x), trial.step_size
        # A fixed variable cannot move, so its y means nothing.
        held = step.held & (step.lower < step.upper)
        aim = step.x[held] - size / step.held_scale * step.gradient[held]
        tolerance = 4 * EPS * (team.norm(aim) + team.norm(step.x[held]))
        yield worst(
            [
                algebra.check_newton_equation(H, self.x, self.gradient, y, size),
                judge("newton_equation", team.norm(trial.y[held] - aim), tolerance, detail="held"),
            ]
        )
        if not clips and not team.count(~np.isfinite(y)):
            yield from self._check_projection(trial, y, z)

    def _check_projection(self, trial: pnkhb.Trial, y: Array, z: Array) -> Iterator[Finding]:
        H, team, box = self.H, self.team, (self.lower, self.upper)
        # The record holds y and z as rounded sums x + d, which projecting can magnify by √κ.
        magnified = min(H.condition, 1 / EPS) ** 0.5
        delta = H.allowance(y, z) + 2 * EPS * magnified * (team.norm(y) + team.norm(self.x))
        finding = check_projection(H, y, *box, z, referee=self.referee, accuracy=delta)
        if finding:
            delta = max(delta, finding.tolerance * H.span(y, z))
        elif not trial.projection.converged:
            finding = replace(finding, detail=f"{finding.detail or 'wrong'}; converged=False")
        yield finding
        allowed: dict[str, Any] = {"accuracy": delta}
        multipliers = trial.projection.lower_multipliers, trial.projection.upper_multipliers
        yield optimality.check_kkt(H, y, *box, z, multipliers=multipliers, **allowed)
        yield optimality.check_variational_inequality(H, y, *box, z, **allowed)
        yield optimality.check_nonexpansive(H, y, z, self.x, self.x, **allowed)
        move = lemmas.Move(H, self.x, self.gradient, z, trial.step_size, delta)
        yield move.descent()
        yield move.stationary_if_fixed(*box)
        yield move.fixed_if_stationary(*box)
        if trial.accepted:
            _, energy, tolerance = move.descent_terms
            self.energy = max(energy - tolerance, 0.0)
