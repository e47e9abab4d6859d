"""One method on one experiment: a timed run with no observer, then its curves, then its audit."""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize
from numba.core import event
from scipy.optimize import OptimizeResult
from scipy.sparse import eye_array
from scipy.sparse.linalg import aslinearoperator

import oracles
import pnkhb
from validation._commands.paper._experiments import ITERATIONS, Experiment, Method
from validation._commands.paper._tape import Tape
from validation._output.audited_run import verdict
from validation._problem_file.posed import PosedProblem
from validation.problems import Multinomial, Problem, Resistivity, SpectralCT
from validation.problems._problem import Array

_MARGIN = 1e-6
"""How near a bound counts as on it, for every method alike."""

Progress = Callable[[str], None]


def measure(
    problem: Problem, experiment: Experiment, method: Method, referee: str | None, show: Progress
) -> dict[str, Any]:
    """The record of one run. With no `referee` it is not audited."""
    # So that no method finds the starting point's work already done.
    problem.fun(problem.bounds.lb)
    tape = Tape(problem)
    if method.options is not None:
        _rehearse(solver_arguments(tape, experiment, replace(method, variant=None)))
    loading: list[float] = []
    points = [problem.x0]
    clocks = [(0, 0.0, 0.0)]
    wall, cpu = time.perf_counter(), time.process_time()

    def clock() -> tuple[int, float, float]:
        work = tape.evaluations + tape.products
        return work, time.perf_counter() - wall, time.process_time() - cpu

    def note(intermediate_result: OptimizeResult) -> None:
        clocks.append(clock())
        points.append(intermediate_result.x.copy())
        work = clocks[-1][0]
        show(f"step {len(points) - 1}, work {work}, f = {intermediate_result.fun:.6e}")
        if not method.published and work >= experiment.budget:
            raise StopIteration

    if method.options is None:
        result = scipy.optimize.minimize(
            tape.fun_and_jac,
            tape.x0,
            jac=True,
            bounds=tape.bounds,
            method="L-BFGS-B",
            callback=note,
            options={"ftol": 0, "gtol": 0},
        )
    else:
        # Numba holds this lock while it compiles a kernel or reads one from its cache.
        with event.install_timer("numba:compiler_lock", loading.append):
            result = pnkhb.minimize(**solver_arguments(tape, experiment, method), callback=note)
    work, seconds, cpu_seconds = clock()
    tape.rewind()

    spent = not method.published and work >= experiment.budget
    record = {
        "stop": "budget" if spent else _stop(result),
        "work": work,
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "loading_seconds": sum(loading),
        "curves": {
            **dict(zip(("work", "seconds", "cpu_seconds"), zip(*clocks, strict=True), strict=True)),
            **curves(tape, points),
        },
        **_quality(problem, experiment, points),
        "projections": None,
        "audit": None,
    }
    if method.options is not None:
        record["curves"]["residual"] = [entry["residual"] for entry in result.history]
        record["projections"] = _projections(result)
        if referee:
            arguments = solver_arguments(tape, experiment, method)
            if spent:
                arguments["maxiter"] = result.nit
            record["audit"] = _audit(arguments, referee, result, show)
    record["peak_bytes"] = _peak_bytes()
    return record


def solver_arguments(tape: Tape, experiment: Experiment, method: Method) -> dict[str, Any]:
    arguments = {
        "fun": tape.fun,
        "x0": tape.x0,
        "jac": tape.jac,
        "hessp": tape.hessp,
        "bounds": tape.bounds,
        "precond": tape.precond,
        "gtol": 0,
        **(method.options or {}),
        **experiment.armijo.options(method),
    }
    if method.published:
        arguments.update(rank=experiment.rank, maxiter=ITERATIONS)
    if method.variant:
        posed = {name: arguments[name] for name in ("fun", "jac", "hessp", "bounds")}
        options = method.variant.options(PosedProblem(x0=tape.x0.copy(), hess=None, **posed))
        if not isinstance(options.get("curvature"), str | None):
            arguments["precond"] = None  # It shapes only the solver's own metrics.
        arguments |= options
    return arguments


