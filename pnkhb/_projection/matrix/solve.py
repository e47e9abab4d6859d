"""The choice among pivoting, the interior-point method and the active-set method."""

from collections.abc import Callable

import numpy as np

from pnkhb._arrays import Array, Face, every
from pnkhb._projection.matrix.active_set import by_active_set
from pnkhb._projection.matrix.path import Path
from pnkhb._projection.matrix.pivoting import pivot
from pnkhb._projection.matrix.quadratic import Quadratic, Solution
from pnkhb._records import InteriorStep

CHEAP = 5e5
"""A factorisation of fewer operations is not worth saving: such problems are solved exactly."""
_FINISH = 1e-8
"""At this share of the decrease, the gap is small enough for the iterate to show the face.
Its fourth root suffices for an exact projection whose guess of the face has stopped changing."""
_CLOSER = 1e-2
"""After a finish has failed, the gap must fall by this factor before the next is tried."""
_PATIENCE = 3
"""Pivoting on a cheap matrix may have this many rounds without progress."""
_SHRINK = 0.6
"""On a costly one every round must cut the violations by this factor, or it is moving a contact
line by one cell a round."""
_STEADY = 0.02
"""The share of the face that may change in an iteration, for pivoting to finish in a few rounds.
That early finish saves 9% of the factorisations on the `sparse` benchmark."""
_MOST_ITERATIONS = 80
"""Several times what any benchmark needs."""


def minimise(
    problem: Quadratic,
    tolerance: float,
    face: Face | None,
    earlier: Solution | None = None,
    newton: Array | None = None,
    log: Callable[[InteriorStep], object] | None = None,
    *,
    mehrotra: bool = True,
) -> Solution:
    """The answer, or a loose solution whose error is within `tolerance` if that comes sooner.

    Pivoting starts from `face` if one is given, and the interior-point method from `earlier`.
    Should rounding defeat both, the result is a loose solution with a larger error. `newton` is the
    minimiser without bounds, if it is known, and `log` is given the interior-point steps.
    """
    metric = problem.metric
    if metric.root is not None:
        return by_active_set(problem, metric.root)
    newton = problem.newton() if newton is None else newton
    if every(problem.clip(newton) == newton):
        zeros = np.zeros(len(newton))
        return Solution(newton, zeros, zeros, zeros.astype(np.int8))
    patience, shrink = (_PATIENCE, 1.0) if metric.symmetric.cost < CHEAP else (0, _SHRINK)
    if face is not None and (exact := pivot(problem, face, patience, shrink)):
        return exact

    path, finish = Path(problem, newton, earlier, log), _FINISH
    guess = np.zeros(len(newton), np.int8)
    for _ in range(_MOST_ITERATIONS):
        if not path.point.step(mehrotra=mehrotra):
            break
        gap, decrease = float(path.point.gap), path.decrease()
        near = tolerance and gap <= tolerance**2 * decrease
        if near and (loose := path.solution()).error <= tolerance:
            return loose
        steady = False
        if not tolerance:
            former, guess = guess, path.face()
            steady = bool(np.count_nonzero(former != guess) <= _STEADY * np.count_nonzero(guess))
            steady &= gap <= finish**0.25 * abs(decrease)
        if steady or gap <= finish * abs(decrease):
            if exact := pivot(problem, path.face(), patience, shrink):
                return exact
            finish = _CLOSER * min(finish, gap / abs(decrease))
            if not finish > _FINISH**3:
                break
    return pivot(problem, path.face(), _PATIENCE, 1.0) or best_left(problem, path.solution())


def best_left(problem: Quadratic, loose: Solution) -> Solution:
    """A clipped step along the scaled gradient always leads down, whatever else has failed."""
    downhill = -problem.gradient / problem.metric.roots**2
    cauchy = problem.loose(downhill, loose.lower_multipliers, loose.upper_multipliers)
    return loose if problem.value(loose.move) < problem.value(cauchy.move) else cauchy
