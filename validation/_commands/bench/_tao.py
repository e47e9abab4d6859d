"""PETSc's TAO as a peer, through petsc4py."""

from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from validation._commands.bench._referee import NEVER, Referee
from validation.problems._problem import Array


@cache
def petsc() -> Any:
    """The module `PETSc`. It starts MPI, so it is loaded only for a run that needs it."""
    import petsc4py

    petsc4py.init([])  # It would otherwise be free to read our flags as its own.
    from petsc4py import PETSc

    return PETSc


def absent() -> str:
    """Why TAO cannot run here, or nothing if it can."""
    advice = "install petsc4py from conda-forge, as docs/benchmarks.md describes"
    try:
        scalar = np.dtype(petsc().ScalarType)
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        # A build for another NumPy or MPI fails with one of the last three.
        return f"{' '.join(str(error).split())}; {advice}"
    return "" if scalar == np.float64 else f"this PETSc computes in {scalar}; {advice}"


def solve(method: str, referee: Referee, x0: Array, **settings: Any) -> OptimizeResult:
    """Run a method that needs only gradients. `settings` are entries of PETSc's options database.

    TAO keeps its defaults, apart from its tolerances and budgets. It works in x0 itself, and the
    function reads its vectors in place, so the one copy for each evaluation is the gradient's.
    """
    library, bounds = petsc(), referee.problem.bounds

    def objective(_: Any, x: Any, gradient: Any) -> float:
        value, gradient.array_w[:] = referee.fun_and_jac(x.array_r)
        return value

    with ExitStack() as stack:

        def vector(entries: Array) -> Any:
            made = library.Vec().createWithArray(entries, comm=library.COMM_SELF)
            stack.callback(made.destroy)
            return made

        x = vector(x0)
        lower = vector(np.maximum(bounds.lb, library.NINFINITY))
        upper = vector(np.minimum(bounds.ub, library.INFINITY))
        tao = library.TAO().create(library.COMM_SELF)
        stack.callback(tao.destroy)
        tao.setType(method)
        database = library.Options()
        for name, value in settings.items():
            database.setValue(name, value)
            stack.callback(database.delValue, name)
        tao.setFromOptions()
        tao.setObjectiveGradient(objective)
        tao.setVariableBounds((lower, upper))
        tao.setTolerances(gatol=0.0, grtol=0.0, gttol=0.0)
        tao.setMaximumIterations(NEVER)
        tao.setMaximumFunctionEvaluations(NEVER)
        tao.solve(x)
        reason = tao.getConvergedReason()
    names = {code: name for name, code in vars(library.TAO.Reason).items() if name.isupper()}
    return OptimizeResult(x=x0, success=reason > 0, message=names.get(reason, str(reason)))
