"""The choice of method, and the way from the caller's units and back."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pnkhb._arrays import Array, finite_array
from pnkhb._kernels.face import to_caller
from pnkhb._metrics.low_rank import Spectrum
from pnkhb._metrics.metric import Metric
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.reducer import Reducer, reducer_for
from pnkhb._problem.box import Box, make_box
from pnkhb._projection.dual import dual_newton, force_on_face
from pnkhb._projection.matrix.nearest import nearest_point
from pnkhb._projection.problem import Candidate, FaceSums, Problem
from pnkhb._projection.woodbury import interior_point
from pnkhb._records import InteriorStep, Projection

Watcher = Callable[[InteriorStep], None]

_METHODS = ("auto", "ipm", "dual")


def project(
    metric: Metric,
    y: ArrayLike,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    method: str = "auto",
    *,
    comm: Any = None,
    observer: Callable[[InteriorStep], object] | None = None,
) -> Projection:
    """Find the point of the box [lower, upper] that is nearest to y in the metric.

    Parameters
    ----------
    metric : LowRankMetric, FactorMetric or MatrixMetric
        The positive definite matrix H in (z − y)ᵀH(z − y).
    y : array_like, shape (n,)
        The point to project.
    lower, upper : float or array_like
        The bounds. They may be infinite or equal.
    method : {"auto", "dual", "ipm"}
        "dual" is semismooth Newton on l unknowns, and "ipm" the paper's Algorithm 1. "auto" is
        "dual", and then Mehrotra's interior-point method if the certificate fails.
    comm : mpi4py communicator, optional
        The metric's rows, y and the bounds are then this rank's shard.
    observer : callable, optional
        Called with an `InteriorStep` for each Newton step of Algorithm 1.

    Returns
    -------
    Projection
        Its point is always inside the box. It has `converged=True` only if its certificate puts it
        within 1e-9·‖x − y‖ of the exact answer. For a `FactorMetric`, both distances are measured
        in the variables √diagonal∘x. A `MatrixMetric` is factorised instead: there `converged`
        means solved on its face to rounding, and `method` matters only to an observer.

    Examples
    --------
    >>> metric = pnkhb.MatrixMetric([[2.0, 1.0], [1.0, 2.0]])
    >>> pnkhb.project(metric, [-2.0, 3.0], 0.0, np.inf).x.round(12)
    array([0., 2.])
    """
    if not isinstance(metric, Metric):
        raise ValueError(
            "metric must be a LowRankMetric, a FactorMetric or a MatrixMetric, "
            f"not {type(metric).__name__}"
        )
    with reducer_for(metric.comm if comm is None else comm) as reducer:
        with reducer.agreeing():
            if method not in _METHODS:
                raise ValueError(f"method must be one of {_METHODS}, not {method!r}")
            y = finite_array(y, "y")
            if y.shape != (metric._size,):
                raise ValueError(
                    f"y must have shape ({metric._size},) to match the metric, not {y.shape}"
                )
            box = make_box(lower, upper, len(y))
        reducer.require_same({"method": method})
        scaled, scaling = metric._scaled(reducer)
        if scaling is None:
            return Projector(metric, method, reducer, observer)(y, box)
        watcher = observer and (lambda step: observer(unscaled(step, y, scaling)))
        room = Box((box.lower - y) * scaling, (box.upper - y) * scaling)
        found = Projector(scaled, method, reducer, watcher)(np.zeros(len(y)), room)
        return replace(
            found,
            x=box.land(y.copy(), found.x, scaling),
            lower_multipliers=found.lower_multipliers * scaling,
            upper_multipliers=found.upper_multipliers * scaling,
        )


def unscaled(step: InteriorStep, origin: Array | float, scaling: Array) -> InteriorStep:
    """In terms of x, a step that was recorded in terms of (x − origin)·scaling."""
    sides = (np.asarray(side, dtype=bool) for side in (step.lower_rows, step.upper_rows))
    rows = np.concatenate([scaling[side] for side in sides])
    return replace(
        step,
        z=origin + step.z / scaling,
        dz=step.dz / scaling,
        slack=step.slack / rows,
        dslack=step.dslack / rows,
        multipliers=step.multipliers * rows,
        dmultipliers=step.dmultipliers * rows,
    )


class Projector:
    """Projects in one metric, starting each dual solve from the last one's answer.

    `observer` sees the steps of Algorithm 1 as they are taken. With `record`, the interior-point
    steps of the latest projection, Mehrotra's too, are kept for `interior_steps`.
    """

    def __init__(
        self,
        metric: Any,
        method: str,
        reducer: Reducer,
        observer: Callable[[InteriorStep], object] | None = None,
        *,
        record: bool = False,
    ) -> None:
        self._metric, self._method, self._reducer = metric, method, reducer
        self._observer, self._record = observer if method == "ipm" else None, record
        self._steps: list[InteriorStep] = []
        self._force: Array | None = None

    @cached_property
    def _spectrum(self) -> Spectrum:
        return self._metric._verify(self._reducer)

    @cached_property
    def _sums(self) -> FaceSums:
        return FaceSums(self._spectrum, self._reducer)

    def __call__(self, y: Array, box: Box, near: Array | float | None = None) -> Projection:
        """`near` is a point of the box that may share most of its face with the answer."""
        self._steps = []
        if self._method == "euclidean":
            return clipped(y, box, "euclidean")
        if self._metric._factorises:
            return (
                nearest_point(self._metric, y, box, self._observer)
                if len(y)
                else clipped(y, box, "pivoting")
            )
        # A breakdown in rounding shows as NaN in the certificate, which then fails.
        with np.errstate(all="ignore"):
            room = np.empty((2, len(y)))
            np.subtract(box.lower, y, out=room[0])
            np.subtract(y, box.upper, out=room[1])
            distance = float(self._reducer.max(room.max(initial=0.0)))
            method, shift = self._method.replace("auto", "dual"), self._spectrum.shift
            if distance == 0 or not self._spectrum.rank:
                return clipped(y, box, method, shift)
            if not distance < np.inf:
                return _uncertified(clipped(y, box, method, shift), np.nan, np.inf)

            # Scaling by a power of two is exact. The smallest unit still has a finite inverse.
            unit = max(math.ldexp(0.5, math.frexp(distance)[1]), sys.float_info.min)
            lower, upper = room
            lower *= 1 / unit
            upper *= -1 / unit
            problem = Problem(self._spectrum, lower, upper, self._sums, self._reducer)
            self._sums.change_box()
            watcher = self._watcher(y, unit)
            if method == "ipm":
                best, steps = interior_point(problem, watcher=watcher)
            else:
                if self._force is None and near is not None:
                    self._force = force_on_face(problem, (near - y) / unit)
                method, best, steps = self._dual_first(problem, watcher)
            self._force = best.force if best.converged else None
            move = best.move
            if not best.converged:
                move = np.where(np.isfinite(y + unit * move), move, 0.0)

        # The copies give the kernel one layout, and it overwrites them with the answer.
        x, on_lower, on_upper = y.copy(), box.lower.copy(), box.upper.copy()
        to_caller(best.face, move, best.push, unit, unit * shift, x, on_lower, on_upper)
        found = Projection(
            x=x,
            lower_multipliers=on_lower,
            upper_multipliers=on_upper,
            residual=best.residual,
            error=best.error,
            iterations=steps,
            converged=True,
            method=method,
        )
        return found if best.converged else _uncertified(found, best.residual, best.error)

    def interior_steps(self, origin: Array | float = 0.0) -> tuple[InteriorStep, ...]:
        """The recorded steps of the latest projection, with `origin` added to each point."""
        return tuple(replace(step, z=step.z + origin) for step in self._steps)

    def _dual_first(self, problem: Problem, watcher: Watcher | None) -> tuple[str, Candidate, int]:
        first, steps = dual_newton(problem, self._force, fallback=self._method != "dual")
        if first is not None and (first.converged or self._method == "dual"):
            return "dual", first, steps
        second, more = interior_point(problem, mehrotra=True, watcher=watcher)
        if first is not None and first.error < second.error:
            return "dual", first, steps + more
        return "mehrotra", second, steps + more

    def _watcher(self, y: Array, unit: float) -> Watcher | None:
        observer, pressure = self._observer, unit * self._spectrum.shift
        if observer is None and not self._record:
            return None

        def watch(at: InteriorStep) -> None:
            record = replace(
                at,
                z=y + unit * at.z,
                slack=unit * at.slack,
                multipliers=pressure * at.multipliers,
                target=float(unit * pressure * at.target),
                dz=unit * at.dz,
                dslack=unit * at.dslack,
                dmultipliers=pressure * at.dmultipliers,
                correction=None if at.correction is None else unit * pressure * at.correction,
            )
            if self._record:
                self._steps.append(record)
            if observer is not None:
                self._reducer.call(lambda: observer(record), lambda: None)

        return watch


def _uncertified(found: Projection, residual: float, error: float) -> Projection:
    """The same point, marked as not converged, and with multipliers that are finite."""
    return replace(
        found,
        lower_multipliers=np.nan_to_num(found.lower_multipliers),
        upper_multipliers=np.nan_to_num(found.upper_multipliers),
        residual=residual,
        error=error,
        converged=False,
    )


def clipped(y: Array, box: Box, method: str, scale: float = 1.0) -> Projection:
    """The projection in the metric scale·I."""
    x = box.clip(y)
    push = scale * (x - y)
    return Projection(
        x=x,
        lower_multipliers=np.maximum(push, 0.0),
        upper_multipliers=np.maximum(-push, 0.0),
        residual=0.0,
        error=0.0,
        iterations=0,
        converged=True,
        method=method,
    )
