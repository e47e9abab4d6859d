"""A few numbers from each search, against which the result is checked at the end."""

import math
from dataclasses import dataclass

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator
from oracles._audit.settings import is_native
from oracles._inputs.reductions import Array, Team


@dataclass(frozen=True)
class Attempt:
    """One trial. With d its move, slope = gᵀd, end_slope = g(x + d)ᵀd and length = ‖d‖∞."""

    step_size: float
    fun: float
    slope: float
    end_slope: float
    blur: float
    """The rounding in either slope."""
    length: float
    accepted: bool
    by_slope: bool


@dataclass(frozen=True)
class Search:
    """One step's record, without its vectors."""

    fun: float
    noise: float
    optimality: float
    free_gradient_norm: float
    end_norm: float
    """The same norm at the accepted trial; NaN if that has no gradient in the record."""
    size: float
    """max(‖x‖∞, 1) at the point where the search ended."""
    held: int
    native: bool
    escape: bool
    curvature: str | None
    pairs: int
    rank: int
    """The columns of the metric's V, or the rows of a matrix."""
    residual: float
    iterations: int
    """Of all its projections."""
    calls: tuple[int, int, int]
    """Of fun, jac and hessp, from the start of the run."""
    products: int
    """The Hessian products that its Lanczos run needed."""
    unconverged: int
    attempts: tuple[Attempt, ...]

    @property
    def accepted(self) -> Attempt | None:
        return next((attempt for attempt in self.attempts if attempt.accepted), None)


def stationarity(x: Array, g: Array, box: tuple[Array, Array], team: Team) -> tuple[float, float]:
    """‖x − clip(x − g)‖∞, and ‖g‖∞ without the entries that press on a bound."""
    residual = np.clip(g, x - box[1], x - box[0])
    return team.max(np.abs(residual)), team.max(np.abs(g[residual != 0]))


def summarise(step: pnkhb.Step, value: float, evaluator: Evaluator) -> Search:
    """`value` is f at the step's start."""
    team, calls = evaluator.team, evaluator.log.counts
    attempts, end, end_norm, box = [], step.x, math.nan, (step.lower, step.upper)
    for trial in step.trials:
        d, gradient = trial.x - step.x, getattr(trial, "gradient", None)
        terms = np.abs(step.gradient) + (0.0 if gradient is None else np.abs(gradient))
        attempts.append(
            Attempt(
                step_size=trial.step_size,
                fun=trial.fun,
                slope=team.dot(step.gradient, d),
                end_slope=math.nan if gradient is None else team.dot(gradient, d),
                blur=4e-15 * team.dot(terms, np.abs(d)),
                length=team.max(np.abs(d)),
                accepted=trial.accepted,
                by_slope=trial.by_slope,
            )
        )
        if trial.accepted:
            end = trial.x
            end_norm = math.nan if gradient is None else stationarity(end, gradient, box, team)[1]
    optimality, norm = stationarity(step.x, step.gradient, box, team)
    if evaluator.step_box is not evaluator.box:
        optimality = stationarity(step.x, step.gradient, evaluator.box, team)[0]
    return Search(
        fun=value,
        noise=step.noise,
        optimality=optimality,
        free_gradient_norm=norm,
        end_norm=end_norm,
        size=team.max(np.abs(end), 1.0),
        held=team.count(step.held),
        native=is_native(step),
        escape=step.escape,
        curvature=getattr(step, "curvature", None),
        pairs=getattr(step, "pairs", 0),
        rank=len(step.scaling) if hasattr(step.metric, "matrix") else len(step.metric.T),
        residual=step.lanczos.residual if step.lanczos else math.nan,
        iterations=sum(trial.projection.iterations for trial in step.trials),
        calls=(calls["fun"], calls["jac"], calls["hessp"]),
        products=len(step.lanczos.tridiagonal) if step.lanczos else 0,
        unconverged=sum(not trial.projection.converged for trial in step.trials),
        attempts=tuple(attempts),
    )
