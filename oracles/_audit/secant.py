"""Ties each quasi-Newton metric to the pairs that the run's own points and gradients give."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator
from oracles._audit.pairs import Memory
from oracles._audit.policy import LEAST_PAIRS
from oracles._audit.preconditioner import Preconditioner
from oracles._audit.settings import is_native
from oracles._checks.metric import bfgs_form, check_form, probes_for, rounded_again, subspace_form
from oracles._finding import Finding, judge, judge_capped, require, worst
from oracles._inputs.operator import Operator
from oracles._inputs.reductions import Array, Team

_ACCURACY = 1e-7
"""For the shift and the diagonal. The solver's sums over held variables are kept by updates."""
_SPREAD = 1e12
"""The recorded metric has no eigenvalue further than this below its shift."""
_FOREIGN_PAIRS = 50
"""The most pairs looked for in a metric whose record does not say how many it has."""
_UNSEEN_PAIRS, _CANDIDATES = 100, 8
"""The most pairs, and ways of having made them, that are kept while no record shows them."""
_ROUGH = "the pairs are too close to rounding to tell"


class SecantAudit:
    """Keeps its own pairs. Where rounding leaves a decision open, it keeps each outcome until the
    next record shows which one the solver met."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._team = evaluator, evaluator.team
        self._settings = evaluator.settings
        self.candidates: list[Memory] = []
        self._last_shift: float | None = None
        self._resumed = False
        self._unseen = False
        """Steps in a matrix have been taken since the last record of the pairs."""
        self._lost = False
        """A metric of another solver has matched no pairs, so the search for them is cut short."""

    def release(self) -> None:
        """Another model has made a step, which ends the pairs and the diagonal."""
        self.candidates, self._resumed = [], True

    def check(self, step: pnkhb.Step, H: Operator, given: Preconditioner | None) -> Finding:
        candidates = self.candidates or [self._first_memory()]
        attempts = self._native if is_native(step) else self._foreign
        tried = []
        for finding, memory in attempts(step, H, given, candidates):
            tried.append((finding, memory))
            if finding:
                break
        finding, memory = tried[-1] if tried[-1][0] else tried[0]
        self.candidates, self._lost, self._unseen = [memory], not finding, False
        if memory.pairs and not (given and given.product):
            self._last_shift = step.metric.shift
        return finding

    def follow(self, free: Array, learns_diagonal: bool | None) -> None:
        """Keep up during a step in a matrix, whose record says nothing of the pairs.

        If it is not known whether a diagonal starts here, both outcomes are kept.
        """
        memories = self.candidates or [self._first_memory()]
        plain = [memory for memory in memories if memory.diagonal is None]
        if learns_diagonal is not False:
            kept = memories if learns_diagonal is None else [m for m in memories if m.diagonal]
            memories = kept + [memory.learning() for memory in plain]
        most = int(min(self._settings["rank"] or _UNSEEN_PAIRS, 2**31))
        self.candidates = [m.latest(most).renewed(free, None) for m in memories[:_CANDIDATES]]
        self._unseen = True

    def allow_restart(self) -> None:
        self.candidates += [Memory(np.ones(self._evaluator.start.size))] * bool(self.candidates)
        self._last_shift = None

    def restore(self) -> None:
        """In a narrower box the solver goes on from its state, which has no given diagonal."""
        self.candidates = [
            memory if memory.diagonal else Memory(np.ones_like(memory.inverse), memory.pairs)
            for memory in self.candidates
        ]

    def as_many(self, memory: Memory, claimed: int) -> Memory:
        """How many pairs there was room for during steps in a matrix is taken on trust."""
        return memory.latest(max(claimed, LEAST_PAIRS)) if self._unseen else memory

    def learn(self, step: pnkhb.Step, x: Array, gradient: Array) -> None:
        """Take in the pair of a step that ended at x."""
        move, gradients = x - step.x, (step.gradient, gradient)
        masks = [~step.held | (move != 0)]
        if not is_native(step) and self._team.count(~masks[0]):
            masks.append(np.ones_like(step.held))  # Plain L-BFGS keeps the whole change.
        self.candidates = [
            memory if self._unseen or not is_native(step) else memory.latest(step.capacity)
            for before in self.candidates
            for kept in masks
            for memory in before.after(move, gradients, kept, self._team)
        ]

    def search_failed(self, repeats: bool | None) -> None:
        """The solver tries again with the same pairs, or forgets them. None leaves that open."""
        forgotten = [memory.forgotten() for memory in self.candidates[:1]]
        if not repeats:
            self.candidates = forgotten if repeats is False else self.candidates + forgotten
            self._last_shift = None if repeats is False else self._last_shift

    def _first_memory(self) -> Memory:
        state, fresh = self._settings.state, self._resumed
        self._resumed = True
        if fresh or not state.get("capacity"):
            return Memory(np.ones(self._evaluator.start.size))
        may_learn = self._settings["diagonal"] and self._settings["precond"] is None
        return Memory.resumed(state, self._evaluator.start.size, with_diagonal=may_learn)

    def _native(
        self, step: pnkhb.Step, H: Operator, given: Preconditioner | None, candidates: list[Memory]
    ) -> Iterator[tuple[Finding, Memory]]:
        free = ~step.held
        for memory in candidates:
            if memory.diagonal is None and step.diagonal_pairs is not None:
                memory = memory.learning()
            memory = self.as_many(memory, step.pairs).latest(step.capacity)
            memory = memory.renewed(free, given.diagonal if given else None)
            count, seen = len(memory.pairs), memory.diagonal and memory.diagonal.count
            if step.pairs != count:
                fault = f"it holds {step.pairs} pairs, but the run has given {count}"
                yield require("metric", False, fault), memory
            elif step.diagonal_pairs != seen:
                fault = f"its diagonal has seen {step.diagonal_pairs} pairs, not {seen}"
                yield require("metric", False, fault), memory
            elif given and given.product and self._team.count(step.gradient[free] != 0):
                yield self._check_preconditioned(step, H, given, memory), memory
            else:
                scales = self._check_diagonal(step, memory), self._check_shift(step, given, memory)
                memory = self._as_recorded(step, memory)
                yield worst([*scales, self._check_bfgs(step, H, memory)]), memory

    def _foreign(
        self, step: pnkhb.Step, H: Operator, given: Preconditioner | None, candidates: list[Memory]
    ) -> Iterator[tuple[Finding, Memory]]:
        """Another solver may choose its own shift, diagonal and number of pairs, but not none."""
        most = int(min(self._settings.given.get("rank", _FOREIGN_PAIRS), 2**31))
        for memory in candidates:
            memory = self._as_recorded(step, memory.latest(most))
            known = len(memory.pairs)
            counts = range(known, max(known - 2, 0) if self._lost else 0, -1) if known else [0]
            for count in counts:
                fewer = memory.latest(count)
                if given and given.product:
                    yield self._check_preconditioned(step, H, given, fewer), fewer
                else:
                    yield self._check_bfgs(step, H, fewer), fewer

    def _as_recorded(self, step: pnkhb.Step, memory: Memory) -> Memory:
        """The diagonal has a check of its own, so its rounding need not blur that of the pairs."""
        inverse = memory.inverse.copy()
        inverse[~step.held] = step.scaling**-2.0
        return replace(memory, inverse=inverse)

    def _check_diagonal(self, step: pnkhb.Step, memory: Memory) -> Finding:
        error = self._team.max(np.abs(step.scaling**2 * memory.inverse[~step.held] - 1))
        detail = "the diagonal"
        return judge_capped("metric", error, _ACCURACY + memory.doubt, 1.0, detail, why=_ROUGH)

    def _check_shift(
        self, step: pnkhb.Step, given: Preconditioner | None, memory: Memory
    ) -> Finding:
        team, g, free = self._team, step.gradient, ~step.held
        if self._settings["shift"] is not None:
            choices = [self._settings["shift"]]
        elif memory.pairs:
            choices = [memory.stiffness(team)]
        else:
            # The first step is 1 long. Pairs that are lost to a bad one leave their shift behind.
            first = (
                math.sqrt(team.dot(g[free] ** 2, memory.inverse[free])) if given is None else 1.0
            )
            choices = [first, step.metric.shift if self._unseen else self._last_shift or first]
        choices = [c if 0 < c < math.inf else team.max(np.abs(g)) or 1.0 for c in choices]
        error = min(abs(step.metric.shift / choice - 1) for choice in choices)
        return judge_capped("metric", error, _ACCURACY + memory.doubt, 1.0, "the shift", why=_ROUGH)

    def _check_bfgs(self, step: pnkhb.Step, H: Operator, memory: Memory) -> Finding:
        free, roots = ~step.held, np.sqrt(memory.inverse)
        steps, changes = memory.rows()
        steps, changes = steps / roots, changes * roots
        weights = np.random.default_rng(step.iteration).normal(size=len(steps))
        mixed = [weights / _lengths(rows, self._team) @ rows for rows in (steps, changes)]
        others = [vector[free] for vector in (*mixed, *steps[-1:], step.gradient * roots)]
        probes = probes_for(H, step.iteration, *others)
        whole = np.zeros((free.size, probes.shape[1]))
        whole[free] = probes

        def expected(again: bool) -> Array:
            S, Y = (rounded_again(steps), rounded_again(changes, 1)) if again else (steps, changes)
            return bfgs_form(S, Y, H.shift, whole, self._team)

        detail = f"the BFGS matrix of the latest {len(steps)} pairs"
        return check_form(H, probes, expected, detail, floor=H.shift / _SPREAD)

    def _check_preconditioned(
        self, step: pnkhb.Step, H: Operator, given: Preconditioner, memory: Memory
    ) -> Finding:
        """The metric is exact on the L-BFGS step that starts from the operator, and c elsewhere."""
        team, g = self._team, step.gradient[~step.held]
        direction, scale = self._two_loops(step, given, memory, 1.0)
        probes = probes_for(H, step.iteration, g, direction)

        def expected(again: bool) -> Array:
            # A product in single precision rounds differently once its operand is scaled.
            s = self._two_loops(step, given, memory, 0.7)[0] if again else direction
            basis, images = (v[:, None] / np.sqrt(team.dot(g, s)) for v in (s, g))
            return subspace_form(basis, images, np.eye(1), H.shift, probes, team)

        findings = [
            check_form(H, probes, expected, "the preconditioned L-BFGS step"),
            judge("metric", team.max(np.abs(step.scaling - 1)), 0.0, detail="the diagonal"),
        ]
        if is_native(step) and self._settings["shift"] is None:
            findings.append(given.check_stiffness(H.shift * scale, 1e-4 + memory.doubt))
        return worst(findings)

    def _two_loops(
        self, step: pnkhb.Step, given: Preconditioner, memory: Memory, factor: float
    ) -> tuple[Array, float]:
        """The free part of the inverse BFGS matrix times g, and the multiple of M⁻¹ in it."""
        assert given.product is not None
        team, free, scale = self._team, ~step.held, 1.0
        q, shares = np.where(free, step.gradient, 0.0), []
        for pair in reversed(memory.pairs):
            shares.append(team.dot(pair.step, q) / team.dot(pair.step, pair.change))
            q = q - shares[-1] * pair.change
        if memory.pairs:
            y = memory.pairs[-1].change[free]
            energy = team.dot(y, given.product(factor * y)) / factor
            scale = 1 / energy if energy > 0 else 1.0
        r = np.zeros(free.size)
        r[free] = scale * given.product(factor * q[free]) / factor
        for pair, share in zip(memory.pairs, reversed(shares), strict=True):
            r = (
                r
                + (share - team.dot(pair.change, r) / team.dot(pair.step, pair.change)) * pair.step
            )
        return r[free], scale


def _lengths(rows: Array, team: Team) -> Array:
    return np.sqrt(team.sum(np.einsum("ij,ij->i", rows, rows)))
