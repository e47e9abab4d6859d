"""The record of a search, built for an observer alone."""

import numpy as np

from pnkhb._problem.options import Options
from pnkhb._projection.arc import Arc
from pnkhb._records import Step, Trial
from pnkhb._search.trials import Attempt, Outcome


@np.errstate(all="ignore")
def step_record(iteration: int, arc: Arc, outcome: Outcome, options: Options) -> Step:
    """It holds copies or read-only views of the run's arrays, so an observer cannot change them."""
    made = arc.step_metric()
    return Step(
        iteration=iteration,
        x=arc.point.x.copy(),
        fun=arc.point.fun,
        gradient=arc.point.gradient.copy(),
        lower=np.broadcast_to(arc.box.lower, arc.held.shape),
        upper=np.broadcast_to(arc.box.upper, arc.held.shape),
        held=arc.held.copy(),
        held_scale=arc.held_scale,
        metric=made.metric,
        scaling=np.ones(len(made.direction)) if made.scaling is None else made.scaling,
        lanczos=made.lanczos,
        euclidean=arc.euclidean,
        escape=arc.escape,
        armijo=options.armijo,
        noise=outcome.noise,
        trials=tuple(_trial(attempt, attempt is outcome.accepted) for attempt in outcome.attempts),
        curvature=arc.curvature,
        pairs=arc.pairs,
        capacity=arc.capacity,
        diagonal_pairs=arc.diagonal_pairs,
        preconditioned=arc.preconditioned,
        secant=None if arc.secant is None else arc.secant(),
        matrix_error=arc.matrix_error,
    )


def _trial(attempt: Attempt, accepted: bool) -> Trial:
    assert attempt.reached is not None
    y, projection, interior = attempt.reached.describe()
    return Trial(
        step_size=attempt.step_size,
        y=y,
        x=attempt.reached.x.copy(),
        fun=attempt.fun,
        accepted=accepted,
        by_slope=attempt.by_slope,
        projection=projection,
        interior=interior,
        gradient=None if attempt.gradient is None else attempt.gradient.copy(),
    )
