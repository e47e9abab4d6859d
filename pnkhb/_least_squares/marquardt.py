"""The Levenberg-Marquardt metric JᵀJ + λD², as in Moré's "The Levenberg-Marquardt algorithm:
implementation and theory" (1978).

λ keeps ‖Dd‖ within a radius, and D holds the largest norm that each column of J has had, so the
steps are the same in any units. The loop projects and searches in this metric as in any other.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._least_squares.fit import Derivative, Linearisation
from pnkhb._least_squares.jacobian import can_be_dense
from pnkhb._least_squares.objective import FitObjective
from pnkhb._least_squares.orthogonal import OrthogonalArc, Reduced
from pnkhb._least_squares.refined import Refined, lifted
from pnkhb._metrics.matrix.cholesky import Factor
from pnkhb._metrics.matrix.reading import Reader
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Point
from pnkhb._problem.options import Options
from pnkhb._problem.stationarity import Stationarity
from pnkhb._projection.arc import Arc
from pnkhb._projection.matrix.arc import MatrixArc
from pnkhb._projection.matrix.quadratic import Definite

_POOR, _GOOD, _SLACK = 0.25, 0.75, 1.1
"""Moré's: the radius shrinks or grows at these ratios of the gain to the model's, and a step may
exceed it by the last factor."""
_TETHER = 0.1
"""Each entry of Dx is raised to this share of their median. A weak parameter could otherwise fly
off to where it has no effect at all, as a rate does in NIST's MGH17."""
_ILL, _SINGULAR = 1e-10, 1e-13
"""With a unit diagonal and an eigenvalue below the first, a Cholesky solve keeps under six digits,
and a dense J is factorised instead. Below the second, a sparse J refines each solve."""


