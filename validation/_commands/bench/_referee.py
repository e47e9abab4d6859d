"""The problem as a solver sees it in a race: counted, timed, and stopped from outside."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from validation.problems._problem import Array, Problem

NEVER = 2**31 - 1
"""A budget that the referee's always comes before. It is PETSc's largest count."""

StopTest = Callable[[Array, float, Array], bool]
"""Whether a point, with its objective and gradient, is good enough."""


class Stop(Exception):
    """Raised through the solver to end its run. The argument says why."""


class Referee:
    """Applies one stop test to every point that a solver evaluates, with the clocks paused.

    `finish` holds the counts and times at the first feasible point that passes. That point also
    ends the run, unless `interrupt` is false.
    """

    def __init__(
        self,
        problem: Problem,
        test: StopTest,
        *,
        max_time: float,
        max_evaluations: float = math.inf,
        interrupt: bool = True,
    ) -> None:
        self.problem = problem
        self.finish: dict[str, Any] | None = None
        self.lowest = math.inf
        self.trace: list[dict[str, Any]] = []
        """The counts and clocks, with f as `fun`, each time that f reaches a new low."""
        self._test, self._interrupt = test, interrupt
        self._max_time, self.max_evaluations = max_time, max_evaluations
        self._evaluations = self._products = self._hessians = 0
        self._problem_time = 0.0
        self._cpu_origin, self._wall_origin = time.process_time(), time.perf_counter()

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        if self._evaluations >= self.max_evaluations:
            raise Stop("evaluation cap")
        value, gradient = self.timed(self.problem.fun_and_jac, x)
        self._evaluations += 1
        cpu, wall = time.process_time(), time.perf_counter()
        if self.finish is None:
            self._judge(x, value, gradient, self.reading())
        self._cpu_origin += time.process_time() - cpu
        self._wall_origin += time.perf_counter() - wall
        return value, gradient

    def hessp(self, x: Array, v: Array) -> Array:
        product = self.timed(self.problem.hessp, x, v)
        self._products += 1
        return product

    def hess(self, x: Array) -> Array:
        hessian = self.timed(self.problem.hess, x)  # type: ignore[attr-defined]
        self._hessians += 1
        return hessian

    def timed(self, function: Callable[..., Any], *arguments: Array) -> Any:
        """Call one of the problem's functions, if time is left, and charge it to the problem."""
        self.check_time()
        start = time.process_time()
        result = function(*arguments)
        self._problem_time += time.process_time() - start
        return result

    def check_time(self) -> None:
        if time.process_time() - self._cpu_origin > self._max_time:
            raise Stop("time cap")

    def reading(self) -> dict[str, Any]:
        """The counts and clocks so far."""
        return {
            "evaluations": self._evaluations,
            "products": self._products,
            "hessians": self._hessians,
            "work": self._evaluations + self._products,
            "time": time.process_time() - self._cpu_origin,
            "wall_time": time.perf_counter() - self._wall_origin,
            "problem_time": self._problem_time,
        }

    def _judge(self, x: Array, value: float, gradient: Array, reading: dict[str, Any]) -> None:
        if not math.isfinite(value) or not is_feasible(self.problem, x):
            return
        if value < self.lowest:
            self.lowest = value
            self.trace.append(reading | {"fun": value})
        if self._test(x, value, gradient):
            self.finish = reading
            if self._interrupt:
                raise Stop("solved")


def is_feasible(problem: Problem, x: Array) -> bool:
    return bool((problem.bounds.lb <= x).all() and (x <= problem.bounds.ub).all())


def optimality(problem: Problem, x: Array, gradient: Array) -> float:
    """‖x − clip(x − g)‖∞, in a form in which a large x cannot absorb a small g."""
    return float(np.abs(np.clip(gradient, x - problem.bounds.ub, x - problem.bounds.lb)).max())
