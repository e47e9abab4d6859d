"""Semismooth Newton on the l unknowns of the dual.

In the coordinates of the Ritz vectors write the force as p = s∘a, with s = √|θ/c − 1| and
J = sign(θ − c). Then J·a − s∘Vᵀclip(−Vp) is the gradient of a piecewise quadratic in a, convex
in the entries with θ ≥ c and concave in the rest, and its saddle point gives the projection.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from pnkhb._arrays import Array, Mask
from pnkhb._metric import Woodbury
from pnkhb._problem.box import Box
from pnkhb._projection.finish import finish
from pnkhb._projection.problem import Candidate, Face, Problem

_PATIENT_STEPS, _HASTY_STEPS, _STARVED_STEPS = 1000, 60, 10
_STARVED = 2
"""With no more free variables than this many times the rank, a stiff dual is nearly piecewise
linear, and each Newton step frees only one or two."""
_STIFF = 1e6
_LINE_STEPS = 40
_FLAT = 1e-13


@dataclass(frozen=True, eq=False)
class _Point:
    a: Array
    unclipped: Array
    move: Array
    face: Face
    gradient: Array


def dual_newton(
    problem: Problem, force: Array | None, *, patient: bool
) -> tuple[Candidate | None, int]:
    """Project, starting from `force`, and return the point and the number of Newton steps.

    Unless `patient`, give up once an interior-point method is likely to be quicker.
    """
    dual = _Dual(problem, patient)
    point = dual.solve(force)
    if not (patient or dual.may_step):
        return None, dual.steps
    return finish(problem, point.face, point.move, dual.force(point.a), 3), dual.steps


def force_on_face(problem: Problem, move: Array) -> Array | None:
    """The force that solves the face of a feasible move, if that face is a fair guess."""
    spectrum, face = problem.spectrum, problem.face_of(move)
    gram = problem.gram.on(face)
    if problem.gram.count <= _STARVED * spectrum.rank:
        return None
    pinned = problem.reducer.sum((move * (face != 0)) @ spectrum.V)
    force = Woodbury(spectrum, gram).solve(spectrum.excess @ pinned)
    return force if np.isfinite(force).all() else None


class _Dual:
    def __init__(self, problem: Problem, patient: bool) -> None:
        self.problem, self.patient, self.steps = problem, patient, 0
        values = problem.spectrum.values
        self.convex = values >= 0
        self.signs = np.where(self.convex, 1.0, -1.0)
        self.weights = np.sqrt(np.abs(values))
        self.columns = problem.spectrum.rotation * self.weights
        self.gram = problem.gram
        self.stiff = values.max() > _STIFF

    @property
    def may_step(self) -> bool:
        if self.patient:
            return self.steps < _PATIENT_STEPS
        starved = self.stiff and self.gram.count <= _STARVED * len(self.signs)
        return self.steps < (_STARVED_STEPS if starved else _HASTY_STEPS)

    def force(self, a: Array) -> Array:
        return self.columns @ a

    def solve(self, force: Array | None) -> _Point:
        """Minimise over the convex entries inside a maximisation over the concave ones."""
        a, unclipped = np.zeros(len(self.signs)), np.zeros(len(self.problem.moves.lower))
        if force is not None:
            rotated = force @ self.problem.spectrum.rotation
            np.divide(rotated, self.weights, out=a, where=self.weights > 0)
            unclipped = self._shift(a)
        point = self._minimise(self._at(a, unclipped))
        while not self.convex.all() and self.may_step:
            step = self._newton(point, np.ones_like(self.convex))
            point, done = self._climb(point, step)
            if done:
                break
        return point

    def _minimise(self, point: _Point) -> _Point:
        while self.convex.any() and self.may_step:
            step = self._newton(point, self.convex)
            shift = self._shift(step)
            length, done = self._line_minimum(point, step, shift)
            shift *= length
            shift += point.unclipped
            point = self._at(point.a + length * step, shift)
            if done:
                break
        return point

    def _climb(self, start: _Point, step: Array) -> tuple[_Point, bool]:
        """Go near the top of the concave function along `step`, by false position on its slope."""
        concave = step * ~self.convex
        shift, first = self._shift(step), start.gradient @ concave
        if not first > 0:
            return start, True
        low, low_slope, high, high_slope, length = 0.0, first, 1.0, 0.0, 1.0
        best = start
        for attempt in range(_LINE_STEPS):
            point = self._at(start.a + length * step, start.unclipped + length * shift)
            if not attempt and not self._changes(point.face, start.face):
                return point, True
            point = self._minimise(point)
            slope = point.gradient @ concave
            if slope >= -_FLAT * first:
                best, low, low_slope = point, length, slope
                if not attempt or slope <= first / 2:
                    break
            else:
                high, high_slope = length, slope
            if not self.may_step:
                break
            fraction = low_slope / (low_slope - high_slope) if attempt % 2 == 0 else 0.5
            length = low + fraction * (high - low)
        return best, best is start

    def _line_minimum(self, point: _Point, step: Array, shift: Array) -> tuple[float, bool]:
        """The exact minimiser along a Newton step, at most 1, and whether the solve is over.

        Only the variables that change side bend the slope away from Newton's straight line.
        """
        problem = self.problem
        crossing = np.flatnonzero(problem.face_of(point.unclipped + shift) != point.face)
        first = float(point.gradient @ step)
        if not first < 0:
            return 0.0, True
        box, free = problem.moves.take(crossing), point.face[crossing] == 0
        start, move, shift = point.unclipped[crossing], point.move[crossing], shift[crossing]
        low, high, length = 0.0, 1.0, 1.0
        for _ in range(_LINE_STEPS):
            local = _bend(box, start, move, free, shift, length)
            bend, stiffening, count = problem.reducer.sum([*local, len(crossing)])
            slope, curvature = first * (1 - length) + bend, stiffening - first
            if abs(slope) <= -_FLAT * first or not count:
                return length, length == 1
            if slope < 0 and length == 1:
                break
            low, high = (length, high) if slope < 0 else (low, length)
            guess = length - slope / curvature if curvature > 0 else low
            if abs(guess - length) <= 1e-9 * length:
                return min(guess, 1.0), False
            length = guess if low < guess < high else (low + high) / 2
        return length, False

    def _newton(self, point: _Point, moving: Mask) -> Array:
        self.steps += 1
        columns = self.columns[:, moving]
        hessian = columns.T @ self.gram.on(point.face) @ columns + np.diag(self.signs[moving])
        scale = 1 / np.maximum(1.0, self.weights[moving])
        _, _, solution, singular = dgesv(
            hessian * scale * scale[:, None], -scale * point.gradient[moving]
        )
        step = np.zeros(len(moving))
        if not singular and np.isfinite(solution).all():
            step[moving] = scale * solution
        return step

    def _shift(self, a: Array) -> Array:
        return self.problem.spectrum.V @ -self.force(a)

    def _at(self, a: Array, unclipped: Array) -> _Point:
        problem = self.problem
        move = problem.moves.clip(unclipped)
        gradient = self.signs * a - problem.reducer.sum(move @ problem.spectrum.V) @ self.columns
        return _Point(a, unclipped, move, problem.face_of(unclipped), gradient)

    def _changes(self, first: Face, second: Face) -> int:
        return int(self.problem.reducer.sum(np.count_nonzero(first != second)))


def _bend(
    box: Box, start: Array, move: Array, free: Mask, shift: Array, length: float
) -> tuple[float, float]:
    """What the crossing variables add to the slope and the curvature at `length`."""
    unclipped = start + length * shift
    clipped = box.clip(unclipped)
    slope = (clipped - move - length * shift * free) @ shift
    return float(slope), float(((clipped == unclipped) * 1.0 - free) @ (shift * shift))
