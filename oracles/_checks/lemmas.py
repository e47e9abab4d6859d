"""The paper's three lemmas and its theorem.

Throughout, z is the projection of y = x − μH⁻¹g, and d = z − x. Tolerances allow z an error of
δ = 1e-8‖z − y‖ + 4ε‖z‖, which `accuracy` replaces, and y the error of `check_newton_equation`.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from oracles._finding import Finding, Verdict, judge
from oracles._inputs.arguments import box, positive, vector
from oracles._inputs.matrix import read_metric
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Team


class Move:
    """A trial, with the errors that it is allowed."""

    def __init__(
        self, metric: Any, x: Any, gradient: Any, z: Any, step_size: float, accuracy: float | None
    ) -> None:
        self.H = H = read_metric(metric)
        self.x, self.g = vector(x, "x", H.size), vector(gradient, "gradient", H.size)
        z, self.step_size = vector(z, "z", H.size, finite=False), positive(step_size, "step_size")
        self.d = z - self.x
        self.length = H.team.norm(self.d)
        y = self.x - self.step_size * H.solve(self.g)
        self.delta = H.allowance(y, z) if accuracy is None else accuracy
        self.solved = H.direction_error * H.team.norm(y - self.x)
        """The residual of H(y − x) = −μg is at most ‖H‖ times this."""
        self.stored = 4 * EPS * (H.team.norm(self.x) + H.team.norm(y))
        """The further error from rounding y."""

    @cached_property
    def descent_terms(self) -> tuple[float, float, float]:
        """gᵀd, dᵀHd/μ and the tolerance on their sum."""
        H, team = self.H, self.H.team
        image = H @ self.d / self.step_size
        # The sum is convex in z, so its gradient there bounds the effect of an error in z.
        tolerance = self.delta * team.norm(self.g + 2 * image) + self.stored * team.norm(image)
        stiffness = H.largest / self.step_size
        tolerance += stiffness * self.stored * self.delta
        tolerance += stiffness * self.solved * (self.length + self.delta)
        tolerance += H.rounding * self.length * (team.norm(self.g) + stiffness * self.length)
        return team.dot(self.g, self.d), team.dot(self.d, image), tolerance

    def descent(self) -> Finding:
        slope, energy, tolerance = self.descent_terms
        return judge("descent", slope + energy, tolerance, abs(slope) + abs(energy) + tolerance)

    def stationary_if_fixed(self, lower: Any, upper: Any) -> Finding:
        p, tolerance = self.gradient_step(lower, upper), 2 * self.delta + self.solved + self.stored
        return judge("stationary_if_fixed", p - 2 * self.length, tolerance, p + tolerance)

    def fixed_if_stationary(self, lower: Any, upper: Any) -> Finding:
        condition = min(self.H.condition, 1 / EPS**2)
        tolerance = self.delta + condition * self.solved + math.sqrt(condition) * self.stored
        reach = condition * (1 + self.H.rounding) * self.gradient_step(lower, upper)
        excess = max(self.length - reach, 0.0)
        return judge("fixed_if_stationary", excess, tolerance, self.length + tolerance)

    def gradient_step(self, lower: Any, upper: Any) -> float:
        """‖p‖ for p = x − clip(x − μg/‖H‖), which is zero exactly at a stationary point."""
        lower, upper = box(lower, upper, self.H.size)
        free = self.step_size / self.H.largest * self.g
        return self.H.team.norm(np.clip(free, self.x - upper, self.x - lower))


def check_descent(
    metric: Any, x: Any, gradient: Any, z: Any, step_size: float, *, accuracy: float | None = None
) -> Finding:
    """Lemma 1: gᵀd + dᵀHd/μ ≤ 0.

    The tolerance is δ‖g + 2Hd/μ‖ plus rounding, and figures are fractions of the two terms.
    """
    return Move(metric, x, gradient, z, step_size, accuracy).descent()


def check_armijo(
    x: Any,
    gradient: Any,
    z: Any,
    *,
    before: float,
    after: float,
    armijo: float = 1e-4,
    noise: float = 0.0,
    comm: Any = None,
) -> Finding:
    """f(z) − f(x) − αgᵀd ≤ 0, where `before` is f(x) and `after` is f(z).

    The tolerance is 4ε(|f(x)| + α|g|ᵀ|d|) plus `noise`, the error in a difference of two values.
    """
    x, team = vector(x, "x"), Team(comm)
    g, d = vector(gradient, "gradient", x.size), vector(z, "z", x.size, finite=False) - x
    tolerance = 4 * EPS * (abs(before) + armijo * team.dot(np.abs(g), np.abs(d))) + noise
    return judge("armijo", after - before - armijo * team.dot(g, d), tolerance)


def check_step_size(
    metric: Any,
    x: Any,
    gradient: Any,
    z: Any,
    step_size: float,
    *,
    before: float,
    after: float,
    lipschitz: float,
    armijo: float = 1e-4,
    noise: float = 0.0,
) -> Finding:
    """Lemma 2: if μ ≤ 2s(1 − α)/L, then Armijo's condition holds.

    s is H's least eigenvalue, and L = `lipschitz` is the gradient's Lipschitz constant. The
    tolerance is Armijo's plus Lemma 1's. A longer step that fails Armijo's condition is
    inconclusive, since the lemma says nothing of it.
    """
    move = Move(metric, x, gradient, z, step_size, None)
    H, noise = move.H, noise + move.descent_terms[2]
    finding = check_armijo(
        x, gradient, z, before=before, after=after, armijo=armijo, noise=noise, comm=H.team.comm
    )
    least = H.ritz_values.min(initial=H.shift if H.rank < H.total_size else math.inf)
    safe = 2 * least * (1 - armijo) / positive(lipschitz, "lipschitz")
    finding = replace(finding, check="step_size", detail=f"the lemma covers μ ≤ {safe:.3g}")
    if finding or step_size <= safe:
        return finding
    return replace(finding, verdict=Verdict.INCONCLUSIVE)


def check_stationary_if_fixed(
    metric: Any,
    x: Any,
    gradient: Any,
    lower: Any,
    upper: Any,
    z: Any,
    step_size: float,
    *,
    accuracy: float | None = None,
) -> Finding:
    """Lemma 3, a fixed point is stationary: ‖p‖ ≤ 2‖d‖, with p = x − clip(x − μg/‖H‖).

    This follows from z = clip(z − (μg + Hd)/‖H‖), as clipping is non-expansive. The tolerance is
    2δ plus the error in y, and figures are fractions of ‖p‖.
    """
    return Move(metric, x, gradient, z, step_size, accuracy).stationary_if_fixed(lower, upper)


def check_fixed_if_stationary(
    metric: Any,
    x: Any,
    gradient: Any,
    lower: Any,
    upper: Any,
    z: Any,
    step_size: float,
    *,
    accuracy: float | None = None,
) -> Finding:
    """Lemma 3, a stationary point is fixed: ‖d‖ ≤ κ‖p‖, with p = x − clip(x − μg/‖H‖).

    p is the first step of an iteration that converges to z and contracts by 1 − 1/κ. The tolerance
    is δ plus what the error in y does to z, and figures are fractions of ‖d‖.
    """
    return Move(metric, x, gradient, z, step_size, accuracy).fixed_if_stationary(lower, upper)


def check_monotone(values: Any, *, noise: float = 0.0) -> Finding:
    """The theorem: f never rises from one iterate to the next, beyond 4ε|f| + `noise`."""
    values = vector(values, "values", finite=False)
    if values.size < 2:
        return judge("monotone", 0.0, noise)
    rises, tolerances = np.diff(values), 4 * EPS * np.abs(values[:-1]) + noise
    index = np.argmax(rises - tolerances)
    return judge("monotone", rises[index], tolerances[index])


def check_vanishing_steps(
    values: Any, energies: Any, *, armijo: float = 1e-4, noise: float = 0.0
) -> Finding:
    """The theorem: αΣ dᵀHd/μ ≤ f(x₀) − f(x_k), so steps vanish if f is bounded below.

    `energies` holds dᵀHd/μ for each step, and `values` f at each iterate, which is one more. The
    tolerance is 4ε|f| + `noise` for each step.
    """
    energies = vector(energies, "energies", finite=False)
    values = vector(values, "values", energies.size + 1, finite=False)
    tolerance = np.sum(4 * EPS * np.abs(values[:-1]) + noise)
    return judge("vanishing_steps", armijo * energies.sum() - (values[0] - values[-1]), tolerance)


def check_stationarity(
    x: Any, gradient: Any, lower: Any, upper: Any, *, gtol: float, comm: Any = None
) -> Finding:
    """‖x − clip(x − g)‖∞ ≤ gtol, computed so that a large x cannot absorb a small g."""
    x = vector(x, "x")
    g, (lower, upper) = (
        vector(gradient, "gradient", x.size, finite=False),
        box(lower, upper, x.size),
    )
    return judge("stationarity", Team(comm).max(np.abs(np.clip(g, x - upper, x - lower))), gtol)
