"""The quadratic programmes that OSQP solves through CVXPY, and the one call that runs them."""

import contextlib
import ctypes
import signal
import threading
import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from oracles._inputs.reductions import Array

DENSE_SIZES = (8, 24, 48, 96)
"""A small programme is padded to one of these sizes, for which CVXPY compiles it only once. That
takes a call from about 8 ms to 2 ms. Beyond the last, a dense matrix costs OSQP more than that."""
_TOLERANCE = 1e-6
"""OSQP need only find the face: its point is then polished there."""
_LOCK = threading.Lock()
"""The compiled programmes and OSQP's signal handler are shared by all threads."""


@dataclass(frozen=True)
class Outcome:
    """OSQP's last iterate, if it has one, and the inequalities that it takes to be active."""

    x: Array | None
    active: Array
    status: str
    seconds: float


def least_norm_dense(rows: Array, floors: Array, iterations: int) -> Outcome:
    """min ‖x‖² with rows·x ≥ floors, for a few rows of unit length and no more columns."""
    count, width = rows.shape
    size = next(size for size in DENSE_SIZES if size >= count)
    padded_rows, padded_floors = np.zeros((size, size)), np.full(size, -1.0)
    padded_rows[:count, :width], padded_floors[:count] = rows, floors
    with _LOCK:
        problem, row_parameter, floor_parameter = _compiled(size)
        row_parameter.value, floor_parameter.value = padded_rows, padded_floors
        x, multipliers, outcome = _run(problem, max_iter=iterations, scaling=0)
    if outcome.x is None:
        return outcome
    return replace(outcome, x=x[:width], active=multipliers[:count] > rows @ x[:width] - floors)


def least_norm_sparse(rows: Any, floors: Array, ties: Any, iterations: int) -> Outcome:
    """min ‖x‖² with rows·x ≥ floors and ties·x = 0."""
    import cvxpy as cp

    x = cp.Variable(rows.shape[1])
    constraints = [rows @ x >= floors] + ([ties @ x == 0] if ties.shape[0] else [])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
    return _solve_once(problem, rows, floors, max_iter=iterations, rho=2.0)


def least_energy(matrix: Any, rows: Any, floors: Array, iterations: int) -> Outcome:
    """min xᵀ·matrix·x with rows·x ≥ floors, for a matrix known to be positive definite."""
    import cvxpy as cp

    x = cp.Variable(rows.shape[1])
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(matrix))), [rows @ x >= floors])
    return _solve_once(problem, rows, floors, max_iter=iterations, scaling=0)


@cache
def _compiled(size: int) -> tuple[Any, Any, Any]:
    import cvxpy as cp

    x, rows, floors = cp.Variable(size), cp.Parameter((size, size)), cp.Parameter(size)
    # This curvature equals OSQP's first penalty, 0.1. Setting that would cost a factorisation.
    return cp.Problem(cp.Minimize(0.05 * cp.sum_squares(x)), [rows @ x >= floors]), rows, floors


def _solve_once(problem: Any, rows: Any, floors: Array, **settings: Any) -> Outcome:
    with _LOCK:
        x, multipliers, outcome = _run(problem, **settings)
    if outcome.x is None:
        return outcome
    # CVXPY puts the inequalities after the equations.
    return replace(outcome, active=multipliers[-floors.size :] > rows @ x - floors)


def _run(problem: Any, **settings: Any) -> tuple[Array, Array, Outcome]:
    """Solve a problem in one variable, and read OSQP's own record of the solve.

    CVXPY reports Ctrl-C as a solver error, and version 1.6.0 reports the iteration limit as one
    too and drops the point. The record, which it keeps for warm starts, tells them apart.
    """
    import cvxpy as cp
    from osqp import SolverStatus

    if cp.__version__.startswith("1.6."):
        settings["polish"] = False  # Otherwise it sets this older name, which overrides ours.
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        # These warn of an inaccurate solution, as the status does, and of that older name.
        warnings.simplefilter("ignore")
        problem.solve(
            solver=cp.OSQP,
            eps_abs=_TOLERANCE,
            eps_rel=_TOLERANCE,
            check_termination=10,
            # A huge bound times the rounding in its multiplier would keep that gap open.
            check_dualgap=False,
            # The box is never empty, and the programme is never unbounded.
            eps_prim_inf=1e-15,
            eps_dual_inf=1e-15,
            polishing=False,
            warm_start=False,
            **settings,
        )
    nothing = np.zeros(0)
    if cp.OSQP not in problem._solver_cache:
        return nothing, nothing, Outcome(None, nothing, "solver error", 0.0)
    solver, _, record = problem._solver_cache.pop(cp.OSQP)
    code, seconds = record.info.status_val, record.info.run_time
    if code == SolverStatus.OSQP_SIGINT or _interrupt_flag(solver.ext.__file__)():
        # OSQP took the signal for itself. The program's own handler is back, and gets it now.
        signal.raise_signal(signal.SIGINT)
    status = {
        SolverStatus.OSQP_SOLVED: cp.OPTIMAL,
        SolverStatus.OSQP_SOLVED_INACCURATE: cp.OPTIMAL_INACCURATE,
        SolverStatus.OSQP_MAX_ITER_REACHED: cp.USER_LIMIT,
    }.get(code)
    if status is None or not np.isfinite(record.x).all():
        return nothing, nothing, Outcome(None, nothing, record.info.status, seconds)
    x = np.array(record.x)
    return x, np.array(record.y), Outcome(x, nothing, status, seconds)


@cache
def _interrupt_flag(library: str) -> Any:
    """OSQP's own test for Ctrl-C, where its library exports it.

    A signal that comes during the last iteration sets this flag and leaves the status "solved".
    """
    try:
        return ctypes.CDLL(library).osqp_is_interrupted
    except (OSError, AttributeError):
        return lambda: 0
