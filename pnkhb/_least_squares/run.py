"""A fit as a run of the one loop, and the choice of its metric from the form of J."""

import math
from typing import Any

import numpy as np

from pnkhb._arrays import Array
from pnkhb._curvature.dense import FEW
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.fit import Derivative
from pnkhb._least_squares.marquardt import Marquardt
from pnkhb._least_squares.objective import FitObjective
from pnkhb._parallel.reducer import largest
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Point
from pnkhb._run import Run

_AT_ONCE_LINEAR, _AT_ONCE = 500, 2000
"""Up to so many columns, a dense JᵀJ is factorised from the start. A nonlinear fit has the higher
limit, since secant steps would each need a new Jacobian."""
_COLUMNS_A_STEP = 25
"""Beyond that, the secant pairs get a step for so many columns, which costs about as much."""
_AFFORDABLE = 2000
"""A sparse JᵀJ is factorised at every step if that costs at most this many passes over J."""
_UNEVEN, _MORE_PROBES = 1e3, 16
"""An operator's columns are measured with more products, and scaled, if their lengths seem to
differ by this factor. The first estimates alone scatter by a factor of 100."""


class FitRun(Run):
    objective: FitObjective
    _due: float
    """The step at which Marquardt's metric takes over, or infinity."""
    _scaled = False

    def __init__(self, point: Point, *others: Any, x_scale: Array | None) -> None:
        self._x_scale, self.point = x_scale, point
        super().__init__(point, *others)

    def move_to(self, point: Point) -> None:
        super().move_to(point)
        self.stationarity.free_gradient_norm = largest(self.sure_slopes()[~self.stationarity.held])

    def sure_slopes(self) -> Array:
        """What each slope has beyond its own error, on which gtol is tested. The slopes of a fit to
        data of size 1e6 are never within 1e-6, even at the nearest point to the answer."""
        excess = np.abs(self.point.gradient) - self.objective.gradient_error(self.point)
        return np.copysign(np.maximum(excess, 0.0), self.point.gradient)

    def narrow(self, box: Box) -> None:
        self.step_box = box
        self._make_curvature()

    def state(self, *, final: bool = False) -> dict[str, Any]:
        """A fit goes on from `x0` alone, so this is only what the loop's own result needs."""
        return self.policy.state(final=final) | {"step_size": 1.0}

    @property
    def may_rescale(self) -> bool:
        """What the look would measure is rougher than the norms of J's columns."""
        return super().may_rescale and (not self._scaled or len(self.point.x) <= FEW)

    def turns_to_marquardt(self, *, stalled: bool, passes: bool) -> bool:
        """Go over to that metric, if its time has come or the pairs have failed."""
        if self.objective.has_matrix and self._needs_refining(ending=stalled or passes):
            self._due, self.objective.has_matrix = 0, False
        if self._due == math.inf or not (stalled or self.age >= self._due):
            return False
        self.curvature, self._due = self._marquardt, math.inf
        # The look then differences the gradient, to see what JᵀJ leaves out.
        self.objective.has_hessian = False
        return True

    def _needs_refining(self, *, ending: bool) -> bool:
        """Whether J itself should have the last word, after `minimize`'s own policy.

        It should if that has had to factorise, or if the slopes have sunk into rounding short of
        gtol. A linear problem need not wait: where JᵀJ has given way to the pairs, it has failed.
        """
        history = self.reporter.history
        if not ending:
            latest = [row["curvature"] for row in history[-2:]]
            return self.objective.fit.linear and latest == ["hessian", "lbfgs"]
        if any(row["curvature"] == "hessian" for row in history):
            return True
        if self.stationarity.optimality <= self.options.gtol:
            return False
        return self._is_affordable(self.objective.local(self.point).weighted)

    def _is_affordable(self, weighted: Derivative) -> bool:
        passes = self._marquardt.gram(weighted).cost / weighted.matrix.size
        return passes <= _AFFORDABLE * self.objective.fit.calls

    def _make_curvature(self) -> None:
        objective = self.objective
        weighted = objective.local(self.point).weighted
        self._marquardt = Marquardt(objective, self.step_box, self.options, self._x_scale)
        self._due = self._secant_steps(weighted)
        objective.has_hessian = True
        objective.has_matrix = self._due == math.inf and weighted.has_compact_gram
        super()._make_curvature()
        self.curvature = self.policy
        if self._due and self.options.precond is None:
            self.policy.rescale(self._inverse_diagonal(weighted))
        self._scaled = self.policy.measured is not None

    def _secant_steps(self, weighted: Derivative) -> float:
        """How many come before Marquardt's. With infinity, `minimize`'s own policy chooses."""
        fit, matrix = self.objective.fit, weighted.matrix
        if self.options.precond is not None or forms.is_operator(matrix):
            return math.inf
        if not weighted.has_compact_gram:
            return 0 if fit.linear and forms.is_small(matrix) else math.inf
        if forms.can_be_dense(matrix):
            columns, limit = matrix.shape[1], _AT_ONCE_LINEAR if fit.linear else _AT_ONCE
            return 0 if columns <= limit * fit.calls else columns // _COLUMNS_A_STEP
        return 0 if not fit.linear and self._is_affordable(weighted) else math.inf

    def _inverse_diagonal(self, weighted: Derivative) -> Array | None:
        """That of JᵀJ, so that the variables' units do not slow the pairs."""
        if self._x_scale is not None:
            return self._x_scale**2
        norms = weighted.norms
        if not (seen := norms > 0).any():
            return None
        if forms.is_operator(weighted.matrix):
            if norms.max() < _UNEVEN * norms[seen].min():
                return None
            norms = forms.column_norms(weighted.matrix, _MORE_PROBES)
        return np.where(seen, norms, np.median(norms[seen])).clip(1e-125, 1e125) ** -2
