"""The default projection, Algorithm 1 and OSQP, on projections from real solves."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pnkhb
from validation._commands.bench import _report, _whole_osqp
from validation._commands.bench._comparison import Results, number
from validation._commands.bench._suite import Case, Solver, Suite
from validation._runner import Record, Turns
from validation.problems import Deblurring, Multinomial, Problem

_RANK, _STEP = 20, 5


def harvest(build: Callable[..., Problem], **sizes: int) -> tuple[Any, ...]:
    """The metric, y and bounds of the last projection after a few steps, with no variable held."""
    problem, steps = build(**sizes), list[pnkhb.Step]()
    pnkhb.minimize(
        problem.fun_and_jac,
        problem.x0,
        jac=True,
        hessp=problem.hessp,
        bounds=problem.bounds,
        preset="paper",
        projection="auto",
        active_set="none",
        rank=_RANK,
        maxiter=_STEP,
        observer=steps.append,
    )
    step = steps[-1]
    vectors = step.trials[-1].y, step.lower, step.upper
    return step.metric, *(step.scaling * vector[~step.held] for vector in vectors)


def measure(projection: tuple[Any, ...], solver: Solver, cap: float) -> Record:
    cpu, wall = time.process_time(), time.perf_counter()
    found = solver.solve(*projection)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    answer, y = pnkhb.project(*projection).x, projection[1]
    return {
        "outcome": "solved" if found.converged else "not converged",
        "n": y.size,
        "time": cpu,
        # OSQP's clock is a wall clock, so it is read as a share of the call.
        "solver_time": cpu * getattr(found, "solver_time", wall) / wall,
        "difference": np.linalg.norm(found.x - answer) / np.linalg.norm(answer - y),
    }


def _table(results: Results) -> list[_report.Part]:
    def cost(run: Record) -> str:
        return f"{number(1e3 * run['solver_time'])} ({run['difference']:.0e})"

    caption = (
        "CPU milliseconds for a projection from a cold start, and in brackets its distance from "
        "the default's answer, relative to the step. OSQP pays only for what its own clock reports."
    )
    return [*_report.costs(results, caption, cost, "solver_time")]


PROJECTION = Suite(
    "the default projection and Algorithm 1 against OSQP",
    {
        "deblurring": Case(partial(harvest, Deblurring), {"side": 200}, {"side": 50}),
        "multinomial": Case(partial(harvest, Multinomial), {"features": 4000}, {"features": 250}),
    },
    {
        "auto": Solver("pnkhb", pnkhb.project),
        "ipm": Solver("pnkhb, Algorithm 1", partial(pnkhb.project, method="ipm")),
        "osqp": Solver("OSQP", _whole_osqp.project),
    },
    measure,
    _table,
    {"solver_time": float, "difference": float},
    max_time=math.inf,
    turns=Turns(rounds=5, seconds=5.0, cost="solver_time"),
)
