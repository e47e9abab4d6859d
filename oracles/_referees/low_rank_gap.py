"""The duality gap of a projection in a low-rank metric.

Divide H by its shift, so that H = I + VBVᵀ, and write d = z − y. For any l-vector a,

    Hd = (d + Va) + Vu,   u = BVᵀd − a.

Take as multipliers the part of d + Va that has the right sign on a bound, and call the rest ρ.
The duality gap is then ‖ρ + Vu‖²/2 in the norm of H⁻¹, and strong convexity gives

    ‖d − d*‖_H ≤ ‖ρ‖/√λ + ‖u‖_{T⁻¹} = β,   ‖d − d*‖₂ ≤ β/√λ,

with λ the least eigenvalue of H. One evaluation costs O(nl). It runs in NumPy's long double, and
its own rounding is added to β. Stiff directions enter through u, which costs only √κ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array, norm
from oracles._referees.active_set import LONG, LONG_EPS, REFINEMENTS, Point, Search

_BLOCK = 4096
"""Rows widened to long double at a time."""


@dataclass(frozen=True)
class _Point(Point):
    """A pair (d, a) of the module's notation, with its residuals. The force is d + Va."""

    a: Array
    along: Array
    """Vᵀd."""
    u: Array


class LowRankSearch(Search):
    """The search with O(nl) for each evaluation and O(nl²) for each face."""

    def __init__(self, operator: Operator, lower: Array, upper: Array) -> None:
        super().__init__(operator.team, lower, upper)
        self.operator = operator
        shift, rank = operator.shift, operator.rank
        self.B = (operator.T.astype(LONG) - shift * np.eye(rank)) / shift
        self.floors = operator.ritz_floors / shift
        self.excess = operator.ritz_values / shift - 1
        self.least = operator.least / shift
        self.largest = operator.largest / shift
        self.growth = (2 + math.log2(operator.total_size)) * math.sqrt(1 + rank) + rank
        self.blocks = [slice(i, i + _BLOCK) for i in range(0, operator.size, _BLOCK)]

    def face(self, free: Array) -> _Face:
        return _Face(self, free)

    def evaluate(self, d: Array, near: _Point | None = None) -> _Point:
        return self.pair(d, None if near is None else near.a)

    def pair(self, d: Array, a: Array | None) -> _Point:
        V = self.operator.V
        along = np.zeros(self.operator.rank, LONG)
        for rows in self.blocks:
            # NumPy sums a contiguous axis pairwise, which `growth` relies on.
            along += np.multiply(V[rows].T, d[rows], order="C").sum(axis=1)
        along = self.team.sum(along)
        pull = self.B @ along
        a = pull if a is None else a
        force = d.copy()
        for rows in self.blocks:
            force[rows] += np.dot(V[rows].astype(LONG, order="C"), a)
        return _Point(d, force, a, along, pull - a)

    def bound(self, point: _Point, face: _Face | None = None) -> tuple[float, float]:
        operator, team = self.operator, self.team
        terms, weights = np.abs(point.d).astype(np.float64), np.abs(point.a).astype(np.float64)
        for rows in self.blocks:
            terms[rows] += np.abs(operator.V[rows]) @ weights
        unit = self.growth * LONG_EPS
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

    def __init__(self, search: LowRankSearch, free: Array) -> None:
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
        negligible = 1e4 * LONG_EPS * team.norm(point.d)
        for count in range(REFINEMENTS):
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
            point = self.search.pair(d, point.a + point.u + self.root @ solution[rank:])
            if count and team.norm(change) <= negligible:
                break
        return point
