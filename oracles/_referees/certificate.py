"""A bound on the distance from a point to the true projection, by the duality gap.

Merely rounding the true answer to double precision leaves a gap that is too wide at a high
condition number. So where the first bound does not settle the matter, the point is corrected on
its face, with one factorisation, and the bound is taken at the corrected point. The length of the
correction then brackets the error of the original from both sides.
"""

import math
from dataclasses import dataclass

import numpy as np

from oracles._inputs.factor import FactorOperator
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import Operator
from oracles._inputs.reductions import Array
from oracles._referees.active_set import LONG, Search
from oracles._referees.factor_gap import FactorSearch
from oracles._referees.low_rank_gap import LowRankSearch
from oracles._referees.matrix_gap import MatrixSearch


@dataclass(frozen=True)
class Certificate:
    """The true projection lies within `radius` of `x`, before x's own rounding."""

    x: Array
    radius: float
    moved: float
    """The distance from the candidate to x."""
    sensitivity: float
    """How far rounding the metric's arrays to double precision can move the true projection."""


def certify(
    operator: Operator,
    y: Array,
    lower: Array,
    upper: Array,
    z: Array,
    target: float,
    faces: int,
    slope: Array | None = None,
) -> Certificate:
    """Locate the projection of y to within `target`, from z, on at most `faces` faces.

    With a `slope`, which needs a matrix, the objective gains the term slopeᵀ(z − y).
    """
    inside = np.clip(z, lower, upper)
    if slope is None and not operator.team.count((y < lower) | (y > upper)):
        return Certificate(y, 0.0, operator.team.norm(z - y), 0.0)
    if operator.least <= 0:
        return Certificate(inside, math.inf, operator.team.norm(z - inside), math.inf)
    wide = y.astype(LONG)
    search: Search
    if isinstance(operator, MatrixOperator):
        search = MatrixSearch(operator, lower - wide, upper - wide, slope)
    elif isinstance(operator, FactorOperator):
        search = FactorSearch(operator, lower - wide, upper - wide)
    else:
        search = LowRankSearch(operator, lower - wide, upper - wide)
    d, radius, sensitivity = search.run(inside - wide, target, faces)
    x = np.clip((wide + d).astype(np.float64), lower, upper)
    x = np.where(d <= search.lower, lower, np.where(d >= search.upper, upper, x))
    return Certificate(x, radius, operator.team.norm(d - (z - wide)), sensitivity)
