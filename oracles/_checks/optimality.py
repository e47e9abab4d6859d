"""What characterises a projection z of y in the metric H.

Each tolerance is the most that an error of δ = 1e-8‖z − y‖ + 4ε‖z‖ in z can do to the formula,
plus the formula's own rounding. `accuracy` replaces δ. In the units of a figure, ‖z − y‖ counts as
at least 1e-7‖z‖.
"""

from typing import Any

import numpy as np

from oracles._finding import Finding, judge
from oracles._inputs.arguments import box, vector
from oracles._inputs.matrix import read_metric
from oracles._inputs.reductions import Team


def check_feasible(z: Any, lower: Any, upper: Any, *, comm: Any = None) -> Finding:
    """lower ≤ z ≤ upper, with no tolerance: f need not be defined outside the box."""
    z = vector(z, "z", finite=False)
    lower, upper = box(lower, upper, z.size)
    with np.errstate(invalid="ignore"):
        outside = Team(comm).max(np.abs(z - np.clip(z, lower, upper)))
    return judge("feasible", outside, 0.0)


def check_kkt(
    metric: Any,
    y: Any,
    lower: Any,
    upper: Any,
    z: Any,
    *,
    multipliers: tuple[Any, Any] | None = None,
    accuracy: float | None = None,
) -> Finding:
    """H(z − y) = λ_lower − λ_upper, with each multiplier ≥ 0 and zero off its bound.

    Without `multipliers` the best ones are taken. The tolerance is ‖H‖(δ + γ‖z − y‖), and figures
    are fractions of ‖H‖‖z − y‖.
    """
    H = read_metric(metric)
    y, z, team = vector(y, "y", H.size), vector(z, "z", H.size, finite=False), H.team
    lower, upper = box(lower, upper, H.size)
    delta = H.allowance(y, z) if accuracy is None else accuracy
    force = H @ (z - y)
    value = H.largest * team.norm(z - np.clip(z, lower, upper))
    for side, (sign, slack) in enumerate(((1, z - lower), (-1, upper - z))):
        if multipliers is None:
            admissible = np.where(slack <= delta, np.maximum(sign * force, 0), 0)
        else:
            given = vector(multipliers[side], "multipliers", H.size, finite=False)
            admissible = np.where(slack <= delta, np.maximum(given, 0), 0)
            value += team.norm(given - admissible)
        force = force - sign * admissible
    step = team.norm(z - y)
    tolerance = H.largest * (delta + H.rounding * step)
    return judge("kkt", value + team.norm(force), tolerance, H.largest * H.span(y, z))


def check_variational_inequality(
    metric: Any, y: Any, lower: Any, upper: Any, z: Any, *, accuracy: float | None = None
) -> Finding:
    """z is in the box, and (y − z)ᵀH(w − z) ≤ 0 for every w there.

    The worst w within ‖z − y‖∞ of z is a corner, and is found exactly; by convexity no farther
    point need be tried. The tolerance is ‖H‖(δ + γ‖z − y‖)‖w − z‖ + δ‖H(z − y)‖, and figures are
    fractions of ‖H‖‖z − y‖².
    """
    H = read_metric(metric)
    y, z, team = vector(y, "y", H.size), vector(z, "z", H.size, finite=False), H.team
    lower, upper = box(lower, upper, H.size)
    delta = H.allowance(y, z) if accuracy is None else accuracy
    unit = H.span(y, z) or 1.0
    pull = H @ ((y - z) / unit) / H.largest
    move = np.clip(np.sign(pull) * team.max(np.abs(z - y)), lower - z, upper - z) / unit
    tolerance = (delta / unit + H.rounding) * team.norm(move) + delta / unit * team.norm(pull)
    if (outside := team.norm(z - np.clip(z, lower, upper))) > delta:
        return judge("variational_inequality", outside, delta, unit, "z is outside the box")
    return judge("variational_inequality", team.dot(pull, move), tolerance)


def check_nonexpansive(
    metric: Any, y1: Any, z1: Any, y2: Any, z2: Any, *, accuracy: float | None = None
) -> Finding:
    """‖z₁ − z₂‖²_H ≤ ‖y₁ − y₂‖²_H for the projections z₁ of y₁ and z₂ of y₂.

    The tolerance is 2(δ₁ + δ₂)‖H(z₁ − z₂)‖ + γ‖H‖(‖z₁ − z₂‖² + ‖y₁ − y₂‖²), and figures are
    fractions of the right side.
    """
    H = read_metric(metric)
    y1, y2 = vector(y1, "y1", H.size), vector(y2, "y2", H.size)
    z1, z2 = vector(z1, "z1", H.size, finite=False), vector(z2, "z2", H.size, finite=False)
    delta = H.allowance(y1, z1) + H.allowance(y2, z2) if accuracy is None else accuracy
    team = H.team
    unit = max(team.norm(y1 - y2), team.norm(z1 - z2)) or 1.0
    before, after = (y1 - y2) / unit, (z1 - z2) / unit
    image, apart = H @ after, team.dot(before, H @ before)
    tolerance = 2 * delta / unit * team.norm(image) + 2 * H.rounding * H.largest
    return judge("nonexpansive", team.dot(after, image) - apart, tolerance, apart)
