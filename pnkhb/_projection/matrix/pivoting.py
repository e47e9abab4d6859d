"""The exact answer from a guess of its face, by block principal pivoting.

Each round minimises on a face, then binds every variable that left the box and frees every one
whose multiplier has the wrong sign. This is Newton's method on the optimality conditions, also
called the primal-dual active-set method. It ends in a few rounds from a good guess.
"""

import numpy as np

from pnkhb._arrays import Face
from pnkhb._kernels.face import onto_face
from pnkhb._kernels.matrix import review_face
from pnkhb._projection.matrix.quadratic import Quadratic, Solution


def pivot(problem: Quadratic, face: Face, patience: int, shrink: float) -> Solution | None:
    """Gives up after `patience` + 1 rounds in a row that fail to cut the least number of
    violations by the factor `shrink`."""
    metric, lower, upper = problem.metric, problem.lower, problem.upper
    fewest, failures, face, multipliers = np.inf, 0, face.copy(), np.empty((2, len(face)))
    while (factor := metric.on_face(face)) is not None:
        onto_face(face, move := np.zeros(len(face)), lower, upper, move)
        move -= factor.solve(problem.slope(move) if np.count_nonzero(move) else problem.gradient)
        del factor
        slope = problem.slope(move)
        violations = review_face(face, move, slope, metric.roots, lower, upper, multipliers)
        if not violations:
            return Solution(move, multipliers[0], multipliers[1], face)
        failures = 0 if violations < shrink * fewest else failures + 1
        fewest = min(fewest, violations)
        if violations < 0 or failures > patience:
            break
    return None
