"""The duality gap of a projection in a factor metric H = D + FFᵀ.

Write d = z − y. For any k-vector a,

    Hd = (Dd + Fa) + Fu,   u = Fᵀd − a.

Take as multipliers the part of Dd + Fa that has the right sign on a bound, and call the rest ρ.
Since H ⪰ D and H ⪰ FFᵀ, strong convexity gives

    ‖d − d*‖_H ≤ ‖ρ‖_{D⁻¹} + ‖u‖ = β,   ‖d − d*‖₂ ≤ β/√min D.

This needs no factorisation, so it holds for D and F as they are stored. It runs in NumPy's long
double, and its own rounding is added to β.
"""

import math
from dataclasses import dataclass

import numpy as np

from oracles._inputs.factor import FactorOperator
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, norm
from oracles._referees.active_set import LONG, LONG_EPS, REFINEMENTS, Point, Search


@dataclass(frozen=True)
class _Point(Point):
    """A pair (d, a) of the module's notation. The force is Dd + Fa."""

    a: Array
    u: Array


class FactorSearch(Search):
    """The search with O(nk) for each evaluation and O(nk²) for each face."""

    def __init__(self, operator: FactorOperator, lower: Array, upper: Array) -> None:
        super().__init__(operator.team, lower, upper)
        self.operator = operator
        self.G = operator.F / operator.scales[:, None]
        self.growth = 10 + math.log2(operator.total_size) + operator.rank

    def face(self, free: Array) -> "_Face":
        return _Face(self, free)

    def evaluate(self, d: Array, near: _Point | None = None) -> _Point:
        return self.pair(d, None if near is None else near.a)

    def pair(self, d: Array, a: Array | None) -> _Point:
        columns = self.operator.F.T
        # NumPy sums a vector pairwise, which `growth` relies on.
        along = self.team.sum(np.array([(column * d).sum() for column in columns], LONG))
        a = along if a is None else a
        force = self.operator.diagonal * d
        for column, weight in zip(columns, a, strict=True):
            force += column.astype(LONG) * weight
        return _Point(d, force, a, along - a)

    def bound(self, point: _Point, face: object = None) -> tuple[float, float]:
        team, scales, unit = self.team, self.operator.scales, self.growth * LONG_EPS
        step, G = np.abs(scales * point.d).astype(np.float64), np.abs(self.G)
        terms = step + G @ np.abs(point.a).astype(np.float64)
        support = self.support(point) / scales
        stray = team.norm(np.minimum(support - unit * terms, 0))
        beta = stray + norm(point.u.astype(np.float64)) + unit * norm(team.sum(G.T @ step))
        # A solver may perturb G by the rounding of its largest entries.
        stiffest = team.norm(G.ravel())
        loose = team.norm(step) * (1 + stiffest) + stiffest * norm(point.a.astype(np.float64))
        root = math.sqrt(self.operator.least)
        return beta / root, 4 * EPS * loose / root


class _Face:
    """Solves for the free variables, with the rest on their bounds, by iterative refinement."""

    def __init__(self, search: FactorSearch, free: Array) -> None:
        self.search, self.free = search, free
        self.Q, self.R = search.team.qr(search.G[free])
        self.wide = search.team.count(free) > len(self.R)
        """The face has directions outside the range of G."""
        # Eliminating the second block gives I + RRᵀ; this form has the root of its condition.
        self.system = np.block(
            [[np.eye(len(self.R)), self.R], [self.R.T, -np.eye(self.R.shape[1])]]
        )

    def solve(self, point: _Point) -> _Point:
        team, Q, scales = self.search.team, self.Q, self.search.operator.scales[self.free]
        negligible = 1e4 * LONG_EPS * team.norm(point.d)
        for count in range(REFINEMENTS):
            force = point.force[self.free].astype(np.float64) / scales
            inside = team.sum(Q.T @ force)
            solution = np.linalg.solve(self.system, -np.append(inside, point.u.astype(np.float64)))
            change = Q @ solution[: len(inside)]
            if self.wide:
                across = force - Q @ inside
                change -= across - Q @ team.sum(Q.T @ across)
            d = point.d.copy()
            d[self.free] += change / scales
            point = self.search.pair(d, point.a + solution[len(inside) :])
            if count and team.norm(change / scales) <= negligible:
                break
        return point
