"""Run the solver and check every step of the run."""

import functools
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

import pnkhb
from oracles._audit.auditor import Auditor
from oracles._audit.coverage import unchecked
from oracles._audit.evaluations import Evaluator
from oracles._audit.fit import Fit
from oracles._audit.parts import watch_curvature
from oracles._audit.settings import Settings
from oracles._case import Case
from oracles._finding import Finding
from oracles._inputs.arguments import accepts
from oracles._inputs.autodiff import find_door, through_door
from oracles._inputs.objective import Objective
from oracles._inputs.operator import ACCURACY, read_accuracy
from oracles._inputs.reductions import Team
from oracles._referees.choice import REFEREES, require_referee
from oracles._report import Report

_MOST_RECORDED = 200_000
"""The interior-point iterates of one trial take about 1,600 bytes a variable."""


def audit(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Bounds | Iterable[tuple[float | None, float | None]] | None = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    *,
    referee: str = "auto",
    accuracy: float = ACCURACY,
    progress: bool | Callable[[pnkhb.Step, Sequence[Finding]], object] = False,
    save: str | os.PathLike[str] | None = None,
    solver: Callable[..., Any] | None = None,
    residuals: bool = False,
    **options: Any,
) -> Report:
    """Call `pnkhb.minimize` with these arguments, and check each step as it is taken.

    The audit evaluates f and its derivatives itself, tests the gradient, ties each metric to its
    source, and solves every projection again, rejected trials included. It leaves your functions at
    the point where the solver left them. Your `callback` and `observer` are still called.

    It knows none of the solver's tuning. A check fails only where a lemma, the tie of a metric to
    its source, an option that you named, or a claim of the result is broken.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, tol, callback
        As for `pnkhb.minimize`, or for a PyTorch or JAX loss as for its own `minimize`.
    referee : str
        Who solves each projection again. "auto" is OSQP where it can certify its answer, and
        otherwise the duality-gap certificate. "certificate" alone is far quicker, and is what a
        run with `comm` uses. "osqp", "highs" and "exact" have no fallback.
    accuracy : float
        The error that the projection claims, as a fraction of ‖z − y‖, up to 0.01. It holds for
        each inner step too. Above the default, the method may also round as single precision does.
    progress : bool or callable
        True prints a line to stderr after each step; a callable gets the step and its findings.
    save : path, optional
        A file for the first projection that does not pass, for `python -m validation replay`.
    solver : callable, optional
        A function to audit in place of `pnkhb.minimize`, with its arguments and records.
    residuals : bool
        `fun` gives a fit's residuals and `jac` their Jacobian. The solver is then
        `pnkhb.least_squares`, and takes `options`; `bounds` keeps the spelling of `minimize`.
    **options
        The solver's options. Your own `curvature`, `projection` or `search` is audited too, and
        is named in a finding that it breaks. A `projection` that has a keyword `observer` is given
        one, and each `InteriorStep` that it reports is checked as ours are.

    Returns
    -------
    Report
        It is true if every check passed. `result` holds what the solver returned.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> report = oracles.audit(rosen, [0.0, 0.0], jac=rosen_der, bounds=[(-1, 0.5)] * 2)
    >>> report.ok, report.result.success
    (True, True)
    """
    x0 = list(x0) if isinstance(x0, Iterator) else x0
    if not residuals and (door := find_door(fun, x0, args, jac, hess, hessp, solver=solver)):
        own: dict[str, Any] = {"referee": referee, "accuracy": accuracy, "progress": progress}
        own |= {"save": save, "tol": tol, "solver": None if solver is door else solver}
        given = {"jac": jac, "hess": hess, "hessp": hessp, "callback": callback}
        options |= {name: value for name, value in given.items() if value is not None}
        return through_door(door, functools.partial(audit, **own), fun, x0, args, bounds, **options)
    comm, observer = options.get("comm"), options.pop("observer", None)
    require_referee(referee, REFEREES, comm)
    if not (observer is None or callable(observer)):
        raise ValueError(f"observer must be callable, not {type(observer).__name__}")
    if save is not None and comm is not None:
        raise ValueError("save needs whole vectors, which no rank holds under comm")
    if save is not None and Path(save).is_dir():
        raise ValueError(f"save must name a file, but {save} is a folder")

    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    team = Team(comm)
    if residuals and not (hess is None and hessp is None and solver is None and comm is None):
        raise ValueError("hess, hessp, solver and comm have no meaning with residuals=True")
    fit = Fit(fun, jac, args, options) if residuals else None
    objective = fit.objective if fit else Objective(fun, args, jac, hess, hessp, team)
    bound = solver.keywords if isinstance(solver, functools.partial) else {}
    settings = Settings((fit.named if fit else bound | options) | {"tol": tol})
    evaluator = Evaluator(objective, x0, bounds, settings, team, residuals)
    auditor, log = Auditor(evaluator, referee, read_accuracy(accuracy, "accuracy")), evaluator.log
    saved: list[Path] = []

    def keep(case: Case) -> None:
        try:
            saved.append(case.save(save or ""))
        except OSError as error:
            evaluator.notes[f"Could not save the projection to {save}: {error.strerror}."] = None

    def observe(step: pnkhb.Step) -> None:
        try:
            findings = auditor.observe(step)
            if callable(progress):
                progress(step, findings)
            elif progress and team.rank == 0:
                print(_progress_line(step, findings), file=sys.stderr, flush=True)
            if observer is not None:
                observer(step)
        except StopIteration:
            log.stop_requested = True
            raise
        except BaseException as error:
            log.interruption = log.interruption or error
            raise

    auditor.offender = None if save is None else keep
    if settings["precond"] is not None:
        options["precond"] = log.watch_preconditioner(settings["precond"])
    if settings.is_part("curvature"):
        options["curvature"] = watch_curvature(settings["curvature"], evaluator)
    options |= {"callback": log.watch_callback(callback), "observer": observe}
    if fit:
        solve = functools.partial(fit.solve, evaluator)
    else:
        records = solver is None or accepts(solver, "record_interior", any_keyword=True)
        if records and team.max(np.array(_size(x0))) <= _MOST_RECORDED:
            options.setdefault("record_interior", True)
        auditor.expects_interior = solver is None and bool(options.get("record_interior"))
        functions = {"jac": jac, "hess": hess, "hessp": hessp}
        options |= {name: log.watch(name, function) for name, function in functions.items()}
        options |= {"args": args, "bounds": bounds, "tol": tol}
        solve = functools.partial(solver or pnkhb.minimize, log.watch("fun", fun), x0)
    began = time.perf_counter()
    try:
        result = solve(**options)
    except ValueError as error:
        if log.interruption is not None or not auditor.note_refusal(error):
            raise
        result = vars(error)["result"]
    else:
        # A solver that swallows Ctrl-C, or an error in a check, has left a step unchecked.
        if log.interruption is not None:
            raise log.interruption
        auditor.finish(result, time.perf_counter() - began, fit)
    return Report(
        findings=tuple(auditor.findings),
        result=result,
        steps=auditor.steps,
        notes=tuple(evaluator.notes),
        unchecked=unchecked(auditor.findings, auditor.left_out),
        interior=auditor.trace,
        own_projection=settings.is_part("projection"),
        saved=saved[0] if saved else None,
    )


def _size(x0: Any) -> int:
    """0 for an x0 that is no array, which is for the solver to refuse."""
    try:
        return int(np.size(x0))
    except (TypeError, ValueError, RuntimeError):
        return 0


def _progress_line(step: pnkhb.Step, findings: Sequence[Finding]) -> str:
    problems = dict.fromkeys(f"{f.check}: {f.verdict}" for f in findings if not f)
    outcome = ", ".join(problems) or f"{len(findings)} checks pass"
    return f"step {step.iteration:4}  f = {step.fun:<15.9g} trials {len(step.trials):2}  {outcome}"
