"""The public entry point: from the user's arguments to the result."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from pnkhb._arrays import finite_array
from pnkhb._derivatives.differenced import Differenced
from pnkhb._output.reporter import Reporter
from pnkhb._output.state import read_state
from pnkhb._parallel.reducer import reducer_for
from pnkhb._problem.box import read_bounds
from pnkhb._problem.evaluator import Evaluator, given_gradient
from pnkhb._problem.options import GivenOptions, read_options
from pnkhb._problem.signatures import (
    Callback,
    Function,
    GivenBounds,
    Gradient,
    Hessian,
    HessianProduct,
)
from pnkhb._solve import solve


def minimize(
    fun: Function,
    x0: ArrayLike,
    args: tuple[object, ...] = (),
    jac: Gradient = None,
    hess: Hessian = None,
    hessp: HessianProduct = None,
    bounds: GivenBounds = None,
    tol: float | None = None,
    callback: Callback = None,
    **options: Unpack[GivenOptions],
) -> OptimizeResult:
    """Find a local minimum of a smooth function subject to bounds.

    This is also a `method` for `scipy.optimize.minimize`, whose `options` it then takes.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns f. It is never called outside the bounds.
    x0 : array_like, shape (n,)
        The start, which is clipped to the bounds.
    args : tuple, optional
        Further arguments for `fun`, `jac`, `hess` and `hessp`.
    jac : callable, True, "3-point" or "cs", optional
        ``jac(x, *args)`` returns the gradient g. True means that `fun` returns ``(f, g)``. By
        default f is differenced, forward at first. "3-point" takes central differences from the
        start, and "cs" takes complex steps.
    hess : callable, optional
        ``hess(x, *args)`` returns the Hessian as an array, a sparse matrix, one triangle of
        either, a `LinearOperator` or a `FactorMetric`.
    hessp : callable, optional
        ``hessp(x, v, *args)`` returns the Hessian times v.
    bounds : scipy.optimize.Bounds or sequence of (low, high), optional
        None in a pair means no bound. Equal bounds fix a variable.
    tol : float, optional
        The default for `gtol`.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)`` is called after each step, and may
        end the run by raising `StopIteration`.
    **options
        Those below. An unknown one is ignored, with a warning that suggests the nearest name.

    Other Parameters
    ----------------
    gtol : float, default 1e-6
        Success needs ‖x − clip(x − g)‖∞ ≤ `gtol`, and a look at the Hessian must find no
        worthwhile decrease left. Where rounding puts the default out of reach, a look that shows
        as much is enough. A `gtol` that you name must hold.
    ftol : float, optional
        Stop, without success, when steps lower f by at most ftol·max(|f|, 1). A run that is
        close to `gtol` first takes a few more steps to reach it.
    xtol : float, optional
        Stop, without success, when a step is at most xtol·max(‖x‖∞, 1) long.
    maxiter : int, default 15000
        The most steps.
    maxfev : int, optional
        The most calls of `fun`, those for differences included. It is never exceeded.
    max_time : float, optional
        The most seconds. The clock is read before each evaluation and Hessian product.
    precond : callable, optional
        ``precond(x)`` returns an approximate inverse Hessian on all n variables: a positive
        vector, or a symmetric positive definite matrix, `LinearOperator` or function.
    hess_sparsity : array_like or sparse matrix of shape (n, n), or False, optional
        Its entries show where the Hessian may be non-zero, so that the matrix can be found from
        a few gradients or products. Every stored entry of a sparse matrix counts, and one triangle
        is enough. By default a slow run looks for such a pattern, and False turns that off. A
        pattern is refused with `comm`.
    eps : float or array_like, optional
        The absolute step of a finite difference. By default it is fitted to each variable.
    finite_diff_rel_step : float or array_like, optional
        That step as a share of |x|, where `eps` is not given and x is not 0.
    workers : int or callable, optional
        The number of processes that evaluate the points of a differenced gradient, −1 for every
        core, or a function like `map`.
    disp : bool, default False
        Print a row for each step.
    resume : OptimizeResult or dict, optional
        An earlier result or checkpoint of the same size. The run starts from `x0` with that
        run's curvature. Its counts and budgets start afresh.
    observer : callable, optional
        It is called with a `Step` after each line search, failed ones included.
    record_interior : bool, default False
        Put each trial's interior-point steps in the observer's records.
    comm : mpi4py communicator, optional
        `x0`, the bounds and all other vectors are then this rank's shard. Only rank 0 prints.
    preset : {"auto", "paper"}, default "auto"
        "paper" is the method as published. It stands for ``curvature="lanczos", rank=20,
        shift=1e-3, projection="ipm", search="halving", margin=1e-6, maxls=11``. An option that
        is given beside it overrides it.
    curvature : {"auto", "lbfgs", "lanczos", "hessian"} or callable, default "auto"
        The source of each step's metric: secant pairs, Lanczos steps on the Hessian, or the
        matrix that `hess` or `hess_sparsity` gives. "auto" chooses among them as the run goes.
        Without a Hessian, Lanczos differences the gradient. Your own is a function
        ``(x, gradient) -> metric``, or an object such as ``scipy.optimize.BFGS()``.
    projection : {"auto", "dual", "ipm", "euclidean"} or callable, default "auto"
        How a trial point is projected: by Newton's method on the dual, by the paper's
        interior-point method, or by clipping. "auto" is "dual" with a fallback. Your own is a
        function ``(metric, y, lower, upper) -> point``.
    search : {"auto", "halving"} or callable, default "auto"
        How the step size is found: by interpolation, or by the paper's halving. Your own is a
        function ``(arc) -> step size``.
    rank : int, optional
        The secant pairs kept, or the most Lanczos steps: the paper's l. By default the solver
        chooses it from the problem.
    shift : float, optional
        The metric's value off the span of its curvature: the paper's c. By default, and for
        None, the solver chooses it.
    diagonal : bool, default True
        Whether the secant pairs may learn a diagonal scaling. False keeps the answer of least
        norm where many points fit equally well.
    active_set : {"augmented", "boundary", "none"}, default "augmented"
        The variables that a step holds apart from its metric. "boundary" holds those near a
        bound, and "augmented" only those among them that the gradient presses against it.
    margin : float, default 0
        The distance from a bound that counts as near: the paper's ε.
    armijo : float, default 1e-4
        The share of the predicted decrease that a step must gain: the paper's α.
    maxls : int, default 30
        The most trials in one line search.
    maxcor, maxfun, iprint : int, optional
        L-BFGS-B's names for `rank`, `maxfev` and `disp`.

    Returns
    -------
    OptimizeResult
        SciPy's fields, with `status` as a `Status`, and also `optimality`, `active`,
        `lower_multipliers`, `upper_multipliers`, `history` and `state`. A run that fails returns
        its lowest point, and a `message` that says what to do next. `hess_inv` is the
        inverse Hessian of the free variables if the message says that the whole Hessian was seen,
        and otherwise an estimate from secant pairs.

    Raises
    ------
    ValueError
        For bad input, and if f or its gradient is not finite at the start.

    Notes
    -----
    An exception that interrupts the run, Ctrl-C included, carries the result so far as its
    attribute `result`, unless it has such an attribute already or takes none.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> result = pnkhb.minimize(rosen, [0, 0], jac=rosen_der, bounds=[(None, 0.5), (0, None)])
    >>> result.success, result.x.round(4), result.active.tolist()
    (True, array([0.5 , 0.25]), [1, 0])
    """
    with reducer_for(options.pop("comm", None)) as reducer:
        with reducer.agreeing():
            settings = read_options(options, tol)
            x = np.atleast_1d(finite_array(x0, "x0"))
            if x.ndim != 1:
                raise ValueError(f"x0 must have one dimension, but has shape {x.shape}")
            box = read_bounds(bounds, len(x))
            state = read_state(settings.resume, len(x))
            kind = Differenced if given_gradient(jac) is None else Evaluator
            evaluator = kind(fun, args, jac, hess, hessp, box, settings, reducer)
            reporter = Reporter(evaluator, settings, callback, reducer)
        if reducer.distributed:
            reducer.require_same(settings.shared() | evaluator.kinds() | {"resume": state is None})
        return solve(box.clip(x), evaluator, settings, reporter, state)
