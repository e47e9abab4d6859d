"""The certificate's search for the face of the box on which a projection lies."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from oracles._inputs.reductions import Array, Team

LONG = np.longdouble
LONG_EPS = float(np.finfo(LONG).eps)
REFINEMENTS = 8
"""The most rounds of iterative refinement on one face."""
_CLIPPED_ROUNDS = 5
"""Changes of face that move many variables at once. Later ones cannot cycle, but move few."""


@dataclass(frozen=True)
class Point:
    """A step d = z − y, and the force on each variable: Hd, up to positive factors."""

    d: Array
    force: Array


class Search(ABC):
    """An active-set method on the step d, which keeps the point with the best bound."""

    clipped_rounds = _CLIPPED_ROUNDS

    def __init__(self, team: Team, lower: Array, upper: Array) -> None:
        self.team, self.lower, self.upper = team, lower, upper

    @abstractmethod
    def evaluate(self, d: Array, near: Any = None) -> Point:
        """The point at d, which was reached from the point `near`."""

    @abstractmethod
    def face(self, free: Array) -> Any:
        """An object whose `solve(point)` minimises over the free variables, from that point."""

    @abstractmethod
    def bound(self, point: Any, face: Any = None) -> tuple[float, float]:
        """The radius about a feasible point, and the sensitivity of the answer."""

    def run(self, d: Array, target: float, faces: int) -> tuple[Array, float, float]:
        """The best step found, its radius and its sensitivity."""
        point = self.evaluate(d)
        best = (d, *self.bound(point))
        free = (self.lower < d) & (d < self.upper)
        for round_ in range(faces):
            if best[1] <= target:
                break
            face = self.face(free)
            solved = face.solve(point)
            outside = (solved.d < self.lower) | (solved.d > self.upper)
            if self.team.count(outside):
                point = self.evaluate(self.advance(point.d, solved.d, outside, round_), solved)
                free = free & ~(outside & (point.d == np.clip(solved.d, self.lower, self.upper)))
                settled = False
            else:
                point = solved
                released = ~free & (self.support(point) < 0)
                free = free | released
                settled = not self.team.count(released)
            best = min(best, (point.d, *self.bound(point, face)), key=lambda found: found[1])
            if settled:
                break
        return best

    def advance(self, start: Array, end: Array, outside: Array, round_: int) -> Array:
        """A feasible point on the way from `start` to the infeasible `end`."""
        clipped = np.clip(end, self.lower, self.upper)
        if round_ < self.clipped_rounds:
            return clipped
        room = np.full(start.size, np.inf)
        room[outside] = (clipped - start)[outside] / (end - start)[outside]
        length = -self.team.max(-room, initial=-1.0)
        partial = np.clip(start + length * (end - start), self.lower, self.upper)
        return np.where(room <= length, clipped, partial)

    def support(self, point: Point) -> Array:
        """Each variable's multiplier; negative by the size of its force where it may move."""
        on_lower, on_upper = point.d <= self.lower, point.d >= self.upper
        force = point.force.astype(np.float64)
        support = np.where(on_lower, force, np.where(on_upper, -force, -np.abs(force)))
        return np.where(on_lower & on_upper, np.inf, support)
