"""Mehrotra's method in a matrix metric, followed with factorisations of our own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from oracles._finding import Finding, judge, judge_capped, require, worst
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, norm

_CAUTIOUS, _BOLD = 0.9, 0.995
"""A step goes as far towards the boundary as the affine step could, but within these shares."""
_SHORT = 0.1
"""A step below this length gets less of the second-order term."""
_PUSH, _MATERIAL = 0.1, 1e3
"""A cold start has slacks of at least this share of the worst violation. Roots of the diagonal
within this factor of the typical one count as being in one unit."""
_ACCURACY = 1e-6

Direction = tuple[Array, Array, Array, float]
"""Δd, Δw, Δλ and the length at which the first of w and λ reaches 0."""


@dataclass(frozen=True)
class Model:
    """Minimise slopeᵀd + dᵀHd/2 over lower ≤ d ≤ upper, where d is measured from x."""

    H: MatrixOperator
    x: Array
    slope: Array
    lower: Array
    upper: Array

    def value(self, d: Array) -> float:
        return float((self.slope + self.H @ d / 2) @ d)

    def shortened(self, d: Array) -> Array:
        """The clipped move, cut back until Lemma 1 holds."""
        d = np.clip(d, self.lower, self.upper)
        fall, curvature = -self.slope @ d, d @ (self.H @ d)
        return d if fall >= curvature else d * max(fall / curvature, 0.0)

    def error(self, d: Array, below: Array, above: Array) -> float:
        """√(2·duality gap)/‖d‖_H, which bounds the distance to the answer."""
        residual = self.H @ d + self.slope - below + above
        gap = abs(residual @ self.H.solve(residual)) / 2
        gap += below[below > 0] @ (d - self.lower)[below > 0]
        gap += above[above > 0] @ (self.upper - d)[above > 0]
        return float(np.sqrt(2 * gap / (d @ (self.H @ d)))) if gap else 0.0


class Path:
    """The recorded steps of one projection."""

    def __init__(self, model: Model, steps: Sequence[Any]) -> None:
        self.model, self.steps = model, steps
        below, above = np.flatnonzero(model.lower > -np.inf), np.flatnonzero(model.upper < np.inf)
        self._index, self._split = np.append(below, above), len(below)
        self._sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._b = np.append(model.lower[below], -model.upper[above])

    def has_its_rows(self) -> bool:
        return all(step.slack.shape == self._b.shape for step in self.steps)

    def after(self, step: Any) -> tuple[Array, Array, Array]:
        """The move, the slacks and the multipliers that a step reaches."""
        parts = (step.z - self.model.x, step.dz), (step.slack, step.dslack)
        d, w = (now + step.length * change for now, change in parts)
        return d, w, step.multipliers + step.length * step.dmultipliers

    def by_side(self, multipliers: Array) -> tuple[Array, Array]:
        below, above = np.zeros((2, self.model.x.size))
        below[self._index[: self._split]] = multipliers[: self._split]
        above[self._index[self._split :]] = multipliers[self._split :]
        return below, above

    def check_cold_start(self) -> Finding:
        """It starts at the Newton step, with each multiplier the mean slope along that."""
        model, first = self.model, self.steps[0]
        newton, roots = -model.H.solve(model.slope), np.sqrt(model.H.matrix.diagonal())
        typical = np.exp(np.log(roots).mean())
        units = roots / np.clip(roots, typical / _MATERIAL, typical * _MATERIAL)
        unit, lengths = units[self._index], np.abs(newton * units)
        room = (self._sign * newton[self._index] - self._b) * unit
        w = np.maximum(room, -_PUSH * room.min())
        lam = abs(model.slope @ newton) / lengths.sum() * np.minimum(1, lengths.max() / w)
        stored = 4 * EPS * norm(model.x * units)
        errors = [
            max(norm((first.z - model.x - newton) * units) - stored, 0.0) / norm(lengths),
            np.max(np.abs(first.slack * unit - w) / (w + lengths.max())),
            np.abs(first.multipliers / unit / lam - 1).max(),
        ]
        return judge("interior_path", max(errors), self._accuracy(model.H), detail="the start")

    def check_continued(self, last: Any) -> Finding:
        """It goes on from the `last` step of a loose solve in the same metric."""
        return self._check_move(last, self.steps[0])

    def check_warm_start(self, earlier: Array) -> Finding:
        """It starts at x with equal products, which add up to the gap of the `earlier` lower and
        upper multipliers. In the units of the diagonal, each pair keeps its difference."""
        model, first, index = self.model, self.steps[0], self._index
        guess = np.where(self._sign > 0, earlier[0][index], earlier[1][index])
        residual = model.slope - self._gather(self._sign * guess)
        product = (abs(residual @ model.H.solve(residual)) / 2 - self._b @ guess) / len(guess)
        unit = np.sqrt(model.H.matrix.diagonal())[index]
        w, lam = first.slack * unit, first.multipliers / unit
        errors = [
            np.abs(w * lam / product - 1).max(),
            np.abs((w - lam + self._b * unit + guess / unit) / (w + lam)).max(),
            float((first.z != model.x).any()),
        ]
        return judge("interior_path", max(errors), self._accuracy(model.H), detail="the start")

    def check_steps(self) -> list[Finding]:
        """Each direction against our own solve for its target, and the target against its rule."""
        directions, targets, accuracy = [], [], self._accuracy(self.model.H)
        for step, later in zip(self.steps, [*self.steps[1:], None], strict=True):
            newton = self._newton(step)
            target = step.target - (0.0 if step.correction is None else step.correction)
            directions.append(self._check_direction(step, target, newton(target), accuracy))
            rates = np.append(step.dslack / step.slack, step.dmultipliers / step.multipliers)
            used, within = -rates.min() * step.length, 1 + 1e-12
            right = step.length <= 1 and used <= _BOLD * within
            right &= step.length == 1 or used * within >= _CAUTIOUS
            targets.append(require("interior_path", right, "the step to the boundary"))
            if later is not None:
                targets.append(self._check_move(step, later))
            # Late in a projection the predictor is mostly rounding, and any centre will do.
            if accuracy < 1e-4 and step.slack @ step.multipliers > self._stored_gap(step):
                wanted, length = _predicted(newton, step)
                error = norm(target - wanted) / norm(step.slack * step.multipliers)
                error = max(error, abs(step.length / length - 1))
                targets.append(judge("interior_path", error, 100 * accuracy, detail="the target"))
        return [worst(directions), worst(targets)]

    def _check_direction(
        self, step: Any, target: Any, found: Direction, accuracy: float
    ) -> Finding:
        model, scales = self.model, self.model.H.scales
        stored = 8 * EPS * (np.abs(step.z) + np.abs(model.x))
        d = step.z - model.x
        primal = self._sign * (d + step.dz)[self._index] - self._b - step.slack - step.dslack
        terms = (np.abs(d) + np.abs(step.dz))[self._index] + np.abs(self._b) + step.slack
        products = step.multipliers * step.dslack, step.slack * step.dmultipliers
        centring = sum(products) + step.slack * step.multipliers - target
        sizes = sum(map(np.abs, products)) + step.slack * step.multipliers + abs(step.target)
        rows = max(
            np.max((np.abs(primal) - stored[self._index]) / terms), np.max(np.abs(centring) / sizes)
        )
        size = norm(scales * d) + norm(scales * step.dz) + norm(scales * stored) / _ACCURACY
        error, why = norm(scales * (step.dz - found[0])), "too ill-conditioned to tell"
        return worst(
            [
                judge("interior_step", rows, 1e-12, detail="primal and complementarity rows"),
                judge_capped("interior_step", error, accuracy * size, size, "Δz", why=why),
            ]
        )

    def _check_move(self, step: Any, later: Any) -> Finding:
        d, w, lam = self.after(step)
        # A continued path has been measured from another x, which may have been anywhere.
        stored = 8 * EPS * max(np.abs(v).max() for v in (step.z, step.dz, later.z, self.model.x))
        if later.slack.shape != w.shape:
            return require("interior_path", False, "the next iterate")
        holds = (np.abs(later.z - self.model.x - d) <= stored).all()
        holds &= np.allclose(later.slack, w, 1e-10, 0) and np.allclose(
            later.multipliers, lam, 1e-10, 0
        )
        return require("interior_path", holds, "the next iterate")

    def _newton(self, step: Any) -> Callable[[Any], Direction]:
        """The Newton direction for any target."""
        model, w, lam, d = self.model, step.slack, step.multipliers, step.z - self.model.x
        added = scipy.sparse.diags_array(self._gather(lam / w), shape=model.H.matrix.shape)
        system = MatrixOperator(model.H.matrix + added)
        excess, force = self._sign * d[self._index] - self._b - w, model.H @ d + model.slope

        def direction(target: Any) -> Direction:
            change = system.solve(self._gather(self._sign * (target - lam * excess) / w) - force)
            dw = self._sign * change[self._index] + excess
            dlam = (target - lam * dw) / w - lam
            fall = -min((dw / w).min(), (dlam / lam).min())
            return change, dw, dlam, 1 / fall if fall > 0 else math.inf

        return direction

    def _stored_gap(self, step: Any) -> float:
        """The gap below which the rounding of z in the record shows in a predictor."""
        stored = EPS * (np.abs(step.z) + np.abs(self.model.x))[self._index]
        return float(len(stored) * np.max(step.multipliers * stored) / _ACCURACY)

    @staticmethod
    def _accuracy(H: MatrixOperator) -> float:
        return _ACCURACY + (H.rounding / H.whole.least if H.whole.least > 0 else math.inf)

    def _gather(self, by_row: Array) -> Array:
        return np.bincount(self._index, by_row, self.model.x.size)


def _predicted(newton: Callable[[Any], Direction], step: Any) -> tuple[Array, float]:
    """Mehrotra's centre less his second-order term, and the length of the step towards that."""
    w, lam, (_, dw, dlam, length) = step.slack, step.multipliers, newton(0.0)
    length = min(length, 1.0)
    left = (w + length * dw) @ (lam + length * dlam) / (w @ lam)
    centre, share = np.clip(left, 0, 1) ** 3 * np.mean(w * lam), np.clip(length, _CAUTIOUS, _BOLD)
    target = centre - dw * dlam
    if (length := share * newton(target)[3]) <= _SHORT:
        target = centre - length**2 * dw * dlam
        length = share * newton(target)[3]
    return target, min(length, 1.0)
