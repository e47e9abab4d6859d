"""The result of a run."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from pnkhb._arrays import Array, Face
from pnkhb._derivatives.dense import DenseHessian
from pnkhb._derivatives.sparsity.source import stored_pattern
from pnkhb._output.inverse import _InverseHessian
from pnkhb._output.old_pickles import accept_old_inverse_hessians
from pnkhb._output.reporter import Reporter
from pnkhb._output.state import versioned
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.point import Point
from pnkhb._status import Status

accept_old_inverse_hessians()


class _Result(OptimizeResult):
    """Prints without its bulkiest fields, and pickles as SciPy's own class."""

    def __repr__(self) -> str:
        bulky = {"history": "<one dict a step>", "state": "<for resume>"}
        if self.get("hess_sparsity") is not None:
            bulky["hess_sparsity"] = "<a sparse pattern>"
        return repr(OptimizeResult({name: bulky.get(name, value) for name, value in self.items()}))

    def __reduce__(self) -> tuple[Any, ...]:
        return OptimizeResult, (dict(self),)


class Ended(NamedTuple):
    """What a result describes."""

    point: Point
    optimality: float
    status: Status
    notes: list[str]
    """The sentences that follow the status's own."""


def active_sides(point: Point, box: Box) -> Face:
    """A fixed variable counts as being on the bound that it presses against."""
    on_upper = point.x == box.upper
    on_lower = (point.x == box.lower) > (on_upper & (point.gradient < 0))
    return np.where(on_lower, np.int8(-1), on_upper.view(np.int8))


def make_result(ended: Ended, evaluator: Evaluator, reporter: Reporter) -> OptimizeResult:
    (point, optimality, status, notes), budget = ended, evaluator.budget
    x, gradient, active = point.x, point.gradient, active_sides(point, evaluator.box)
    return _Result(
        x=x,
        fun=np.float64(point.fun),
        jac=gradient,
        success=status is Status.CONVERGED,
        status=status,
        message=" ".join([status.message, *notes]),
        nit=reporter.steps,
        nfev=budget.nfev,
        njev=budget.njev,
        nhev=budget.nhev,
        optimality=optimality,
        lower_multipliers=np.where((active < 0) & (gradient > 0), gradient, 0.0),
        upper_multipliers=np.where((active > 0) & (gradient < 0), -gradient, 0.0),
        active=active,
        unconverged_projections=reporter.unconverged_projections,
        history=reporter.history,
        hess_sparsity=None,
    )


def attach_state(result: OptimizeResult, state: dict[str, Any]) -> None:
    result.update(state=versioned(state), hess_sparsity=stored_pattern(state, len(result["x"])))


def attach_inverse(
    result: OptimizeResult, first: Array | float, hessian: DenseHessian | None
) -> None:
    """From the pairs in its state, unless the look's `hessian` holds at its point."""
    x, active, state = result["x"], result["active"], result["state"]
    pairs = state["steps"], state["changes"]
    if hessian is None or not hessian.holds_at(x):
        result["hess_inv"] = _InverseHessian(*pairs, first)
    else:
        conjugate = partial(hessian.conjugate_pairs, active == 0)
        result["hess_inv"] = _InverseHessian(*pairs, first, conjugate=conjugate)
