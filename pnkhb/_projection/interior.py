"""Primal-dual interior-point projections: the paper's Algorithm 1, and Mehrotra's variant.

Each finite bound of a variable that is not fixed is a row of K·d − b = slack ≥ 0. A Newton step
costs O(nl²), by Woodbury's identity on H + Kᵀdiag(multipliers/slack)K.
"""

from collections.abc import Callable

import numpy as np

from pnkhb._arrays import Face, Mask
from pnkhb._kernels.interior import advance_pair, eliminate, substitute
from pnkhb._metrics.low_rank import Woodbury
from pnkhb._projection.finish import finish
from pnkhb._projection.problem import Candidate, Problem

_CENTRING = 0.1
"""The paper's σ."""
_TO_BOUNDARY = 0.995
"""The paper's τ."""
_LIMIT = 200
"""Newton steps; a projection usually takes 10 to 30."""
_FIRST_GAP, _LAST_GAP = 1e-8, 1e-45
"""The relative gaps at which the face is first tried, and at which trying stops."""
_DRIFT = 16
"""Unless the metric is delicate, V·force is carried from step to step until the force has travelled
this many times its own length. It then has at most four bits more rounding than a fresh product."""

Watcher = Callable[["Iterate", float, float, bool], None]
"""Takes a point with its step, the centring target, the step's length, and whether the step has
Mehrotra's correction."""


def interior_point(
    problem: Problem, *, mehrotra: bool = False, watcher: Watcher | None = None
) -> tuple[Candidate, int]:
    """Project, and return the point and the number of Newton steps.

    Both residuals vanish after one full step, so the stop waits for the complementarity gap too.
    It is confirmed by a certified solve on the face that the iterates point to.
    """
    point = Iterate(problem)
    best: Candidate | None = None
    wanted, infeasible, steps = _FIRST_GAP, 1.0, 0
    while point.count and steps < _LIMIT:
        progress = max(point.gap / point.energy, infeasible)
        if progress <= wanted:
            candidate = finish(problem, point.face(), point.move, point.force, 2)
            best = candidate if best is None or candidate.error < best.error else best
            wanted = progress / 1000
            if best.converged or wanted < _LAST_GAP:
                return best, steps

        target = _predict(point) if mehrotra else _CENTRING * point.gap / point.count
        length = min(1.0, _TO_BOUNDARY * point.find_step(target))
        if not length > 0:
            point.forget_step(first=not steps)
            break
        if watcher is not None:
            watcher(point, target, length, mehrotra)
        point.advance(length)
        infeasible *= 1 - length
        steps += 1
    last = finish(problem, point.face(), point.move, point.force, 2)
    return (last if best is None or last.error < best.error else best), steps


def _predict(point: "Iterate") -> float:
    """Mehrotra's predictor: set the correction, and return the target, from a step aimed at 0."""
    point.correction.fill(0.0)
    length = min(1.0, point.find_step(0.0))
    second_order = np.multiply(point.dslack, point.dmultipliers, out=point.correction)
    reached = (1 - length) * point.gap + length**2 * point.reducer.sum(second_order.sum())
    # A short predictor says little about the curvature of the path.
    second_order *= length
    return float(point.gap / point.count * min(1.0, max(reached, 0.0) / point.gap) ** 3)


