"""Ties a quasi-Newton metric to the pairs that its record states, and those pairs to the run."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator
from oracles._audit.preconditioner import Preconditioner
from oracles._checks.lanczos import NOISE_MARGIN
from oracles._checks.metric import bfgs_form, check_form, compact_form, probes_for, rounded_again
from oracles._finding import Finding, judge_capped, require
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array, random_vector

_KEPT = 100
"""The most pairs of the run that are kept until a record states them, unless `rank` is larger."""
_USEFUL, _IDLE = 1e-2, 4
"""A run has ignored its pairs if none is used, though this many had a cosine above the first."""
_SINGLE = np.finfo(np.float32)
_UNTRACED = "Some secant pairs were too old to be traced to their steps."


@dataclass(frozen=True)
class _Pair:
    step: Array
    change: Array
    held: Array


class SecantAudit:
    """A solver may use any of its run's pairs, and start from any positive diagonal."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._team = evaluator, evaluator.team
        self._rank, size = evaluator.settings["rank"], evaluator.start.size
        self._pairs: deque[_Pair] = deque(maxlen=int(min(max(self._rank or 0, _KEPT), 2**31)))
        state = evaluator.settings.state
        for s, y in zip(state.get("steps", ()), state.get("changes", ()), strict=True):
            self._pairs.append(_Pair(np.asarray(s), np.asarray(y), np.zeros(size, bool)))
        self._weights = np.random.default_rng(0).integers(2**63, size=size, dtype=np.uint64) | 1
        self._known: set[tuple[int, int]] = set()
        """The checksums of the stated pairs that have been traced to the run."""
        self._latest: list[tuple[int, int]] = []
        self._scaling = np.ones(size)
        self._guess: int | None = 0
        """The pairs in the last metric that stated none; None if no number fitted."""
        self.stiffest = 0.0
        """The largest ‖y‖/‖s‖ in the latest metric, held variables included."""
        self._offered, self._used, self._overflowed = 0, False, False

    def learn(self, step: pnkhb.Step, x: Array, gradient: Array) -> None:
        """Take in the pair of a step that ended at x."""
        s, y = x - step.x, gradient - step.gradient
        self._overflowed |= len(self._pairs) == self._pairs.maxlen
        self._pairs.append(_Pair(s, y, step.held))
        if not self._used and step.curvature == "lbfgs":
            team = self._team
            self._offered += team.dot(s, y) > _USEFUL * team.norm(s) * team.norm(y)

    def check(self, step: pnkhb.Step, H: Operator, given: Preconditioner | None) -> Finding:
        if step.secant is None:
            return self._check_unstated(step, H, given)
        steps, changes, free = step.secant.steps, step.secant.changes, ~step.held
        self._used |= len(steps) > 0
        if not (traced := self.check_pairs(steps, changes, "metric")):
            return traced
        self._scaling = np.array(step.secant.scaling)
        self._scaling[free] = step.scaling
        return self._check_bfgs(step, H, given, steps, changes)

    def check_pairs(self, steps: Array, changes: Array, check: str) -> Finding:
        """Each is a multiple of a step of the run and of its change in gradient."""
        team, before = self._team, self._latest
        sums = [np.ascontiguousarray(rows, float).view(np.uint64) for rows in (steps, changes)]
        self._latest = keys = list(zip(*((u @ self._weights).tolist() for u in sums), strict=True))
        unknown = team.sum(np.array([key not in self._known for key in keys], dtype=int))
        for row in np.flatnonzero(unknown):
            places = reversed(range(len(self._pairs)))
            matches = (k for k in places if self._matches(steps[row], changes[row], self._pairs[k]))
            if (place := next(matches, None)) is not None:
                del self._pairs[place]
            elif self._overflowed:
                self._evaluator.notes[_UNTRACED] = None
            else:
                return require(check, False, f"pair {row} comes from no step of this run")
            self._known.add(keys[row])
        if self._rank is None:
            return require(check, True, "")
        # A solver may skip a pair or start afresh, but drops its oldest only for want of room.
        dropped = len(before) > 1 and before[0] not in keys and before[-1] in keys
        cramped = team.sum(int(dropped)) and len(keys) < min(self._rank, self._evaluator.size)
        fits = len(keys) <= self._rank and not cramped
        return require("model", fits, f"it keeps {len(keys)} pairs, but rank is {self._rank}")

    def check_used(self) -> Iterator[Finding]:
        if not self._used and self._offered >= _IDLE:
            yield require("metric", False, 'the model is "lbfgs", but no pair was ever used')

    def _matches(self, s: Array, y: Array, pair: _Pair) -> bool:
        """The change may be left out where a variable stayed put, and the pair may have been
        rounded to single precision."""
        factor = self._team.norm(s) / (self._team.norm(pair.step) or math.nan)
        slack = 16 * EPS * math.sqrt(self._evaluator.size)
        with np.errstate(over="ignore"):
            single = not self._team.count((np.float32(s) != s) | (np.float32(y) != y))
        slack, least = slack + single * 2 * float(_SINGLE.eps), single * float(_SINGLE.tiny)
        right = np.abs(y - factor * pair.change) <= slack * np.abs(y) + least
        right |= (y == 0) & (pair.step == 0)
        right &= np.abs(s - factor * pair.step) <= slack * np.abs(s) + least
        return not self._team.count(~right)

    def _check_unstated(
        self, step: pnkhb.Step, H: Operator, given: Preconditioner | None
    ) -> Finding:
        """A record that states no pairs must have some number of the latest."""
        self._scaling[~step.held], first = step.scaling, None
        for steps, changes in self._guesses(step.pairs):
            finding = self._check_bfgs(step, H, given, steps, changes)
            first = finding if first is None else first
            if finding:
                self._guess, self._used = len(steps), self._used or len(steps) > 0
                return finding
        self._guess = None
        assert first is not None
        return first

    def _guesses(self, claimed: int) -> Iterator[tuple[Array, Array]]:
        usable = [pair for pair in self._pairs if self._team.dot(pair.step, pair.change) > 0]
        most = int(min(len(usable), self._rank or math.inf))
        likely = [most] if self._guess is None else [self._guess + 1, self._guess]
        others = [0] if self._guess is None else range(most, -1, -1)
        for count in dict.fromkeys(min(k, most) for k in [claimed or likely[0], *likely, *others]):
            pairs, shape = usable[len(usable) - count :], (count, self._scaling.size)
            steps, changes = np.empty((2, *shape))
            held = np.empty(shape, bool)
            for row, pair in enumerate(pairs):
                steps[row], changes[row], held[row] = pair.step, pair.change, pair.held
            if self._team.count(still := held & (steps == 0)):
                yield steps, np.where(still, 0.0, changes)
            yield steps, changes

    def _check_bfgs(
        self,
        step: pnkhb.Step,
        H: Operator,
        given: Preconditioner | None,
        steps: Array,
        changes: Array,
    ) -> Finding:
        free, team = ~step.held, self._team
        if given and given.product and team.count(step.gradient[free] != 0):
            return self._check_preconditioned(step, H, given, steps, changes)
        steps, changes = steps * self._scaling, changes / self._scaling
        weights = random_vector(step.iteration, len(steps))
        lengths = [np.sqrt(team.sum(np.einsum("ij,ij->i", v, v))) for v in (steps, changes)]
        self.stiffest = float((lengths[1] / lengths[0]).max(initial=0))
        mixed = weights / lengths[0] @ steps, weights / lengths[1] @ changes
        others = [vector[free] for vector in (*mixed, *steps[-1:], step.gradient / self._scaling)]
        probes = probes_for(H, step.iteration, *others)
        whole = np.zeros((free.size, probes.shape[1]))
        whole[free] = probes

        def expected(again: bool) -> Array:
            S, Y = (rounded_again(steps), rounded_again(changes, 1)) if again else (steps, changes)
            return bfgs_form(S, Y, H.shift, whole, team)

        # Curvature that is lost in the rounding of the shift may be raised, to keep H definite.
        floor = math.sqrt(EPS) * H.shift if H.least < math.sqrt(EPS) * H.shift else 0.0
        detail = f"the BFGS matrix of {len(steps)} pairs"
        quick = compact_form(steps, changes, H.shift, whole, team)
        agrees = check_form(H, probes, lambda _: quick, detail)
        return agrees or check_form(H, probes, expected, detail, floor)

    def _check_preconditioned(
        self, step: pnkhb.Step, H: Operator, given: Preconditioner, steps: Array, changes: Array
    ) -> Finding:
        """H⁻¹g is the L-BFGS step a + γb that starts from some multiple γ > 0 of the operator."""
        team, free, apply = self._team, ~step.held, given.product
        assert apply is not None
        q, inverses = np.where(free, step.gradient, 0.0), 1 / team.sum((steps * changes).sum(1))
        shares = np.zeros(len(steps))
        for k in reversed(range(len(steps))):
            shares[k] = inverses[k] * team.dot(steps[k], q)
            q = q - shares[k] * changes[k]
        # A product in single precision rounds differently once its operand is scaled.
        parts = np.zeros((3, free.size))
        parts[1, free], parts[2, free] = apply(q[free]), apply(0.7 * q[free]) / 0.7
        for k in range(len(steps)):
            parts += np.outer(
                [shares[k], 0, 0] - inverses[k] * team.sum(parts @ changes[k]), steps[k]
            )
        a, b, again = parts[:, free] * step.scaling
        g = step.gradient[free] / step.scaling

        def length(v: Array) -> float:
            return math.sqrt(abs(team.dot(v, H @ v)))

        found = H.solve(g)
        multiple = max(team.dot(found - a, H @ b) / (length(b) ** 2 or 1.0), 0.0)
        size, error = length(found), length(found - a - multiple * b)
        allowed = (1e-7 + H.direction_error * min(H.condition, 1 / EPS)) * size
        allowed += NOISE_MARGIN * multiple * length(b - again)
        detail, why = "the preconditioned L-BFGS step", "the metric is too ill-conditioned to tell"
        return judge_capped("metric", error, allowed, size, detail, why=why)
