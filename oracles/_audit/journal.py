"""A few numbers from each search, against which the result is checked at the end."""

from dataclasses import dataclass

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator


@dataclass(frozen=True, slots=True)
class Attempt:
    """One trial, without its vectors."""

    step_size: float
    fun: float
    length: float
    """‖d‖∞ of its move."""
    complete: bool
    """Its gradient was taken, so the run could have returned it."""


@dataclass(frozen=True, slots=True)
class Search:
    """One step's record, without its vectors."""

    fun: float
    noise: float
    optimality: float
    size: float
    """max(‖x‖∞, 1) at the point where the search ended."""
    held: int
    escape: bool
    curvature: str | None
    iterations: int
    """Of all its projections."""
    calls: tuple[int, int, int]
    """Of fun, jac and hessp, from the start of the run."""
    products: int
    """The Hessian products that its Lanczos run needed."""
    unconverged: int
    attempts: tuple[Attempt, ...]
    accepted: Attempt | None


def summarise(step: pnkhb.Step, value: float, evaluator: Evaluator) -> Search:
    """`value` is f at the step's start."""
    team, calls = evaluator.team, evaluator.log.counts
    attempts, accepted, end = [], None, step.x
    for trial in step.trials:
        length = team.max(np.abs(trial.x - step.x))
        attempts.append(Attempt(trial.step_size, trial.fun, length, trial.gradient is not None))
        if trial.accepted:
            accepted, end = attempts[-1], trial.x
    return Search(
        fun=value,
        noise=step.noise,
        optimality=evaluator.optimality(step.x, step.gradient),
        size=team.max(np.abs(end), 1.0),
        held=team.count(step.held),
        escape=step.escape,
        curvature=step.curvature,
        iterations=sum(trial.projection.iterations for trial in step.trials),
        calls=(calls["fun"], calls["jac"], calls["hessp"]),
        products=len(step.lanczos.tridiagonal) if step.lanczos else 0,
        unconverged=sum(not trial.projection.converged for trial in step.trials),
        attempts=tuple(attempts),
        accepted=accepted,
    )
