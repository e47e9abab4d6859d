"""The Newton steps of an interior-point method in a matrix metric, judged by their residuals."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from oracles._finding import Finding, judge, require, worst
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, norm

_BACKWARD_ERROR = 1e-9
"""Of a factorisation, with ample room for the growth of rounding in a large one."""
_LONG_RUN = 20
"""A warm start may raise the gap for a few steps, but this many must have halved it."""


def check_matrix_run(
    H: MatrixOperator, x: Array, slope: Array, box: tuple[Array, Array], steps: Sequence[Any]
) -> list[Finding]:
    """Steps towards the minimiser of slopeᵀd + dᵀHd/2 over the box, with d = z − x.

    Each solves the linearised KKT system for its own target, stays inside, and leads to the next.
    """
    below, above = np.flatnonzero(box[0] > -np.inf), np.flatnonzero(box[1] < np.inf)
    index, sign = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
    b, absolute = np.append((box[0] - x)[below], (x - box[1])[above]), abs(H.matrix)
    if any(step.slack.shape != b.shape for step in steps):
        return [require("interior_step", False, "a finite bound has no slack")]
    equations, path = [], []
    for step in steps:
        w, lam, dw, dlam = step.slack, step.multipliers, step.dslack, step.dmultipliers
        d, reach = step.z - x + step.dz, np.abs(step.z - x) + np.abs(step.dz)
        stored = 8 * EPS * (np.abs(step.z) + np.abs(x))
        dual = H @ d + slope - np.bincount(index, sign * (lam + dlam), x.size)
        eliminated = lam / w * (reach[index] + np.abs(b) + w)
        terms = absolute @ (reach + stored / _BACKWARD_ERROR) + np.abs(slope)
        terms += np.bincount(index, lam + np.abs(dlam) + 1e-5 * eliminated, x.size)
        primal = np.abs(sign * d[index] - b - w - dw) - stored[index]
        target = step.target - (0.0 if step.correction is None else step.correction)
        sizes = np.abs(lam * dw) + np.abs(w * dlam) + w * lam + abs(step.target) + np.abs(target)
        rows = max(
            np.max(primal / (reach[index] + np.abs(b) + w), initial=0),
            np.max(np.abs(lam * dw + w * dlam + w * lam - target) / sizes, initial=0),
        )
        size = norm(terms / H.scales)
        equations += [
            judge(
                "interior_step", norm(dual / H.scales), _BACKWARD_ERROR * size, size, "dual rows"
            ),
            judge("interior_step", rows, 1e-12, detail="primal and complementarity rows"),
        ]
        inside = all(
            (v > 0).all() for v in (w, lam, w + step.length * dw, lam + step.length * dlam)
        )
        path.append(
            require("interior_path", inside and 0 < step.length <= 1, "it left the interior")
        )
    for step, later in pairwise(steps):
        stored = 8 * EPS * (np.abs(step.z) + np.abs(step.dz) + np.abs(x))
        follows = (np.abs(later.z - step.z - step.length * step.dz) <= stored).all()
        for name in "slack", "multipliers":
            reached = getattr(step, name) + step.length * getattr(step, "d" + name)
            follows &= np.allclose(getattr(later, name), reached, 1e-10, 0)
        path.append(require("interior_path", follows, "the next iterate"))
    if len(steps) >= _LONG_RUN:
        gaps = [step.slack @ step.multipliers for step in steps]
        path.append(judge("interior_path", gaps[-1] / max(gaps), 0.5, detail="the fall of the gap"))
    return [worst(equations), worst(path)]
