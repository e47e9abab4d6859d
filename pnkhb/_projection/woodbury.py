"""The interior-point method in a low-rank metric, where Woodbury's identity makes a step O(nl²)."""

from collections.abc import Callable

import numpy as np

from pnkhb._arrays import Array
from pnkhb._kernels.interior import advance_pair, subtract_weighted, weigh
from pnkhb._metrics.low_rank import Woodbury
from pnkhb._projection.finish import finish
from pnkhb._projection.interior import CENTRING, InteriorPoint
from pnkhb._projection.problem import Candidate, Problem
from pnkhb._records import InteriorStep

_LIMIT = 200
"""Newton steps; a projection usually takes 10 to 30."""
_FIRST_GAP = 1e-8
"""The relative gap at which the face is first tried."""
_LAST_GAP = 1e-45
"""The relative gap at which trying stops."""
_DRIFT = 16
"""Unless the metric is delicate, V·force is carried from step to step until the force has travelled
this many times its own length. It then has at most four bits more rounding than a fresh product."""


def interior_point(
    problem: Problem,
    *,
    mehrotra: bool = False,
    watcher: Callable[[InteriorStep], None] | None = None,
) -> tuple[Candidate, int]:
    """Project, and return the point and the number of Newton steps.

    Both residuals vanish after one full step, so the stop waits for the complementarity gap too.
    It is confirmed by a certified solve on the face that the iterates point to.
    """
    system = _LowRank(problem)
    point = InteriorPoint(system, problem.lower, problem.upper, problem.reducer, watcher)
    system.start(point)
    best: Candidate | None = None
    wanted = _FIRST_GAP
    while point.count and point.steps < _LIMIT:
        progress = max(point.gap / system.energy, point.infeasibility)
        if progress <= wanted:
            candidate = finish(problem, point.face(), point.move, system.force, 2)
            best = candidate if best is None or candidate.error < best.error else best
            wanted = progress / 1000
            if best.converged or wanted < _LAST_GAP:
                return best, point.steps
        if not point.step(mehrotra=mehrotra):
            break
    last = finish(problem, point.face(), point.move, system.force, 2)
    return (last if best is None or last.error < best.error else best), point.steps


class _LowRank:
    """H·d/c = d + V·force. The force is an unknown of its own, which keeps a stiff system well
    conditioned."""

    force: Array
    energy: float
    """About dᵀ(H/c)d, the scale against which the gap is small."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._spectrum, self._reducer = problem, problem.spectrum, problem.reducer
        self._slope, self._dspread, self._weights, self._reached = np.empty((4, len(problem.lower)))
        self._travelled, self._delicate = 0.0, problem.delicate

    def start(self, point: InteriorPoint) -> None:
        """The clipped point, with centred slacks and multipliers of the size that it calls for.

        Typical sizes serve better than the largest: a start far inside costs many short steps.
        """
        problem, spectrum, move = self._problem, self._spectrum, point.move
        np.minimum(np.maximum(problem.lower, 0.0), problem.upper, out=move)
        self.force = spectrum.excess.dot(self._reducer.sum(move.dot(spectrum.V)))
        self._spread, self._movable = spectrum.V.dot(self.force), point.movable
        push = self.slope(move)
        square, pushed, size = self._reducer.sum((move.dot(move), push.dot(push), len(move)))
        distance, pressure = np.sqrt(square / size), np.sqrt(pushed / size)
        slack = np.maximum(point.clearance(), distance)
        point.start(slack, CENTRING * max(pressure, distance) * distance / slack)
        self._measure(square)

    def slope(self, move: Array) -> Array:
        return np.add(move, self._spread, out=self._slope)

    def solve(self, move: Array, diagonal: Array, step: Array, *, fresh: bool) -> bool:
        spectrum, reducer = self._spectrum, self._reducer
        weights, reached = self._weights, self._reached
        weigh(self._movable, diagonal, move, weights, step, reached)
        if fresh:
            sums = reducer.sum(self._problem.sums.rows(weights, reached))
            self._system, pull = Woodbury(spectrum, sums[:-1]), sums[-1]
        else:
            pull = reducer.sum(reached.dot(spectrum.V))
        self._dforce = self._system.solve(spectrum.excess.dot(pull) - self.force)
        spectrum.V.dot(self._dforce, out=self._dspread)
        subtract_weighted(weights, self._dspread, step)
        return True

    def advance(self, move: Array, step: Array, length: float) -> None:
        _, square = advance_pair(move, self._spread, step, self._dspread, length)
        self.force = self.force + length * self._dforce
        self._travelled += length * self._dforce.dot(self._dforce) ** 0.5
        if self._delicate or self._travelled > _DRIFT * self.force.dot(self.force) ** 0.5:
            self._spread, self._travelled = self._spectrum.V.dot(self.force), 0.0
        self._measure(self._reducer.sum(square))

    def _measure(self, square: float) -> None:
        rotated = self.force.dot(self._spectrum.rotation)
        self.energy = square + (rotated * self._spectrum.damping).dot(rotated)
