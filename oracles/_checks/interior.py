"""The interior-point method behind a projection: each Newton step, and the move to the next."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from oracles._finding import VACUOUS, Finding, judge, judge_capped, require, worst
from oracles._inputs.arguments import box, vector
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array, norm

_DRIFT = 1e-6
"""The solver carries products from step to step, and a nearly singular system magnifies that."""
_BATCH = 2**14
"""Steps are checked together, in arrays of about this many numbers, which stay in cache."""


def check_interior_step(metric: Any, y: Any, lower: Any, upper: Any, step: Any) -> Finding:
    """A `pnkhb.InteriorStep` solves the full KKT system, and stays in the interior:

        HΔz − KᵀΔλ = Kᵀλ − H(z − y),   KΔz − Δw = w + b − Kz,   λ∘Δw + w∘Δλ = target − w∘λ.

    Each block's residual is a fraction of the size of its terms. The tolerance is γ for each row
    of the last two. The first comes from a Woodbury solve, and has γκ, plus the rounding
    4ε‖λ∘KΔz/w‖ from eliminating Δλ.
    """
    H = Operator.of(metric)
    y = vector(y, "y", H.size)
    return NewtonSteps(H, y, box(lower, upper, H.size), [step], np.abs(y)).check_equations()


def check_interior_run(
    H: Operator, y: Array, bounds: tuple[Array, Array], steps: Sequence[Any], origin: Array
) -> list[Finding]:
    """The equations, the direction and the path of all the steps of one projection.

    The solver measures its points from `origin`, and so rounds them when it adds that back.
    """
    rows = np.count_nonzero(steps[0].lower_rows) + np.count_nonzero(steps[0].upper_rows)
    sizes = {
        len(part) for s in steps for part in (s.slack, s.dslack, s.multipliers, s.dmultipliers)
    }
    if H.team.sum(int(sizes != {rows})):
        return [require("interior_step", False, "the slacks are not one for each row of K")]
    batch = max(1, _BATCH // (1 + H.total_size))
    terms = np.abs(y) + np.abs(origin)
    found: list[tuple[Finding, ...]] = []
    for start in range(0, len(steps), batch):
        newton = NewtonSteps(H, y, bounds, steps[start : start + batch], terms)
        following = steps[start + batch : start + batch + 1]
        found.append(
            (newton.check_equations(), newton.check_direction(), newton.check_path(following))
        )
    return [worst(kind) for kind in zip(*found, strict=True)]


def check_gap(H: Operator, y: Array, z: Array, steps: Sequence[Any], accuracy: float) -> Finding:
    """On the way to the answer z, the gap wᵀλ has halved, or is small beside ‖z − y‖²_H.

    A single step may raise it, by ΔwᵀΔλ, and a method may leave the rest to a solve on the face.
    """
    team, last = H.team, steps[-1]
    slack = last.slack + last.length * last.dslack
    final = team.dot(slack, last.multipliers + last.length * last.dmultipliers)
    energy = team.dot(z - y, H @ (z - y) + H.shift * (z - y)) + H.largest * accuracy**2
    gaps = team.sum(np.array([step.slack @ step.multipliers for step in steps]))
    allowed = max(gaps.max() / 2, VACUOUS * energy)
    return judge("interior_path", final, allowed, max(energy, allowed), "the fall of the gap")


class NewtonSteps:
    """Consecutive steps of one projection, one in each row of these arrays."""

    def __init__(
        self, H: Operator, y: Array, bounds: tuple[Array, Array], steps: Sequence[Any], terms: Array
    ) -> None:
        self.H, self.team, self.steps = H, H.team, steps
        self.below, self.above = steps[0].lower_rows, steps[0].upper_rows
        self._sides = [
            slice(None) if side.all() else np.flatnonzero(side) for side in (self.below, self.above)
        ]
        self.z, self.dz, self.w, self.dw, self.lam, self.dlam = (
            np.array([getattr(step, name) for step in steps], dtype=float)
            for name in ("z", "dz", "slack", "dslack", "multipliers", "dmultipliers")
        )
        self.length = np.array([[step.length] for step in steps], dtype=float)
        self.target = np.array([[step.target] for step in steps], dtype=float)
        self.corrected = getattr(steps[0], "correction", None) is not None
        self.correction = np.array([s.correction for s in steps]) if self.corrected else 0.0
        self.y, (lower, upper) = y, bounds
        self.terms = terms + np.abs(self.z)
        """The size of the numbers whose rounding is in each entry of z."""
        self.b = np.concatenate([lower[self.below], -upper[self.above]])
        # A box narrower than the rounding of bound − y may count as a pair of equal bounds.
        roomy = upper - lower > 4 * EPS * (np.abs(np.clip(y, lower, upper) - y) + terms)
        self.moving = self.below | self.above | roomy
        finite = np.isfinite(lower), np.isfinite(upper)
        self.lost = self.moving & ((self.below != finite[0]) | (self.above != finite[1]))

        self._reach, self._stored = self._size(self.z - y, self.dz), self._size(self.terms)
        reach = self.z - y + self.dz
        core = H.T - H.shift * np.eye(H.rank)
        force = self.team.sum(reach @ H.V) @ core @ H.V.T + H.shift * reach
        self.dual = (force - self._gather(self.lam + self.dlam)) * self.moving
        self.primal = self._rows(self.z) - self.b - self.w + self._rows(self.dz) - self.dw
        self.products = self.lam * self.dw, self.w * self.dlam, self.w * self.lam
        self.centring = sum(self.products) - self.target + self.correction

    def check_equations(self) -> Finding:
        H, size = self.H, self._size
        dual_size = H.largest * self._reach + size(self.lam, self.dlam)
        relative = min(H.direction_error * H.condition, VACUOUS)
        eliminated = self.lam / self.w * self._rows(self.dz)
        dual_size += 4 * EPS * (H.largest * self._stored + size(eliminated)) / relative
        # Row by row, since a bound of 1e15 would swamp every other row of a norm.
        primal_size = np.abs(self._rows(self.terms + np.abs(self.dz))) + np.abs(self.b)
        primal_size += self.w + np.abs(self.dw)
        centring_size = np.abs(self.products).sum(axis=0) + abs(self.target) + abs(self.correction)
        reached = [self.w + self.length * self.dw, self.lam + self.length * self.dlam]
        outside = sum(self.team.count(~(part > 0)) for part in (*reached, self.w, self.lam))
        return worst(
            [
                self._block("dual rows", size(self.dual), dual_size, relative),
                self._block("primal rows", self.primal, primal_size, H.rounding),
                self._block("complementarity rows", self.centring, centring_size, H.rounding),
                judge("interior_step", outside, 0, detail="entries not positive"),
            ]
        )

    def check_direction(self) -> Finding:
        """Solve the KKT system for the residuals of all three blocks, which gives Δz's error.

        A residual is measured against ‖H‖, and so says little of the soft directions. The error
        itself is allowed 1e-6 + 10γκ of the distance that the iterate has from y.
        """
        H, ratio = self.H, self.lam / self.w
        rhs = self.dual + self._gather(self.centring / self.w + ratio * self.primal)
        inverse = self.moving / (H.shift + self._gather(ratio, 1))
        values, Q = H.ritz_values - H.shift, H.ritz_vectors
        scaled = (H.V * root[:, None] for root in np.sqrt(np.abs(inverse)))
        gram = Q.T @ np.array([self.team.sum(part.T @ part) for part in scaled]) @ Q
        # Each row is scaled to order one, so that stiff directions do not swamp the pivots.
        rows = 1 / np.maximum(np.abs(values), H.shift)
        small = np.diag(rows) + (rows * values)[:, None] * gram
        pull = rows * values * (self.team.sum((inverse * rhs) @ H.V) @ Q)
        try:
            force = np.linalg.solve(small, pull[..., None])[..., 0]
        except np.linalg.LinAlgError:
            force = np.zeros_like(pull)
        error = self._size(inverse * (rhs - force @ Q.T @ H.V.T))
        condition = min(H.condition, 1 / EPS**2)
        stored = 8 * EPS * math.sqrt(condition) * self._stored
        scale = self._reach + stored / VACUOUS
        tolerance = (_DRIFT + 10 * H.direction_error * condition) * scale + stored
        k = int(np.argmax(error / np.minimum(tolerance, VACUOUS * scale)))
        why = "too ill-conditioned to tell"
        return judge_capped("woodbury", error[k], tolerance[k], scale[k], why=why)

    def check_path(self, following: Sequence[Any]) -> Finding:
        """Each step aims at no larger a gap than it has, and is then taken for its length."""
        team = self.team
        mean = team.sum(self.products[2].sum(axis=1)) / max(team.sum(self.b.size), 1)
        share = self.target[:, 0] / mean
        off_centre = np.abs(share - np.clip(share, 0, 1))
        later, jumps = [*self.steps[1:], *following], [0.0]
        for name, now, change, terms in (
            ("z", self.z, self.dz, self.terms),
            ("slack", self.w, self.dw, self.w),
            ("multipliers", self.lam, self.dlam, self.lam),
        ):
            count = len(later)
            found = np.array([getattr(step, name) for step in later]).reshape(now[:count].shape)
            error = found - (now + self.length * change)[:count]
            jumps.append(self._worst_share(error, (terms + np.abs(change))[:count]))
        rounding, forward = self.H.rounding, ((self.length > 0) & (self.length <= 1)).all()
        return worst(
            [
                require("interior_path", not team.count(self.lost), "a finite bound has no row"),
                require("interior_path", forward, "a length is not in (0, 1]"),
                judge("interior_path", off_centre.max(), rounding, detail="the centring target"),
                judge("interior_path", np.max(jumps), rounding, detail="the next iterate"),
            ]
        )

    def _block(self, name: str, residual: Array, size: Array, relative: float) -> Finding:
        return judge("interior_step", self._worst_share(residual, size), relative, detail=name)

    def _worst_share(self, residual: Array, size: Array) -> float:
        return self.team.max(np.abs(residual) / np.where(size == 0, 1.0, size))

    def _size(self, *parts: Array) -> Array:
        """The sum of the parts' 2-norms, for each step."""
        local = np.array([[norm(row) for row in part] for part in parts])
        return np.hypot.reduce(self.team.gather(local), axis=0).sum(axis=0)

    def _rows(self, v: Array) -> Array:
        """Kv."""
        return np.concatenate([v[:, self._sides[0]], -v[:, self._sides[1]]], axis=1)

    def _gather(self, values: Array, upper_sign: int = -1) -> Array:
        """Kᵀvalues, or with upper_sign = 1 the diagonal of Kᵀdiag(values)K."""
        total, count = np.zeros(self.z.shape), np.count_nonzero(self.below)
        total[:, self._sides[0]] = values[:, :count]
        total[:, self._sides[1]] += upper_sign * values[:, count:]
        return total
