"""`curve_fit`: a model, its data and their uncertainties, as residuals for `least_squares`."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import LinAlgError, cholesky, qr, solve_triangular
from scipy.optimize import Bounds, OptimizeWarning

from pnkhb._arrays import Array, real_array
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.door import check_choice, read_box
from pnkhb._least_squares.errors import NO_FREEDOM
from pnkhb._least_squares.nonlinear import least_squares
from pnkhb._problem.signatures import parameters_of

_RENAMED = {"maxfev": "max_nfev", "Dfun": "jac"}
"""Keywords of `leastsq`, which SciPy takes for a fit without bounds."""
_WITHOUT_EFFECT = ("epsfcn", "factor", "diag")


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Bounds | tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``f(xdata, *p)`` to ydata, with the arguments of `scipy.optimize.curve_fit`.

    Parameters
    ----------
    f : callable
        The model, ``f(xdata, *p)``. It is never called outside the bounds.
    xdata : array_like or object
        For m points, an array whose last axis has length m, or anything else that `f` takes.
    ydata : array_like, shape (m,)
        The data.
    p0 : array_like, optional
        The start. By default each parameter of `f` starts at 1, or well inside its bounds.
    sigma : float or array_like of shape (m,) or (m, m), optional
        The standard deviations of `ydata`, or its covariance matrix.
    absolute_sigma : bool, default False
        `sigma` is in the data's own units. Otherwise only its ratios matter, and the residuals give
        the size of the noise, as they always do under a robust `loss`.
    check_finite : bool, optional
        Refuse NaN and infinity in the data. It is the default unless `nan_policy` is given.
    bounds : Bounds or (lower, upper), optional
        As for `least_squares`.
    method : {"lm", "trf", "dogbox"}, optional
        It chooses only which entries `full_output` gives.
    jac : callable or str, optional
        ``jac(xdata, *p)`` gives the model's m × n Jacobian, without weights.
    full_output : bool, default False
        Also return `infodict`, `mesg` and `ier`.
    nan_policy : {"raise", "omit"}, optional
        Refuse points that hold NaN, or leave them out.
    **kwargs
        For `least_squares`. `maxfev` stands for its `max_nfev`.

    Returns
    -------
    popt : ndarray
        The parameters. A fit that fails raises `RuntimeError`, whose `result` is its best point.
    pcov : ndarray
        Their covariance. If any entry is NaN or infinite, an `OptimizeWarning` says why.
    infodict, mesg, ier
        SciPy's entries, and the whole result of `least_squares` as ``infodict["result"]``.

    Examples
    --------
    >>> t, y = np.arange(5.0), np.array([2.02, 1.19, 0.75, 0.44, 0.28])
    >>> popt, pcov = pnkhb.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y, sigma=0.02)
    >>> popt.round(2), np.sqrt(pcov.diagonal()).round(2)
    (array([2.01, 0.5 ]), array([0.02, 0.01]))
    """
    if not callable(f):
        raise ValueError(f"f must be callable, not {type(f).__name__}")
    check_choice("method", method, (None, "lm", "trf", "dogbox"))
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}, not {nan_policy!r}")
    if "args" in kwargs:
        raise ValueError("args is not a supported keyword argument: f takes xdata and p alone")
    options = {_RENAMED.get(name, name): kwargs[name] for name in kwargs.keys() - _WITHOUT_EFFECT}
    jac, by_columns = options.pop("jac", jac), options.pop("col_deriv", False)
    options["max_nfev"] = options.get("max_nfev") or None  # To `leastsq`, 0 means the default.
    start = _first_guess(f, bounds) if p0 is None else np.atleast_1d(real_array(p0, "p0")).ravel()
    box = read_box(bounds, len(start))
    if (outside := np.flatnonzero(start != box.clip(start))).size:
        place = f"p0[{outside[0]}] is {start[outside[0]]}"
        raise ValueError(f"Initial guess is outside of provided bounds: {place}")
    check_finite = nan_policy is None if check_finite is None else check_finite
    xdata, data, kept = _read_data(xdata, ydata, nan_policy, finite=check_finite)
    weigh = _weights(sigma, kept)

    def residuals(p: Array) -> Any:
        return weigh(f(xdata, *p) - data)

    def jacobian(p: Array) -> Any:
        given = forms.read_jacobian(jac(xdata, *p), "jac", copy=False)
        return weigh(given.T if by_columns else given)

    fit = least_squares(residuals, start, jacobian if callable(jac) else jac, bounds, **options)
    if fit.status <= 0:
        error = RuntimeError(f"Optimal parameters not found: {fit.message}")
        error.result = fit  # type: ignore[attr-defined]
        raise error
    covariance, notes = fit._errors(whole=True, absolute=bool(absolute_sigma))
    if NO_FREEDOM in notes:
        covariance.fill(np.inf)  # As SciPy documents it.
    if notes:
        message = f"Covariance of the parameters could not be estimated in full. {' '.join(notes)}"
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    if not full_output:
        return fit.x, covariance
    details = {"nfev": fit.nfev, "fvec": fit.fun, "result": fit}
    if method == "lm" or (method is None and np.isinf([box.lower, box.upper]).all()):
        q, r, order = qr(forms.dense(fit.jac), mode="economic", pivoting=True)
        details |= {"fjac": r.T, "ipvt": order, "qtf": fit.fun @ q}
    return fit.x, covariance, details, fit.message, fit.status


