"""The solvers in a race, each with its settings, and one refereed run."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize
from scipy.optimize import OptimizeResult

import pnkhb
from validation._commands.bench import _tao
from validation._commands.bench._memory import PeakMemory
from validation._commands.bench._referee import NEVER, Referee, Stop, StopTest
from validation._output.errors import UsageError, require
from validation._problem_file.posed import PosedProblem
from validation._problem_file.variant import Variant
from validation.problems import JournalBearing, Torsion
from validation.problems._problem import Array, Problem


def _pnkhb(referee: Referee, x0: Array, **options: Any) -> OptimizeResult:
    options = {"gtol": 0.0, "maxiter": NEVER, "maxfev": NEVER} | options
    return pnkhb.minimize(
        referee.fun_and_jac, x0, jac=True, bounds=referee.problem.bounds, **options
    )


def _pnkhb_second_order(referee: Referee, x0: Array, **options: Any) -> OptimizeResult:
    name = "hess" if hasattr(referee.problem, "hess") else "hessp"
    return _pnkhb(referee, x0, **{name: getattr(referee, name)} | options)


def _pnkhb_preconditioned(referee: Referee, x0: Array, **options: Any) -> OptimizeResult:
    return _pnkhb_second_order(referee, x0, precond=referee.problem.precond, **options)


def _variant(variant: Variant, referee: Referee, x0: Array, **options: Any) -> OptimizeResult:
    """The variant's own calls go through the referee too, and so count as its work."""
    problem = PosedProblem(
        x0=x0.copy(),
        bounds=referee.problem.bounds,
        fun=lambda x: referee.fun_and_jac(x)[0],
        jac=lambda x: referee.fun_and_jac(x)[1],
        hessp=referee.hessp,
        hess=referee.hess if hasattr(referee.problem, "hess") else None,
    )
    return _pnkhb_second_order(referee, x0, **options | variant.options(problem))


def _scipy(
    method: str, referee: Referee, x0: Array, callback: Any = None, **options: Any
) -> OptimizeResult:
    return optimize.minimize(
        referee.fun_and_jac,
        x0,
        method=method,
        jac=True,
        bounds=referee.problem.bounds,
        callback=callback,
        options={"ftol": 0.0, "gtol": 0.0, "maxfun": NEVER} | options,
    )


def _tnc(referee: Referee, x0: Array, **options: Any) -> OptimizeResult:
    """A stalled TNC asks for one point for ever, which SciPy answers without the referee."""
    maxfun = min(4 * referee.max_evaluations, 10**6)
    return _scipy(
        "TNC", referee, x0, lambda x: referee.check_time(), xtol=0.0, maxfun=maxfun, **options
    )


def _fides(referee: Referee, x0: Array, **options: Any) -> OptimizeResult:
    """Fides keeps strictly inside the box, so it is given the variables that are not fixed."""
    fides = require("fides", "bench")
    bounds = referee.problem.bounds
    free = bounds.lb < bounds.ub

    def whole(part: Array) -> Array:
        x = x0.copy()
        x[free] = part
        return x

    def objective(part: Array) -> tuple[float, Array, Array]:
        value, gradient = referee.fun_and_jac(whole(part))
        return value, gradient[free], referee.hess(whole(part))[np.ix_(free, free)]

    optimizer = fides.Optimizer(
        objective,
        ub=bounds.ub[free],
        lb=bounds.lb[free],
        verbose=logging.CRITICAL,
        options={"maxiter": NEVER, "fatol": 0.0, "frtol": 0.0, "gatol": 0.0} | options,
    )
    x = whole(optimizer.minimize(x0[free])[1])
    return OptimizeResult(x=x, success=optimizer.exitflag > 0, message=optimizer.exitflag.name)


_lbfgsb = partial(_scipy, "L-BFGS-B", maxiter=NEVER, maxls=50)