class Iterate:
    """The method's point and the latest Newton step, both overwritten as it goes.

    Slacks and multipliers are laid out as `_kernels/interior.py` describes.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self.reducer = problem, problem.reducer
        lower, upper = problem.lower, problem.upper
        self._movable = lower < upper
        self.lower_rows: Mask = self._movable & (lower > -np.inf)
        self.upper_rows: Mask = self._movable & (upper < np.inf)
        sides = [(1.0, self.lower_rows, lower), (-1.0, self.upper_rows, upper)]
        sides = [side for side in sides if side[1].any()]
        self._signs = np.array([sign for sign, _, _ in sides])
        # One allocation, which the allocator then keeps for the next projection: fresh pages
        # for each array cost as much as several Newton steps.
        memory = np.zeros((6 * len(sides) + 5, len(lower)))
        self.move, self.dmove, self._dspread, self._weights, self._reached = memory[:5]
        rows = memory[5:].reshape(6, len(sides), len(lower))
        self._bounds, self.slack, self.multipliers = rows[:3]
        self.correction, self.dslack, self.dmultipliers = rows[3:]
        for row, (sign, present, bound) in enumerate(sides):
            self._bounds[row] = np.where(present, sign * bound, -np.inf)
        self.present: Mask = self._bounds > -np.inf
        self._system: Woodbury | None = None
        """Factored once at each point, for any target."""
        self._start()

    def _start(self) -> None:
        """The clipped point, with centred slacks and multipliers of the size that it calls for.

        Typical sizes serve better than the largest: a start far inside costs many short steps.
        """
        problem, spectrum, move = self._problem, self._problem.spectrum, self.move
        np.minimum(np.maximum(problem.lower, 0.0), problem.upper, out=move)
        self.force = spectrum.excess.dot(self.reducer.sum(move.dot(spectrum.V)))
        self._spread = spectrum.V.dot(self.force)
        self._travelled, self._delicate = 0.0, problem.delicate
        push = np.add(move, self._spread, out=self._reached)
        local = move.dot(move), push.dot(push), len(move), np.count_nonzero(self.present)
        square, pushed, size, count = self.reducer.sum(local)
        self.count = int(count)
        distance, pressure = np.sqrt(square / size), np.sqrt(pushed / size)
        product = _CENTRING * max(pressure, distance) * distance
        for sign, bound, slack in zip(self._signs, self._bounds, self.slack, strict=True):
            np.maximum(sign * move - bound, distance, out=slack)
        np.divide(product, self.slack, out=self.multipliers)
        self.slack[~self.present] = 1.0
        self._measure(self.count * product, square)

    def find_step(self, target: float) -> float:
        """Find the Newton step towards slack∘multipliers = target − correction. Returns the length
        at which the first slack or multiplier reaches zero, or 0 after a breakdown."""
        spectrum, reducer = self._problem.spectrum, self.reducer
        rows = self._signs, self._bounds, self.slack, self.multipliers, self.correction, target
        weights, reached = self._weights, self._reached
        eliminate(*rows, self._movable, self.move, self._spread, weights, self.dmove, reached)
        if self._system is None:
            sums = reducer.sum(self._problem.sums.rows(weights, reached))
            self._system, pull = Woodbury(spectrum, sums[:-1]), sums[-1]
        else:
            pull = reducer.sum(reached.dot(spectrum.V))
        self._dforce = self._system.solve(spectrum.excess.dot(pull) - self.force)
        spectrum.V.dot(self._dforce, out=self._dspread)
        step = self.dmove, self.dslack, self.dmultipliers
        fastest = float(reducer.max(substitute(*rows, self.move, weights, self._dspread, *step)))
        return 1 / max(fastest, 1e-300) if fastest < np.inf else 0.0

    def advance(self, length: float) -> None:
        """Take the fraction `length` of the latest step."""
        rows = self.slack.ravel(), self.multipliers.ravel()
        gap, _ = advance_pair(*rows, self.dslack.ravel(), self.dmultipliers.ravel(), length)
        _, square = advance_pair(self.move, self._spread, self.dmove, self._dspread, length)
        self.force = self.force + length * self._dforce
        self._travelled += length * self._dforce.dot(self._dforce) ** 0.5
        if self._delicate or self._travelled > _DRIFT * self.force.dot(self.force) ** 0.5:
            self._spread, self._travelled = self._problem.spectrum.V.dot(self.force), 0.0
        self._measure(*self.reducer.sum((gap, square)))

    def forget_step(self, *, first: bool) -> None:
        """Replace a step that broke down by one that calls a bound active if its multiplier
        exceeds its slack. Before the `first` step they say nothing, and no bound is."""
        self.dslack.fill(0.0 if first else -1.0)
        self.dmultipliers.fill(0.0 if first else -1.0)

    def face(self) -> Face:
        """The face that the latest step points to.

        A bound is active if its slack shrinks faster than its multiplier, whatever their units.
        That test gives the same answer before the step and after it.
        """
        active = self.dslack * self.multipliers < self.dmultipliers * self.slack
        if len(active) == 2:
            # Of two bounds that both look active, the one that presses harder is.
            pressure = self.multipliers * active
            active &= pressure > pressure[::-1]
        face: Face = -(~self._movable).view(np.int8)
        for sign, pinned in zip(self._signs, active, strict=True):
            face -= int(sign) * pinned.view(np.int8)
        return face

    def _measure(self, gap: float, square: float) -> None:
        spectrum = self._problem.spectrum
        rotated = self.force.dot(spectrum.rotation)
        self.gap = np.float64(gap)
        self.energy = square + (rotated * spectrum.damping).dot(rotated)
        """About dᵀ(H/c)d, the scale against which the gap is small."""
        self._system = None
