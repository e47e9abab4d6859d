"""What a quadratic model of f offers, whether it holds a matrix or only products."""

from dataclasses import dataclass
from typing import Protocol

from oracles._checks.solution.problem import Point
from oracles._inputs.reductions import Array

FLAT = 1e-6
"""A direction is flat if its curvature is below this fraction of the largest. An error that a
gradient test would see along the stiffest direction can then be a million times larger."""
MOST_DIRECTIONS = 5
"""Flat directions that are reported, and that are searched for a lower point."""
CLEARLY_NEGATIVE = 1e-3
"""Beside a curved valley of minimisers the least curvature is negative, by about the distance from
the valley. Beyond this fraction of the largest, in balanced variables, it is not that."""


@dataclass(frozen=True)
class NewtonStep:
    """The move to the model's minimiser on the box, leaving alone what has no curvature."""

    move: Array
    gain: float
    doubt: Array
    """How far each entry may be off, from errors in the gradient or an unfinished solve."""
    straight: bool = False
    """f slopes mainly along directions with no curvature, where only its values can say how far."""


@dataclass(frozen=True)
class Spectrum:
    """The Hessian's curvature on some variables, in their own units."""

    least: float
    largest: float
    direction: Array | None
    """The unit direction of the least curvature, where that is flat or negative."""
    flat: tuple[Array, ...]
    negative: bool
    """The least curvature is clearly below zero, whatever the variables' units."""
    settled: bool
    """Otherwise `least` is only an upper bound."""
    lost: bool = False
    """The least curvature cannot be told from 0, whatever the variables' units."""


class Model(Protocol):
    def step(self, point: Point) -> NewtonStep:
        """Newton's step from a point at or near the one where the model was made."""

    def suspects(self, point: Point, loose: Array) -> list[Array]:
        """Directions in the `loose` variables along which f may fall though the step is zero."""

    def spectrum(self, free: Array) -> Spectrum:
        """The curvature on the variables of a mask that is not empty."""
