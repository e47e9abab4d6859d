"""A least-squares fit in the terms of `minimize`, so that the same checks follow its steps."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

import pnkhb
from oracles._audit.evaluations import Evaluator
from oracles._checks.solution.check import check_solution
from oracles._checks.solution.judgement import Judgement
from oracles._finding import Finding, require
from oracles._inputs.objective import Objective
from oracles._inputs.reductions import Array
from oracles._inputs.residuals import SumOfSquares


class Fit:
    """`fun` gives the residuals, `jac` their Jacobian, and `options` are `least_squares`'s."""

    def __init__(self, fun: Any, jac: Any, args: Any, options: dict[str, Any]) -> None:
        if not callable(fun):
            raise ValueError(f"fun must be callable, not {type(fun).__name__}")
        named = options.pop("kwargs", None) or {}
        self._fun, self._jac = (
            partial(fun, **named),
            partial(jac, **named) if callable(jac) else jac,
        )
        self._args = args if isinstance(args, tuple) else (args,)
        self._loss = {name: options[name] for name in ("loss", "f_scale") if name in options}
        squares = SumOfSquares(self._fun, self._jac, args, **self._loss)
        self.objective = Objective(squares.value, (), squares.gradient, None, None)
        self.named = {name: options.get(name) for name in ("gtol", "max_time", "precond")}
        self.named["maxfev"] = options.get("max_nfev")
        """The options that bind a fit, under `minimize`'s names."""

    def solve(
        self, evaluator: Evaluator, observer: Callable[[pnkhb.Step], None], **options: Any
    ) -> OptimizeResult:
        def observe(step: pnkhb.Step) -> None:
            # A damped Gauss-Newton matrix does not claim to be the Hessian.
            observer(replace(step, matrix_error=math.inf) if step.curvature == "hessian" else step)

        log, box = evaluator.log, Bounds(*evaluator.box)
        fun, jac = log.watch("fun", self._fun), log.watch("jac", self._jac)
        options["gtol"] = evaluator.settings["gtol"] if evaluator.settings.names_gtol else None
        return pnkhb.least_squares(
            fun, evaluator.start, jac, box, args=self._args, observer=observe, **options
        )

    @staticmethod
    def restated(result: OptimizeResult) -> OptimizeResult:
        """The result under `minimize`'s names. Its `nfev` leaves out the differences."""
        names = {"fun": "cost", "jac": "grad", "status": "pnkhb_status"}
        fields = {name: result[names.get(name, name)] for name in (*names, "x", "success", "nit")}
        return OptimizeResult(fields)

    def judge(self, x: Array, bounds: Bounds) -> Judgement:
        problem = self._fun, x, self._args, self._jac
        return check_solution(*problem, bounds=bounds, residuals=True, **self._loss)

    def check_residuals(self, result: OptimizeResult) -> Finding:
        first, again = (np.ravel(self._fun(result.x.copy(), *self._args)) for _ in range(2))
        right = np.shape(result.fun) == first.shape
        right = right and np.abs(result.fun - first).max() <= 10 * np.abs(again - first).max()
        return require("result", right, "fun is not the residuals at x")
