"""The projected arc in the limited-memory BFGS metric."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._curvature.compact import CompactForm, FaceSearch, Inexact
from pnkhb._curvature.orthonormal import orthonormalise
from pnkhb._curvature.pairs import Pairs, Products
from pnkhb._metric import LowRankMetric
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Point
from pnkhb._projection.arc import Arc, ArcPoint, MetricArc, StepMetric
from pnkhb._projection.problem import TOLERANCE
from pnkhb._records import Projection

_SPREAD = 1e12


class SecantArc(Arc):
    """The arc for held variables that stay where they are.

    It projects from the compact form, in a few passes over the pairs. Where that form is ill
    conditioned or finds no face, the general projection takes over, on an orthonormal basis.
    """

    def __init__(
        self,
        point: Point,
        held: Mask,
        box: Box,
        reducer: Reducer,
        pairs: Pairs,
        products: Products,
        shift: float,
    ) -> None:
        super().__init__(point, held, box, reducer)
        self._pairs, self._products, self._shift = pairs, products, shift
        self.rank, self.held_scale = pairs.count, shift

    def shape(self) -> StepMetric:
        return self._shape

    @cached_property
    def _shape(self) -> StepMetric:
        return _orthonormal_shape(self._pairs, self.point, self.held, self._shift, self.reducer)

    @cached_property
    def _compact(self) -> CompactForm | None:
        with contextlib.suppress(Inexact):
            return CompactForm(self.point, self.held, self._pairs, self._products, self._shift)
        return None

    @cached_property
    def _general(self) -> MetricArc:
        return self._general_arc(self._shape)

    def _general_arc(self, shape: StepMetric) -> MetricArc:
        arc = MetricArc(self.point, self.held, self.box, self.reducer, shape, "auto")
        arc.held_scale = self.held_scale
        return arc

    def _land(self, step_size: float) -> ArcPoint:
        if (form := self._compact) is not None:
            search = FaceSearch(form, self.box, step_size, self.reducer)
            with contextlib.suppress(Inexact):
                x, steps = search.run(), search.iterations
                self.iterations += steps
                return ArcPoint(x, lambda: self._describe(form, step_size, x, steps))
        earlier = self._general.iterations
        landing = self._general.at(step_size)
        self.iterations += self._general.iterations - earlier
        return landing

    def _describe(
        self, form: CompactForm, step_size: float, x: Array, steps: int
    ) -> tuple[Array, Projection]:
        """The compact form has no certificate of its own, so it borrows the general one."""
        free = form.free
        scaling = _scaling(self._pairs)[free]
        arc = self._general_arc(replace(self._shape, direction=form.direction[free] * scaling))
        y, general = arc.at(step_size).describe()
        z = x[free] * scaling
        parts = (z - general.x, z - y[free] * scaling, z)
        apart, moved, size = np.sqrt(self.reducer.sum([part @ part for part in parts]))
        error = general.error + (max(apart - 4 * EPS * size, 0.0) / moved if moved else 0.0)
        return y, replace(
            general,
            x=z,
            lower_multipliers=general.lower_multipliers * (x == self.box.lower)[free],
            upper_multipliers=general.upper_multipliers * (x == self.box.upper)[free],
            error=error,
            converged=error <= TOLERANCE,
            iterations=steps,
            method="dual",
        )


def _scaling(pairs: Pairs) -> Array:
    return np.ones(pairs.size) if pairs.inverse is None else pairs.inverse**-0.5


def _orthonormal_shape(
    pairs: Pairs, point: Point, held: Mask, shift: float, reducer: Reducer
) -> StepMetric:
    """The free rows and columns of the BFGS matrix as a `LowRankMetric`, scaled by its diagonal."""
    order, scaling = pairs.order, _scaling(pairs)
    found = []
    for which in (np.flatnonzero(~held), np.flatnonzero(held)):
        rows = np.empty((2 * len(order), len(which)))
        for place, slot in enumerate(order):
            rows[2 * place] = pairs.steps[slot, which] * scaling[which]
            rows[2 * place + 1] = pairs.changes[slot, which] / scaling[which]
        found.append(orthonormalise(rows, reducer))
    basis = found[0][0]
    coordinates = np.vstack([found[0][1], found[1][1]]).T
    # The update in product form, which rounding cannot make indefinite.
    factor = np.sqrt(shift) * np.eye(coordinates.shape[1])
    for step, change in zip(coordinates[::2], coordinates[1::2], strict=True):
        unit = step @ factor
        unit /= np.linalg.norm(unit)
        factor += np.outer(change / np.sqrt(step @ change) - factor @ unit, unit)
    axes, lengths, _ = np.linalg.svd(factor[: len(basis)], full_matrices=False)
    # Beyond this spread, the rounding in the basis would swamp the small eigenvalues.
    ritz = np.maximum(lengths**2, shift / _SPREAD)
    basis = axes.T @ basis
    scaling = scaling[~held]
    gradient = point.gradient[~held] / scaling
    totals = reducer.sum(np.append(basis @ gradient, len(gradient)))
    inside, count = totals[:-1], int(totals[-1])
    outside = gradient - inside @ basis
    outside -= reducer.sum(basis @ outside) @ basis
    direction = -outside / shift - (inside / ritz) @ basis
    metric = LowRankMetric._trusted(basis.T, np.diag(ritz), shift, count, reducer.comm)
    return StepMetric(metric, scaling, direction)
