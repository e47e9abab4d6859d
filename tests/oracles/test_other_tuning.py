"""The audit knows none of the solver's tuning: other constants move a run, which still passes."""

import inspect
import textwrap
from functools import cache
from pkgutil import resolve_name

import numpy as np
import pytest

import oracles
import pnkhb
from validation._commands.mutate import RUNS

# A constant of pnkhb with another valid value, or a function with an edit; then a run it moves.
CHANGES = [
    ("_projection.interior.CENTRING", 0.2, "paper, boundary index"),
    ("_projection.interior._TO_BOUNDARY", 0.99, "paper, boundary index"),
    ("_projection.woodbury._FIRST_GAP", 1e-4, "paper, boundary index"),
    ("_projection.dual._DEGENERATE_STEPS", 3, "paper, few free variables"),
    ("_projection.problem.STIFF", 1e4, "paper"),
    ("_projection.compact._AMPLIFICATION", 10.0, "pairs, upper bounds only"),
    ("_projection.interior._CAUTIOUS", 0.6, "matrix, loose projections"),
    ("_projection.matrix.path._PUSH", 0.5, "matrix, loose projections"),
    ("_metrics.matrix.reading.ALWAYS_DENSE", 50, "matrix, sparse"),
    ("_search.halving.Halving._halve", ("1.5 *", "2 *"), "paper, valley"),
    ("_search.halving.Halving._halve", ("/ 2**count", "* 0.3**count"), "paper, valley"),
    ("_search.given._STRAIGHT_STEPS", 8, "paper, unbounded"),
    ("_search.interpolating._STEEP", 0.7, "matrix, indefinite"),
    ("_search.interpolating._FIRST_CUT", 0.2, "ends at a wrong gradient"),
    ("_search.interpolating._DEEPEST_CUT", 0.03, "pairs, tiny shift"),
    ("_search.interpolating._GROWTH", 2.0, "pairs, far minimum"),
    ("_search.margins._MARGIN", 1e-10, "pairs, infinite slopes"),
    ("_search.margins._MISSES", 1, "pairs, domain"),
    ("_problem.evaluator._ROUNDING", 10_000, "pairs, large constant"),
    ("_curvature.diagonal.MEMORY", 0.9, "pairs, valley"),
    ("_curvature.pairs.MEMORY", 0.9, "pairs, valley"),
    ("_curvature.diagonal._FLOOR", 0.05, "pairs, valley"),
    ("_curvature.diagonal._DOUBT", 1.2, "pairs, valley"),
    ("_curvature.diagonal._UNEVEN", 3.0, "pairs, many blocks"),
    ("_curvature.pairs._RECENT", 1, "pairs, margin"),
    ("_curvature.pairs._LEAST_COSINE", 0.7, "pairs, valley"),
    ("_curvature.secant._FIRST_PAIRS", 3, "ends by ftol"),
    ("_curvature.secant._SHORT_RUN", 5, "ends by ftol"),
    ("_curvature.krylov._FORCING", 0.01, "Lanczos, many blocks"),
    ("_curvature.krylov._COMPLETE_FORCING", 1e-2, "Lanczos"),
    ("_curvature.newton._TIGHT", 0.05, "matrix, loose projections"),
    ("_curvature.switching._CALL", 200_000, "matrix, after pairs"),
    ("_curvature.damping._FIRST", 0.03, "matrix, valley"),
    ("_curvature.damping._FINE", 3.0, "matrix, indefinite"),
    ("_curvature.damping._MARGIN", 2.0, "matrix, indefinite"),
    ("_stopping.tolerances._DECREMENT", 1e-16, "ends at a loose gtol"),
    ("_stopping.krylov._RANDOM_SHARE", 0.0, "matrix, sparse"),
    ("_curvature.sources._HEAD_START", 5, "no gradient"),
    ("_stopping.tolerances._PRODUCTS", 2, "Lanczos, differenced products"),
    ("_derivatives.intervals._OF_BEND", {2: 1e-7, 4: 1e-9}, "no gradient"),
    ("_derivatives.dense._RESOLVED", 3e4, "ends by maxls"),
]


def path_of(step):
    return step.noise, [(t.x.tobytes(), [i.length for i in t.interior]) for t in step.trials]


@cache
def usual(run):
    path = []
    with np.errstate(all="ignore"):
        result = pnkhb.minimize(
            **RUNS[run].arguments() | {"record_interior": True},
            observer=lambda step: path.append(path_of(step)),
        )
    return path, result.nfev, result.nhev


def change(patch, name, value):
    if isinstance(value, tuple):
        function = resolve_name(name)
        source, made = textwrap.dedent(inspect.getsource(function)), {}
        exec(source.replace(*value), function.__globals__, made)
        value = made[function.__name__]
    patch.setattr(name, value)


def test_the_audit_passes_other_tuning():
    alarms, idle = [], []
    for name, value, run in CHANGES:
        before, path = usual(run), []
        with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
            try:
                change(patch, f"pnkhb.{name}", value)
            except (AttributeError, ImportError):
                idle.append(name)
                continue
            report = oracles.audit(
                **RUNS[run].arguments(),
                referee="certificate",
                observer=lambda step, path=path: path.append(path_of(step)),
            )
        alarms += [f"{name}: {f}" for f in report.problems if f.check != "gradient"]
        idle += [name] * ((path, report.result.nfev, report.result.nhev) == before)
    assert alarms == []
    print("These are gone, or move nothing:", *idle)
    assert len(CHANGES) - len(idle) >= 30
