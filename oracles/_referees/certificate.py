"""A bound on the distance from a point to the true projection, by the duality gap.

Divide H by its shift, so that H = I + VBVᵀ, and write d = z − y. For any l-vector a,

    Hd = (d + Va) + Vu,   u = BVᵀd − a.

Take as multipliers the part of d + Va that has the right sign on a bound, and call the rest ρ.
The duality gap is then ‖ρ + Vu‖²/2 in the norm of H⁻¹, and strong convexity gives

    ‖d − d*‖_H ≤ ‖ρ‖/√λ + ‖u‖_{T⁻¹} = β,   ‖d − d*‖₂ ≤ β/√λ,

with λ the least eigenvalue of H. One evaluation costs O(nl). It runs in NumPy's long double, and
its own rounding is added to β. Stiff directions enter through u, which costs only √κ.

Merely rounding the true answer to double precision leaves a gap that is too wide at a high
condition number. So where the first bound does not settle the matter, the point is corrected on
its face, with one O(nl²) factorisation, and the bound is taken at the corrected point. The
length of the correction then brackets the error of the original from both sides.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array, norm

_LONG = np.longdouble
_LONG_EPS = float(np.finfo(_LONG).eps)
_BLOCK = 4096
"""Rows widened to long double at a time."""
_REFINEMENTS = 8
_CLIPPED_ROUNDS = 5
"""Changes of face that move many variables at once. Later ones cannot cycle, but move few."""


@dataclass(frozen=True)
class Certificate:
    """The true projection lies within `radius` of `x`, before x's own rounding."""

    x: Array
    radius: float
    moved: float
    """The distance from the candidate to x."""
    sensitivity: float
    """How far rounding V and T to double precision can move the true projection."""


@dataclass(frozen=True)
class _Point:
    """A pair (d, a) of the module's notation, with its residuals."""

    d: Array
    a: Array
    along: Array
    """Vᵀd."""
    u: Array
    force: Array
    """d + Va."""


def certify(
    operator: Operator, y: Array, lower: Array, upper: Array, z: Array, target: float, faces: int
) -> Certificate:
    """Locate the projection of y to within `target`, from z, on at most `faces` faces."""
    inside = np.clip(z, lower, upper)
    if not operator.team.count((y < lower) | (y > upper)):
        return Certificate(y, 0.0, operator.team.norm(z - y), 0.0)
    if operator.least <= 0:
        return Certificate(inside, math.inf, operator.team.norm(z - inside), math.inf)
    wide = y.astype(_LONG)
    search = _Search(operator, lower - wide, upper - wide)
    d, radius, sensitivity = search.run(inside - wide, target, faces)
    x = np.clip((wide + d).astype(np.float64), lower, upper)
    x = np.where(d <= search.lower, lower, np.where(d >= search.upper, upper, x))
    return Certificate(x, radius, operator.team.norm(d - (z - wide)), sensitivity)


