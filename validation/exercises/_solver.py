"""The textbook's outer loop around a student's parts, and its audit."""

import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess_prod

import oracles
import pnkhb
from oracles import textbook
from oracles._inputs.arguments import accepts
from oracles._report import STATEMENTS
from validation.exercises._algebra import as_run
from validation.exercises._marking import Case, Exercise, demand
from validation.exercises._projection import ACCURACY
from validation.problems import Torsion
from validation.problems._problem import Array

_PARTS = {
    "lanczos": ("orthogonality", "lanczos", "metric", "spectrum", "newton_equation"),
    "search": ("armijo", "rejection", "search", "halving", "monotone", "vanishing_steps"),
    "interior_step, and what project tells its observer": ("interior_step", "interior_path"),
    "woodbury": ("woodbury",),
}
"""The part to suspect when a check of the audit fails. For any other check it is the projection."""


def assemble(
    lanczos: Callable[..., Any], project: Callable[..., Any], search: Callable[..., Any]
) -> Callable[..., Any]:
    """`oracles.textbook.minimize`, with a student's parts in place of its own parts."""

    def projection(H: Any, y: Array, *box: Array, observer: Any, **_: float) -> pnkhb.Projection:
        watching = {"observer": observer} if accepts(project, "observer") else {}
        found = project(H, y, *box, **watching)
        found = found if isinstance(found, pnkhb.Projection) else pnkhb.Projection(x=found)
        # An interior-point method may end a rounding error outside the box.
        return replace(found, x=np.clip(found.x, *box))

    spec: Any = textbook.__spec__
    copy = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(copy)
    vars(copy).update(
        _lanczos=lambda *given: as_run(lanczos(*given)), project=projection, _search=search
    )
    return copy.minimize


def _cases() -> Iterator[Case]:
    def case(title: str, fun: Any, x0: Array, jac: Any, hessp: Any, bounds: Bounds) -> Case:
        given = {"fun": fun, "x0": x0, "args": (), "jac": jac, "hess": None, "hessp": hessp}
        return Case(title, x0.size, given | {"bounds": bounds, "tol": 1e-5})

    x0, box = np.array([-1.2, 0.5, -1]), Bounds(-2.0, 0.8)
    yield case("Rosenbrock's function", rosen, x0, rosen_der, rosen_hess_prod, box)
    bar = Torsion(side=6)
    yield case("A twisted bar", bar.fun, bar.x0, bar.jac, bar.hessp, bar.bounds)


def _examine(solver: Callable[..., Any], case: Case) -> None:
    report = oracles.audit(
        **case.arguments, solver=solver, referee="certificate", accuracy=ACCURACY, maxiter=100
    )
    for finding in report.problems[:1]:
        part = next((part for part, checks in _PARTS.items() if finding.check in checks), "project")
        place = "" if finding.step is None else f", at step {finding.step}"
        statement = f"{STATEMENTS.get(finding.check, finding.check)}{place}"
        demand(finding, statement, f"Look again at {part}.")
    hint = "Each step was right, but the search gave up or took steps that were far too short."
    demand(report.ok and report.result.success, "The run converges", hint)


SOLVER = Exercise(_cases, _examine, textbook.minimize)
