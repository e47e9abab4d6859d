"""The projected arc in a metric that is a matrix."""

from dataclasses import replace

import numpy as np

from pnkhb._arrays import Array, Mask, some
from pnkhb._metrics.matrix.metric import MatrixMetric
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Arc, ArcPoint, Description, StepMetric
from pnkhb._projection.matrix.quadratic import Definite, Quadratic, Solution, model_at
from pnkhb._projection.matrix.solve import CHEAP, best_left, minimise
from pnkhb._projection.project import clipped
from pnkhb._records import InteriorStep

LOOSE = 0.45
"""The error of a projection far from the answer. It gives up at most a fifth of the decrease."""
_LOOSEST = 0.5
"""A projection with a larger error has failed, though its point still lies downhill."""


class MatrixArc(Arc):
    """x(μ) minimises gᵀd + dᵀHd/(2μ) over the box, to within `tolerance` of its length.

    The first trial starts from the `earlier` solution, and if it `pivots` from the bounds against
    which the gradient presses. Each later one starts from the trial before. Held variables are
    clipped.
    """

    curvature = "hessian"
    out_of_memory = False
    """A projection could not factorise, and took a step that needs no new factor."""

    def __init__(
        self,
        point: Point,
        box: Box,
        reducer: Reducer,
        metric: Definite,
        added: Array,
        *,
        tolerance: float,
        pivots: bool,
        earlier: Solution | None,
        options: Options,
    ) -> None:
        free = metric.free
        super().__init__(point, ~free, box, reducer)
        self.metric, self.added = metric, added
        self.euclidean, self._records = options.projection == "euclidean", options.record_interior
        self.rank, self.residual = int(np.count_nonzero(free)), 0.0
        self._trials: list[tuple[Array, float, Solution]] = []
        self._model, face = model_at(point, box, metric)
        self._tolerance, self._face, self._earlier = tolerance, face if pivots else None, earlier
        self._moving: Mask | None = None
        if self.rank < len(free):
            self._scale_held()

    @cached_property
    def direction(self) -> Array:
        """The full step before its projection."""
        return self._model.newton()

    @property
    def work(self) -> tuple[int, float]:
        matrix = self.metric.symmetric
        return matrix.values.size, matrix.cost

    def _scale_held(self) -> None:
        """ν gives the held variables a step as long as that of the free ones."""
        x, gradient, box = self.point.x, self.point.gradient, self.box
        pull, reach = largest(gradient * (self.held & ~box.fixed)), largest(self.direction)
        if pull > 0:
            self.held_scale = float(pull / reach if 0 < reach < np.inf else pull)
            moving = self.held & (x != np.where(gradient > 0, box.lower, box.upper))
            self._moving = moving if some(moving) else None

    def step_metric(self) -> StepMetric:
        free = self.metric.free
        metric = MatrixMetric._of_step(self.metric.symmetric.block(free), self.added[free])
        return StepMetric(metric, None, self.direction[free])

    @np.errstate(all="ignore")
    def _project(self, step_size: float) -> ArcPoint:
        point, box, free = self.point, self.box, self.metric.free
        problem, before = self._model, self.metric.factorisations
        if step_size != 1:
            problem = problem._replace(gradient=step_size * problem.gradient, step_size=step_size)
        log: list[InteriorStep] | None = [] if self._records else None
        solution = None if self.euclidean else self._solve(problem, step_size, log)
        iterations = self.metric.factorisations - before
        self.iterations += iterations
        move = problem.clip(step_size * self.direction) if solution is None else solution.move
        x = box.land(point.x, move)
        if solution is not None:
            self._trials.append((x, step_size, solution))
        if self._moving is not None:
            descent = box.clip(point.x - (step_size / self.held_scale) * point.gradient)
            np.copyto(x, descent, where=self._moving)

        def describe() -> Description:
            descent = -(step_size / self.held_scale) * point.gradient
            y = point.x + np.where(free, step_size * self.direction, descent)
            if solution is None:
                return Description(y, clipped(y[free], box.take(free), "euclidean"))
            interior = tuple(replace(step, z=point.x[free] + step.z) for step in log or ())
            return Description(y, problem.record(solution, x, iterations), interior)

        return self._point_at(x, describe)

    def _solve(
        self, problem: Quadratic, step_size: float, log: list[InteriorStep] | None
    ) -> Solution:
        face, earlier, tolerance = self._face, self._earlier, self._tolerance
        if self._trials:
            _, former_size, former = self._trials[-1]
            face, earlier = former.face, former.rescaled(step_size / former_size)
            if step_size < 1 and self.metric.symmetric.cost >= CHEAP:
                # A shortened step cannot land on the answer, so an exact face would gain nothing.
                tolerance = LOOSE
        # The active-set method can mostly do without the unprojected step, which is dear there.
        newton = step_size * self.direction if self.metric.root is None else None
        try:
            solution = minimise(
                problem, tolerance, face, earlier, newton, None if log is None else log.append
            )
        except MemoryError:
            self.out_of_memory, zeros = True, np.zeros(len(self.held))
            solution = best_left(problem, problem.loose(step_size * self.direction, zeros, zeros))
        self.unconverged += not solution.error <= _LOOSEST
        self.residual = solution.error
        return solution

    def solution_at(self, x: Array) -> Solution | None:
        """That of the trial at x, with its multipliers in the units of the gradient."""
        for reached, step_size, solution in self._trials:
            if reached is x:
                return solution if step_size == 1 else solution.rescaled(1 / step_size)
        return None