class _Search:
    """An active-set method on the step d, which keeps the point with the best bound."""

    def __init__(self, operator: Operator, lower: Array, upper: Array) -> None:
        self.operator, self.team = operator, operator.team
        self.lower, self.upper = lower, upper
        shift, rank = operator.shift, operator.rank
        self.B = (operator.T.astype(_LONG) - shift * np.eye(rank)) / shift
        self.floors = operator.ritz_floors / shift
        self.excess = operator.ritz_values / shift - 1
        self.least = operator.least / shift
        self.largest = operator.largest / shift
        self.growth = (2 + math.log2(operator.total_size)) * math.sqrt(1 + rank) + rank
        self.blocks = [slice(i, i + _BLOCK) for i in range(0, operator.size, _BLOCK)]

    def run(self, d: Array, target: float, faces: int) -> tuple[Array, float, float]:
        """The best step found, its radius and its sensitivity."""
        point = self.evaluate(d)
        best = (d, *self.bound(point))
        free = (self.lower < d) & (d < self.upper)
        for round_ in range(faces):
            if best[1] <= target:
                break
            face = _Face(self, free)
            solved = face.solve(point)
            outside = (solved.d < self.lower) | (solved.d > self.upper)
            if self.team.count(outside):
                point = self.evaluate(self.advance(point.d, solved.d, outside, round_), solved.a)
                free = free & ~(outside & (point.d == np.clip(solved.d, self.lower, self.upper)))
                settled = False
            else:
                point = solved
                released = ~free & (self.support(point) < 0)
                free = free | released
                settled = not self.team.count(released)
            best = min(best, (point.d, *self.bound(point, face)), key=lambda found: found[1])
            if settled:
                break
        return best

    def advance(self, start: Array, end: Array, outside: Array, round_: int) -> Array:
        """A feasible point on the way from `start` to the infeasible `end`."""
        clipped = np.clip(end, self.lower, self.upper)
        if round_ < _CLIPPED_ROUNDS:
            return clipped
        room = np.full(start.size, np.inf)
        room[outside] = (clipped - start)[outside] / (end - start)[outside]
        length = -self.team.max(-room, initial=-1.0)
        partial = np.clip(start + length * (end - start), self.lower, self.upper)
        return np.where(room <= length, clipped, partial)

    def evaluate(self, d: Array, a: Array | None = None) -> _Point:
        V = self.operator.V
        along = np.zeros(self.operator.rank, _LONG)
        for rows in self.blocks:
            # NumPy sums a contiguous axis pairwise, which `growth` relies on.
            along += np.multiply(V[rows].T, d[rows], order="C").sum(axis=1)
        along = self.team.sum(along)
        pull = self.B @ along
        a = pull if a is None else a
        force = d.copy()
        for rows in self.blocks:
            force[rows] += np.dot(V[rows].astype(_LONG, order="C"), a)
        return _Point(d, a, along, pull - a, force)

    def support(self, point: _Point) -> Array:
        """Each variable's multiplier; negative by the size of its force where it may move."""
        on_lower, on_upper = point.d <= self.lower, point.d >= self.upper
        force = point.force.astype(np.float64)
        support = np.where(on_lower, force, np.where(on_upper, -force, -np.abs(force)))
        return np.where(on_lower & on_upper, np.inf, support)

    def bound(self, point: _Point, face: _Face | None = None) -> tuple[float, float]:
        """The radius about a feasible point, and the sensitivity of the answer."""
        operator, team = self.operator, self.team
        terms, weights = np.abs(point.d).astype(np.float64), np.abs(point.a).astype(np.float64)
        for rows in self.blocks:
            terms[rows] += np.abs(operator.V[rows]) @ weights
        unit = self.growth * _LONG_EPS
        support = self.support(point)
        stray = team.norm(np.minimum(support - unit * terms, 0))
        stray_terms = team.norm(terms[support <= unit * terms])

        roots, axes = np.sqrt(self.floors), operator.ritz_vectors.T
        stiff = norm(axes @ point.u / roots)
        stiff_terms = team.norm(point.d) * (np.abs(self.excess) / roots).max(initial=1.0)
        stiff_terms += norm(np.abs(axes) @ (np.abs(self.B) @ np.abs(point.along)) / roots)
        gap = stiff + unit * stiff_terms

        # Variables whose multipliers outweigh any change that an error of β can make stay on
        # their bounds. Then λ is that of the rest, which at a vertex is far above the shift.
        least = self.least
        if face is not None and face.least > 2 * least:
            reach = np.sqrt(1 + self.largest * np.einsum("ij,ij->i", operator.V, operator.V))
            for attempt in range(3):
                beta = gap + stray / math.sqrt(face.least)
                doubtful = ~face.free & (support <= unit * terms + 2 * reach * beta)
                if not team.count(doubtful):
                    least = face.least
                    break
                if attempt < 2:
                    face = _Face(self, face.free | doubtful)
        root = math.sqrt(least)
        return (gap + stray / root) / root, 4 * EPS * (stiff_terms + stray_terms / root) / root


class _Face:
    """Solves for the free variables, with the rest on their bounds, by iterative refinement."""

    def __init__(self, search: _Search, free: Array) -> None:
        self.search, self.free = search, free
        operator = search.operator
        self.Q, self.R = search.team.qr(operator.V[free])
        self.wide = search.team.count(free) > len(self.R)
        """The face has directions outside the range of V."""
        self.root = operator.ritz_vectors * np.sqrt(np.abs(search.excess))
        W, signs = self.R @ self.root, np.where(search.excess < 0, -1.0, 1.0)
        # Eliminating the second block gives I + RBRᵀ; this form has the root of its condition.
        self.system = np.block([[np.eye(len(W)), W], [W.T, -np.diag(signs)]])
        curvatures = 1 + np.linalg.eigvalsh((W * signs) @ W.T)
        blur = operator.rounding * (1 + search.largest * np.sum(self.R**2))
        least = curvatures.min(initial=search.largest) - blur
        self.least = max(search.least, min(least, 1.0) if self.wide else least)

    def solve(self, point: _Point) -> _Point:
        team, Q, rank = self.search.team, self.Q, len(self.R)
        negligible = 1e4 * _LONG_EPS * team.norm(point.d)
        for count in range(_REFINEMENTS):
            force, u = point.force[self.free].astype(np.float64), point.u.astype(np.float64)
            inside = team.sum(Q.T @ force)
            rhs = np.concatenate([-inside - self.R @ u, np.zeros(len(u))])
            try:
                solution = np.linalg.solve(self.system, rhs)
            except np.linalg.LinAlgError:
                break
            change = Q @ solution[:rank]
            if self.wide:
                across = force - Q @ inside
                change -= across - Q @ team.sum(Q.T @ across)
            d = point.d.copy()
            d[self.free] += change
            point = self.search.evaluate(d, point.a + point.u + self.root @ solution[rank:])
            if count and team.norm(change) <= negligible:
                break
        return point
