"""The interior-point method behind a projection: each Newton step, and the move to the next.

One checker serves every kind of metric. It works in the variables in which that is balanced.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from oracles._finding import VACUOUS, Finding, amend, judge, judge_capped, require, worst
from oracles._inputs.arguments import box, vector
from oracles._inputs.matrix import MatrixOperator, read_metric
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array, norm
from oracles._trace import InteriorTrace

_DRIFT = 1e-6
"""A method may carry products from step to step, and a nearly singular system magnifies that."""
_BATCH = 2**14
"""Steps are checked together, in arrays of about this many numbers, which stay in cache."""
_BY_ROW = ("slack", "dslack", "multipliers", "dmultipliers", "correction")


class Quadratic(NamedTuple):
    """The problem: to minimise slopeᵀd + dᵀHd/2 over the box, with d = z − centre."""

    H: Operator
    centre: Array
    bounds: tuple[Array, Array]
    slope: Array | float = 0.0
    origin: Array | float = 0.0
    """A method that measures its points from here rounds them when it adds that back."""
    names: Array | None = None
    """The index that a finding gives each variable, if that is not its place."""


def check_interior_step(metric: Any, y: Any, lower: Any, upper: Any, step: Any) -> Finding:
    """A `pnkhb.InteriorStep` solves the full KKT system, and stays in the interior:

        HΔz − KᵀΔλ = Kᵀλ − H(z − y),   KΔz − Δw = w + b − Kz,   λ∘Δw + w∘Δλ = target − w∘λ.

    Each block's residual is a fraction of the size of its terms. The tolerance is γ for each row
    of the last two. The first comes from a solve, and has γκ for Woodbury's or 1e-9 for a
    factorisation, plus the rounding 4ε‖λ∘Δw/w‖ from eliminating Δλ.
    """
    H = read_metric(metric)
    problem = Quadratic(H, vector(y, "y", H.size), box(lower, upper, H.size))
    return _check_shapes(H, [step]) and NewtonSteps(problem, [step]).check_equations()


def check_interior_run(
    problem: Quadratic, steps: Sequence[Any]
) -> tuple[list[Finding], InteriorTrace | None]:
    """The equations, the path and, for a Woodbury solve, the direction of all of a projection's
    steps. The trace is None if the records make no sense."""
    if not (shapes := _check_shapes(problem.H, steps)):
        return [shapes], None
    batch, found, figures = max(1, _BATCH // (1 + problem.H.total_size)), [], []
    for start in range(0, len(steps), batch):
        newton = NewtonSteps(problem, steps[start : start + batch + 1], start, batch)
        kinds = [newton.check_equations(), newton.check_path()]
        found.append(kinds + ([] if newton.factorised else [newton.check_direction()]))
        figures.append(newton.figures())
    findings = [_first(kind) for kind in zip(*found, strict=True)]
    gap, dual, primal, error = np.hstack(figures)
    ok = not any(finding.verdict == "fail" for finding in findings)
    return findings, InteriorTrace(gap=gap, dual=dual, primal=primal, step_error=error, ok=ok)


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


def _check_shapes(H: Operator, steps: Sequence[Any]) -> Finding:
    """Each record has one entry for each variable, or for each row of K."""
    rows = np.count_nonzero(steps[0].lower_rows) + np.count_nonzero(steps[0].upper_rows)
    sizes = dict.fromkeys(("lower_rows", "upper_rows", "z", "dz"), H.size)
    wrong = [
        name
        for name, size in (sizes | dict.fromkeys(_BY_ROW, rows)).items()
        for step in steps
        if getattr(step, name, None) is not None and np.shape(getattr(step, name)) != (size,)
    ]
    name = min((name for part in H.team.gather(wrong) for name in part), default="")
    each = "variable" if name in sizes else "row of K"
    return require("interior_step", not name, f"{name} must have one entry for each {each}")


def _first(findings: Sequence[Finding]) -> Finding:
    """The first failure, which later ones may only follow from, or else the worst."""
    return next((f for f in findings if f.verdict == "fail"), worst(findings))


class NewtonSteps:
    """The first `count` of some consecutive steps, one in each row of these arrays. The first of
    them is inner iteration `start`."""

    def __init__(
        self, problem: Quadratic, steps: Sequence[Any], start: int = 0, count: int = 1
    ) -> None:
        given, self.team, self._start = problem.H, problem.H.team, start
        self.H = H = given.scaled
        self.factorised = isinstance(H, MatrixOperator)
        self._eps, self._claimed = given.eps, given.accuracy * (given.eps > EPS)
        self._rounding = max(H.rounding, 50 * given.eps)
        self.below, self.above = (
            np.asarray(rows, dtype=bool) for rows in (steps[0].lower_rows, steps[0].upper_rows)
        )
        self._sides = [
            slice(None) if side.all() else np.flatnonzero(side) for side in (self.below, self.above)
        ]
        self._names = np.arange(H.size) if problem.names is None else problem.names
        self._row_names = np.append(self._names[self.below], self._names[self.above])
        scales = np.broadcast_to(given.scales, H.size)
        by_row = np.append(scales[self.below], scales[self.above])

        def stacked(name: str, unit: Array, among: Sequence[Any]) -> Array:
            values = np.array([getattr(step, name) for step in among], dtype=float)
            return values.reshape(len(among), len(unit)) * unit

        units = {"z": scales, "slack": by_row, "multipliers": 1 / by_row}
        self._later = [stacked(name, unit, steps[1:]) for name, unit in units.items()]
        steps = steps[:count]
        self.z, self.w, self.lam = (stacked(name, unit, steps) for name, unit in units.items())
        self.dz, self.dw, self.dlam = (stacked(f"d{n}", unit, steps) for n, unit in units.items())
        self.length = np.array([[step.length] for step in steps], dtype=float)
        self.target = np.array([[step.target] for step in steps], dtype=float)
        self._corrected = np.array([step.correction is not None for step in steps])
        self.correction = np.zeros(self.w.shape)
        for k in np.flatnonzero(self._corrected).tolist():
            self.correction[k] = steps[k].correction

        y, lower, upper = (part * scales for part in (problem.centre, *problem.bounds))
        terms = np.abs(y) + np.abs(problem.origin) * scales
        self.terms = terms + np.abs(self.z)
        """The size of the numbers whose rounding is in each entry of z."""
        self.b = np.concatenate([lower[self.below], -upper[self.above]])
        # A box narrower than the rounding of bound − y may count as a pair of equal bounds.
        roomy = upper - lower > 4 * self._eps * (np.abs(np.clip(y, lower, upper) - y) + terms)
        self.moving = self.below | self.above | roomy
        finite = np.isfinite(lower), np.isfinite(upper)
        self.lost = self.moving & ((self.below != finite[0]) | (self.above != finite[1]))

        self._reach, self._stored = self._size(self.z - y, self.dz), self._size(self.terms)
        self._slope = problem.slope / scales
        self._dual_before = self._imbalance(self.z - y, self.lam)
        self.dual = self._imbalance(self.z - y + self.dz, self.lam + self.dlam)
        self._primal_before = self._rows(self.z) - self.b - self.w
        self.primal = self._primal_before + self._rows(self.dz) - self.dw
        self.products = self.lam * self.dw, self.w * self.dlam, self.w * self.lam
        self.centring = sum(self.products) - self.target + self.correction
        self._errors = np.zeros(len(steps))

    def check_equations(self) -> Finding:
        H, size = self.H, self._size
        dual_size = H.largest * self._reach + size(self.lam, self.dlam, self._slope[None])
        relative = max(H.solve_error, self._claimed)
        eliminated = self.lam / self.w * (np.abs(self._rows(self.dz)) + np.abs(self.dw))
        dual_size += 4 * self._eps * (H.largest * self._stored + size(eliminated)) / relative
        # Row by row, since a bound of 1e15 would swamp every other row of a norm.
        primal_size = np.abs(self._rows(self.terms + np.abs(self.dz))) + np.abs(self.b)
        primal_size += self.w + np.abs(self.dw)
        centring_size = np.abs(self.products).sum(axis=0) + abs(self.target) + abs(self.correction)
        primal, centring = _share(self.primal, primal_size), _share(self.centring, centring_size)
        blocks = {
            "dual": (_share(size(self.dual), dual_size), relative, np.abs(self.dual)),
            "primal": (self._largest(primal), self._rounding, primal),
            "complementarity": (self._largest(centring), self._rounding, centring),
        }
        self._errors = np.max([shares / allowed for shares, allowed, _ in blocks.values()], axis=0)
        reached = [self.w + self.length * self.dw, self.lam + self.length * self.dlam]
        outside = sum(~(part > 0) for part in (*reached, self.w, self.lam)) * np.ones(self.w.shape)
        found = [
            self._judge("interior_step", f"{name} rows", *block, by_row=name != "dual")
            for name, block in blocks.items()
        ]
        fault = "a slack or multiplier is not positive"
        inside = self._judge("interior_step", fault, self._largest(outside), 0.0, outside)
        return worst([*found, inside])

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
        errors = inverse * (rhs - force @ Q.T @ H.V.T)
        error, condition = self._size(errors), min(H.condition, 1 / EPS**2)
        stored = 8 * self._eps * math.sqrt(condition) * self._stored
        scale = self._reach + stored / VACUOUS
        relative = max(_DRIFT + 10 * H.direction_error * condition, self._claimed)
        tolerance = relative * scale + stored
        k = int(np.argmax(error / np.minimum(tolerance, VACUOUS * scale)))
        why = "too ill-conditioned to tell"
        finding = judge_capped("woodbury", error[k], tolerance[k], scale[k], why=why)
        return self._placed(finding, k, np.abs(errors[k]), self._names)

    def check_path(self) -> Finding:
        """Each step is taken for its length. Without a corrector, it aims at no larger a gap than
        it has. A predictor may raise the gap, and Mehrotra's target with it."""
        team, check = self.team, "interior_path"
        mean = team.sum(self.products[2].sum(axis=1)) / max(team.sum(self.b.size), 1)
        share = self.target[:, 0] / mean
        off_centre = np.abs(share - np.clip(share, 0, np.where(self._corrected, np.inf, 1)))
        backward = 1.0 * ~((self.length > 0) & (self.length <= 1))[:, 0]
        found = [
            require(check, not team.count(self.lost), "a finite bound has no row"),
            self._judge(check, "a length is not in (0, 1]", backward, 0.0),
            self._judge(check, "the centring target", off_centre, self._rounding),
        ]
        parts = {
            "z": (self.z, self.dz, self.terms),
            "slack": (self.w, self.dw, self.w),
            "multipliers": (self.lam, self.dlam, self.lam),
        }
        for later, (name, (now, change, terms)) in zip(self._later, parts.items(), strict=True):
            if count := len(later):
                reached, sizes = now + self.length * change, terms + np.abs(change)
                jumps = _share(later - reached[:count], sizes[:count])
                place = f"the next iterate's {name}", self._largest(jumps), self._rounding, jumps
                found.append(self._judge(check, *place, by_row=name != "z"))
        return worst(found)

    def figures(self) -> Array:
        """The rows of an `InteriorTrace`, once the equations have been checked."""
        gap = self.team.sum(self.products[2].sum(axis=1))
        residuals = map(self._size, (self._dual_before, self._primal_before))
        return np.array([gap, *residuals, self._errors])

    def _judge(
        self,
        check: str,
        detail: str,
        shares: Array,
        tolerance: float,
        entries: Array | None = None,
        *,
        by_row: bool = True,
    ) -> Finding:
        """The first step whose share is above the tolerance, or else the worst."""
        failed = ~(shares <= tolerance)
        k = int(np.argmax(failed if failed.any() else shares))
        finding = judge(check, shares[k], tolerance, detail=detail)
        names = self._row_names if by_row else self._names
        return self._placed(finding, k, np.zeros(0) if entries is None else entries[k], names)

    def _placed(self, finding: Finding, k: int, entries: Array, names: Array) -> Finding:
        """One that does not pass names its iteration and, in one process, its worst variable."""
        if finding:
            return finding
        words = [f"inner iteration {self._start + k}", finding.detail]
        if entries.size and self.team.comm is None:
            words.append(f"worst at x[{names[entries.argmax()]}]")
        return amend(finding, detail=", ".join(filter(None, words)))

    def _imbalance(self, moves: Array, multipliers: Array) -> Array:
        return ((self.H @ moves.T).T + self._slope - self._gather(multipliers)) * self.moving

    def _largest(self, entries: Array) -> Array:
        """For each step."""
        return np.max(self.team.gather(entries.max(axis=1, initial=0.0)), axis=0)

    def _size(self, *parts: Array) -> Array:
        """The sum of the parts' 2-norms, for each step."""
        local = np.array(np.broadcast_arrays(*([norm(row) for row in part] for part in parts)))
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


def _share(residual: Array, size: Array) -> Array:
    return np.abs(residual) / np.where(size == 0, 1.0, size)