def _rehearse(arguments: dict[str, Any]) -> None:
    """Load the method's kernels off the clock, on a small stiff quadratic."""
    size = 500
    curvature, bottom = np.geomspace(1, 1e8, size), 2 * np.sin(np.arange(size))
    toy: dict[str, Any] = {
        "fun": lambda x: (x - bottom) @ (curvature * (x - bottom)) / 2,
        "x0": np.zeros(size),
        "jac": lambda x: curvature * (x - bottom),
        "hessp": lambda _, v: curvature * v,
        "bounds": scipy.optimize.Bounds(-1, 1),
        "precond": arguments["precond"] and (lambda _: aslinearoperator(eye_array(size))),
    }
    if "rank" in arguments:
        toy |= {"rank": min(arguments["rank"], 10), "maxiter": 3}
    toy = arguments | {"maxiter": 30} | toy
    pnkhb.minimize(**toy)


def _stop(result: OptimizeResult) -> str:
    if isinstance(result.status, pnkhb.Status):
        return result.status.name.lower()
    # With ftol = 0, L-BFGS-B calls it convergence when f stops changing.
    return "converged" if "GRADIENT" in result.message else "stalled"


def curves(tape: Tape, points: list[Array]) -> dict[str, list[float]]:
    """f, the projected gradient and the share of variables held, at each point."""
    found: dict[str, list[float]] = {"fun": [], "gradient": [], "held": []}
    for x in points:
        gradient = tape.jac(x)
        held = np.where(gradient > 0, x - tape.bounds.lb, tape.bounds.ub - x) <= _MARGIN
        found["fun"].append(tape.fun(x))
        found["gradient"].append(float(np.linalg.norm(gradient[~held])))
        found["held"].append(float(held.mean()))
    return found


def _quality(problem: Problem, experiment: Experiment, points: list[Array]) -> dict[str, Any]:
    if isinstance(problem, Multinomial):
        # Each costs a pass over the data, and some methods take hundreds of steps.
        steps = np.unique(np.linspace(0, len(points) - 1, ITERATIONS + 1).round().astype(int))
        train, held_out = zip(*(problem.accuracy(points[step]) for step in steps), strict=True)
        return {"accuracy": {"step": steps, "train": train, "held_out": held_out}, "images": None}
    assert isinstance(problem, Resistivity | SpectralCT)
    images = {"truth": problem.truth, "early": points[: experiment.early + 1][-1]}
    images["final"] = points[-1]
    return {
        "accuracy": None,
        "images": {"shape": problem.shape, **{key: x.round(5) for key, x in images.items()}},
    }


def _projections(result: OptimizeResult) -> dict[str, float]:
    """The history has only the steps that were accepted, so the averages are over those."""
    steps = result.history[1:]
    trials = max(1, sum(step["trials"] for step in steps))
    seconds = sum(step["projection_time"] for step in steps)
    return {
        "count": result.nfev - 1,
        "iterations": sum(step["projection_iterations"] for step in steps) / trials,
        "seconds": seconds,
        "share": seconds / result.history[-1]["time"],
        "step_size": result.history[-1]["step_size"],
    }


def _audit(
    arguments: dict[str, Any], referee: str, timed: OptimizeResult, show: Progress
) -> dict[str, Any]:
    report = oracles.audit(
        **arguments,
        referee=referee,
        progress=lambda step, findings: show(f"auditing step {step.iteration + 1}"),
    )
    return {
        "ok": report.ok,
        "verdict": verdict(report),
        "referees": dict(report.referees),
        "same_point": bool(np.array_equal(report.result.x, timed.x)),
        "text": str(report),
    }


def _peak_bytes() -> int | None:
    """The most memory that this process has held so far."""
    if sys.platform == "win32":
        return None
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
