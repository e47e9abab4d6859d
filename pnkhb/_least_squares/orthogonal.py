"""The Gauss-Newton step from orthogonal factors of J, for a JᵀJ that has lost too many digits."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr, solve_triangular, svd

from pnkhb._arrays import EPS, Array, Mask, Operator
from pnkhb._least_squares.active_set import Move, bounded_least_squares
from pnkhb._least_squares.fit import Linearisation
from pnkhb._least_squares.jacobian import dense
from pnkhb._metrics.matrix.metric import MatrixMetric
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Point
from pnkhb._projection.arc import Arc, ArcPoint, Description, StepMetric
from pnkhb._records import Projection


class Reduced:
    """The model ‖Ad + c‖²/2 on the free variables, in no more rows than it has columns."""

    def __init__(self, local: Linearisation, free: Mask) -> None:
        self.free, self.accuracy = free, local.weighted.accuracy
        self.norms = local.weighted.norms[free]
        matrix, offset = dense(local.weighted.matrix), local.offset
        size = len(self.norms)
        both = np.empty((len(offset), size + 1), order="F")
        both[:, :size], both[:, size] = matrix[:, free], offset
        if len(both) > size:
            both = qr(both, mode="raw", overwrite_a=True, check_finite=False)[1][:size]
        self.matrix, self.offset = both[:, :size], both[:, size]

    def inverses(self, moving: Mask, scale: Array) -> Callable[[float], Operator]:
        """λ ↦ (AᵀA + λ·diag(scale)²)⁻¹ on the moving variables, less A's numerical null space."""
        chosen = moving[self.free] & (self.norms > 0)
        where, norms = np.flatnonzero(self.free)[chosen], self.norms[chosen]
        _, values, right = svd(self.matrix[:, chosen] / norms, full_matrices=False)
        kept = values > self.accuracy
        _, values, right = svd(values[kept, None] * right[kept] * (norms / scale[where]), False)
        right /= scale[where]

        def inverse(damping: float) -> Operator:
            def solve(rhs: Array) -> Array:
                solution = np.zeros(len(rhs))
                solution[where] = (right @ rhs[where] / (values**2 + damping)) @ right
                return solution

            return solve

        return inverse


class OrthogonalArc(Arc):
    """x(μ) minimises ‖Ad + μc‖² + λ‖Dd‖² over the box, which is the projection in AᵀA + λD²."""

    curvature = "hessian"

    def __init__(
        self,
        point: Point,
        box: Box,
        model: Reduced,
        damping: float,
        scale: Array,
        check_time: Callable[[], None],
    ) -> None:
        super().__init__(point, ~model.free, box, SERIAL)
        self._scale, self._check_time = scale[model.free], check_time
        self._added = damping * self._scale**2
        self._matrix, self._offset, self._accuracy = model.matrix, model.offset, model.accuracy
        self.rank, self.residual = len(self._added), 0.0
        if self._added.any():
            self._matrix = np.vstack([self._matrix, np.diag(np.sqrt(self._added))])
            self._offset = np.append(self._offset, np.zeros(self.rank))
        lengths = np.sqrt(model.norms**2 + self._added)
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        self._matrix = self._matrix / self._lengths
        self._reached: dict[float, ArcPoint] = {}

    def step_metric(self) -> StepMetric:
        """The product is formed for an observer alone, and is lifted clear of its rounding."""
        lift = 4 * self.rank * EPS * self._lengths**2
        root = self._matrix * self._lengths
        metric = MatrixMetric._of_step(root.T @ root + np.diag(lift), self._added + lift)
        return StepMetric(metric, None, self._newton / self._lengths)

    @cached_property
    def _newton(self) -> Array:
        """The move without bounds, for columns of length 1. Of many, it has the least ‖Dd‖."""
        left, values, right = svd(self._matrix, full_matrices=False)
        kept = values > self._accuracy
        right, coordinates = right[kept], -self._offset @ left[:, kept] / values[kept]
        if len(right) in (0, self.rank):
            return coordinates @ right
        weights = self._lengths / self._scale
        q, r = qr((right * weights).T, mode="economic")
        return weights * (q @ solve_triangular(r, coordinates, trans="T"))

    def _minimise(self, step_size: float, lower: Array, upper: Array) -> Move:
        if (lower < 0).all() and (upper > 0).all():
            move = step_size * self._newton
            if (lower <= move).all() and (move <= upper).all():
                return Move(move, 0, True)
        problem = self._matrix, step_size * self._offset, lower, upper
        return bounded_least_squares(*problem, self._accuracy, self._check_time)

    def _project(self, step_size: float) -> ArcPoint:
        if step_size not in self._reached:
            self._reached[step_size] = self._reach(step_size)
        return self._reached[step_size]

    def _reach(self, step_size: float) -> ArcPoint:
        free, lengths = ~self.held, self._lengths
        start, box = self.point.x[free], self.box.take(free)
        lower, upper = (box.lower - start) * lengths, (box.upper - start) * lengths
        move, pivots, converged = self._minimise(step_size, lower, upper)
        self.iterations += pivots
        self.unconverged += not converged
        inside = box.clip(start + move / lengths)
        x = self.point.x.copy()
        x[free] = np.where(move == lower, box.lower, np.where(move == upper, box.upper, inside))

        def describe() -> Description:
            y = self.point.x - step_size * self.point.gradient
            y[free] = start + step_size * self._newton / self._lengths
            slopes = (self._matrix @ move + step_size * self._offset) @ self._matrix
            below = np.maximum(slopes, 0.0) * (move == lower)
            above = np.maximum(-slopes, 0.0) * (move == upper)
            terms = np.linalg.norm(move) + step_size * np.linalg.norm(self._offset)
            residual = float(np.abs(slopes - below + above).max() / (terms or 1.0))
            projection = Projection(
                x=x[free],
                lower_multipliers=below * lengths,
                upper_multipliers=above * lengths,
                residual=residual,
                error=residual,
                iterations=pivots,
                converged=converged,
                method="pivoting",
            )
            return Description(y, projection)

        return self._point_at(x, describe)
