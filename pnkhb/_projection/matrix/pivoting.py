"""The exact answer from a guess of its face, by block principal pivoting.

Each round minimises on a face, then binds every variable that left the box and frees every one
whose multiplier has the wrong sign. This is Newton's method on the optimality conditions, also
called the primal-dual active-set method. It ends in a few rounds from a good guess.
"""

import numpy as np

from pnkhb._arrays import EPS, Face
from pnkhb._projection.matrix.quadratic import Quadratic, Solution

_ROUNDING = 16 * EPS
"""A violation below this share of the largest term is no evidence of a wrong face."""


def pivot(problem: Quadratic, face: Face, patience: int, shrink: float) -> Solution | None:
    """Gives up after `patience` + 1 rounds in a row that fail to cut the least number of
    violations by the factor `shrink`."""
    metric, lower, upper = problem.metric, problem.lower, problem.upper
    fewest, failures = np.inf, 0
    while (factor := metric.on_face(face)) is not None:
        move = np.where(face < 0, lower, np.where(face > 0, upper, 0.0))
        move -= factor.solve(problem.slope(move))
        del factor
        slope, inside = problem.slope(move), problem.clip(move)
        noise = _ROUNDING * np.abs(move * metric.roots).max()
        if not noise < np.inf:
            break
        outside = np.abs(move - inside) * metric.roots > noise
        pulling = (face * slope > noise * metric.roots) & (lower < upper)
        violations = int(np.count_nonzero(outside | pulling))
        if not violations:
            below = np.maximum(slope, 0.0) * (inside == lower)
            return Solution(inside, below, np.maximum(-slope, 0.0) * (inside == upper), face)
        failures = 0 if violations < shrink * fewest else failures + 1
        fewest = min(fewest, violations)
        if failures > patience:
            break
        # A variable that would cross its whole box even if it moved alone changes sides at once.
        crossing = pulling & (np.abs(slope) > (upper - lower) * metric.roots**2)
        face = np.where(outside, np.sign(move - inside), face * ~pulling - face * crossing)
        face = face.astype(np.int8)
    return None
