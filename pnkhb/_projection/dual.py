"""Semismooth Newton on the l unknowns of the dual.

In the coordinates of the Ritz vectors write the force as p = s∘a, with s = √|θ/c − 1| and
J = sign(θ − c). Then J·a − s∘Vᵀclip(−Vp) is the gradient of a piecewise quadratic in a, convex
in the entries with θ ≥ c and concave in the rest, and its saddle point gives the projection.
The code's unknowns are a∘max(s, 1), in which no entry of the Hessian exceeds 2.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from pnkhb._arrays import Array, Face, Index
from pnkhb._kernels.face import bend
from pnkhb._metrics.low_rank import Woodbury
from pnkhb._projection.finish import finish
from pnkhb._projection.problem import STIFF, TOLERANCE, Candidate, Problem

_MOST_STEPS = 1000
"""The most Newton steps where there is no fallback. With eigenvalues up to 1e3, 5 are usual."""
_STEPS_BEFORE_FALLBACK = 60
"""The most where there is one. On random metrics of rank 10 to 40 with eigenvalues from 1e7 to
1e12, this limit makes projections 3 times faster."""
_DEGENERATE_STEPS = 10
"""The most for a degenerate dual, which makes those projections 4 times faster again."""
_FEW_FREE = 2
"""A stiff dual is degenerate with no more free variables than this many times the rank. It is then
nearly piecewise linear, and each Newton step frees only one or two."""
_LINE_STEPS = 40
"""Enough for bisection alone to narrow a step's length to 1e-12."""
_FLAT = 1e-13
"""A slope below this fraction of the first, some 500 units in the last place, is rounding."""


class _Point(NamedTuple):
    a: Array
    force: Array
    unclipped: Array
    """−V·force."""
    face: Face
    gradient: Array
    fresh: bool
    """`unclipped` is that very product, not a sum of steps, so a certificate may rest on it."""


def dual_newton(
    problem: Problem, force: Array | None, *, fallback: bool
) -> tuple[Candidate | None, int]:
    """Project, starting from `force`, and return the point and the number of Newton steps.

    With a `fallback`, give up once an interior-point method is likely to be quicker.
    """
    dual = _Dual(problem, fallback)
    point = dual.solve(force)
    if fallback and not dual.may_step:
        return None, dual.steps
    found = finish(problem, point.face, point.unclipped, point.force, 3, fresh=point.fresh)
    return found, dual.steps


def force_on_face(problem: Problem, move: Array) -> Array | None:
    """The force that solves the face of a feasible move, if that face is a fair guess."""
    spectrum, sums, face = problem.spectrum, problem.sums, problem.face_of(move)
    sums.move_to(face, problem)
    if sums.count <= _FEW_FREE * spectrum.rank:
        return None
    if sums.pinned is None:
        sums.pinned = problem.reducer.sum(problem.onto(face, np.zeros(len(move))).dot(spectrum.V))
    force = Woodbury(spectrum, sums.gram).solve(spectrum.excess.dot(sums.pinned))
    return force if np.isfinite(force).all() else None


