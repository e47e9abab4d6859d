"""The interior-point solvers for quadratic programs, PIQP and Clarabel.

They call no objective, so no referee can stop them at the gap. Each is run at ever tighter
tolerances instead, and pays only for the first run whose answer, clipped to the box, is within it.
"""

import importlib
import math
import multiprocessing
import signal
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from scipy import sparse

from validation._commands.bench._results import Record
from validation.problems._problem import Array

_TOLERANCES = (100.0, 10.0, 1.0, 0.1, 1e-3)
"""For the duality gap, as multiples of the gap in f that ends the race."""

Method = Callable[[Any, Array, Array, Array, float], Array]


def piqp(upper_half: Any, linear: Array, lower: Array, upper: Array, gap: float) -> Array:
    solver = importlib.import_module("piqp").SparseSolver()
    settings = solver.settings
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = gap, 0.0
    settings.eps_abs = gap
    solver.setup(upper_half, linear, x_l=lower, x_u=upper)
    solver.solve()
    return np.array(solver.result.x)


def clarabel(upper_half: Any, linear: Array, lower: Array, upper: Array, gap: float) -> Array:
    library = importlib.import_module("clarabel")
    identity, limits = sparse.eye_array(len(linear)), np.append(-lower, upper)
    finite = np.flatnonzero(limits < np.inf)
    rows = sparse.csc_matrix(sparse.vstack([-identity, identity], format="csr")[finite])
    settings = library.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = gap, 0.0, gap
    cones = [library.NonnegativeConeT(len(finite))]
    solver = library.DefaultSolver(upper_half, linear, rows, limits[finite], cones, settings)
    return np.array(solver.solve().x)


def absent() -> str:
    """A run can be held to its time cap only in a forked process."""
    return "" if "fork" in multiprocessing.get_all_start_methods() else "it needs fork"


def measure(method: Method, problem: Any, target: float, gap: float, max_time: float) -> Record:
    """The first run that brings f to `target`, which lies `gap` above the optimum."""
    bounds = problem.bounds
    free = np.flatnonzero(bounds.lb < bounds.ub)
    x = np.where(bounds.lb < bounds.ub, 0.0, problem.x0)
    upper_half = sparse.csc_matrix(sparse.triu(problem.hess(x)[free][:, free]))
    data = upper_half, problem.jac(x)[free], bounds.lb[free], bounds.ub[free]
    record: Record = {"n": x.size, "work": 0, "message": "", "fun": problem.fun(problem.x0)}
    for tolerance in _TOLERANCES:
        answer, seconds = _capped(method, (*data, tolerance * gap), max_time)
        if answer is None:
            timed_out = seconds == max_time
            message = "" if timed_out else "its process died"
            outcome = "time cap" if timed_out else "error"
            return record | {"outcome": outcome, "time": seconds, "message": message}
        x[free] = np.clip(answer, *data[2:])
        if math.isfinite(value := problem.fun(x)):
            record["fun"] = min(record["fun"], value)
        if value <= target:
            return record | {"outcome": "solved", "time": seconds}
    return record | {"outcome": "stopped", "time": seconds}


def _capped(method: Method, arguments: Any, max_time: float) -> tuple[Array | None, float]:
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_run, args=(method, arguments, max_time, theirs))
    child.start()
    theirs.close()
    try:
        return ours.recv()
    except EOFError:
        child.join()
        return None, max_time if child.exitcode == -signal.SIGPROF else 0.0
    finally:
        child.kill()
        child.join()
        ours.close()


def _run(method: Method, arguments: Any, max_time: float, pipe: Connection) -> None:
    # The signal ends the process once it has used this much CPU time.
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_PROF, max_time)
    # While a timer runs, Linux advances the process's clock only in ticks, but not the thread's.
    start = time.thread_time()
    answer = method(*arguments)
    seconds = time.thread_time() - start
    signal.setitimer(signal.ITIMER_PROF, 0)
    pipe.send((answer, seconds))
