"""Our solver under the contract of SciPy's L-BFGS-B, for code that was written for that one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from scipy.optimize import OptimizeResult

from pnkhb._compat import fronts
from pnkhb._compat.comparison import Comparison
from pnkhb._compat.routing import Block, Route, taking
from pnkhb._compat.solve import solve

__all__ = ["compared", "fmin_l_bfgs_b", "lbfgsb", "patched"]


def lbfgsb(
    fun: Any,
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Any = None,
    **options: Any,
) -> OptimizeResult:
    """A `method` for `scipy.optimize.minimize` that stands for "L-BFGS-B".

    The options, their defaults, `success`, `status`, `message` and the other fields mean what they
    mean there. So a small reduction of f counts as success, which it never does in
    `pnkhb.minimize`. The result also has `pnkhb_status`, a `Status`, and `optimality`, which is
    ‖x − clip(x − g)‖∞.
    """
    return fronts.minimize(
        fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback, options
    )


fmin_l_bfgs_b = fronts.fmin_l_bfgs_b


def patched() -> Block[Route]:
    """Send every call of L-BFGS-B in this process to our solver, until the block ends.

    That includes other threads, and functions that were imported earlier. It does not include
    worker processes, unless they are forked inside the block. The block's value counts the calls
    taken in its attribute `calls`.
    """
    return Block(lambda: taking(Route(solve)))


def compared(file: TextIO | None = None) -> Block[Comparison]:
    """Run both solvers on every call of L-BFGS-B, and return L-BFGS-B's answer.

    When the block ends, a table of f, evaluations and time goes to `file` or the standard output.
    The block's value has the count `calls`, and the table's figures in `rows`. The objective is
    called by both solvers, but a callback only by L-BFGS-B. A library that counts the calls against a
    budget of its own, as lmfit does, counts both.
    """
    return Block(lambda: _comparing(file))


@contextmanager
def _comparing(file: TextIO | None) -> Iterator[Comparison]:
    comparison = Comparison()
    try:
        with taking(comparison):
            yield comparison
    finally:
        print(comparison.table(), file=file)
