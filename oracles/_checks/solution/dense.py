"""The quadratic model for a few hundred variables at most: the whole Hessian, by products."""

import numpy as np

from oracles._checks.solution.model import (
    CLEARLY_NEGATIVE,
    FLAT,
    MOST_DIRECTIONS,
    NewtonStep,
    Spectrum,
)
from oracles._checks.solution.problem import Hessian, Point, Problem
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.reductions import Array, norm
from oracles._referees.certificate import certify

_SINGULAR = 1e-12
"""Below this fraction of the largest, rounding hides an eigenvalue of a balanced matrix."""
_BALANCING_ROUNDS = 12
"""Each halves the orders of magnitude between the rows (Ruiz), so these undo any scaling."""
_FACES = 200


class DenseModel:
    def __init__(self, problem: Problem, hessian: Hessian, point: Point) -> None:
        self.problem, self.index = problem, np.flatnonzero(problem.movable)
        sizes = problem.size(point.x)[self.index]
        columns = [hessian.product(self._whole(1.0, i))[self.index] for i in self.index]
        self.H = (np.array(columns) + np.array(columns).T) / 2
        self.scales = sizes
        for _ in range(_BALANCING_ROUNDS):
            rows = np.abs(self.H * self.scales).max(axis=1) * self.scales
            self.scales = self.scales / np.sqrt(np.where(rows > 0, rows, 1.0))
        self.balanced = self.H * np.outer(self.scales, self.scales)
        self.precision = max(hessian.precision, _SINGULAR)

    def _whole(self, values: Array | float, index: Array | np.integer) -> Array:
        whole = np.zeros(self.problem.sizes.size)
        whole[index] = values
        return whole

    def _eigen(self, mask: Array) -> tuple[Array, Array, Array, Array]:
        """The mask on the movable variables, the balanced eigenpairs, and which values are 0."""
        rows = mask[self.index]
        values, vectors = np.linalg.eigh(self.balanced[np.ix_(rows, rows)])
        null = np.abs(values) <= self.precision * np.abs(values).max(initial=1.0)
        return rows, values, vectors, null

    def step(self, point: Point) -> NewtonStep:
        x, g, lower, upper = point.x, point.gradient, self.problem.lower, self.problem.upper
        held = ((x <= lower) & (g > point.error)) | ((x >= upper) & (g < -point.error))
        rows, values, vectors, null = self._eigen(~held)
        if not rows.any():
            return NewtonStep(np.zeros(x.size), 0.0, np.zeros(x.size))
        index, scales = self.index[rows], self.scales[rows]
        # A direction with no curvature is made stiff, so that rounding cannot push x along it.
        curvatures = np.where(null, 1.0, np.abs(values))
        H, slope = MatrixOperator(vectors * curvatures @ vectors.T), scales * g[index]
        low, high = (lower - x)[index] / scales, (upper - x)[index] / scales
        origin = np.zeros(index.size)
        d = certify(H, origin, low, high, origin, 0.0, _FACES, slope).x
        move = np.where(d >= high, (upper - x)[index], scales * d)
        move = np.where(d <= low, (lower - x)[index], move)
        # A variable that the step presses against a bound is not moved by an error in g.
        error = scales * point.error[index]
        free = np.abs(H @ d + slope) <= 2 * error + 1e-6 * np.abs(slope).max()
        doubt = np.zeros(index.size)
        doubt[free] = np.abs(np.linalg.inv(H.matrix[np.ix_(free, free)])) @ error[free]
        # A real slope where no curvature can be seen leads at least this far.
        grain = 10 * self.problem.objective.precision["jac"] * norm(x[index] / scales)
        top, flat = np.abs(values).max(initial=1.0), vectors[:, null]
        tilt = np.abs((slope * free) @ flat) - error @ np.abs(flat) - self.precision * norm(slope)
        doubt += np.abs(flat) @ np.maximum(tilt / top - grain, 0.0) / self.precision
        gain = -float(d @ (slope + H @ d / 2))
        straight = norm(d @ flat) ** 2 > gain / 2
        return NewtonStep(
            self._whole(move, index), gain, self._whole(scales * doubt, index), straight
        )

    def suspects(self, point: Point, loose: Array) -> list[Array]:
        rows, values, vectors, null = self._eigen(loose)
        index, scales = self.index[rows], self.scales[rows]
        weak = np.flatnonzero(null | (values < 0))
        if not weak.size:
            return []
        span = vectors[:, weak]
        found = [span @ (span.T @ (scales * point.gradient[index]))]
        found += list(span.T[:MOST_DIRECTIONS])
        if weak.size > 1:
            found.append(span @ self.problem.rng.normal(size=weak.size))
        # An eigenvector may point out of the box both ways where a single variable does not.
        bent = np.flatnonzero(self.balanced.diagonal()[rows] <= self.precision)
        found += list(np.eye(index.size)[bent])
        return [self._whole(scales * direction, index) for direction in found]

    def spectrum(self, free: Array) -> Spectrum:
        rows, balanced_values, balanced_vectors, null = self._eigen(free)
        index, scales = self.index[rows], self.scales[rows]
        values, vectors = np.linalg.eigh(self.H[np.ix_(rows, rows)])
        least, direction, largest = values[0], vectors[:, 0], np.abs(values).max()
        # Units can put the least eigenvalue below the rounding of the largest, but not in the
        # inverse, nor in the balanced matrix.
        if balanced_values[0] > 0 and not null.any():
            root = scales[:, None] * balanced_vectors / np.sqrt(balanced_values)
            axes, lengths, _ = np.linalg.svd(root)
            least, direction = lengths[0] ** -2, axes[:, 0]
        elif abs(least) <= self.precision * largest:
            direction = scales * balanced_vectors[:, 0]
            least = balanced_values[0] / norm(direction) ** 2
            least = 0.0 if null[0] and abs(least) <= FLAT * largest else least
            direction = direction / norm(direction)
        flat = np.flatnonzero(np.abs(values) <= FLAT * largest)[:MOST_DIRECTIONS]
        limit = max(CLEARLY_NEGATIVE, 10 * self.precision) * np.abs(balanced_values).max()
        return Spectrum(
            least=float(least),
            largest=float(largest),
            direction=self._whole(direction, index),
            flat=tuple(self._whole(vectors[:, k], index) for k in flat),
            negative=bool(balanced_values[0] < -limit),
            settled=True,
            lost=bool(null.any()),
        )
