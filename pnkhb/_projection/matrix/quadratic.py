"""The problem that every method here solves, and the certificate of an answer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Face, Mask, every
from pnkhb._kernels.matrix import centre
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._parallel.cached import cached_property
from pnkhb._problem.box import Box
from pnkhb._problem.point import Point
from pnkhb._records import Projection


class Definite:
    """A matrix that is positive definite on the `free` variables, with its factor there."""

    def __init__(self, symmetric: Symmetric, free: Mask, factor: Factor) -> None:
        self.symmetric, self.matrix, self.free = symmetric, symmetric.matrix, free
        self.solve, self.root = factor.solve, factor.root
        self.factorisations = 0
        """How many more it has made."""
        self.check_time: Callable[[], None] = lambda: None
        """Called before each of those, since a projection can outlast the run's time limit."""
        self.latest: tuple[Mask, Factor | None] | None = None
        """A part of the free variables, and its factor."""

    @cached_property
    def roots(self) -> Array:
        """The square roots of the diagonal, by which variables in any units compare."""
        return np.sqrt(np.where(self.free, self.symmetric.diagonal, 1.0))

    def on_face(self, face: Face) -> Factor | None:
        """The factor of the variables that are on no bound. Trials of one step often share it."""
        if not np.count_nonzero(face):
            return Factor(self.solve, 1.0)
        inside = self.free & np.logical_not(face)
        if self.latest is None or not every(inside == self.latest[0]):
            self.latest = inside, self.factorise(inside)
        return self.latest[1]

    def factorise(self, inside: Mask, added: Array | None = None) -> Factor | None:
        # The stored factor goes first, so that no more than two are ever in memory.
        self.latest = None
        self.check_time()
        self.factorisations += 1
        return self.symmetric.factorise(inside, added)


class Solution(NamedTuple):
    move: Array
    """Inside the box."""
    lower_multipliers: Array
    upper_multipliers: Array
    face: Face | None
    """Where the answer lies; None for a loose solution."""
    error: float = 0.0
    """For a loose solution, `Quadratic.error`."""
    iterate: tuple[Array, Array] | None = None
    """The interior-point method's move beyond `move`, and its slacks. From these it can go on as
    if it had not stopped, should the next problem be what is left of this one."""

    def rescaled(self, factor: float) -> "Solution":
        """As a start for a problem whose gradient is `factor` times as large."""
        below, above = factor * self.lower_multipliers, factor * self.upper_multipliers
        return Solution(self.move, below, above, self.face, self.error)


class Quadratic(NamedTuple):
    """Minimise gᵀd + dᵀHd/2 over lower ≤ d ≤ upper, a box that holds 0.

    Variables that are not free have zeros in the gradient and in both bounds.
    """

    metric: Definite
    gradient: Array
    lower: Array
    upper: Array
    step_size: float = 1.0
    """In a metric with a `root` A, the gradient is this multiple of Aᵀ times the root's offset."""

    def newton(self) -> Array:
        """The minimiser without bounds."""
        root = self.metric.root
        return -self.metric.solve(self.gradient) if root is None else self.step_size * root.newton

    def slope(self, move: Array) -> Array:
        """The model's gradient on the free variables."""
        return (self.gradient + self.metric.matrix @ move) * self.metric.free

    def value(self, move: Array) -> float:
        return float((self.gradient + self.slope(move)).dot(move)) / 2

    def clip(self, move: Array) -> Array:
        return np.minimum(np.maximum(move, self.lower), self.upper)

    def loose(self, move: Array, lower_multipliers: Array, upper_multipliers: Array) -> Solution:
        """The clipped move, shortened until gᵀd ≤ −dᵀHd as at the answer, with its error."""
        move = self.clip(move)
        fall, curvature = -self.gradient @ move, self.metric.symmetric.curvature(move)
        if not fall >= curvature:
            move = move * (fall / curvature) if fall > 0 else np.zeros(len(move))
        error = self.error(move, lower_multipliers, upper_multipliers)
        return Solution(move, lower_multipliers, upper_multipliers, None, error)

    def error(self, move: Array, lower_multipliers: Array, upper_multipliers: Array) -> float:
        """A bound on ‖d − answer‖/‖d‖ in the metric's norm, from any multipliers ≥ 0.

        Half the square of that distance is at most the duality gap.
        """
        slope = self.slope(move)
        residual = slope - lower_multipliers + upper_multipliers
        below, above = lower_multipliers > 0, upper_multipliers > 0
        gap = (
            abs(residual @ self.metric.solve(residual)) / 2
            + lower_multipliers[below] @ (move - self.lower)[below]
            + upper_multipliers[above] @ (self.upper - move)[above]
        )
        if gap == 0:
            return 0.0
        square = move @ (slope - self.gradient)
        return float(np.sqrt(2 * gap / square)) if square > 0 and gap < np.inf else np.inf

    def record(self, solution: Solution, x: Array, iterations: int) -> Projection:
        """The solution on the free variables, as an observer gets it."""
        move, below, above = solution.move, solution.lower_multipliers, solution.upper_multipliers
        free, exact = self.metric.free, solution.face is not None
        terms = (np.abs(self.gradient) + abs(self.metric.matrix) @ np.abs(move))[free]
        residual = np.abs(self.slope(move) - below + above).max()
        return Projection(
            x=x[free],
            lower_multipliers=below[free],
            upper_multipliers=above[free],
            residual=float(residual / terms.max()) if residual else 0.0,
            error=self.error(move, below, above) if exact and move.any() else solution.error,
            iterations=iterations,
            converged=exact,
            method="pivoting" if exact else "mehrotra",
        )


def model_at(point: Point, box: Box, metric: Definite) -> tuple[Quadratic, Face]:
    """The problem of a full step from a point, and the bounds that its gradient presses on."""
    rows, face = np.empty((3, len(point.x))), np.empty(len(point.x), np.int8)
    centre(point.x, point.gradient, *box.packed, metric.free, rows, face)
    return Quadratic(metric, rows[0], rows[1], rows[2]), face
