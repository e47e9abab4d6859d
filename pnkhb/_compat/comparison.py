"""Both solvers on each call, with L-BFGS-B's answer returned and ours only noted."""

import random
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, rosen, rosen_der

from pnkhb._arrays import EPS
from pnkhb._compat.call import DEFAULTS, by_name
from pnkhb._compat.routing import Route, scipy_solve
from pnkhb._compat.solve import solve
from pnkhb._problem.functions import is_paired

_MOST_ROWS = 20
"""The table lists this many calls, and sums up all of them."""
_LINE = "{:>5} {:>8} | {:>16} {:>7} {:>8} {:>6} | {:>16} {:>7} {:>8} {:>6}"


class Run(NamedTuple):
    """One solver's part in a call. `error` names an exception that ended it."""

    fun: float
    nfev: int
    seconds: float
    status: int
    error: str = ""


class Row(NamedTuple):
    size: int
    ftol: float
    lbfgsb: Run
    pnkhb: Run

    @property
    def lower(self) -> str | None:
        """The solver whose f is lower by more than `ftol`, if either is."""
        ours, theirs = (np.nan_to_num(run.fun, nan=np.inf) for run in (self.pnkhb, self.lbfgsb))
        margin = max(self.ftol, 100 * EPS) * max(min(abs(ours), abs(theirs)), 1.0)
        if ours == theirs or abs(float(ours) - float(theirs)) <= margin:
            return None
        return "pnkhb" if ours < theirs else "lbfgsb"


class Comparison(Route):
    """The calls that a `compared` block took, each a `Row` in `rows`."""

    def __init__(self) -> None:
        super().__init__(self._solve_twice)
        self.rows: list[Row] = []
        self._thread = threading.local()
        # Loading the compiled kernels is paid once in a process, and is no part of any one call.
        solve(rosen, np.zeros(8), jac=rosen_der, bounds=[(-1, 0.5)] * 8)

    def _solve_twice(self, *args: Any, **options: Any) -> OptimizeResult:
        if getattr(self._thread, "busy", False):
            # An objective that calls L-BFGS-B itself must be the same function for both solvers.
            return scipy_solve(*args, **options)
        self._thread.busy = True
        try:
            return self._compare(by_name(args, options))
        finally:
            self._thread.busy = False

    def _compare(self, call: dict[str, Any]) -> OptimizeResult:
        """L-BFGS-B goes first, so that its answer is the one that it gives outside the block."""
        # L-BFGS-B has the callback to itself, and warns of any unknown or deprecated option.
        names = call.keys() & DEFAULTS.keys() - {"callback", "disp", "iprint"}
        second = {name: call[name] for name in names}
        second["x0"], generators = np.array(call["x0"]), _generators()
        fun, start = _Watched(call["fun"]), time.perf_counter()
        result = scipy_solve(**call | {"fun": fun})
        theirs = _run(result, start)
        if "CALLBACK" in result.message:
            second["maxiter"] = result.nit
        with _drawing_from(generators), np.errstate(all="ignore"):
            start = time.perf_counter()
            try:
                ours = _run(solve(**second), start)
            except Exception as error:
                ours = Run(np.nan, 0, time.perf_counter() - start, 2, repr(error))
            with suppress(Exception):
                fun.repeat(call.get("jac"))
        ftol = call.get("ftol", DEFAULTS["ftol"])
        self.rows.append(Row(len(result.x), ftol, theirs, ours))
        return result

    def table(self) -> str:
        """In ASCII, for any console."""
        if not self.rows:
            return "pnkhb.compat.compared: no call of L-BFGS-B ended in this process in the block."
        lines = [
            f"{'':14} | {'L-BFGS-B':40} | pnkhb",
            _LINE.format("call", "n", *("f", "evals", "seconds", "status") * 2),
        ]
        for number, row in enumerate(self.rows[:_MOST_ROWS], 1):
            lines.append(_LINE.format(number, row.size, *_cells(row.lbfgsb), *_cells(row.pnkhb)))
        if len(self.rows) > _MOST_ROWS:
            lines.append(f"  ... and {len(self.rows) - _MOST_ROWS} more")
        sides = [row.lbfgsb for row in self.rows], [row.pnkhb for row in self.rows]
        lines.append(_LINE.format("all", "", *_totals(sides[0]), *_totals(sides[1])).rstrip())
        return "\n".join(lines + self._summary())

    def _summary(self) -> list[str]:
        lower = [row.lower for row in self.rows]
        lines = [
            f"Lower f, beyond ftol: pnkhb in {lower.count('pnkhb')} calls, L-BFGS-B in "
            f"{lower.count('lbfgsb')}, neither in {lower.count(None)}."
        ]
        if ended := [row for row in self.rows if row.pnkhb.nfev and row.lbfgsb.seconds]:
            nfev = geometric_mean(row.pnkhb.nfev / row.lbfgsb.nfev for row in ended)
            seconds = geometric_mean(max(r.pnkhb.seconds, 1e-9) / r.lbfgsb.seconds for r in ended)
            lines.append(
                f"pnkhb took {nfev:.2f} times the evaluations and {seconds:.2f} times the time "
                "(geometric means)."
            )
        if errors := [row.pnkhb.error for row in self.rows if row.pnkhb.error]:
            lines.append(f"An exception ended {len(errors)} of pnkhb's runs, first {errors[0]!a}.")
        return lines


class _Watched:
    """The objective, which remembers its last arguments."""

    def __init__(self, fun: Any) -> None:
        self._fun = fun
        self._last: tuple[Any, ...] = ()

    def __call__(self, x: Any, *args: Any) -> Any:
        self._last = x.copy(), *args
        return self._fun(x, *args)

    def repeat(self, jac: Any) -> None:
        """Leave a model that keeps the last point that it saw as L-BFGS-B left it."""
        x, *args = self._last
        if is_paired(self._fun, jac):
            self._fun.fun(x, *args)  # SciPy's cache would skip the call.
            return
        self._fun(x.copy(), *args)
        if callable(jac):
            jac(x, *args)


def _generators() -> tuple[Any, Any]:
    return random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002


@contextmanager
def _drawing_from(states: tuple[Any, Any]) -> Iterator[None]:
    """Give our run the random numbers that L-BFGS-B's had, and take none from the program."""

    def restore(python: Any, numpy: Any) -> None:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002

    # Winding a generator back under another thread would give that thread the same numbers twice.
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    after = _generators()
    restore(*states)
    try:
        yield
    finally:
        restore(*after)


def _run(result: OptimizeResult, start: float) -> Run:
    seconds = time.perf_counter() - start
    return Run(float(np.real(result.fun)), int(result.nfev), seconds, int(result.status))


def _cells(run: Run) -> tuple[str, int, str, str | int]:
    return f"{run.fun:.9g}", run.nfev, f"{run.seconds:.4f}", "error" if run.error else run.status


def _totals(runs: list[Run]) -> tuple[str, int, str, str]:
    return "", sum(run.nfev for run in runs), f"{sum(run.seconds for run in runs):.4f}", ""
