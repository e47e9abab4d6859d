"""The minimisers that race. Each is a function of a referee, the start and further options."""

import importlib
import logging
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.optimize import OptimizeResult

import pnkhb
from validation._commands.bench._referee import NEVER, Referee
from validation._commands.bench._suite import Solver
from validation._problem_file.posed import PosedProblem
from validation._problem_file.variant import Variant
from validation.problems import Composite, JournalBearing, Torsion
from validation.problems._problem import Array

_DUALITY_GAPS = (100.0, 10.0, 1.0, 0.1, 1e-3)
"""As multiples of the gap in f that ends the race."""


def _gradient(referee: Referee, x0: Array, **options: Any) -> OptimizeResult:
    options = {"gtol": 0.0, "maxiter": NEVER, "maxfev": NEVER} | options
    return pnkhb.minimize(
        referee.fun_and_jac, x0, jac=True, bounds=referee.problem.bounds, **options
    )


def _second_order(referee: Referee, x0: Array, **options: Any) -> OptimizeResult:
    name = "hess" if hasattr(referee.problem, "hess") else "hessp"
    return _gradient(referee, x0, **{name: getattr(referee, name)} | options)


def _preconditioned(referee: Referee, x0: Array) -> OptimizeResult:
    return _second_order(referee, x0, precond=referee.problem.precond)


def variant(file: Variant) -> Solver:
    """The variant's own calls go through the referee too, and so count as its work."""

    def solve(referee: Referee, x0: Array, **options: Any) -> OptimizeResult:
        problem = PosedProblem(
            x0=x0.copy(),
            bounds=referee.problem.bounds,
            fun=lambda x: referee.fun_and_jac(x)[0],
            jac=lambda x: referee.fun_and_jac(x)[1],
            hessp=referee.hessp,
            hess=referee.hess if hasattr(referee.problem, "hess") else None,
        )
        return _second_order(referee, x0, **options | file.options(problem))

    return Solver(f"pnkhb, {file.name}", solve)


def lbfgsb(referee: Referee, x0: Array, jac: Any = True, **options: Any) -> OptimizeResult:
    endless = {"ftol": 0.0, "gtol": 0.0, "maxfun": NEVER, "maxiter": NEVER, "maxls": 50}
    return optimize.minimize(
        referee.fun_and_jac if jac is True else referee.value,
        x0,
        method="L-BFGS-B",
        jac=jac,
        bounds=referee.problem.bounds,
        options=endless | options,
    )


def _fides(referee: Referee, x0: Array) -> OptimizeResult:
    """Fides keeps strictly inside the box, so it is given the variables that are not fixed."""
    bounds = referee.problem.bounds
    free = bounds.lb < bounds.ub

    def whole(part: Array) -> Array:
        x = x0.copy()
        x[free] = part
        return x

    def objective(part: Array) -> tuple[float, Array, Array]:
        value, gradient = referee.fun_and_jac(whole(part))
        return value, gradient[free], referee.hess(whole(part))[np.ix_(free, free)]

    endless = {"maxiter": NEVER, "fatol": 0.0, "frtol": 0.0, "gatol": 0.0}
    optimizer = importlib.import_module("fides").Optimizer(
        objective,
        ub=bounds.ub[free],
        lb=bounds.lb[free],
        verbose=logging.CRITICAL,
        options=endless | {"subspace_solver": "full"},
    )
    x = whole(optimizer.minimize(x0[free])[1])
    return OptimizeResult(x=x, success=optimizer.exitflag > 0, message=optimizer.exitflag.name)


def _piqp(referee: Referee, x0: Array) -> None:
    """For a quadratic. It calls no objective, so it is run to ever tighter tolerances."""
    problem, zero = referee.problem, np.zeros(x0.size)
    upper_half, linear = sparse.csc_matrix(sparse.triu(problem.hess(zero))), problem.jac(zero)
    lower, upper = problem.bounds.lb, problem.bounds.ub

    def solve(gap: float) -> Array:
        solver = importlib.import_module("piqp").SparseSolver()
        settings = solver.settings
        settings.eps_abs, settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = gap, gap, 0.0
        solver.setup(upper_half, linear, x_l=lower, x_u=upper)
        solver.solve()
        return np.clip(solver.result.x, lower, upper)

    for multiple in _DUALITY_GAPS:
        referee.attempt(partial(solve, multiple * referee.slack))


SOLVERS = {
    "pnkhb": Solver("pnkhb", _second_order),
    "pnkhb-gradient": Solver("pnkhb, gradients only", _gradient),
    "pnkhb-precond": Solver("pnkhb, preconditioned", _preconditioned, on_request=True),
    "lbfgsb": Solver("SciPy L-BFGS-B", lbfgsb),
    "lbfgsb-50": Solver("SciPy L-BFGS-B, 50 pairs", partial(lbfgsb, maxcor=50)),
    "fides": Solver("Fides", _fides, needs="fides", has_gtol=False),
    "piqp": Solver("PIQP", _piqp, needs="piqp"),
}


def some(*names: str) -> dict[str, Solver]:
    return {name: SOLVERS[name] for name in names}


@cache
def warm_up(solver: Solver, *, matrix: bool = False) -> None:
    """Even rows and uneven ones, or a grid that is wide and stiff enough to be factorised."""
    for problem in [Composite(side=40)] if matrix else [Torsion(side=20), JournalBearing(side=20)]:
        budget = 300 if matrix else 60
        Referee(problem, max_time=60, max_evaluations=budget, slack=1.0).race(solver.solve)
