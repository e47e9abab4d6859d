"""The three fitting functions against SciPy's, in CPU time to the same f."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

import pnkhb
from validation._commands.bench import _report
from validation._commands.bench._comparison import Results, number
from validation._commands.bench._nist import TIGHT
from validation._commands.bench._races import GAP
from validation._commands.bench._referee import NEVER, Referee
from validation._commands.bench._suite import Case, Solver, Suite
from validation._runner import Record, Turns
from validation.problems import _fits
from validation.problems._fits import Curves, Linear
from validation.problems._problem import Array

_TOLERANCES = (1e-6, 1e-10, 1e-14)
"""`lsq_linear` cannot be watched, so SciPy's gets the loosest of these that reaches the goal."""
_CURVES = 10


@dataclass(frozen=True)
class Task:
    problem: Any
    goal: float
    """The f to be reached."""
    options: dict[str, Any]


def measure(task: Task, solver: Solver, cap: float) -> Record:
    referee = Referee(task.problem, lambda x, value, _: value <= task.goal, max_time=cap)
    return referee.race(solver.solve, **task.options)


def large_task(build: Callable[[int], Any], size: int) -> Task:
    """The least f is that of `nnls` for a dense A. Elsewhere it is ours, from an untimed run."""
    problem = build(size)
    if not isinstance(problem, Linear):
        call = problem.residuals, problem.x0, problem.jacobian, problem.bounds
        least = pnkhb.least_squares(*call).cost
        return Task(problem, least + GAP * (problem.fun(problem.x0) - least), {})
    exact = _lsq_linear if sparse.issparse(problem.matrix) else _nnls
    return Task(problem, (1 + GAP) * problem.fun(exact(problem)), {})


def _lsq_linear(problem: Linear) -> Array:
    return pnkhb.lsq_linear(problem.matrix, problem.target, (0, np.inf)).x


def _nnls(problem: Linear) -> Array:
    return optimize.nnls(problem.matrix, problem.target, maxiter=NEVER)[0]


def _ours(referee: Referee, x0: Array) -> Any:
    problem = referee.problem
    if isinstance(problem, Linear):
        return referee.attempt(partial(_lsq_linear, problem))
    return pnkhb.least_squares(referee.residuals, x0, problem.jacobian, problem.bounds)


def _trf(referee: Referee, x0: Array) -> Any:
    problem = referee.problem
    if not isinstance(problem, Linear):
        return optimize.least_squares(
            referee.residuals, x0, problem.jacobian, problem.bounds, **TIGHT
        )

    def solve(tolerance: float) -> Array:
        call = problem.matrix, problem.target, (0, np.inf)
        return optimize.lsq_linear(*call, tol=tolerance, max_iter=NEVER).x

    for tolerance in _TOLERANCES:
        referee.attempt(partial(solve, tolerance))
    return None


def small_task(build: Callable[[int], Curves], door: str, *, jacobian: bool) -> Task:
    """The least f is that of SciPy's `least_squares` with tight tolerances."""
    curves = build(_CURVES)
    least = curves.fun(_fit_each(optimize, curves, "least_squares", jacobian=True, **TIGHT))
    return Task(curves, (1 + GAP) * least, {"door": door, "jacobian": jacobian})


def _fit_each(library: Any, curves: Curves, door: str, *, jacobian: bool, **options: Any) -> Array:
    model, slopes, t, start = curves.model, curves.slopes, curves.t, curves.x0[0]
    options["bounds"] = curves.bounds.lb, curves.bounds.ub
    if door == "curve_fit":
        options["jac"] = slopes if jacobian else None
        return np.array([library.curve_fit(model, t, y, start, **options)[0] for y in curves.data])
    options["jac"] = (lambda p, y: slopes(t, *p)) if jacobian else "2-point"
    fit = partial(library.least_squares, lambda p, y: model(t, *p) - y, start, **options)
    return np.array([fit(args=(y,)).x for y in curves.data])


def _small(library: Any, referee: Referee, x0: Array, **options: Any) -> None:
    referee.attempt(partial(_fit_each, library, referee.problem, **options))


def _times(caption: str, unit: float, results: Results) -> list[_report.Part]:
    return [*_report.costs(results, caption, lambda run: number(run["time"] / unit))]


def _case(build: Callable[[int], Any], full: int, small: int | None, without: str) -> Case:
    sizes = {"size": full}, None if small is None else {"size": small}
    return Case(partial(large_task, build), *sizes, without=(without,))


FITS = Suite(
    "small bounded fits by least_squares and curve_fit, against SciPy's",
    {
        f"{build.__name__}-{door}{'-jac' * jacobian}": Case(
            partial(small_task, build, door, jacobian=jacobian)
        )
        for door in ("least_squares", "curve_fit")
        for build in (_fits.decay, _fits.peak)
        for jacobian in (True, False)
    },
    {
        "pnkhb": Solver("pnkhb", partial(_small, pnkhb)),
        "scipy": Solver("SciPy", partial(_small, optimize)),
    },
    measure,
    partial(_times, "CPU milliseconds for a whole fit, with defaults.", 1e-3 * _CURVES),
    {},
    turns=Turns(rounds=21, seconds=3.0),
)
LEAST_SQUARES = Suite(
    "lsq_linear and large least_squares against SciPy's, in time to the same f",
    {
        "dense-60": _case(_fits.random_dense, 60, 60, without="trf"),
        "dense-600": _case(_fits.random_dense, 600, None, without="trf"),
        "dense": _case(_fits.random_dense, 1500, 150, without="trf"),
        "peaks": _case(_fits.peaks, 600, 60, without="trf"),
        "decays": _case(_fits.decays, 150, 60, without="trf"),
        "sparse": _case(_fits.random_sparse, 30_000, 1500, without="nnls"),
        "splines": _case(_fits.splines, 20_000, 1000, without="nnls"),
        "lines": _case(_fits.lines, 3000, 60, without="nnls"),
        "ct": _case(_fits.tomography, 64, 8, without="nnls"),
    },
    {
        "pnkhb": Solver("pnkhb", _ours),
        "nnls": Solver("SciPy nnls", lambda ref, x0: ref.attempt(partial(_nnls, ref.problem))),
        "trf": Solver("SciPy trf", _trf),
    },
    measure,
    partial(_times, f"CPU milliseconds to within {GAP:.0e} of the least f.", 1e-3),
    {},
    max_time=15.0,
    turns=Turns(rounds=51, seconds=4.0),
)
