"""The checks on a step that need no value of f: its metric, and where each trial landed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import pnkhb
from oracles._case import Case
from oracles._checks import algebra, interior, lemmas, optimality
from oracles._checks.lanczos import SEMIORTHOGONAL, check_orthogonality
from oracles._finding import VACUOUS, Finding, Verdict, amend, judge, require, worst
from oracles._inputs.matrix import MatrixOperator, read_metric
from oracles._inputs.operator import ACCURACY, EPS
from oracles._inputs.reductions import Array, Team
from oracles._referees.choice import check_projection
from oracles._referees.model_step import check_model_step
from oracles._trace import InteriorTrace

_NEED_DIRECTION = ("newton_equation", "descent", "stationary_if_fixed", "fixed_if_stationary")
_SINGULAR = 1e-10
"""A matrix with a unit diagonal and an eigenvalue below this does not fix its minimiser."""
_FIT = 1e-5
"""A fit may take its step from J itself where JᵀJ has an eigenvalue below this. The recorded matrix
then gives the KKT residual to that accuracy, which a differenced J allows, and no more."""
_LOOSEST = 1.0
"""A loose projection in a matrix must claim an error below its whole step, or it claims nothing."""
_LONG_RUN = 20
"""A warm start may raise the gap for a few steps, but this many must have halved it."""
UNDECIDED = (
    "some directions were too ill-conditioned to compare with an independent solve, though their "
    "KKT residuals and their projections were certified"
)
_FACTORISED = (
    "a matrix takes no Woodbury solve, and the KKT residual bounds a factorisation's error"
)


class ScaledStep:
    """A step's free variables in its scaled coordinates, where the metric has no scaling left."""

    def __init__(
        self, step: pnkhb.Step, team: Team, referee: str, fit: bool, accuracy: float
    ) -> None:
        self._fit = fit
        self.step, self.team, self.referee = step, team, referee
        self.free = ~step.held
        self.H = read_metric(step.metric, team).claiming(accuracy)
        self.x, self.lower, self.upper = map(self.scaled, (step.x, step.lower, step.upper))
        self.gradient = step.gradient[self.free] / step.scaling
        self.energy = 0.0
        """The accepted trial's dᵀHd/μ, less its tolerance."""
        self.left_out: dict[str, str] = {}
        self.trace: InteriorTrace | None = None
        """That of the latest trial that had inner iterations."""
        self._lost = False
        """Rounding may have left no digit in the direction."""

    def scaled(self, vector: Array) -> Array:
        return vector[self.free] * self.step.scaling

    def allow_pairs(self, stiffest: float) -> None:
        """A quasi-Newton direction may come from the pairs themselves, and not from an orthonormal
        basis. That recursion starts from g/shift, and can lose half the digits or κ's worth."""
        if self.H.rank:
            condition = max(self.H.condition, stiffest / self.H.shift)
            self.H.direction_error += min(EPS**0.5 + 10 * EPS * condition, 1.0)
            self._lost = 10 * EPS * condition > VACUOUS

    def allow_slip(self, slip: Array) -> None:
        """An inexact preconditioner makes the step the Newton step for g + slip, to which the
        equation and the lemmas then apply."""
        self.gradient = self.gradient + slip / self.step.scaling

    def case(self, trial: pnkhb.Trial, note: str) -> Case:
        y, z = self.scaled(trial.y), self.scaled(trial.x)
        return Case(self.step.metric, y, self.lower, self.upper, z, trial.projection.method, note)

    def check_metric(self) -> Iterator[Finding]:
        step = self.step
        if not isinstance(self.H, MatrixOperator):
            finding = judge("orthogonality", self.H.defect, SEMIORTHOGONAL)
            yield finding or check_orthogonality(step.metric.V, comm=self.team.comm)
        scales = np.append(step.scaling, step.held_scale)
        unfit = self.team.count(~((scales > 0) & (scales < np.inf)))
        detail = "ν or a scaling is not a positive number"
        yield worst([algebra.spectrum(step.metric, self.H), judge("spectrum", unfit, 0, 1, detail)])

    def check_trial(self, trial: pnkhb.Trial) -> Iterator[Finding]:
        for finding in self._check_trial(trial):
            unsure = self._lost and not finding and finding.check in _NEED_DIRECTION
            why = "the pairs are too ill-conditioned to tell"
            yield amend(finding, verdict=Verdict.INCONCLUSIVE, detail=why) if unsure else finding

    def _check_trial(self, trial: pnkhb.Trial) -> Iterator[Finding]:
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
        equations = [judge("newton_equation", team.norm(trial.y[held] - aim), tolerance, 1, "held")]
        # A projection in a matrix is posed with g, so there only a clipped step rests on y.
        posed = isinstance(H, MatrixOperator) and trial.projection.method != "user"
        if clips or not posed:
            equations.append(algebra.check_newton_equation(H, self.x, self.gradient, y, size))
        yield worst(equations)
        if clips:
            return
        if posed and isinstance(H, MatrixOperator):
            yield from self._check_model_step(H, trial, z)
        elif not team.count(~np.isfinite(y)):
            yield from self._check_projection(trial, y, z)

    def _check_projection(self, trial: pnkhb.Trial, y: Array, z: Array) -> Iterator[Finding]:
        H, box = self.H, (self.lower, self.upper)
        finding, delta = self._judge_projection(trial, y, z)
        if finding:
            delta = max(delta, finding.tolerance * H.span(y, z))
        elif not trial.projection.converged:
            finding = replace(finding, detail=f"{finding.detail or 'wrong'}; converged=False")
        yield finding
        if steps := trial.interior:
            found = self._check_interior(trial, y, 0.0)
            if finding and found[0] and found[-1].verdict is Verdict.INCONCLUSIVE:
                self.left_out[found.pop().check] = UNDECIDED
            yield from found
            if all(found) and trial.projection.converged and trial.projection.method != "dual":
                yield interior.check_gap(H, y, z, steps, delta)
        allowed: dict[str, Any] = {"accuracy": delta}
        multipliers = trial.projection.lower_multipliers, trial.projection.upper_multipliers
        # A user's answer may lie a hair inside its bounds, so it gets the best multipliers.
        given = None if trial.projection.method == "user" else multipliers
        yield optimality.check_kkt(H, y, *box, z, multipliers=given, **allowed)
        yield optimality.check_variational_inequality(H, y, *box, z, **allowed)
        yield optimality.check_nonexpansive(H, y, z, self.x, self.x, **allowed)
        yield from self._check_lemmas(trial, z, delta, exact=True)

    def _check_interior(
        self, trial: pnkhb.Trial, centre: Array, slope: Array | float
    ) -> list[Finding]:
        box, names = (self.lower, self.upper), np.flatnonzero(self.free)
        problem = interior.Quadratic(self.H, centre, box, slope, self.x, names)
        with np.errstate(all="ignore"):
            found, self.trace = interior.check_interior_run(problem, trial.interior)
        if isinstance(self.H, MatrixOperator):
            self.left_out["woodbury"] = _FACTORISED
        return found

    def _judge_projection(self, trial: pnkhb.Trial, y: Array, z: Array) -> tuple[Finding, float]:
        """The referee's finding, and the error that z is allowed beside the recorded y."""
        H, team, x = self.H, self.team, self.x

        def judged(y: Array, origin: Array | float, accuracy: float) -> Finding:
            problem = y, self.lower - origin, self.upper - origin, z - origin
            return check_projection(H, *problem, referee=self.referee, accuracy=accuracy)

        # The record holds y and z as rounded sums x + d, which projecting can magnify by √κ.
        stored = 2 * H.eps * (team.norm(y) + team.norm(x))
        full = H.allowance(y, z) + stored * min(H.condition, 1 / EPS) ** 0.5
        capped = min(full, H.allowance(y, z) + 4 * stored + VACUOUS * team.norm(z - x))
        finding = judged(y, 0.0, capped)
        if finding or capped == full or not judged(y, 0.0, full):
            return finding, capped
        # Measured from x, a very short step has no such rounding.
        if again := judged(-trial.step_size * H.solve(self.gradient), x, capped):
            return again, full
        detail = "the step is too short to tell from the rounding in y"
        return replace(finding, verdict=Verdict.INCONCLUSIVE, detail=detail), full

    def _check_model_step(
        self, H: MatrixOperator, trial: pnkhb.Trial, z: Array
    ) -> Iterator[Finding]:
        found, box = trial.projection, (self.lower, self.upper)
        slope = trial.step_size * self.gradient
        multipliers = found.lower_multipliers, found.upper_multipliers
        loose = None if found.converged else (min(found.error, _LOOSEST), *multipliers)
        finding = check_model_step(H, self.x, slope, box, z, referee=self.referee, loose=loose)
        rough = self._fit and H.whole.least < _FIT
        problem = H, self.x, slope, box, z, multipliers, _FIT if rough else ACCURACY
        balance = _check_balance(*problem) if found.converged else None
        singular = finding.verdict is Verdict.INCONCLUSIVE and H.whole.least < _SINGULAR
        singular |= rough and not finding
        if singular and balance and self.referee in ("auto", "certificate"):
            # The model has a flat valley of minimisers, and any point that balances is one.
            detail = "the matrix is singular, so the KKT residual decided"
            yield replace(balance, check="projection", referee="certificate", detail=detail)
        else:
            yield finding
        if self.team.count(~np.isfinite(z)):
            return
        delta = H.allowance(self.x, z) + 4 * EPS * self.team.norm(self.x)
        if trial.interior:
            yield from (inner := self._check_interior(trial, self.x, slope))
            if all(inner) and len(trial.interior) >= _LONG_RUN:
                yield interior.check_gap(H, self.x, z, trial.interior, delta)
        if balance is not None:
            delta = max(delta, finding.tolerance * H.span(self.x, z)) if finding else delta
            yield balance
        yield from self._check_lemmas(trial, z, delta, exact=found.converged)

    def _check_lemmas(
        self, trial: pnkhb.Trial, z: Array, delta: float, *, exact: bool
    ) -> Iterator[Finding]:
        """Lemma 1 holds for a loose projection too, since the solver shortens it until it does."""
        move = lemmas.Move(self.H, self.x, self.gradient, z, trial.step_size, delta)
        if isinstance(self.H, MatrixOperator):
            move.solved = move.stored = 0.0  # The step was found from g, with no y between.
        yield move.descent()
        if exact:
            yield move.stationary_if_fixed(self.lower, self.upper)
            yield move.fixed_if_stationary(self.lower, self.upper)
        if trial.accepted:
            _, energy, tolerance = move.descent_terms
            self.energy = max(energy - tolerance, 0.0)


def _check_balance(
    H: MatrixOperator,
    x: Array,
    slope: Array,
    box: tuple[Array, Array],
    z: Array,
    multipliers: Any,
    accuracy: float,
) -> Finding:
    """Hd + μg = λ_lower − λ_upper for d = z − x, with each λ ≥ 0 and zero off its bound."""
    below, above = multipliers
    sides = zip(multipliers, box, strict=True)
    if any(((lam < 0) | ((lam != 0) & (z != bound))).any() for lam, bound in sides):
        return require("kkt", False, "a multiplier is negative, or is off its bound")
    norm, absolute = H.team.norm, abs(H.matrix)
    terms = norm((absolute @ np.abs(z - x) + np.abs(slope)) / H.scales)
    stored = 4 * EPS * norm(absolute @ (np.abs(x) + np.abs(z)) / H.scales)
    error = norm((H @ (z - x) + slope - below + above) / H.scales)
    return judge("kkt", error, accuracy * terms + stored, terms + stored)
