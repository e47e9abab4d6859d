"""The peers that take a sparse Hessian and call the objective: TAO's TRON and BNTR, and Ipopt."""

import importlib
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from validation._commands.bench._referee import NEVER, Referee, Stop
from validation._commands.bench._tao import petsc
from validation.problems._joint import Quadratic
from validation.problems._problem import Array


class _Hessians:
    """The problem's Hessians in one pattern, which both libraries ask for."""

    def __init__(self, referee: Referee, x0: Array) -> None:
        self._referee = referee
        self.constant = isinstance(referee.problem, Quadratic)
        # An entry may vanish at the start, but hardly at a random point.
        nudge = 0.0 if self.constant else 1e-3 * np.random.default_rng(0).random(x0.size)
        self.pattern = sparse.csr_array(referee.hess(x0 + nudge))
        self.pattern.sum_duplicates()
        self.rows, self.columns = self.pattern.tocoo().coords

    def values(self, x: Array) -> Array:
        if self.constant:
            self._referee.check_time()
            return self.pattern.data
        hessian = sparse.csr_array(self._referee.hess(x))
        hessian.sum_duplicates()
        return hessian.data if hessian.nnz == self.pattern.nnz else hessian[self.rows, self.columns]


def tao(method: str, factorisation: str, referee: Referee, x0: Array) -> OptimizeResult:
    """TAO's conjugate gradients are preconditioned by "icc", or by MUMPS for "cholesky"."""
    library, bounds, hessians = petsc(), referee.problem.bounds, _Hessians(referee, x0)
    starts, columns = (
        part.astype(library.IntType) for part in (hessians.pattern.indptr, hessians.columns)
    )

    def objective(_: Any, x: Any, gradient: Any) -> float:
        value, gradient.array_w[:] = referee.fun_and_jac(x.array_r)
        return value

    def hessian(_: Any, x: Any, matrix: Any, __: Any) -> None:
        values = hessians.values(x.array_r)
        if not hessians.constant:
            matrix.setValuesCSR(starts, columns, values)
            matrix.assemble()

    with ExitStack() as stack:

        def owned(made: Any) -> Any:
            stack.callback(made.destroy)
            return made

        x, lower, upper = (
            owned(library.Vec().createWithArray(entries, comm=library.COMM_SELF))
            for entries in (
                x0,
                np.maximum(bounds.lb, library.NINFINITY),
                np.minimum(bounds.ub, library.INFINITY),
            )
        )
        first = starts, columns, hessians.pattern.data
        matrix = owned(library.Mat().createAIJ(x0.size, csr=first, comm=library.COMM_SELF))
        matrix.setOption(library.Mat.Option.SYMMETRIC, True)
        solver = owned(library.TAO().create(library.COMM_SELF))
        solver.setType(method)
        solver.setObjectiveGradient(objective)
        solver.setHessian(hessian, matrix, matrix)
        solver.setVariableBounds((lower, upper))
        solver.setTolerances(gatol=0.0, grtol=0.0, gttol=0.0)
        solver.setMaximumIterations(NEVER)
        solver.setMaximumFunctionEvaluations(NEVER)
        solver.setFromOptions()
        preconditioner = solver.getKSP().getPC()
        preconditioner.setType(factorisation)
        if factorisation == "cholesky" and library.Sys.hasExternalPackage("mumps"):
            preconditioner.setFactorSolverType("mumps")
        solver.solve(x)
        reason = solver.getConvergedReason()
    return OptimizeResult(x=x0, success=reason > 0, message=f"TAO's reason {reason}")


def ipopt(referee: Referee, x0: Array) -> OptimizeResult:
    """Ipopt keeps to the true bounds, so that the referee can judge each of its points."""
    model, bounds = _IpoptModel(referee, x0), referee.problem.bounds
    solver = importlib.import_module("cyipopt").Problem(x0.size, 0, model, bounds.lb, bounds.ub)
    settings = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-30,
        "acceptable_iter": 0,
        "max_iter": 3000,
        "mu_min": 1e-30,
        "mu_strategy": "adaptive",
        "bound_relax_factor": 0.0,
        "hessian_constant": "yes" if model.hessians.constant else "no",
    }
    for name, value in settings.items():
        solver.add_option(name, value)
    x, info = solver.solve(x0)
    if model.stop is not None:
        raise model.stop
    return OptimizeResult(x=x, success=info["status"] == 0, message=info["status_msg"].decode())


class _IpoptModel:
    """The referee's `Stop` is kept until Ipopt next asks whether to go on."""

    def __init__(self, referee: Referee, x0: Array) -> None:
        self._referee, self.hessians = referee, _Hessians(referee, x0)
        self._below = self.hessians.rows >= self.hessians.columns
        self._latest = np.full(x0.size, np.nan), 0.0, np.zeros(x0.size)
        self.stop: Stop | None = None

    def objective(self, x: Array) -> float:
        if self.stop is None and not np.array_equal(x, self._latest[0]):
            try:
                self._latest = x.copy(), *self._referee.fun_and_jac(x)
            except Stop as stop:
                self.stop = stop
        return self._latest[1] if self.stop is None else -1e38

    def gradient(self, x: Array) -> Array:
        self.objective(x)
        return self._latest[2]

    def hessianstructure(self) -> tuple[Any, Any]:
        return self.hessians.rows[self._below], self.hessians.columns[self._below]

    def hessian(self, x: Array, _: Array, weight: float) -> Array:
        try:
            return weight * self.hessians.values(x)[self._below]
        except Stop as stop:
            self.stop = self.stop or stop
            return self.hessians.pattern.data[self._below]

    def intermediate(self, *_: Any) -> bool:
        return self.stop is None