SOLVERS: dict[str, tuple[str, Callable[..., OptimizeResult]]] = {
    "pnkhb": ("pnkhb", _pnkhb_second_order),
    "pnkhb-gradient": ("pnkhb, gradients only", _pnkhb),
    "pnkhb-precond": ("pnkhb, preconditioned", _pnkhb_preconditioned),
    "lbfgsb": ("L-BFGS-B", _lbfgsb),
    "lbfgsb-5": ("L-BFGS-B, 5 pairs", partial(_lbfgsb, maxcor=5)),
    "lbfgsb-20": ("L-BFGS-B, 20 pairs", partial(_lbfgsb, maxcor=20)),
    "lbfgsb-50": ("L-BFGS-B, 50 pairs", partial(_lbfgsb, maxcor=50)),
    "tnc": ("TNC", _tnc),
    "blmvm": ("TAO BLMVM", partial(_tao.solve, "blmvm")),
    "blmvm-10": (
        "TAO BLMVM, 10 pairs",
        partial(_tao.solve, "blmvm", tao_blmvm_mat_lmvm_hist_size=10),
    ),
    "bncg": ("TAO BNCG", partial(_tao.solve, "bncg")),
    "fides": ("Fides", partial(_fides, subspace_solver="full")),
    "fides-2d": ("Fides, 2-D subspace", partial(_fides, subspace_solver="2D")),
}
"""Each solver's label, and a function of the referee, the start and further options."""


@contextmanager
def entering(variants: Sequence[Variant]) -> Iterator[tuple[str, ...]]:
    """Add these variants to `SOLVERS` until the block ends, under the names that are given."""
    entries = {f"pnkhb-variant-{v.name}": (v.name, partial(_variant, v)) for v in variants}
    SOLVERS.update(entries)
    try:
        yield tuple(entries)
    finally:
        for name in entries:
            del SOLVERS[name]


def label(solver: str) -> str:
    return SOLVERS[solver][0]


def is_ours(solver: str) -> bool:
    return solver.startswith("pnkhb")


def absent(solver: str) -> str:
    """Why a peer that pip cannot install is not to be had here, or nothing."""
    return _tao.absent() if solver.startswith(("blmvm", "bncg")) else ""


@cache
def warm_up(solver: str) -> None:
    """Load what the solver needs, on a problem with even rows and on one with uneven rows."""
    for problem in Torsion(side=20), JournalBearing(side=20):
        race(problem, solver, lambda *_: False, max_time=math.inf, max_evaluations=60)


def race(
    problem: Problem,
    solver: str,
    test: StopTest,
    *,
    max_time: float,
    max_evaluations: float = math.inf,
    interrupt: bool = True,
    x0: Array | None = None,
    **options: Any,
) -> tuple[dict[str, Any], Referee, OptimizeResult | None]:
    """Run one solver. Returns its record, its referee, and its result if it ended by itself."""
    start = (problem.x0 if x0 is None else x0).copy()
    # Moves the problem's cache off the start, so that every solver pays for its first evaluation.
    problem.fun_and_jac(np.clip(start + 1e-3, problem.bounds.lb, problem.bounds.ub))
    memory = PeakMemory()
    referee = Referee(
        problem, test, max_time=max_time, max_evaluations=max_evaluations, interrupt=interrupt
    )
    result, message = None, ""
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            result = SOLVERS[solver][1](referee, start, **options)
        outcome, message = "stopped", str(result.message)
    except Stop as stop:
        outcome = str(stop)
    except UsageError:
        raise
    except Exception as error:  # One solver's crash is a result, and must not end the suite.
        outcome, message = "error", f"{type(error).__name__}: {error}"
    record = {
        "n": start.size,
        "outcome": "solved" if referee.finish else outcome,
        "message": message,
        **(referee.finish or referee.reading()),
        "fun": referee.lowest,
        "memory": memory.bytes(),
    }
    return record, referee, result