class _Dual:
    def __init__(self, problem: Problem, fallback: bool) -> None:
        self.problem, self.fallback, self.steps = problem, fallback, 0
        spectrum = problem.spectrum
        values, self.V, self.rank = spectrum.values, spectrum.V, spectrum.rank
        self.concave = int(values.searchsorted(0.0))
        """How many unknowns are concave. They come first."""
        self.diagonal = np.copysign(spectrum.damping, values)
        self.scales = np.sqrt(values * self.diagonal)
        self.columns = spectrum.rotation * self.scales
        self.stiff = values[-1] > STIFF
        self.ill_conditioned = problem.delicate
        """If so, each point is reached from the last, and its gradient is summed
        afresh. Otherwise it is the other way round, which saves a pass over V at every step."""

    @property
    def may_step(self) -> bool:
        if not self.fallback:
            return self.steps < _MOST_STEPS
        degenerate = self.stiff and self.problem.sums.count <= _FEW_FREE * self.rank
        return self.steps < (_DEGENERATE_STEPS if degenerate else _STEPS_BEFORE_FALLBACK)

    def solve(self, force: Array | None) -> _Point:
        """Minimise over the convex entries inside a maximisation over the concave ones."""
        point = self._start(force)
        if self.concave and not self.ill_conditioned:
            point, done = self._undamped(point)
            if done:
                return point
        point = self._minimise(point)
        while self.concave and self.may_step:
            point, done = self._climb(point, self._newton(point, 0))
            if done:
                break
        return point

    def _start(self, guess: Array | None) -> _Point:
        a = np.zeros(self.rank)
        if guess is None:
            force, unclipped = a, np.zeros(len(self.V))
        else:
            rotated = guess.dot(self.problem.spectrum.rotation)
            np.divide(rotated, self.scales, out=a, where=self.scales > 0)
            force = self.columns.dot(a)
            unclipped = self.V.dot(-force)
        return self._at(a, force, unclipped, self.problem.face_of(unclipped), True)

    def _undamped(self, point: _Point) -> tuple[_Point, bool]:
        """Take full steps in all unknowns while each moves at most half as many variables to
        another side as the last. That often ends at the saddle point, with no nested loops:
        on random metrics with eigenvalues from 0.01 to 1e3, it saves 60% of the steps."""
        allowed = np.inf
        while True:
            step = self._newton(point, 0)
            force, end, face, crossing = self._reach(point, step)
            count = self.problem.reducer.sum(len(crossing))
            if count > allowed or not step.any():
                return point, False
            point, allowed = self._at(point.a + step, force, end, face, True, crossing), count / 2
            if not count:
                return point, True

    def _minimise(self, point: _Point) -> _Point:
        done = self.concave == self.rank
        while not done and self.may_step:
            step = self._newton(point, self.concave)
            first = float(point.gradient.dot(step))
            if not first < 0:
                break
            force, end, face, crossing = self._reach(point, step)
            length, done = self._line_minimum(point.unclipped, end, crossing, first)
            if length == 1:
                point = self._at(
                    point.a + step, force, end, face, not self.ill_conditioned, crossing
                )
            else:
                point = self._between(point, step, end, length)
        return point

    def _climb(self, start: _Point, step: Array) -> tuple[_Point, bool]:
        """Go near the top of the concave function along `step`, by false position on its slope."""
        concave = slice(self.concave)
        first = start.gradient[concave].dot(step[concave])
        if not first > 0:
            return start, True
        force, end, face, crossing = self._reach(start, step)
        point = self._at(start.a + step, force, end, face, not self.ill_conditioned, crossing)
        if not self.problem.reducer.sum(len(crossing)):
            return point, True
        low, low_slope, high, high_slope, length = 0.0, first, 1.0, 0.0, 1.0
        best = start
        for attempt in range(_LINE_STEPS):
            point = self._minimise(self._between(start, step, end, length) if attempt else point)
            slope = point.gradient[concave].dot(step[concave])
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

    def _line_minimum(
        self, start: Array, end: Array, crossing: Index, first: float
    ) -> tuple[float, bool]:
        """The exact minimiser along a Newton step, at most 1, and whether the solve is over.

        Only the variables that change side bend the slope, which starts at `first`, away from
        Newton's straight line.
        """
        problem = self.problem
        low, high, length = 0.0, 1.0, 1.0
        for _ in range(_LINE_STEPS):
            bent, stiffening = bend(crossing, start, end, problem.lower, problem.upper, length)
            bent, stiffening, count = problem.reducer.sum((bent, stiffening, len(crossing)))
            slope, curvature = first * (1 - length) + bent, stiffening - first
            if abs(slope) <= -_FLAT * first or not count:
                return length, length == 1
            if slope < 0 and length == 1:
                break
            low, high = (length, high) if slope < 0 else (low, length)
            guess = length - slope / curvature if curvature > 0 else low
            if abs(guess - length) <= TOLERANCE * length:
                return min(guess, 1.0), False
            length = guess if low < guess < high else (low + high) / 2
        return length, False

    def _newton(self, point: _Point, first: int) -> Array:
        """Newton's step in the unknowns from `first` on; zero if there is none."""
        self.steps += 1
        self.problem.sums.move_to(point.face, self.problem)
        hessian = self.columns.T.dot(self.problem.sums.gram).dot(self.columns)
        hessian.ravel()[:: self.rank + 1] += self.diagonal
        _, _, solution, singular = dgesv(hessian[first:, first:].T, -point.gradient[first:])
        if singular or not solution.dot(solution) < np.inf:
            return np.zeros(self.rank)
        return np.concatenate((np.zeros(first), solution)) if first else solution

    def _reach(self, start: _Point, step: Array) -> tuple[Array, Array, Face, Index]:
        """The force, the unclipped move and the face after a full step, and who changed side."""
        force = self.columns.dot(start.a + step)
        if self.ill_conditioned:
            end = start.unclipped - self.V.dot(self.columns.dot(step))
        else:
            end = self.V.dot(-force)
        face = self.problem.face_of(end)
        return force, end, face, (face != start.face).nonzero()[0]

    def _between(self, start: _Point, step: Array, end: Array, length: float) -> _Point:
        unclipped = end - start.unclipped
        unclipped *= length
        unclipped += start.unclipped
        a = start.a + length * step
        return self._at(a, self.columns.dot(a), unclipped, self.problem.face_of(unclipped), False)

    def _at(
        self,
        a: Array,
        force: Array,
        unclipped: Array,
        face: Face,
        fresh: bool,
        changed: Index | None = None,
    ) -> _Point:
        """`changed` may list where `face` differs from that of the latest Newton step."""
        problem, sums = self.problem, self.problem.sums
        sums.move_to(face, problem, changed)
        if self.ill_conditioned or sums.pinned is None:
            pull = problem.reducer.sum(problem.onto(face, unclipped).dot(self.V))
            sums.pinned = pull + sums.gram.dot(force)
        else:
            pull = sums.pinned - sums.gram.dot(force)
        return _Point(a, force, unclipped, face, self.diagonal * a - pull.dot(self.columns), fresh)
