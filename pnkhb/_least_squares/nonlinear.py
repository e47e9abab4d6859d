"""`least_squares`: from SciPy's arguments to a fit."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds, OptimizeResult

from pnkhb._arrays import Array, real_array, some
from pnkhb._derivatives.differences import SCHEMES
from pnkhb._least_squares.door import check_choice, read_box, read_settings, read_start, solve_fit
from pnkhb._least_squares.loss import Loss
from pnkhb._least_squares.residuals import Residuals, WithDifferences, WithJacobian
from pnkhb._records import Step


def least_squares(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    jac: Callable[..., Any] | str | None = "2-point",
    bounds: Bounds | tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: ArrayLike | str | None = None,
    loss: str | Callable[[Array], ArrayLike] = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: ArrayLike | sparse.sparray | None = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., object] | None = None,
    workers: int | Callable[..., Any] | None = None,
    *,
    max_time: float | None = None,
    precond: Callable[[Array], Any] | None = None,
    observer: Callable[[Step], object] | None = None,
) -> OptimizeResult:
    """Minimise ‖fun(x)‖²/2 subject to bounds, with the arguments of `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` gives the m residuals. It is never called outside the bounds.
    x0 : array_like, shape (n,)
        The start, within the bounds.
    jac : callable or {"2-point", "3-point", "cs"}, optional
        ``jac(x, *args, **kwargs)`` gives the m × n Jacobian as an array, a sparse matrix or a
        `LinearOperator`. It is called, and an operator is applied, only at the x that `fun` last
        saw. By default, forward differences give way to central ones near the answer. A
        success needs it to agree with a difference of `fun`.
    bounds : Bounds or (lower, upper), optional
        Each side is a number or a vector. Equal bounds fix a variable.
    gtol : float, optional
        Success needs the projected gradient to be within `gtol`, and that little is left to gain.
        The default, 1e-6, is waived where rounding puts it out of reach.
    ftol, xtol : float, optional
        End the run once a step lowers the cost by no more than this share of it, or moves x by no
        more than this share of max(‖x‖∞, 1). That is a success only if little is left to gain.
    x_scale : array_like or "jac", optional
        The size of each variable, which shapes the steps. By default the columns of J give it.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable, optional
        ρ in the cost Σ s²ρ(rᵢ²/s²)/2. A callable maps z to the rows ρ(z), ρ′(z) and ρ″(z).
    f_scale : float, optional
        s, the size beyond which a residual is an outlier.
    diff_step : array_like, optional
        The step of a difference, relative to x. By default, and where it is 0, it is fitted to the
        residuals.
    jac_sparsity : array_like or sparse array, shape (m, n), optional
        Where a differenced Jacobian may be nonzero.
    max_nfev : int, optional
        The most calls of `fun`, apart from those for differences.
    verbose : {0, 1, 2}, optional
        Print nothing, a closing report, or also a line for each step.
    args, kwargs : optional
        Passed to `fun` and `jac`.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)`` after each step. It ends the run by
        raising `StopIteration`.
    workers : int or callable, optional
        Processes, or a function like `map`, for the points of the differences.
    max_time, precond, observer : optional
        As in `minimize`.
    method, tr_solver, tr_options : optional
        These choose SciPy's methods, and have no effect.

    Returns
    -------
    OptimizeResult
        SciPy's fields, and `pnkhb_status`, `nit` and `history`. `covariance`, `standard_errors`
        and `error_notes` are computed when they are first read. A standard error is infinite if the
        data cannot identify its parameter, and NaN if it is unknown, as on a bound. The notes say
        why. Print the result for a table.

    Examples
    --------
    >>> t, y = np.arange(5.0), np.array([2.02, 1.19, 0.75, 0.44, 0.28])
    >>> result = pnkhb.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [1.0, 1.0])
    >>> result.x.round(2), result.standard_errors.round(2)
    (array([2.01, 0.5 ]), array([0.02, 0.01]))
    """
    if not callable(fun):
        raise ValueError(f"fun must be callable, not {type(fun).__name__}")
    jac = "2-point" if jac is None else jac
    if not (callable(jac) or (isinstance(jac, str) and jac in SCHEMES)):
        raise ValueError(f"jac must be callable or one of {SCHEMES}, not {jac!r}")
    check_choice("method", method, ("trf", "dogbox", "lm"))
    check_choice("tr_solver", tr_solver, (None, "exact", "lsmr"))
    options = read_settings(
        verbose,
        gtol=gtol,
        ftol=ftol,
        xtol=xtol,
        max_nfev=max_nfev,
        max_time=max_time,
        precond=precond,
        observer=observer,
        workers=workers,
    )
    x = read_start(x0)
    box = read_box(bounds, len(x))
    if some(outside := x != box.clip(x)):
        i = outside.argmax()
        raise ValueError(f"x0[{i}] is {x[i]}, outside its bounds [{box.lower[i]}, {box.upper[i]}]")
    own_scale = x_scale is None or (isinstance(x_scale, str) and x_scale == "jac")
    scale = None if own_scale else _positive(x_scale, "x_scale", len(x))
    if not isinstance(kwargs, Mapping | None):
        raise ValueError(f"kwargs must be a dict, not {type(kwargs).__name__}")
    if not np.iterable(args):
        raise ValueError(f"args must be a tuple, not {type(args).__name__}")

    fit: Residuals
    common = partial(fun, **kwargs or {}), tuple(args), Loss(loss, f_scale), box, options
    if callable(jac):
        fit = WithJacobian(partial(jac, **kwargs or {}), *common)
    else:
        steps = None if diff_step is None else _positive(diff_step, "diff_step", len(x), zero=True)
        fit = WithDifferences(jac, steps, _pattern(jac_sparsity, len(x)), *common)
    return solve_fit(fit, x, options, verbose=verbose, callback=callback, x_scale=scale)


def _positive(given: Any, name: str, size: int, *, zero: bool = False) -> Array:
    values = real_array(given, name)
    if values.shape not in ((), (1,), (size,)):
        raise ValueError(f"{name} must be a number or have shape ({size},), not {values.shape}")
    if not ((values >= 0 if zero else values > 0) & (values < np.inf)).all():
        raise ValueError(f"{name} must be positive and finite, not {given!r}")
    return np.broadcast_to(values, size)


def _pattern(given: Any, size: int) -> sparse.csc_array | None:
    if given is None:
        return None
    if not sparse.issparse(given):
        given = np.atleast_2d(real_array(given, "jac_sparsity"))
    if given.shape[1:] != (size,):
        raise ValueError(f"jac_sparsity must have {size} columns, but has shape {given.shape}")
    pattern = sparse.csc_array(sparse.csc_array(given) != 0)
    pattern.sum_duplicates()
    return pattern
