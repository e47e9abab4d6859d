"""The duality gap of a projection in a metric that is a matrix.

Write H = SAS, with S diagonal and A's diagonal near 1, and d = z − y. Take as multipliers the part
of the force ASd that has the right sign on a bound, and call the rest ρ. Strong convexity gives

    ‖d − d*‖_H ≤ ‖ρ‖/√λ = β,   ‖d − d*‖₂ ≤ β/(√λ·min S),

with λ a proven lower bound on A's eigenvalues. The force is computed in NumPy's long double, and
its own rounding is added to ρ. For a quadratic model with slope b at x, d = z − x and the force
gains S⁻¹b.
"""

from __future__ import annotations

import math

import numpy as np

from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, norm
from oracles._referees.active_set import LONG, LONG_EPS, REFINEMENTS, Point, Search

_BLOCK = 256
"""Rows of a dense matrix widened to long double at a time."""
_CLOSE = 1e-11
"""A radius below this fraction of the step is not worth two more factorisations to tighten."""


class MatrixSearch(Search):
    """The search with one product for each evaluation and one factorisation for each face."""

    # On a grid the edge of the contact set moves about one cell a round, and a round that adds
    # a single bound would never get there.
    clipped_rounds = 30

    def __init__(
        self, operator: MatrixOperator, lower: Array, upper: Array, slope: Array | None = None
    ) -> None:
        super().__init__(operator.team, lower, upper)
        self.offset = (0.0 if slope is None else slope) / operator.scales
        self.operator, self.magnitudes = operator, abs(operator.balanced)
        self.wide = operator.balanced.astype(LONG) if operator.sparse else None
        self.unit = (2 + math.sqrt(operator.width)) * LONG_EPS

    def evaluate(self, d: Array, near: Point | None = None) -> Point:
        scaled = d * self.operator.scales
        if self.wide is not None:
            return Point(d, self.wide @ scaled + self.offset)
        A = self.operator.balanced
        rows = (A[start : start + _BLOCK].astype(LONG) for start in range(0, len(A), _BLOCK))
        return Point(d, np.concatenate([np.dot(block, scaled) for block in rows]) + self.offset)

    def face(self, free: Array) -> _Face:
        return _Face(self, free)

    def bound(self, point: Point, face: _Face | None = None) -> tuple[float, float]:
        operator, scales = self.operator, self.operator.scales
        terms = self.magnitudes @ np.abs(point.d * scales).astype(np.float64) + np.abs(self.offset)
        margin = self.support(point) - self.unit * terms
        stray, least = norm(np.minimum(margin, 0)), operator.whole.least
        magnification = 1 / (least * scales.min())
        sensitivity = 4 * EPS * norm(terms[margin <= 0])
        if face is not None and stray * magnification > _CLOSE * norm(point.d):
            # An error of β changes no force by more than β√Aᵢᵢ. A variable whose multiplier is
            # larger is on its bound in the true answer too, and λ and S are those of the rest.
            doubtful = margin <= 2 * stray / math.sqrt(least)
            block = face.block if np.array_equal(doubtful, face.free) else operator.block(doubtful)
            magnification = 1 / (max(least, block.least) * scales[doubtful].min())
        # The step to a bound is itself rounded, even at a vertex, where nothing else is in doubt.
        return stray * magnification + 2 * LONG_EPS * norm(point.d), sensitivity * magnification


class _Face:
    """Solves for the free variables, with the rest on their bounds, by iterative refinement."""

    def __init__(self, search: MatrixSearch, free: Array) -> None:
        self.search, self.free, self.block = search, free, search.operator.block(free)

    def solve(self, point: Point) -> Point:
        if not self.block.size or self.block.factors is None:
            return point
        scales, previous = self.search.operator.scales[self.free], math.inf
        for _ in range(REFINEMENTS):
            change = self.block.factors.solve(point.force[self.free].astype(np.float64))
            if not 0 < norm(change) < previous / 2:
                break
            d, previous = point.d.copy(), norm(change)
            d[self.free] -= change / scales
            point = self.search.evaluate(d)
        return point
