"""The problem as a solver sees it in a race: counted, timed, and stopped from outside."""

import _thread
import math
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from validation._output.errors import UsageError
from validation._runner import Record
from validation.problems._fits import half_square
from validation.problems._problem import Array

NEVER = 2**31 - 1
"""A budget that the referee's always comes before."""

StopTest = Callable[[Array, float, Any], bool]
"""Whether a point, with its objective and perhaps its gradient, is good enough."""


class Stop(Exception):
    """Raised through the solver to end its run. The argument says why."""


class Referee:
    """Applies one stop test to every point that a solver evaluates, with the clocks paused.

    `finish` holds the counts and times at the first feasible point that passes. That point also
    ends the run, unless `interrupt` is false. `slack` is how far above its least the test lets f
    be, for a solver that has to be told.
    """

    def __init__(
        self,
        problem: Any,
        test: StopTest = lambda *_: False,
        *,
        max_time: float,
        max_evaluations: float = math.inf,
        interrupt: bool = True,
        slack: float = 0.0,
    ) -> None:
        self.problem, self.slack = problem, slack
        self.finish: Record | None = None
        self.lowest = math.inf
        self.trace: list[Record] = []
        """The counts and clocks, with f as `fun`, each time that f reaches a new low."""
        self.result: OptimizeResult | None = None
        """The solver's, if it ended by itself."""
        self._test, self._interrupt = test, interrupt
        self._max_time, self._max_evaluations = max_time, max_evaluations
        self._evaluations = self._products = self._hessians = 0
        self._problem_time = 0.0
        self._start_clocks()

    def race(self, solve: Callable[..., Any], x0: Array | None = None, **options: Any) -> Record:
        """Call `solve(referee, x0, **options)`, and record what it spent and how it ended."""
        problem, message = self.problem, ""
        start = (problem.x0 if x0 is None else x0).copy()
        # Moves the problem's cache off the start, so that each solver pays for that evaluation.
        problem.fun(np.clip(start + 1e-3, problem.bounds.lb, problem.bounds.ub))
        try:
            with warnings.catch_warnings(action="ignore"):
                self._start_clocks()
                self.result = solve(self, start, **options)
            outcome, message = "stopped", str(getattr(self.result, "message", ""))
        except Stop as stop:
            outcome = str(stop)
        except UsageError:
            raise
        except Exception as error:  # One solver's crash is a result, and must not end the suite.
            outcome, message = "error", f"{type(error).__name__}: {error}"
        return {
            "n": start.shape[-1],
            "outcome": "solved" if self.finish else outcome,
            "message": message,
            **(self.finish or self.reading()),
            "fun": self.lowest,
        }

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._evaluate(self.problem.fun_and_jac, x)
        self._judge(x, lambda: value, gradient)
        return value, gradient

    def value(self, x: Array) -> float:
        value = self._evaluate(self.problem.value, x)
        self._judge(x, lambda: value)
        return value

    def residuals(self, x: Array) -> Array:
        residuals = self._evaluate(self.problem.residuals, x)
        self._judge(x, lambda: half_square(residuals))
        return residuals

    def hessp(self, x: Array, v: Array) -> Array:
        product = self._timed(self.problem.hessp, x, v)
        self._products += 1
        return product

    def hess(self, x: Array) -> Any:
        hessian = self._timed(self.problem.hess, x)
        self._hessians += 1
        return hessian

    def attempt(self, solve: Callable[[], Array]) -> None:
        """Time and judge a whole run that cannot be watched. Earlier attempts cost nothing."""
        with _time_limit(self._max_time):
            self._start_clocks()
            x = solve()
            self._judge(x, lambda: self.problem.fun(x))

    def reading(self) -> Record:
        """The counts and clocks so far."""
        return {
            "time": time.process_time() - self._cpu_origin,
            "wall_time": time.perf_counter() - self._wall_origin,
            "problem_time": self._problem_time,
            "evaluations": self._evaluations,
            "products": self._products,
            "hessians": self._hessians,
            "work": self._evaluations + self._products,
        }

    def _start_clocks(self) -> None:
        self._wall_origin, self._cpu_origin = time.perf_counter(), time.process_time()

    def _evaluate(self, function: Callable[[Array], Any], x: Array) -> Any:
        if self._evaluations >= self._max_evaluations:
            raise Stop("evaluation cap")
        found = self._timed(function, x)
        self._evaluations += 1
        return found

    def _timed(self, function: Callable[..., Any], *arguments: Array) -> Any:
        start = time.process_time()
        if start - self._cpu_origin > self._max_time:
            raise Stop("time cap")
        found = function(*arguments)
        self._problem_time += time.process_time() - start
        return found

    def _judge(self, x: Array, objective: Callable[[], float], gradient: Any = None) -> None:
        reading, value = self.reading(), objective()
        if self.finish is None and math.isfinite(value) and is_feasible(self.problem, x):
            if value < self.lowest:
                self.lowest = value
                self.trace.append(reading | {"fun": value})
            if self._test(x, value, gradient):
                self.finish = reading
                if self._interrupt:
                    raise Stop("solved")
        self._start_clocks()
        self._cpu_origin -= reading["time"]
        self._wall_origin -= reading["wall_time"]


def is_feasible(problem: Any, x: Array) -> bool:
    return bool((problem.bounds.lb <= x).all() and (x <= problem.bounds.ub).all())


def optimality(problem: Any, x: Array, gradient: Array) -> float:
    """‖x − clip(x − g)‖∞, in a form in which a large x cannot absorb a small g."""
    return float(np.abs(np.clip(gradient, x - problem.bounds.ub, x - problem.bounds.lb)).max())


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """Stop the block after so much CPU time, or as soon after as compiled code has returned."""
    deadline, over = time.process_time() + seconds, threading.Event()

    def wait() -> None:
        while not over.wait(0.05):
            if time.process_time() >= deadline:
                _thread.interrupt_main()
                return

    watcher = threading.Thread(target=wait, daemon=True)
    # A job in the background starts with interrupts ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        try:
            watcher.start()
            yield
        finally:
            over.set()
            watcher.join()
    except KeyboardInterrupt:
        if time.process_time() < deadline:
            raise
        raise Stop("time cap") from None
    finally:
        signal.signal(signal.SIGINT, handler)