def _first_guess(f: Callable[..., Any], bounds: Any) -> Array:
    """SciPy's: 1, or the middle of a range, or 1 inside a single bound."""
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    count = sum(each.kind in positional for each in parameters_of(f).values()) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters from f: give p0")
    box = read_box(bounds, count)
    below, above = np.isfinite(box.lower), np.isfinite(box.upper)
    with np.errstate(invalid="ignore"):
        choices = box.lower / 2 + box.upper / 2, box.lower + 1, box.upper - 1
    return np.select([below & above, below, above], choices, 1.0)


def _read_data(xdata: Any, ydata: Any, nan_policy: Any, *, finite: bool) -> tuple[Any, Array, Any]:
    """The points that are used, and their mask among all."""
    data = np.atleast_1d(real_array(ydata, "ydata"))
    numeric = isinstance(xdata, list | tuple | np.ndarray)
    xdata = real_array(xdata, "xdata") if numeric else xdata
    if data.ndim != 1 or not data.size:
        raise ValueError(f"`ydata` must not be empty, and must be a vector: got shape {data.shape}")
    for name, values in {"xdata": xdata if numeric else 0.0, "ydata": data}.items():
        if nan_policy == "raise" and np.isnan(values).any():
            raise ValueError(f"The input contains nan values, in {name}")
        if finite and not np.isfinite(values).all():
            raise ValueError(f"{name} must not contain infs or NaNs; see nan_policy")
    if nan_policy != "omit":
        return xdata, data, np.ones(len(data), dtype=bool)
    places = real_array(xdata, "xdata")
    if places.shape[-1:] != data.shape:
        raise ValueError(f"to omit NaN, xdata's last axis must have ydata's length, {len(data)}")
    kept = ~(np.isnan(data) | np.isnan(places).reshape(-1, len(data)).any(axis=0))
    return places[..., kept], data[kept], kept


def _weights(sigma: Any, kept: Any) -> Callable[[Any], Any]:
    """The function that gives residuals, or the rows of a Jacobian, a covariance of I."""
    if sigma is None:
        return lambda rows: rows
    given, size = real_array(sigma, "sigma"), len(kept)
    if given.size == 1 or given.shape == (size,):
        deviations = np.broadcast_to(given.ravel(), size)[kept]
        if not (np.abs(deviations) > 0).all():
            raise ValueError("sigma must not be 0 or NaN")
        factors = 1 / deviations
        return lambda rows: factors * rows if rows.ndim < 2 else forms.scale_rows(rows, factors)
    if given.shape != (size, size):
        shapes = f"({size},) or ({size}, {size}), not {given.shape}"
        raise ValueError(
            f"`sigma` has incorrect shape: it must be a number, or have shape {shapes}"
        )
    try:
        root = cholesky(given[np.ix_(kept, kept)], lower=True)
    except (LinAlgError, ValueError):
        raise ValueError("`sigma` must be positive definite, as a covariance matrix") from None
    solve = partial(solve_triangular, root, lower=True, check_finite=False)
    return lambda rows: solve(rows.toarray() if sparse.issparse(rows) else rows)
