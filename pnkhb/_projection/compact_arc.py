"""The arc in the compact form, for held variables that stay where they are."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._parallel.cached import cached_property
from pnkhb._problem.box import Box
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Arc, ArcPoint, Description, MetricArc, StepMetric
from pnkhb._projection.compact import CompactForm, FaceSearch
from pnkhb._projection.problem import TOLERANCE
from pnkhb._records import Projection


class CompactArc(Arc):
    """Projects in a few passes over the pairs.

    Where the compact form is ill conditioned or finds no face, the general projection takes over,
    on the orthonormal form that `expand(point, held, shift)` builds.
    """

    def __init__(
        self,
        point: Point,
        held: Mask,
        box: Box,
        form: CompactForm,
        shift: float,
        expand: Callable[[Point, Mask, float], StepMetric],
        record_interior: bool,
    ) -> None:
        super().__init__(point, held, box, form.reducer)
        self._form, self._expand, self._record_interior = form, expand, record_interior
        self.rank, self.held_scale = form.count, shift
        self._direction: Array | None = None
        if form.solve(shift):
            self._direction = np.empty(form.size)
            form.combine(held, point.gradient, 0.0, -1 / shift, self._direction)

    def step_metric(self) -> StepMetric:
        return self._step_metric

    def _project(self, step_size: float) -> ArcPoint:
        if self._direction is not None and (reached := self._compact(step_size, self._direction)):
            return reached
        general = self._general
        general.iterations = 0
        reached = general.at(step_size)
        self.iterations += general.iterations
        self.unconverged = general.unconverged
        return reached

    def _compact(self, step_size: float, direction: Array) -> ArcPoint | None:
        """Clip the step. While that moves a variable not yet watched, find the face and correct."""
        form, box, steps = self._form, self.box, 0
        x, near = np.empty(form.size), np.empty(form.size, bool)
        slope, crossed, length = self._move(direction, step_size, self.held, x, near)
        if crossed and form.count:
            search, watched = FaceSearch(form, self.held_scale), self.held
            corrected = np.empty(form.size)
            while crossed:
                search.watch(near.nonzero()[0], self.point.x, direction, step_size, box)
                watched = watched | near
                if not search.settle():
                    return None
                form.combine(self.held, direction, step_size, 0.0, corrected)
                slope, crossed, length = self._move(corrected, 1.0, watched, x, near)
            steps = search.iterations
            self.iterations += steps
        return ArcPoint(x, slope, length, partial(self._describe, direction, step_size, x, steps))

    def _move(
        self, direction: Array, step_size: float, watched: Mask, x: Array, near: Mask
    ) -> tuple[float, int, float]:
        point, (lower, upper) = self.point, self.box.packed
        found = self._form.move(
            point.x, point.gradient, direction, step_size, lower, upper, watched, x, near
        )
        if not self.reducer.distributed:
            return found
        (slope, crossed), length = self.reducer.combine(found[:2], found[2])
        return float(slope), int(crossed), float(length)

    @cached_property
    def _step_metric(self) -> StepMetric:
        return self._expand(self.point, self.held, self.held_scale)

    @cached_property
    def _general(self) -> MetricArc:
        return self._general_arc(self._step_metric, self._record_interior)

    def _general_arc(self, step_metric: StepMetric, record: bool) -> MetricArc:
        place = self.point, self.held, self.box, self.reducer
        arc = MetricArc(*place, step_metric, "auto", record_interior=record)
        arc.held_scale = self.held_scale
        return arc

    def _describe(self, direction: Array, step_size: float, x: Array, steps: int) -> Description:
        """The compact form has no certificate of its own. The residual of the KKT conditions
        bounds its error, and where that bound is too wide the general projection decides."""
        made, free, reducer = self._step_metric, ~self.held, self.reducer
        assert made.scaling is not None
        metric, start = made.metric, self.point.x
        y = start + step_size * np.where(free, direction, -self.point.gradient / self.held_scale)
        z, unclipped = x[free] * made.scaling, direction[free] * made.scaling
        move = (x - start)[free] * made.scaling - step_size * unclipped
        along = reducer.sum(move @ metric.V)
        push = metric.V @ (metric.T @ along - metric.shift * along) + metric.shift * move
        on_lower, on_upper = (x == self.box.lower)[free], (x == self.box.upper)[free]
        below, above = np.maximum(push, 0.0) * on_lower, np.maximum(-push, 0.0) * on_upper
        parts = (push - below + above, push, move, z)
        stray, force, moved, size = np.sqrt(reducer.sum([part @ part for part in parts]))
        error = stray / (metric.T.diagonal().min(initial=metric.shift) * moved) if moved else 0.0
        residual = stray / force if force else 0.0
        if not error <= TOLERANCE:
            arc = self._general_arc(replace(made, direction=unclipped), False)
            general = arc.at(step_size).describe().projection
            below, above = (
                general.lower_multipliers * on_lower,
                general.upper_multipliers * on_upper,
            )
            apart = np.sqrt(reducer.dot(z - general.x, z - general.x))
            excess = max(apart - 4 * EPS * size, 0.0)
            error, residual = general.error + (excess / moved if moved else 0.0), general.residual
        projection = Projection(
            x=z,
            lower_multipliers=below,
            upper_multipliers=above,
            residual=float(residual),
            error=float(error),
            iterations=steps,
            converged=bool(error <= TOLERANCE),
            method="dual",
        )
        return Description(y, projection)
