"""`lsq_linear`: from SciPy's arguments to a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult
from scipy.sparse import sparray
from scipy.sparse.linalg import LinearOperator

from pnkhb._arrays import Array, finite_array
from pnkhb._least_squares.door import check_choice, read_box, read_settings, read_start, solve_fit
from pnkhb._least_squares.evaluator import Fit
from pnkhb._least_squares.jacobian import Jacobian, is_operator, read_if_few, read_jacobian
from pnkhb._least_squares.linearisation import Derivative
from pnkhb._least_squares.loss import Loss, Terms
from pnkhb._problem.box import Box
from pnkhb._problem.options import Options

_FEW = 400
"""An operator with no more columns is read into a matrix, for the cost of 200 secant steps."""


def lsq_linear(
    A: ArrayLike | sparray | LinearOperator,
    b: ArrayLike,
    bounds: Bounds | tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    method: str = "trf",
    tol: float | None = None,
    lsq_solver: str | None = None,
    lsmr_tol: float | str | None = None,
    max_iter: int | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
    x0: ArrayLike | None = None,
    max_time: float | None = None,
    precond: Callable[[Array], Any] | None = None,
) -> OptimizeResult:
    """Minimise ‖Ax − b‖²/2 subject to bounds, with the arguments of `scipy.optimize.lsq_linear`.

    Parameters
    ----------
    A : array_like, sparse array or LinearOperator, shape (m, n)
        An operator needs `matvec` and `rmatvec`.
    b : array_like, shape (m,)
    bounds : Bounds or (lower, upper), optional
        Each side is a number or a vector. Equal bounds fix a variable.
    tol : float, optional
        `gtol`, as in `least_squares`.
    max_iter : int, optional
        The most steps.
    verbose : {0, 1, 2}, optional
        Print nothing, a closing report, or also a line for each step.
    x0 : array_like, shape (n,), optional
        The start, such as the answer to a similar problem. It is clipped to the bounds, as is the
        default, 0.
    max_time, precond : optional
        As in `minimize`.
    method, lsq_solver, lsmr_tol, lsmr_maxiter : optional
        These choose among SciPy's methods, and have no effect.

    Returns
    -------
    OptimizeResult
        As from `least_squares`, with `fun` = Ax − b and `jac` = A. SciPy's `unbounded_sol` is
        computed when it is first read.

    Examples
    --------
    >>> A = [[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]
    >>> result = pnkhb.lsq_linear(A, [3.0, 2.0, 1.0], bounds=(0, np.inf))
    >>> result.x.round(6), result.active_mask
    (array([2., 0.]), array([ 0, -1]))
    """
    check_choice("method", method, ("trf", "bvls"))
    check_choice("lsq_solver", lsq_solver, (None, "exact", "lsmr"))
    options = read_settings(verbose, tol=tol, max_iter=max_iter, max_time=max_time, precond=precond)
    matrix = read_jacobian(A, "A", copy=False)
    if len(matrix.shape) != 2 or not min(matrix.shape):
        raise ValueError(f"A must be a matrix with entries, but has shape {matrix.shape}")
    rows, size = matrix.shape
    target = np.atleast_1d(finite_array(b, "b"))
    if target.shape != (rows,):
        raise ValueError(f"b must have shape ({rows},) to match A, not {target.shape}")
    with np.errstate(over="ignore"):
        if target @ target == np.inf:
            raise ValueError("b must be small enough to be squared")
    box = read_box(bounds, size)
    x = np.zeros(size) if x0 is None else read_start(x0)
    if len(x) != size:
        raise ValueError(f"x0 must have one entry for each of A's {size} columns, not {len(x)}")
    return solve_fit(_Linear(matrix, target, box, options), box.clip(x), options, verbose=verbose)


class _Linear(Fit):
    quadratic = True

    def __init__(self, matrix: Jacobian, target: Array, box: Box, options: Options) -> None:
        super().__init__(Loss(), box, options)
        self._matrix, self._target, self._data = matrix, target, np.abs(target)
        self._derivative: Derivative | None = None
        if not is_operator(matrix):
            self._read()

    def residuals(self, x: Array) -> Array:
        return self._matrix @ x - self._target

    def derivative(self, x: Array, residuals: Array, terms: Terms) -> Derivative:
        """An operator is read only now, so that a spent budget still has a point to return."""
        return self._derivative or self._read()

    def _read(self) -> Derivative:
        self._matrix = read_if_few(self._matrix, _FEW, self.check_time)
        self._derivative = Derivative(self._matrix)
        self._derivative.require_finite("A")
        return self._derivative
