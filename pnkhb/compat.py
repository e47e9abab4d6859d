"""Our solver under the contract of SciPy's L-BFGS-B, for code that was written for that one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO, TypedDict, Unpack

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from pnkhb._compat import fronts
from pnkhb._compat.comparison import Comparison
from pnkhb._compat.routing import Block, Route, taking
from pnkhb._compat.solve import solve
from pnkhb._problem.signatures import (
    Callback,
    Function,
    GivenBounds,
    Gradient,
    Hessian,
    HessianProduct,
)

__all__ = ["compared", "fmin_l_bfgs_b", "lbfgsb", "patched"]


class _Options(TypedDict, total=False):
    """L-BFGS-B's options, for editors and type checkers."""

    maxcor: int
    ftol: float
    gtol: float
    eps: ArrayLike
    maxfun: int
    maxiter: int
    maxls: int
    finite_diff_rel_step: ArrayLike | None
    workers: int | Callable[..., object] | None
    disp: int | None
    iprint: int


def lbfgsb(
    fun: Function,
    x0: ArrayLike,
    args: tuple[object, ...] = (),
    jac: Gradient = None,
    hess: Hessian = None,
    hessp: HessianProduct = None,
    bounds: GivenBounds = None,
    constraints: object = (),
    tol: float | None = None,
    callback: Callback = None,
    **options: Unpack[_Options],
) -> OptimizeResult:
    """A `method` for `scipy.optimize.minimize` that stands for "L-BFGS-B".

    The arguments, the options and their defaults are those of the installed SciPy's L-BFGS-B.

    Returns
    -------
    OptimizeResult
        `success`, `status`, `message` and the other fields mean what they mean there. So a small
        reduction of f counts as success, which it never does in `pnkhb.minimize`. The result also
        has `pnkhb_status`, a `Status`, and `optimality`, which is ‖x − clip(x − g)‖∞.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> minimize(rosen, [0, 0], jac=rosen_der, method=pnkhb.compat.lbfgsb).x.round(3)
    array([1., 1.])
    """
    return fronts.minimize(
        fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback, dict(options)
    )


fmin_l_bfgs_b = fronts.fmin_l_bfgs_b


def patched() -> Block[Route]:
    """Send every call of L-BFGS-B in this process to our solver, until the block ends.

    That includes other threads, and functions that were imported earlier. It does not include
    worker processes, unless they are forked inside the block.

    Returns
    -------
    context manager
        Its value counts the calls taken in its attribute `calls`.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> with pnkhb.compat.patched() as block:
    ...     result = minimize(rosen, [0, 0], method="L-BFGS-B")
    >>> block.calls
    1
    """
    return Block(lambda: taking(Route(solve)))


def compared(file: TextIO | None = None) -> Block[Comparison]:
    """Run both solvers on every call of L-BFGS-B, and return L-BFGS-B's answer.

    The objective is called by both solvers, but a callback only by L-BFGS-B. A library that counts
    the calls against a budget of its own, as lmfit does, counts both.

    Parameters
    ----------
    file : text file, optional
        Where a table of f, evaluations and time goes when the block ends. The default is the
        standard output.

    Returns
    -------
    context manager
        Its value has the count `calls`, and the table's figures in `rows`.

    Examples
    --------
    >>> import io
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> with pnkhb.compat.compared(io.StringIO()) as block:
    ...     result = minimize(rosen, [0, 0], jac=rosen_der, method="L-BFGS-B")
    >>> block.rows[0].pnkhb.nfev < 100
    True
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
