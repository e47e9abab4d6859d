"""A fit's Jacobian as the source of Newton's matrix, which makes that Levenberg-Marquardt's."""

import math
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Mask, norm
from pnkhb._curvature.sources import Source
from pnkhb._kernels.fit import note_extremes, raise_scale
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.evaluator import Fit
from pnkhb._least_squares.gram import Forms, Gram
from pnkhb._least_squares.linearisation import Derivative
from pnkhb._metrics.matrix.reading import NotAMatrix, Reading
from pnkhb._metrics.matrix.symmetric import Symmetric

_AT_ONCE_LINEAR = 500
"""Up to so many columns, a dense AᵀA is factorised from the start."""
_AT_ONCE = 2000
"""A nonlinear fit has this higher limit, since secant steps would each need a new Jacobian."""
_COLUMNS_A_STEP = 25
"""Beyond that, the secant pairs get a step for so many columns, which costs about as much."""
_AFFORDABLE = 2000
"""A sparse JᵀJ is factorised at every step if that costs at most this many passes over J."""
_UNEVEN = 1e3
"""An operator's columns are scaled if their lengths seem to differ by this factor. The first
estimates alone scatter by a factor of 100."""
_MORE_PROBES = 16
"""Their lengths are then measured with this many products."""
_FIRST = 0.1
"""The first step may be this share of x's length. At 1, twice as many fits of overlapping peaks end
with a width that has collapsed."""


class JacobianSource(Source):
    error, trusted = math.inf, False

    def __init__(self, fit: Fit, x_scale: Array | None) -> None:
        super().__init__(fit)
        self._fit, self._x_scale = fit, x_scale
        self._sizes: Array | None = None
        """The largest size that each variable has had. One that starts at 0 has none below 1."""
        self._known: tuple[Derivative, Forms] | None = None
        self._head_start: float | None = None

    def entries(self, point: Any) -> int:
        if not point.weighted.has_compact_gram:
            raise NotAMatrix
        return int(self._forms(point).square.values.size)

    def head_start(self, point: Any, count: int, *, urgent: bool = False) -> float:
        """By the form of J, which stays the same throughout a run."""
        if self._head_start is None:
            self._head_start = self._first_head_start(point)
            self.dear = self._head_start < math.inf
        if urgent and self._head_start == math.inf and point.weighted.has_compact_gram:
            return 0 if self._is_affordable(point) else math.inf
        return self._head_start

    def curvatures(self, point: Any) -> Array | None:
        """The diagonal of JᵀJ, so that the variables' units do not slow the pairs."""
        if self._x_scale is not None:
            return self._x_scale**-2
        matrix, norms = point.weighted.matrix, point.weighted.norms
        if not (seen := norms > 0).any():
            return None
        if forms.is_operator(matrix):
            if norms.max() < _UNEVEN * norms[seen].min():
                return None
            norms = forms.column_norms(matrix, _MORE_PROBES)
        return np.where(seen, norms, np.median(norms[seen])).clip(1e-125, 1e125) ** 2

    def scale(self, hessian: Symmetric, point: Any) -> Array:
        """As in Moré's method, D holds the greatest length that each column has had.

        Each entry of Dx is raised to their median. A weak parameter could otherwise fly off to
        where it has no effect at all, as a rate does in NIST's MGH17. Nearly all are weak while an
        amplitude is tiny, so each entry of D·max(|x|, 1) is also raised to the residuals' length.
        """
        longest, scale = self._fit.longest, np.empty(len(point.x))
        sizes = self._sizes = np.abs(point.x) if self._sizes is None else self._sizes
        count = note_extremes(point.influence, point.x, longest, sizes, scale)
        if self._x_scale is not None:
            return 1 / self._x_scale
        (terms := scale[:count]).sort()
        least, most = (terms.item((count - 1) // 2), terms.item(-1)) if count else (0.0, 0.0)
        raise_scale(longest, sizes, least, min(point.misfit, most), scale)
        return scale

    def first_radius(self, point: Any, scale: Array, free: Mask) -> float:
        """One step solves a linear problem. From 0, a step may be as long as the residuals."""
        if self._fit.quadratic:
            return math.inf
        from_zero = point.misfit if self._x_scale is None else 1.0
        moving = free & (point.weighted.norms > 0)
        return _FIRST * norm((scale * point.x)[moving]) or from_zero

    def forget(self) -> None:
        self._sizes, self._fit.longest = None, np.zeros(len(self._fit.longest))

    def _read(self, point: Any, held: Mask) -> Reading:
        return Reading(Gram(self._forms(point), point.offset), False, None)

    def _forms(self, point: Any) -> Forms:
        """A linear problem's are made once."""
        weighted = point.weighted
        if self._known is None or self._known[0] is not weighted:
            self._known = None
            if forms.is_operator(weighted.matrix):
                if not self._fit.quadratic:
                    self._fit.visit(point.x)
                read = Derivative(forms.dense(weighted.matrix, self._fit.check_time))
            else:
                read = weighted
            self._known = weighted, Forms(read, self._reader, least_norm=self._fit.quadratic)
        return self._known[1]

    def _first_head_start(self, point: Any) -> float:
        fit, weighted = self._fit, point.weighted
        matrix, columns = weighted.matrix, len(point.x)
        if forms.is_operator(matrix):
            # Reading it costs a product for each column, and a step costs two.
            return columns if fit.quadratic and forms.is_small(matrix) else math.inf
        if not weighted.has_compact_gram or (
            matrix.shape[0] < columns and self._least_norm(matrix)
        ):
            return 0 if fit.quadratic and forms.is_small(matrix) else math.inf
        if forms.can_be_dense(matrix):
            limit = _AT_ONCE_LINEAR if fit.quadratic else _AT_ONCE
            return 0 if columns <= limit * fit.jacobian_calls else columns // _COLUMNS_A_STEP
        return 0 if not fit.quadratic and self._is_affordable(point) else math.inf

    def _least_norm(self, matrix: Any) -> bool:
        """Without bounds, only a factorisation finds the shortest of a linear problem's answers."""
        box = self._fit.box
        unbounded = np.isinf(box.lower).all() and np.isinf(box.upper).all()
        return bool(self._fit.quadratic and unbounded and forms.is_small(matrix))

    def _is_affordable(self, point: Any) -> bool:
        passes = self._forms(point).square.cost / max(point.weighted.matrix.size, len(point.x))
        return bool(passes <= _AFFORDABLE * self._fit.jacobian_calls)
