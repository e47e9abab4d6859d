"""The result of a run, and the state in it from which another run can go on."""

from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

from pnkhb._loop import Loop
from pnkhb._output.reporting import Reporter
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._status import Status

_STATE_VERSION = 1


class _Result(OptimizeResult):
    """Prints without its bulkiest fields, and pickles as SciPy's own class."""

    def __repr__(self) -> str:
        bulky = {"history": "<one dict a step>", "state": "<for resume>"}
        return repr(OptimizeResult({name: bulky.get(name, value) for name, value in self.items()}))

    def __reduce__(self) -> tuple[Any, ...]:
        return OptimizeResult, (dict(self),)


def make_result(
    point: Point,
    optimality: float,
    status: Status,
    box: Box,
    objective: Objective,
    reporter: Reporter,
) -> OptimizeResult:
    x, gradient = point.x, point.gradient
    on_lower, on_upper = x == box.lower, x == box.upper
    # A fixed variable counts as being on the bound that it presses against.
    on_lower &= ~(on_upper & (gradient < 0))
    return _Result(
        x=x,
        fun=np.float64(point.fun),
        jac=gradient,
        success=status is Status.CONVERGED,
        status=status,
        message=status.message,
        nit=reporter.steps,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
        optimality=optimality,
        lower_multipliers=np.where(on_lower & (gradient > 0), gradient, 0.0),
        upper_multipliers=np.where(on_upper & (gradient < 0), -gradient, 0.0),
        active=np.where(on_lower, np.int8(-1), on_upper.view(np.int8)),
        history=reporter.history,
    )


def attach_state(result: OptimizeResult, loop: Loop) -> None:
    """Add `state`, plain numbers and arrays, and L-BFGS-B's `hess_inv` on the same arrays."""
    state = {"version": _STATE_VERSION, "step_size": loop.search.step_size}
    result.state = state | loop.curvature.state()
    if not loop.reducer.distributed:
        result.hess_inv = LbfgsInvHessProduct(result.state["steps"], result.state["changes"])


def read_state(resume: Any, size: int) -> dict[str, Any] | None:
    """The checked state of the result given as `resume`."""
    if resume is None:
        return None
    state = resume.get("state") if isinstance(resume, dict) else None
    if not isinstance(state, dict) or "version" not in state:
        if isinstance(resume, dict) and "history" in resume:
            return None  # That run ended before its first gradient.
        raise ValueError(f"resume must be a result of pnkhb.minimize, not {type(resume).__name__}")
    if state["version"] != _STATE_VERSION:
        raise ValueError(
            f"resume has state version {state['version']}, and this pnkhb reads version "
            f"{_STATE_VERSION}; upgrade pnkhb"
        )
    if state["steps"].shape[1] != size:
        raise ValueError(f"resume has {state['steps'].shape[1]} variables, but x0 has {size}")
    return state