class Marquardt:
    """A linear problem has no radius, and one step solves it. Later ones refine that step."""

    def __init__(
        self, objective: FitObjective, box: Box, options: Options, x_scale: Array | None
    ) -> None:
        self._objective, self._box, self._options, self._x_scale = objective, box, options, x_scale
        self._largest = self._sizes = np.zeros(len(box.lower))
        """The largest norm of each column so far, and the largest size of each variable."""
        self._reader = Reader(len(box.lower))
        self._read: tuple[Derivative, Symmetric] | None = None
        self._factored: tuple[Symmetric, Mask, Array, Factor] | None = None
        self._arc: Arc | None = None
        self._radius = math.inf if objective.fit.linear else math.nan
        self._length = self._slope = self.damping = 0.0
        """Of the latest full step: ‖Dd‖ before its projection, gᵀd after it, and λ."""

    def arc(self, point: Point, stationarity: Stationarity) -> Arc:
        if self._arc is None or self._arc.point is not point:
            self._arc, self._local = None, self._objective.local(point)
            self._arc = self._make_arc(point, stationarity.held, self._local)
            self._slope = self._arc.at(1.0).slope
        return self._arc

    def promise(self, point: Point, stationarity: Stationarity) -> float:
        """The fall in f that the next step promises, to within a factor of 2."""
        if stationarity.held.all():
            return 0.0
        self.arc(point, stationarity)
        return abs(self._slope) / 2

    def learn(self, before: Point, after: Point, curvature: float) -> None:
        """Set the radius by how much of the full step was taken, and of its promise kept."""
        if self._radius == math.inf:
            return
        move, local = after.x - before.x, self._local
        slope, image = float(before.gradient @ move), local.weighted.matrix @ move
        predicted, gain = -slope - float(image @ image) / 2, before.fun - after.fun
        if abs(gain) <= 10 * local.value_error:
            gain = -slope - curvature / 2  # The slopes tell what f cannot.
        if not math.isclose(slope, self._slope):
            self._radius = self._length * max(slope / (self._slope or slope), _POOR)
        elif gain < _POOR * predicted:
            self._radius = self._length / 2
        elif gain > _GOOD * predicted:
            self._radius = 2 * self._length

    def recover(self) -> bool:
        return False

    def state(self, *, final: bool) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """The radius is found afresh."""

    def gram(self, derivative: Derivative) -> Symmetric:
        if self._read is None or self._read[0] is not derivative:
            held = np.zeros(len(self._largest), dtype=bool)
            self._read = derivative, self._reader.read(derivative.gram, held).matrix
        return self._read[1]

    @np.errstate(all="ignore")
    def _make_arc(self, point: Point, held: Mask, local: Linearisation) -> Arc:
        """The radius bounds the step of the variables that are not held, but all may move."""
        box, weighted = self._box, local.weighted
        norms = weighted.norms
        free, scale = ~box.fixed & (~held | (norms > 0)), self._scale(norms, point.x)
        gradient = np.where(held, 0.0, point.gradient)
        if math.isnan(self._radius):
            # A first step may double x. From 0 it may be as long as the residuals, in D's units.
            from_zero = np.linalg.norm(local.offset) if self._x_scale is None else 1.0
            self._radius = float(
                np.linalg.norm((scale * point.x)[~held & (norms > 0)]) or from_zero
            )
        if not weighted.has_compact_gram:
            return self._orthogonal_arc(point, held, Reduced(local, free), scale)
        gram = self.gram(weighted)
        orthogonal, ill = can_be_dense(weighted.matrix), max(_ILL, 100 * weighted.accuracy)

        def factorise(variables: Mask, damping: float) -> tuple[Factor, Array, bool]:
            """A factor, the damping's diagonal, and whether the factor is of just that matrix."""
            added = damping * scale**2 + (norms == 0)
            factor, least = (
                self._factorise(gram, variables, added),
                ill if orthogonal else _SINGULAR,
            )
            if factor is not None and _least_eigenvalue(factor, gram.diagonal + added) > least:
                return factor, added, True
            if orthogonal:
                return lifted(gram, variables, added, ill / 10)[0], added, False
            return Refined(weighted.matrix, gram, added).factorise(variables), added, False

        self._damp(lambda damping: factorise(~held, damping)[0].solve, gradient, scale)
        factor, added, tolerable = factorise(free, self.damping)
        if tolerable:
            gram = gram.shifted(added) if added.any() else gram
        elif orthogonal:
            return self._orthogonal_arc(point, held, Reduced(local, free), scale)
        else:
            gram = Refined(weighted.matrix, gram, added)
        metric = Definite(gram, free, factor)
        metric.check_time = self._objective.check_time
        face = (-np.sign(point.gradient) * (held & free)).astype(np.int8)
        return MatrixArc(
            point,
            box,
            SERIAL,
            metric,
            added,
            tolerance=0.0,
            face=face,
            earlier=None,
            options=self._options,
        )

    def _orthogonal_arc(self, point: Point, held: Mask, model: Reduced, scale: Array) -> Arc:
        if self._radius < math.inf:
            self._damp(model.inverses(~held, scale), point.gradient, scale)
        return OrthogonalArc(
            point, self._box, model, self.damping, scale, self._objective.check_time
        )

    def _scale(self, norms: Array, x: Array) -> Array:
        if self._x_scale is not None:
            return 1 / self._x_scale
        if self._radius == math.inf:
            return np.ones(len(norms))  # Of many answers, this picks the nearest to the start.
        self._largest = np.maximum(self._largest, norms)
        self._sizes = sizes = np.maximum(self._sizes, np.abs(x))
        terms = (self._largest * sizes)[sizes > 0]
        least = _TETHER * np.sort(terms)[(terms.size - 1) // 2] if terms.size else 0.0
        scale = np.maximum(self._largest, np.where(sizes > 0, least / sizes, 0.0))
        return np.where(scale > 0, scale, 1.0)

    def _factorise(self, gram: Symmetric, free: Mask, added: Array) -> Factor | None:
        """The latest factor is kept, since the search for λ ends on it, as does a refinement."""
        kept = self._factored
        if kept and kept[0] is gram and all(map(np.array_equal, kept[1:3], (free, added))):
            return kept[3]
        self._factored = kept = None
        self._objective.check_time()
        if (factor := gram.factorise(free, added)) is not None:
            self._factored = gram, free, added, factor
        return factor

    def _damp(self, inverse: Callable[[float], Operator], gradient: Array, scale: Array) -> None:
        """Find λ by Newton's method on 1/‖Dd‖ = 1/radius, which rises to its root from 0."""
        self.damping = 0.0
        while self._radius < math.inf:
            solve = inverse(self.damping)
            scaled = scale * solve(gradient)
            self._length = float(np.linalg.norm(scaled))
            if not self._length > _SLACK * self._radius:
                return
            weighted = scale * scaled / self._length
            rise = float(np.divide(self._length / self._radius - 1, weighted @ solve(weighted)))
            if not self.damping < self.damping + rise < math.inf:
                return
            self.damping += rise


def _least_eigenvalue(factor: Factor, diagonal: Array) -> float:
    """Of the matrix scaled to a unit diagonal, from above, by two steps of inverse iteration.

    Cholesky's pivots alone can be larger by many orders, as they are for overlapping peaks.
    """
    roots, vector = np.sqrt(diagonal), np.sin(np.arange(1.0, len(diagonal) + 1) ** 2)
    for _ in range(2):
        vector = roots * factor.solve(roots * vector / np.linalg.norm(vector))
    return min(factor.least_pivot, 1 / np.linalg.norm(vector))
