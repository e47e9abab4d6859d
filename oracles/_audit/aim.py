"""What a run aims at beyond gtol, that little is left to gain, replayed from the probes it made.

Only the plain case is followed: a run with a gradient that has no other reason to stop.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oracles._audit.calls import Call
from oracles._audit.evaluations import Evaluator
from oracles._audit.journal import Search
from oracles._audit.margins import cautious_sizes, sizes_at
from oracles._inputs.reductions import Array

_DECREASE, _DISTANCE = 1e-9, 1e-5
"""At gtol ≤ 1e-6, what may be left: a share of f's scale, or of each variable's size."""
_PLAINLY_ZERO, _SLIGHT, _WARM, _FADING = 1e-13, 1e-6, 1e-4, 0.03
_ROUNDS, _GROWTH, _FARTHEST, _DISTURBED = 20, 100.0, 1e12, 0.03
"""The constants of pnkhb's own aim and probes, which docs/no-gradient.md describes."""


class Probed(NamedTuple):
    """`calls` is how many calls the probe took; None if they were not where they should be."""

    calls: int | None
    distances: Array
    curvatures: Array


def replay_probe(
    x: Array, g: Array, reach: Array, slight: float, calls: Sequence[Call], evaluator: Evaluator
) -> Probed:
    """Each variable moves downhill, further and further until its slope has changed by half."""
    team, room = evaluator.team, _room(x, g, evaluator)
    limit = np.minimum(room / 2, _FARTHEST * np.maximum(cautious_sizes(x, evaluator), 1))
    distances, curvatures = np.zeros((2, x.size))
    reach, count = np.where(g != 0, reach, 0.0), 0
    while count < _ROUNDS:
        reach = np.where(reach > 0, np.minimum(np.maximum(reach, 1e-15 * np.abs(x)), room / 2), 0)
        if not team.count(moving := reach > 0):
            break
        slack = 1e-6 * reach + 2 * np.spacing(np.abs(x))
        if count == len(calls) or team.count(
            np.abs(calls[count].x - x + np.sign(g) * reach) > slack
        ):
            return Probed(None, distances, curvatures)
        there = calls[count].gradient
        change = np.abs(g) if there is None else np.abs(there - g)
        change, count = np.where(np.isfinite(change), change, np.abs(g)), count + 1
        factor, work = np.minimum(np.abs(g) / change, _GROWTH), reach * change
        distances[moving] = np.minimum(reach * factor, room)[moving]
        curvatures[moving] = (change / reach)[moving]
        most = team.max(work)
        disturbed = work < (_DISTURBED * most if most > slight else 0.0)
        reach = np.where(moving & (factor > 2) & (reach < limit), reach * factor, reach * disturbed)
    return Probed(count, distances, curvatures)


class Aim:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._team = evaluator, evaluator.team
        looser = evaluator.looser
        self._decrease, self._distance = _DECREASE * looser**2, min(_DISTANCE * looser, 1e-2)
        self._gained = float(evaluator.settings.state.get("gained", 0.0))
        self._next_gain = 0.0
        self._variation: float | None = None

    def note_step(self, search: Search) -> None:
        if (step := search.accepted) is None:
            return
        gain = -(step.slope + step.end_slope) / 2 if step.by_slope else search.fun - step.fun
        contraction = (
            search.end_norm / search.free_gradient_norm if search.free_gradient_norm else 1
        )
        faded = _FADING * self._next_gain if self._variation is not None and contraction else 0.0
        self._gained += gain
        self._next_gain = max(gain * min(contraction, 1.0), faded)

    def judge(self, x: Array, g: Array, calls: Sequence[Call]) -> tuple[bool, int | None]:
        """Whether the aim is met at a point that passes gtol, and how many calls that took."""
        evaluator, team = self._evaluator, self._team
        if self._is_advancing():
            return False, 0
        promised = np.abs(g) * np.minimum(sizes_at(x, evaluator), _room(x, g, evaluator))
        if self._decrease >= 1 or team.max(promised) <= _PLAINLY_ZERO * self._scale:
            return True, 0
        sizes, slight = cautious_sizes(x, evaluator), _SLIGHT * min(self._gained, 1.0)
        count, distances, curvatures = replay_probe(
            x, g, self._distance * sizes, slight, calls, evaluator
        )
        generous = (curvatures * np.maximum(sizes, 1) ** 2)[distances > 0]
        self._variation = min(team.max(curvatures * sizes**2), -team.max(-generous, -math.inf))
        left = team.dot(np.abs(g), np.where(distances > self._distance * sizes, distances, 0)) / 2
        return left <= self._allowed and not self._is_advancing(), count

    def _is_advancing(self) -> bool:
        return self._variation is not None and self._next_gain > self._allowed

    @property
    def _scale(self) -> float:
        variation = self._variation or 0.0
        return min(variation if self._gained < _WARM * variation else self._gained, 1.0)

    @property
    def _allowed(self) -> float:
        return self._decrease * math.sqrt(self._evaluator.size) * self._scale


def _room(x: Array, g: Array, evaluator: Evaluator) -> Array:
    """The distance downhill to the bound."""
    return np.where(g > 0, x - evaluator.box[0], evaluator.box[1] - x)
