"""Follows a run step by step. It keeps a few vectors of the latest point, and findings."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import pnkhb
from oracles import _theory
from oracles._algebra import check_lanczos
from oracles._arguments import real, scipy_box
from oracles._case import Case
from oracles._finding import Finding, judge, worst
from oracles._geometry import Geometry
from oracles._objective import Differences, Objective
from oracles._operator import EPS
from oracles._optimality import check_feasible
from oracles._team import Array, Team

_DEFAULT_GTOL = 1e-6
_REPEATS = 8
"""Evaluations that measure the scatter of a function that does not repeat itself."""

_EUCLIDEAN = (
    "Some steps were clipped, not projected in their metric (PNCG). The lemmas promise nothing "
    "for those,\nso only the direction, the clipping and the line search were checked."
)
_NO_GRADIENT = "No gradient was given: the solver's differences were checked against our own."
_NO_HESSIAN = "No Hessian was given, so Lanczos runs were checked for orthogonality only."


@dataclass(eq=False)
class _Point:
    """A point with the audit's own evaluations there."""

    x: Array
    value: float
    gradient: Array | None = None


class Auditor:
    def __init__(
        self, objective: Objective, x0: Any, bounds: Any, referee: str, options: dict[str, Any]
    ) -> None:
        self.objective, self.referee, self.options = objective, referee, options
        self.team = Team(options.get("comm"))
        self.findings: list[Finding] = []
        self.notes: dict[str, None] = {} if objective.has_gradient else {_NO_GRADIENT: None}
        self.steps = 0
        self.offender: Callable[[Case], None] | None = None
        """Called with the first projection that does not pass."""
        self._x0, self._bounds = x0, bounds
        self._point: _Point | None = None
        self._outside = 0.0
        self._scatter = 0.0
        self._largest_value = 0.0
        self._values: list[float] = []
        self._energies: list[float] = []
        self._armijo, self._noise = 1.0, 0.0
        self._step_size = 1.0 if options.get("resume") is None else None

    @cached_property
    def start(self) -> Array:
        """Read late, like `box`, so that the solver is first to refuse bad input, on all ranks."""
        return real(self._x0, "x0").ravel()

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return scipy_box(self._bounds, self.start.size)

    def watched(self, function: Any) -> Any:
        """`function`, noting how far outside the box the solver calls it."""
        if not callable(function):
            return function

        def call(x: Array, *args: Any) -> Any:
            self._outside = max(self._outside, check_feasible(x, *self.box).value)
            return function(x, *args)

        return call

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
        # A rejected trial whose aim overflowed had nothing to project.
        trials = {
            index: trial
            for index, trial in enumerate(step.trials)
            if trial.accepted or not self.team.count(~np.isfinite(trial.y))
        }
        yield self._check_evaluations(step.x, *(trial.x for trial in trials.values()))
        expected = self._point.x if self._point else np.clip(self.start, *self.box)
        if self._point is None and self.options.get("resume") is not None:
            expected = step.x
        strays = (step.x != expected) | (step.lower != self.box[0]) | (step.upper != self.box[1])
        point = self._at(step.x)
        taken = sum(trial.accepted for trial in step.trials)
        yield worst(
            [
                judge("records", self.team.count(strays), 0, detail="entries of x or the box"),
                judge("records", max(taken - 1, 0), 0, detail="extra accepted trials"),
                self._check_value(point, step.fun, "records"),
                self._check_gradient(point, step.gradient),
            ]
        )
        self._point = point
        self._largest_value = max(self._largest_value, abs(point.value))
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

    def _check_halving(self, step: pnkhb.Step) -> Finding:
        """μ starts where it last passed, times 1.5 (up to 1) if that was at the first trial."""
        sizes = np.array([trial.step_size for trial in step.trials])
        expected = (self._step_size or sizes[0]) * 0.5 ** np.arange(sizes.size)
        if step.trials[-1].accepted:
            self._step_size = min(1.0, 1.5 * sizes[0]) if sizes.size == 1 else sizes[-1]
        return judge("halving", np.abs(sizes / expected - 1).max(), 4 * EPS)

    def _check_evaluations(self, *points: Array) -> Finding:
        outside = np.array([self._outside, *(check_feasible(x, *self.box).value for x in points)])
        self._outside = 0.0
        return judge("feasible", self.team.max(outside), 0.0)

    def _check_lanczos(self, step: pnkhb.Step) -> Iterator[Finding]:
        if step.lanczos is None:
            return
        if not self.objective.has_hessian:
            self.notes[_NO_HESSIAN] = None
            return
        free, product = ~step.held, self.objective.hessian(np.clip(step.x, *self.box))

        def restricted(vector: Array) -> Array:
            whole = np.zeros(step.x.size)
            whole[free] = vector
            return product(whole)[free]

        # Products are dear: take the last column, where errors have piled up, and one in turn.
        rank, comm = len(step.lanczos.tridiagonal), self.team.comm
        columns = sorted({rank - 1, self.steps % max(rank - 1, 1)})
        gradient = step.gradient[free]
        yield check_lanczos(step.lanczos, restricted, gradient, columns=columns, comm=comm)

    def _check_search(self, step: pnkhb.Step, start: _Point, energy: float) -> Iterator[Finding]:
        best = min((trial.fun for trial in step.trials if trial.accepted), default=math.inf)
        for index, trial in enumerate(step.trials):
            skipped = trial.fun == math.inf and not trial.accepted
            if skipped or self.team.count(~np.isfinite(trial.x)):
                continue
            point = self._at(trial.x)
            yield replace(self._check_value(point, trial.fun, "records"), trial=index)
            noise = self._allowed_noise(step)
            finding = self._check_armijo(step, trial, start, point, noise)
            if not trial.accepted:
                # It may pass and still lose, narrowly or to a trial that went lower.
                surplus = min(-finding.value, min(best, start.value) - point.value)
                rejection = judge("rejection", max(surplus, 0.0), finding.tolerance + noise)
                yield replace(rejection, trial=index)
                continue
            yield replace(finding, trial=index)
            noise = noise if trial.by_slope else self._scatter
            yield _theory.check_monotone([start.value, point.value], noise=noise)
            self._values += [point.value] if self._values else [start.value, point.value]
            self._energies.append(energy)
            self._armijo = min(self._armijo, step.armijo)
            self._noise += noise + (step.armijo * energy if trial.by_slope else 0.0)
            self._point = point

    def _check_armijo(
        self, step: pnkhb.Step, trial: pnkhb.Trial, start: _Point, point: _Point, noise: float
    ) -> Finding:
        armijo = self.options.get("armijo") or step.armijo
        before, after, allowed = start.value, point.value, self._scatter
        by_slope = trial.by_slope and abs(after - before) <= noise
        if by_slope:
            d = trial.x - step.x
            slope, error = self._slope(point, d)
            before, after = 0.0, (self.team.dot(step.gradient, d) + slope) / 2
            allowed = error + 8 * EPS * self.team.dot(np.abs(step.gradient), np.abs(d))
        finding = _theory.check_armijo(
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
        x, last = real(result.x, "result.x"), self._point
        yield self._check_evaluations(x)
        if self._energies:
            noise = self._noise / len(self._energies)
            yield _theory.check_vanishing_steps(
                self._values, self._energies, armijo=self._armijo, noise=noise
            )
        if self.team.count(~np.isfinite(x)):
            return
        point = self._at(x)
        claims = [self._check_value(point, result.fun, "result")]
        if last is not None:
            rise = _theory.check_monotone([last.value, point.value], noise=self._noise)
            claims.append(replace(rise, check="result", detail="f is above the last iterate's"))
        yield worst(claims)
        if result.success:
            yield self._check_success(point)

    def _check_success(self, point: _Point) -> Finding:
        given = (self.options.get("gtol"), self.options.get("tol"), _DEFAULT_GTOL)
        gtol = float(next(value for value in given if value is not None))
        if self.objective.has_gradient:
            gradient, error = self._gradient(point), 0.0
        else:
            found = self._differences(point)
            gradient, error = found.gradient, self.team.max(np.minimum(found.error, self._width))
        if self.team.count(~np.isfinite(gradient)):
            return judge("stationarity", math.inf, gtol, detail="the gradient is not finite")
        # The slack is for a solver that rounds x − g before it clips.
        slack = error + 2 * EPS * self.team.max(np.abs(point.x))
        slack = slack if error else min(slack, gtol)
        comm = self.team.comm
        return _theory.check_stationarity(
            point.x, gradient, *self.box, gtol=gtol + slack, comm=comm
        )

    @property
    def _width(self) -> Array:
        return self.box[1] - self.box[0]

    def _at(self, x: Array) -> _Point:
        if self._point is not None and not self.team.count(x != self._point.x):
            return self._point
        x = np.clip(x, *self.box)
        return _Point(x, self._value(x))

    def _value(self, x: Array) -> float:
        """f(x), the same on every rank; infinite if it is not finite."""
        value = self.objective.value(x)
        return self.team.max(np.array(value if math.isfinite(value) else math.inf), -math.inf)

    def _gradient(self, point: _Point) -> Array:
        if point.gradient is None:
            point.gradient = self.objective.gradient(point.x)
        return point.gradient

    def _differences(self, point: _Point) -> Differences:
        step, relative = self.options.get("eps"), self.options.get("finite_diff_rel_step")
        if step is None:
            step = 0.0 if relative is None else relative * np.maximum(np.abs(point.x), 1)
        return self.objective.differences(point.x, point.value, self.box, step)

    def _slope(self, point: _Point, d: Array) -> tuple[float, float]:
        """gᵀd at the point, and its error."""
        if self.objective.has_gradient:
            gradient = self._gradient(point)
            error = 8 * EPS * np.abs(gradient)
        else:
            found = self._differences(point)
            gradient, error = found.gradient, np.where(d == 0, 0, found.forward_error)
        return self.team.dot(gradient, d), self.team.dot(error, np.abs(d))

    def _precision(self, *names: str) -> float:
        return self.team.max(np.array([self.objective.precision[name] for name in names]))

    def _allowed_noise(self, step: pnkhb.Step) -> float:
        """The solver's allowance, if it leaves half the digits of the largest f of the run."""
        believable = math.sqrt(self._precision("fun", "jac")) * self._largest_value
        return min(step.noise, believable) + self._scatter

    def _check_value(self, point: _Point, claimed: float, check: str) -> Finding:
        error = 0.0 if claimed == point.value else abs(claimed - point.value)
        rounding = 4 * self._precision("fun") * abs(point.value)
        if math.inf > error > rounding + self._scatter:
            again = [point.value, *(self._value(point.x) for _ in range(_REPEATS))]
            self._scatter = max(self._scatter, 10 * float(np.ptp(again)))
        return judge(check, error, rounding + self._scatter, abs(point.value), "f")

    def _check_gradient(self, point: _Point, claimed: Array) -> Finding:
        team, movable = self.team, self._width > 0
        if not self.objective.has_gradient:
            found = self._differences(point)
            known = movable & np.isfinite(found.error)
            error = team.norm((claimed - found.gradient)[known])
            tolerance = team.norm(found.forward_error[known])
            return judge("records", error, tolerance, team.norm(claimed) + tolerance, "g")
        gradient = self._gradient(point)
        error, size = team.norm((claimed - gradient)[movable]), team.norm(gradient[movable])
        tolerance = 4 * self._precision("jac") * size
        if error > tolerance:
            again = (self.objective.gradient(point.x) - gradient for _ in range(_REPEATS))
            tolerance += 10 * max(team.norm(change[movable]) for change in again)
        return judge("records", error, tolerance, size, "g")
