"""A gradient against the values of its function: f(b) − f(a) = ∫ gᵀdx along a line.

An integral needs no short step, so it sees through noise and a large constant in f, and a kink on
the line does it little harm.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from oracles._finding import VACUOUS, Finding, Verdict, judge
from oracles._inputs.differences import estimate_noise, inward_direction
from oracles._inputs.objective import Objective
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, Team

_FIRST = 1 / 16
_SWEEP = 2.0 * 0.25 ** np.arange(20)
"""Where a line ends, in units of a direction that is about a tenth of x."""
_SCALES = (1e-6, 1e-3, 1.0)
_FINE, _COARSE = (np.polynomial.legendre.leggauss(order) for order in (3, 2))


class _Line(NamedTuple):
    """Each figure is per unit of the line's length."""

    mismatch: float
    quadrature_error: float
    rounding: float
    scale: float
    length: float


def check_line_integral(
    objective: Objective,
    x: Array,
    box: tuple[Array, Array],
    team: Team,
    accuracy: float,
    seed: int,
    *,
    own_units: bool = False,
) -> Finding:
    """The gradient is right to the relative `accuracy` on a random line near x, inside the box.

    It fails on a mismatch that stays in proportion as the line shrinks, which neither noise nor a
    jump in f does. With `own_units`, a variable far smaller than the others moves as little.
    """
    size = team.max(np.abs(x)) or 1.0
    # Where noise hides the change in f, the line grows. Near 0, x says nothing of f's scale.
    longer = [*(scale for scale in _SCALES if scale > size), 10 * max(size, 1.0)]
    for least in [0.0] if own_units else [None, *longer]:
        rng = np.random.default_rng([seed, team.rank])
        lines = _Lines(objective, x, inward_direction(x, *box, rng, least), box, team)
        first = lines.measure(_FIRST)
        accuracy = max(accuracy, math.sqrt(lines.precision))
        if first is not None and abs(first.mismatch) < accuracy * first.scale:
            return judge("gradient", abs(first.mismatch), accuracy * first.scale, first.scale)
        if (
            finding := _sweep(lines, accuracy, estimate_noise(lines.value, x, box, team))
        ) is not None:
            return finding
    if first is not None and first.mismatch == first.scale == 0:
        return judge("gradient", 0.0, 0.0, detail="f is constant")
    detail = "f is too noisy, too rough or not finite nearby, so its gradient is not tested to 1%"
    return replace(judge("gradient", 0.0, VACUOUS, 1, detail), verdict=Verdict.INCONCLUSIVE)


def _sweep(lines: "_Lines", accuracy: float, noise: float) -> Finding | None:
    """Shorten the line until the rule is exact enough or noise rules. None if nothing is shown."""
    passes: list[Finding] = []
    wrong: list[tuple[float, Finding]] = []
    for line in filter(None, map(lines.measure, _SWEEP)):
        rounding = line.rounding + 2 * noise / line.length
        tolerance = accuracy * line.scale + rounding + 10 * line.quadrature_error
        finding = judge("gradient", abs(line.mismatch), tolerance, line.scale)
        if not finding:
            wrong.append((line.mismatch, finding))
        lost_in_noise = finding and rounding > 10 * line.quadrature_error
        if len(wrong) >= (2 if lost_in_noise else 3) and _is_steady([m for m, _ in wrong[-3:]]):
            return replace(wrong[-1][1], detail="f changes by another amount than it says")
        if finding:
            wrong = []
            passes += [finding] * bool(0 < tolerance <= VACUOUS * line.scale)
        if lost_in_noise or (finding and tolerance <= 2 * accuracy * line.scale):
            break
    return min(passes, key=lambda finding: finding.tolerance, default=None)


def _is_steady(mismatches: list[float]) -> bool:
    """At a stationary point the gradient shrinks with the line, and so may its error."""
    return all(0.2 < later / earlier < 1.5 for earlier, later in pairwise(mismatches))


class _Lines:
    def __init__(
        self, objective: Objective, x: Array, direction: Array, box: tuple[Array, Array], team: Team
    ) -> None:
        self._objective, self._x, self._box, self._team = objective, x, box, team
        self._direction, self._moving = direction, direction != 0

    @property
    def precision(self) -> float:
        return self._team.max(np.array([self._objective.precision[k] for k in ("fun", "jac")]))

    def value(self, x: Array) -> float:
        value = self._objective.probe(x)
        return self._team.max(np.array(value if math.isfinite(value) else math.inf), -math.inf)

    def measure(self, end: float) -> _Line | None:
        """The line from end/2 to `end`, which keeps clear of a singularity at x itself."""
        team, length = self._team, end / 2
        values = [self.value(self._at(t)) for t in (length, end)]
        slopes, scale, blur = [], 0.0, 0.0
        for node in (*_FINE[0], *_COARSE[0]):
            point = self._at(end * (3 + node) / 4)
            if not math.isfinite(sum(values) + self.value(point)):
                return None
            gradient = self._objective.gradient(point)[self._moving]
            terms = gradient * self._direction[self._moving]
            slopes.append(team.sum(terms.sum()))
            scale = max(scale, team.norm(terms))
            blur = max(blur, team.dot(np.abs(gradient), np.abs(point[self._moving])))
        if not np.isfinite(slopes).all():
            return None
        fine, coarse = _FINE[1] @ slopes[:3] / 2, _COARSE[1] @ slopes[3:] / 2
        rounding = 2 * (self.precision * max(map(abs, values)) + EPS * blur) / length
        return _Line(
            (values[1] - values[0]) / length - fine, abs(fine - coarse), rounding, scale, length
        )

    def _at(self, t: float) -> Array:
        return np.clip(self._x + t * self._direction, *self._box)
