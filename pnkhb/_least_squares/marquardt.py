"""The Levenberg-Marquardt metric JᵀJ + λD², as in Moré's "The Levenberg-Marquardt algorithm:
implementation and theory" (1978).

λ keeps ‖Dd‖ within a radius, and D holds the largest norm that each column of J has had, so the
steps are the same in any units. The loop projects and searches in this metric as in any other.
"""

import math
from collections.abc import Callable

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._least_squares.fit import Derivative, Linearisation
from pnkhb._least_squares.jacobian import can_be_dense
from pnkhb._least_squares.orthogonal import OrthogonalArc, Reduced
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Point
from pnkhb._problem.options import Options
from pnkhb._projection.arc import Arc
from pnkhb._projection.matrix.arc import MatrixArc
from pnkhb._projection.matrix.cholesky import Factor
from pnkhb._projection.matrix.quadratic import Definite
from pnkhb._projection.matrix.reading import Reader
from pnkhb._projection.matrix.symmetric import Symmetric

_POOR, _GOOD, _SLACK = 0.25, 0.75, 1.1
"""Moré's: the radius shrinks or grows at these ratios of the gain to the model's, and a step may
exceed it by the last factor."""
_TETHER = 0.1
"""Each entry of Dx is raised to this share of their median. A weak parameter could otherwise fly
off to where it has no effect at all, as a rate does in NIST's MGH17."""
_ILL = 1e-10
"""With a unit diagonal and an eigenvalue below this, a Cholesky solve keeps under six digits."""
_LEAST_SHIFT = 1e-14
"""Of the diagonal, for a singular JᵀJ that orthogonal factors cannot replace. It is raised a
hundredfold until the factorisation succeeds."""


class Marquardt:
    """A linear problem has no radius, and one step solves it. Later ones refine that step."""

    def __init__(
        self,
        box: Box,
        options: Options,
        x_scale: Array | None,
        check_time: Callable[[], None],
        *,
        linear: bool,
    ) -> None:
        self._box, self._options, self._check_time = box, options, check_time
        self._x_scale = x_scale
        self._largest = self._sizes = np.zeros(len(box.lower))
        """The largest norm of each column so far, and the largest size of each variable."""
        self._reader = Reader(len(box.lower))
        self._read: tuple[Derivative, Symmetric] | None = None
        self._factored: tuple[Symmetric, Mask, Array, Factor] | None = None
        self._radius = math.inf if linear else math.nan
        self._length = 0.0
        """‖Dd‖ of the latest step, before its projection."""
        self.damping = 0.0

    def gram(self, derivative: Derivative) -> Symmetric:
        if self._read is None or self._read[0] is not derivative:
            held = np.zeros(len(self._largest), dtype=bool)
            self._read = derivative, self._reader.read(derivative.gram, held).matrix
        return self._read[1]

    @np.errstate(all="ignore")
    def arc(self, point: Point, held: Mask, local: Linearisation) -> Arc:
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
        least = ill / 10 if orthogonal else _LEAST_SHIFT

        def factorise(variables: Mask, damping: float) -> tuple[Factor, Array, bool]:
            """The factor, what was added to JᵀJ, and whether its condition is tolerable."""
            added = damping * scale**2 + (norms == 0)
            factor, shift = self._factorise(gram, variables, added), least
            bar = ill if orthogonal else least
            if factor is not None and _least_eigenvalue(factor, gram.diagonal + added) > bar:
                return factor, added, True
            while (factor := self._factorise(gram, variables, added + shift * norms**2)) is None:
                shift *= 100
            return factor, added + shift * norms**2, False

        self._damp(lambda damping: factorise(~held, damping)[0].solve, gradient, scale)
        factor, added, tolerable = factorise(free, self.damping)
        if orthogonal and not tolerable:
            return self._orthogonal_arc(point, held, Reduced(local, free), scale)
        metric = Definite(gram.shifted(added) if added.any() else gram, free, factor)
        metric.check_time = self._check_time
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
        return OrthogonalArc(point, self._box, model, self.damping, scale, self._check_time)

    def learn(self, ratio: float, step_size: float) -> None:
        """Take note of a step: the ratio of its gain to the model's, and its μ."""
        if self._radius == math.inf:
            return
        if step_size != 1:
            self._radius = self._length * max(step_size, _POOR)
        elif ratio < _POOR:
            self._radius = self._length / 2
        elif ratio > _GOOD:
            self._radius = 2 * self._length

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
        self._check_time()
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
