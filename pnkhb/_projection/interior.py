"""Primal-dual interior-point projections: the paper's Algorithm 1, and Mehrotra's variant.

Each finite bound of a variable that is not fixed is a row of K·d − b = slack ≥ 0. A Newton step
costs O(nl²), by Woodbury's identity on H + Kᵀdiag(multipliers/slack)K.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Mask
from pnkhb._metric import Woodbury
from pnkhb._projection.finish import finish
from pnkhb._projection.problem import Candidate, Face, Problem

_CENTRING = 0.1
"""The paper's σ."""
_TO_BOUNDARY = 0.995
"""The paper's τ."""
_LIMIT = 200
_FIRST_GAP = 1e-8
_LAST_GAP = 1e-45


class Iterate(NamedTuple):
    """A point of the method, or a step from one."""

    move: Array
    force: Array
    slack: Array
    multipliers: Array


Watcher = Callable[["Rows", Iterate, Iterate, float, float, Array | None], None]
"""Takes the rows, a point, the step from it, the centring target, the step's length and
Mehrotra's correction."""


class Rows:
    """The constraint matrix K: first the lower bounds, then the upper ones."""

    def __init__(self, problem: Problem) -> None:
        moves = problem.moves
        self.movable: Mask = moves.lower < moves.upper
        self.lower: Mask = self.movable & np.isfinite(moves.lower)
        self.upper: Mask = self.movable & np.isfinite(moves.upper)
        self._low, self._high = (
            slice(None) if side.all() else np.flatnonzero(side) for side in (self.lower, self.upper)
        )
        self._split = int(np.count_nonzero(self.lower))
        self.bounds = np.concatenate([moves.lower[self._low], -moves.upper[self._high]])

    def times(self, move: Array) -> Array:
        return np.concatenate([move[self._low], -move[self._high]])

    def gather(self, values: Array, upper_sign: int = -1) -> Array:
        """Kᵀvalues; with upper_sign = 1, the diagonal of Kᵀdiag(values)K."""
        total = np.zeros(len(self.movable))
        total[self._low] = values[: self._split]
        if upper_sign < 0:
            total[self._high] -= values[self._split :]
        else:
            total[self._high] += values[self._split :]
        return total


def interior_point(
    problem: Problem, *, mehrotra: bool = False, watcher: Watcher | None = None
) -> tuple[Candidate, int]:
    """Project, and return the point and the number of Newton steps.

    Both residuals vanish after one full step, so the stop waits for the complementarity gap too.
    It is confirmed by a certified solve on the face that the iterates point to.
    """
    rows, reducer = Rows(problem), problem.reducer
    count = int(reducer.sum(len(rows.bounds)))
    point = _start(problem, rows)
    face: Face = -(~rows.movable).view(np.int8)
    best: Candidate | None = None
    wanted, infeasible, steps = _FIRST_GAP, 1.0, 0
    while count and steps < _LIMIT:
        newton = _Newton(problem, rows, point)
        gap = newton.gap / newton.energy
        if max(gap, infeasible) <= wanted:
            candidate = finish(problem, face, point.move, point.force, 2)
            best = candidate if best is None or candidate.error < best.error else best
            wanted = max(gap, infeasible) / 1000
            if best.converged or wanted < _LAST_GAP:
                return best, steps

        mean = newton.gap / count
        target: float = _CENTRING * mean
        second_order: Array | float = 0.0
        if mehrotra:
            step = newton.step(0.0)
            length = min(1.0, _longest(problem, point, step))
            second_order = step.slack * step.multipliers
            reached = (1 - length) * mean + length**2 * reducer.sum(second_order.sum()) / count
            target = mean * min(1.0, max(reached, 0.0) / mean) ** 3
            # A short predictor says little about the curvature of the path.
            second_order *= length
        step = newton.step(target - second_order)
        length = min(1.0, _TO_BOUNDARY * _longest(problem, point, step))
        if not length > 0:
            break
        if watcher is not None:
            watcher(
                rows, point, step, target, length, np.asarray(second_order) if mehrotra else None
            )
        # A bound is active if its slack shrinks faster than its multiplier, whatever their units.
        active = step.slack * point.multipliers < step.multipliers * point.slack
        point = Iterate(*(now + length * by for now, by in zip(point, step, strict=True)))
        pressure = rows.gather(point.multipliers * active)
        face = np.where(rows.movable, -np.sign(pressure), -1).astype(np.int8)
        infeasible *= 1 - length
        steps += 1
    last = finish(problem, face, point.move, point.force, 2)
    return (last if best is None or last.error < best.error else best), steps


def _start(problem: Problem, rows: Rows) -> Iterate:
    """The clipped point, with centred slacks and multipliers of the size that it calls for.

    Typical sizes serve better than the largest: a start far inside the box costs many short steps.
    """
    spectrum, reducer = problem.spectrum, problem.reducer
    move = problem.moves.clip(np.zeros(len(rows.movable)))
    force = spectrum.excess @ reducer.sum(move @ spectrum.V)
    push = move + spectrum.V @ force
    totals = reducer.sum((move @ move, push @ push, len(move)))
    distance, pressure = np.sqrt(np.divide(totals[:2], totals[2]))
    slack = np.maximum(rows.times(move) - rows.bounds, distance)
    return Iterate(move, force, slack, _CENTRING * max(pressure, distance) * distance / slack)


class _Newton:
    """The Newton system at one point, factored once for any centring target."""

    def __init__(self, problem: Problem, rows: Rows, point: Iterate) -> None:
        spectrum = problem.spectrum
        self.problem, self.rows, self.point = problem, rows, point
        self.ratio = point.multipliers / point.slack
        self.weights = rows.movable / (1 + rows.gather(self.ratio, upper_sign=1))
        self.primal = rows.times(point.move) - rows.bounds - point.slack
        self.push = point.move + spectrum.V @ point.force
        sizes = [point.slack @ point.multipliers, point.move @ point.move]
        totals = problem.reducer.sum(np.append(spectrum.weighted_gram(self.weights), sizes))
        self.system = Woodbury(spectrum, totals[:-2].reshape(spectrum.rank, spectrum.rank))
        self.gap = float(totals[-2])
        stiff = np.maximum(spectrum.values, 1.0)
        self.energy = float(totals[-1] + np.sum((point.force @ spectrum.rotation) ** 2 / stiff))
        """About dᵀ(H/c)d, the scale against which the gap is small."""

    def step(self, target: Array | float) -> Iterate:
        spectrum, point = self.problem.spectrum, self.point
        aimed = target / point.slack
        move = self.weights * (self.rows.gather(aimed - self.ratio * self.primal) - self.push)
        pull = self.problem.reducer.sum((point.move + move) @ spectrum.V)
        force = self.system.solve(spectrum.excess @ pull - point.force)
        move -= self.weights * (spectrum.V @ force)
        slack = self.rows.times(move) + self.primal
        return Iterate(move, force, slack, aimed - self.ratio * slack - point.multipliers)


def _longest(problem: Problem, point: Iterate, step: Iterate) -> float:
    """The step length at which the first slack or multiplier reaches zero; 0 after a breakdown."""
    rates = [(step.slack / point.slack), (step.multipliers / point.multipliers)]
    fastest = np.max(problem.reducer.max([-rate.min(initial=0.0) for rate in rates]))
    return float(1 / max(fastest, 1e-300)) if np.isfinite(fastest) else 0.0
