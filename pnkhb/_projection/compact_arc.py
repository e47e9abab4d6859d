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
        self._weights = form.weights.copy() if form.solve(shift) else None
        """Those of the direction, if the compact form can give it."""

    def step_metric(self) -> StepMetric:
        return self._step_metric

    def _project(self, step_size: float) -> ArcPoint:
        if (weights := self._weights) is not None:
            if step_size != 1:
                with np.errstate(all="ignore"):
                    weights = step_size * weights
            if reached := self._compact(step_size, weights):
                return reached
        general = self._general
        general.iterations = 0
        reached = general.at(step_size)
        self.iterations += general.iterations
        self.unconverged = general.unconverged
        return reached

    def _compact(self, step_size: float, unprojected: Array) -> ArcPoint | None:
        """Find the face among the variables that the last step left near a bound, and then move
        them all in one pass. If that takes any other out of the box, watch those too."""
        form, reducer, held = self._form, self.reducer, self.held
        pairs, place = (form.steps, form.changes, form.count), (self.point.x, *self.box.packed)
        plain = self.point.gradient, step_size / self.held_scale
        x, weights, watched, search = np.empty(form.size), unprojected, held, None
        likely = self._foreseen() if form.count and form.most_foreseen > 0 else None
        while True:
            if likely is not None:
                search, watched = search or FaceSearch(form, self.held_scale), watched | likely
                search.watch(likely.nonzero()[0], (unprojected, *plain, *place))
                if not search.settle():
                    return None
                weights = unprojected + form.weights
            found = form.descend(
                *pairs, weights, form.inverse, *plain, held, *place, watched, x, form.near
            )
            slope, crossed, length = found
            if reducer.distributed:
                (slope, crossed), length = reducer.combine(found[:2], length)
                slope, length = float(slope), float(length)
            if not (crossed and form.count):
                break
            likely = form.near == 2
        self.iterations += (steps := 0 if search is None else search.iterations)
        return ArcPoint(x, slope, length, partial(self._describe, unprojected, step_size, x, steps))

    def _foreseen(self) -> Mask | None:
        likely = np.greater(self._form.near != 0, self.held)
        count = self.reducer.sum(np.count_nonzero(likely))
        return likely if 0 < count <= self._form.most_foreseen else None

    def _direction(self, unprojected: Array, step_size: float) -> Array:
        """The same pass from 0 and without bounds, so that its rounding is the same."""
        form, size = self._form, self._form.size
        step, unused, endless = np.empty(size), np.empty(size, np.int8), np.full(size, np.inf)
        pairs, scale = (form.steps, form.changes, form.count), step_size / self.held_scale
        plain, place = (
            (form.inverse, self.point.gradient, scale),
            (np.zeros(size), -endless, endless),
        )
        form.descend(*pairs, unprojected, *plain, self.held, *place, self.held, step, unused)
        return step / step_size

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

    def _describe(self, unprojected: Array, step_size: float, x: Array, steps: int) -> Description:
        """The compact form has no certificate of its own. The residual of the KKT conditions
        bounds its error, and where that bound is too wide the general projection decides."""
        made, free, reducer = self._step_metric, ~self.held, self.reducer
        assert made.scaling is not None
        metric, start = made.metric, self.point.x
        direction = self._direction(unprojected, step_size)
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
