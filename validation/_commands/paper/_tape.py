"""A problem that records its answers, so that a second, audited run need not compute them again.

The solver is deterministic, so the audited run asks the same questions as the timed one. An answer
is reused only for arguments that match bit for bit; any other question goes to the problem.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from validation.problems import Problem
from validation.problems._problem import Array


class Tape(Problem):
    def __init__(self, problem: Problem) -> None:
        self.name, self.x0, self.bounds = problem.name, problem.x0, problem.bounds
        self.precond = problem.precond
        self.evaluations = self.products = 0
        self._problem = problem
        self._point = b""
        self._recorded: list[tuple[tuple[str, bytes, bytes], Any]] = []
        self._answers: dict[tuple[str, bytes, bytes], Any] | None = None

    def rewind(self) -> None:
        """Stop recording and start reusing. Hashing waits until now, to keep it off the clock."""
        if self._answers is None:
            self._answers = dict(self._recorded)

    def fun(self, x: Array) -> float:
        self.evaluations += 1
        return float(self._ask(self._problem.fun, x))

    def jac(self, x: Array) -> Array:
        return self._ask(self._problem.jac, x).copy()

    def hessp(self, x: Array, v: Array) -> Array:
        self.products += 1
        return self._ask(self._problem.hessp, x, v).copy()

    def _ask(self, function: Callable[..., Any], x: Array, *vectors: Array) -> Any:
        # Questions about one point share one copy of it.
        if (point := np.asarray(x, dtype=float).tobytes()) != self._point:
            self._point = point
        key = function.__name__, self._point, np.asarray(vectors, dtype=float).tobytes()
        if self._answers is None:
            self._recorded.append((key, function(x, *vectors)))
            return self._recorded[-1][1]
        return self._answers[key] if key in self._answers else function(x, *vectors)
