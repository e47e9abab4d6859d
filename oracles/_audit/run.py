"""Run the solver and check every step of the run."""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pnkhb
from oracles._audit.auditor import Auditor
from oracles._audit.evaluations import Witness
from oracles._case import Case
from oracles._finding import Finding
from oracles._inputs.objective import Objective
from oracles._referees.choice import REFEREES, require_referee
from oracles._report import Report


def audit(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    *,
    referee: str = "auto",
    progress: bool | Callable[[pnkhb.Step, Sequence[Finding]], object] = False,
    save: str | os.PathLike[str] | None = None,
    solver: Callable[..., Any] | None = None,
    **options: Any,
) -> Report:
    """Call `pnkhb.minimize` with these arguments, and check each step as it is taken.

    The audit evaluates f and its derivatives itself, and solves every projection again, rejected
    trials included. It keeps no step's n×l data. Your `callback` and `observer` are still called.

    Parameters
    ----------
    referee : who solves each projection again. "auto" is OSQP where it can certify its answer,
        and otherwise the duality-gap certificate. "certificate" alone is far quicker, and is what
        a run with `comm` uses. "osqp", "highs" and "exact" have no fallback.
    progress : True prints a line to stderr after each step; a callable gets the step and its
        findings.
    save : a file for the first projection that does not pass, for `python -m validation replay`.
    solver : a function to audit in place of `pnkhb.minimize`, with its arguments and records.
    """
    comm, observer = options.get("comm"), options.pop("observer", None)
    require_referee(referee, REFEREES, comm)
    if not (observer is None or callable(observer)):
        raise ValueError(f"observer must be callable, not {type(observer).__name__}")
    if save is not None and comm is not None:
        raise ValueError("save needs whole vectors, which no rank holds under comm")
    if save is not None and Path(save).is_dir():
        raise ValueError(f"save must name a file, but {save} is a folder")

    witness = Witness(Objective(fun, args, jac, hess, hessp), x0, bounds, options | {"tol": tol})
    auditor = Auditor(witness, referee)
    saved: list[Path] = []

    def keep(case: Case) -> None:
        try:
            saved.append(case.save(save or ""))
        except OSError as error:
            auditor.notes[f"Could not save the projection to {save}: {error.strerror}."] = None

    def observe(step: pnkhb.Step) -> None:
        findings = auditor.observe(step)
        if callable(progress):
            progress(step, findings)
        elif progress and auditor.team.rank == 0:
            print(_progress_line(step, findings), file=sys.stderr, flush=True)
        if observer is not None:
            observer(step)

    auditor.offender = None if save is None else keep
    result = (solver or pnkhb.minimize)(
        witness.watched(fun),
        x0,
        args=args,
        jac=witness.watched(jac),
        hess=hess,
        hessp=hessp,
        bounds=bounds,
        tol=tol,
        callback=callback,
        observer=observe,
        **options,
    )
    auditor.finish(result)
    return Report(
        findings=tuple(auditor.findings),
        result=result,
        steps=auditor.steps,
        notes=tuple(auditor.notes),
        saved=saved[0] if saved else None,
    )


def _progress_line(step: pnkhb.Step, findings: Sequence[Finding]) -> str:
    problems = dict.fromkeys(f"{f.check}: {f.verdict}" for f in findings if not f)
    outcome = ", ".join(problems) or f"{len(findings)} checks pass"
    return f"step {step.iteration:4}  f = {step.fun:<15.9g} trials {len(step.trials):2}  {outcome}"
