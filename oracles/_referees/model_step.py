"""Second opinions on a step that minimises a quadratic model with a matrix over the box.

That step is the projection of the Newton point y = x − H⁻¹b, where b = μg is the model's slope. A
nearly singular H makes y huge and inexact, so here y serves only to start a referee, and the answer
is certified for the model itself, to a fraction of the step z − x.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from oracles._finding import Finding, Verdict, judge
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import ACCURACY, EPS
from oracles._inputs.reductions import Array, norm
from oracles._referees.certificate import Certificate, certify
from oracles._referees.choice import MARGIN, affordable_faces, decide, excuse_for, second_answer

_CLAIM_SLACK = 1.01
"""A solver's bound on its error is computed in floating point, and may be this much too low."""


def check_model_step(
    H: MatrixOperator,
    x: Array,
    slope: Array,
    box: tuple[Array, Array],
    z: Array,
    *,
    referee: str = "auto",
    loose: tuple[float, Array, Array] | None = None,
) -> Finding:
    """z is the minimiser z* of slopeᵀd + dᵀHd/2, with d = z − x, over the box.

    The tolerance is `check_projection`'s, with x in place of y. A loose solve gives `loose`: its
    claimed error and its lower and upper multipliers. Then ‖z − z*‖_H ≤ error·‖d‖_H is checked.
    """
    if not np.isfinite(z).all():
        return judge("projection", math.inf, ACCURACY, detail="z is not finite")
    if not H.size:
        return judge("projection", 0.0, ACCURACY)
    allowed = H.allowance(x, z) + 4 * EPS * norm(x)

    def locate(start: Array) -> Certificate:
        found = certify(H, x, *box, start, MARGIN * allowed, affordable_faces(H), slope)
        return found if start is z else replace(found, moved=norm(z - found.x))

    def judged(found: Certificate, by: str) -> Finding:
        finding = decide(H, x, z, allowed, found, by)
        if finding or loose is None:
            return finding
        return replace(_check_loose(H, x, z, found, loose[0]), referee=by)

    y = x - H.solve(slope)
    excuse = "" if referee == "certificate" else excuse_for(H, y, *box, referee)
    if referee != "certificate" and not excuse:
        solver = "osqp" if referee == "auto" else referee
        reference, start = second_answer(H, y, *box, z, solver, MARGIN)
        if math.isfinite(start.radius):
            finding = judged(locate(reference.x), solver)
        else:
            finding = decide(H, x, z, allowed, start, solver)
        if referee != "auto" or finding.verdict is not Verdict.INCONCLUSIVE:
            return finding
        excuse = "OSQP was inconclusive"
    # The gap of a loose solve's own multipliers settles most cases without finding the face.
    if loose is None or not (finding := _check_gap(H, x, slope, box, z, *loose)):
        finding = judged(locate(z), "certificate")
    return replace(finding, referee="certificate", detail=excuse if finding else finding.detail)


def _length(H: MatrixOperator, d: Array) -> float:
    """‖d‖_H, without underflow."""
    unit = norm(d) or 1.0
    return unit * math.sqrt(max(float(d / unit @ (H @ (d / unit))), 0.0))


def _check_loose(
    H: MatrixOperator, x: Array, z: Array, found: Certificate, error: float
) -> Finding:
    step, distance = _length(H, z - x), _length(H, z - found.x)
    doubt = math.sqrt(H.largest) * (found.radius + 4 * EPS * norm(z))
    finding = judge("projection", distance + doubt, _CLAIM_SLACK * error * step, step)
    if finding:
        return finding
    if distance - doubt > _CLAIM_SLACK * error * step + math.sqrt(H.largest) * found.sensitivity:
        return replace(finding, detail="farther from the answer than its claimed error")
    detail = "the answer cannot be located closely enough"
    return replace(finding, verdict=Verdict.INCONCLUSIVE, detail=detail)


def _check_gap(
    H: MatrixOperator,
    x: Array,
    slope: Array,
    box: tuple[Array, Array],
    z: Array,
    error: float,
    *multipliers: Any,
) -> Finding:
    """For a feasible z and any multipliers ≥ 0, ‖z − z*‖²_H is at most twice the duality gap."""
    below, above = (np.maximum(side, 0.0) for side in multipliers)
    if H.least <= 0 or ((z < box[0]) | (z > box[1])).any():
        return judge("projection", math.inf, error)
    residual = H @ (z - x) + slope - below + above
    slack = below[below > 0] @ (z - box[0])[below > 0] + above[above > 0] @ (box[1] - z)[above > 0]
    distance = math.sqrt(2 * slack + abs(residual @ H.solve(residual)))
    step = _length(H, z - x)
    return judge("projection", distance, _CLAIM_SLACK * error * step, step)
