"""The secant pairs and the diagonal that a run's own points and gradients give, by the manual."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, Team

_LEAST_COSINE = 1e-10
"""A pair nearer than this to a right angle makes the solver forget them all."""
_RECENT = 5
"""The shift is the least stiffness of this many pairs."""
_FADING, _FLOOR, _BELIEF = 0.8, 0.01, 1.8
"""The diagonal's sums keep the first share at each pair. Every variable is credited with the second
share of the pair's mean square, and only what lies beyond the third factor is believed."""


@dataclass(frozen=True)
class Pair:
    """A step and its change in gradient, scaled to sᵀy = 1."""

    step: Array
    change: Array
    doubt: float = 0.0
    """The relative error that rounding may leave in the solver's sᵀy."""


@dataclass(frozen=True)
class Diagonal:
    """The fading sums of s² and y², for each variable and over all of them."""

    squares: Array
    totals: Array
    count: int = 0
    doubt: float = 0.0

    def taught(self, pair: Pair, moving: int, team: Team) -> Diagonal:
        squares = np.square([pair.step, pair.change])
        sums = team.sum(squares.sum(axis=1))
        squares += _FADING * self.squares + _FLOOR * sums[:, None] / moving
        doubt = max(self.doubt, pair.doubt)
        return Diagonal(squares, _FADING * self.totals + sums, self.count + 1, doubt)

    def inverse(self) -> Array:
        """√(Σs²/Σy²) over its typical value, moved toward 1 by the factor of belief."""
        logs = np.log(self.squares[0] / self.squares[1] * (self.totals[1] / self.totals[0])) / 2
        return np.exp(np.sign(logs) * np.maximum(np.abs(logs) - math.log(_BELIEF), 0))


@dataclass(frozen=True)
class Memory:
    """What the secant model knows between two steps."""

    inverse: Array
    """The diagonal h of the first inverse metric. A held variable keeps its last value."""
    pairs: tuple[Pair, ...] = ()
    diagonal: Diagonal | None = None
    given: bool = False
    """h is a preconditioner's. The units then differ, and so no angle counts against a pair."""

    @classmethod
    def resumed(cls, state: Mapping[str, Any], size: int, *, with_diagonal: bool) -> Memory:
        steps, changes = (np.array(state[name], dtype=float) for name in ("steps", "changes"))
        pairs = tuple(Pair(s, y) for s, y in zip(steps, changes, strict=True))
        if not (with_diagonal and "squares" in state):
            return cls(np.ones(size), pairs)
        squares, totals, inverse = (
            np.array(state[name], dtype=float) for name in ("squares", "totals", "inverse")
        )
        count = int(state.get("diagonal_pairs", len(pairs)))
        return cls(inverse, pairs, Diagonal(squares, totals, count))

    def learning(self) -> Memory:
        """With a diagonal that has seen no pair yet."""
        size = self.inverse.size
        return Memory(np.ones(size), self.pairs, Diagonal(np.zeros((2, size)), np.zeros(2)))

    def forgotten(self) -> Memory:
        empty = replace(self, pairs=())
        return empty if self.diagonal is None else empty.learning()

    def after(
        self, step: Array, gradients: tuple[Array, Array], kept: Array, team: Team
    ) -> list[Memory]:
        """The memory after a step, then any other that rounding in the solver's tests allows.

        The change in gradient counts only on the variables in `kept`.
        """
        change = np.where(kept, gradients[1] - gradients[0], 0.0)
        curvature = team.dot(step, change)
        terms = np.where(step != 0, np.abs(gradients[0]) + np.abs(gradients[1]), 0.0)
        blur = 8 * EPS * math.log2(2 + team.sum(step.size)) * team.dot(np.abs(step), terms)
        undecided = [self, self.forgotten()] if abs(curvature) <= blur else []
        if not 0 < curvature < math.inf:
            return undecided or [self]
        pair = Pair(step / math.sqrt(curvature), change / math.sqrt(curvature), blur / curvature)
        diagonal = self.diagonal and self.diagonal.taught(pair, team.count(kept), team)
        taken = replace(self, pairs=(*self.pairs, pair), diagonal=diagonal)
        if self.given:
            return [taken, *undecided]
        cosine = 1 / (team.norm(pair.step) * team.norm(pair.change))
        choices = [taken, self.forgotten()][:: 1 if cosine > _LEAST_COSINE else -1]
        near = abs(cosine / _LEAST_COSINE - 1) <= pair.doubt + 1e-6
        return choices[: 1 + near] + undecided

    def renewed(self, free: Array, given: Array | None) -> Memory:
        """With h as a step on these free variables has it: the user's, or else the learnt one."""
        if given is None and not (self.diagonal and self.diagonal.totals[0]):
            return self
        inverse = self.diagonal.inverse() if self.diagonal and given is None else given
        assert inverse is not None
        return replace(self, inverse=np.where(free, inverse, self.inverse), given=given is not None)

    def latest(self, count: int) -> Memory:
        return replace(self, pairs=self.pairs[max(len(self.pairs) - count, 0) :])

    def rows(self) -> tuple[Array, Array]:
        """S and Y, oldest first."""
        shape = len(self.pairs), self.inverse.size
        steps = np.array([pair.step for pair in self.pairs]).reshape(shape)
        return steps, np.array([pair.change for pair in self.pairs]).reshape(shape)

    def stiffness(self, team: Team) -> float:
        """The least yᵀhy/sᵀy of the recent pairs."""
        recent = self.pairs[-_RECENT:]
        return float(team.sum(np.array([p.change**2 @ self.inverse for p in recent])).min())

    @property
    def doubt(self) -> float:
        """The relative error that the solver's rounding may leave in h and in the stiffness."""
        doubts = [pair.doubt for pair in self.pairs[-_RECENT:]]
        return 4 * max([self.diagonal.doubt if self.diagonal else 0.0, *doubts])
