"""The installed SciPy's own `minimize` and `fmin_l_bfgs_b`, with our solver behind them.

They read the bounds, remove fixed variables, spread `tol`, wrap the callback and warn of ignored
arguments. Running them, and not an imitation, keeps all of that as each version of SciPy has it.
Nothing in SciPy is changed.
"""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, _lbfgsb_py
from scipy.optimize._minimize import minimize as scipy_minimize
from scipy.optimize._minimize import standardize_bounds

from pnkhb._compat.routing import cloned
from pnkhb._compat.solve import solve
from pnkhb._problem.warn import warn_caller
from pnkhb._status import Status

_minimize = cloned(
    scipy_minimize,
    {
        "_minimize_lbfgsb": solve,
        "warn": warn_caller,
        # SciPy would turn a `Bounds` into a list of pairs, one variable at a time.
        "standardize_bounds": lambda bounds, x0, _: standardize_bounds(bounds, x0, "new"),
    },
)

fmin_l_bfgs_b = cloned(_lbfgsb_py.fmin_l_bfgs_b, {"_minimize_lbfgsb": solve})
fmin_l_bfgs_b.__module__ = "pnkhb.compat"
fmin_l_bfgs_b.__doc__ = """`scipy.optimize.fmin_l_bfgs_b`, with our solver.

It has the installed SciPy's arguments and defaults, and returns the same triple (x, f, d), in which
d holds `grad`, `task`, `funcalls`, `nit` and `warnflag`.
"""


def minimize(
    fun: Any,
    x0: Any,
    args: Any,
    jac: Any,
    hess: Any,
    hessp: Any,
    bounds: Any,
    constraints: Any,
    tol: float | None,
    callback: Any,
    options: dict[str, Any],
) -> OptimizeResult:
    result = _minimize(
        fun, x0, args, "L-BFGS-B", jac, hess, hessp, bounds, constraints, tol, callback, options
    )
    if "pnkhb_status" not in result:
        # Every variable is fixed, and SciPy answered without a solver.
        finite = np.isfinite(result.fun).all()
        result.update(
            pnkhb_status=Status.CONVERGED if finite else Status.NOT_FINITE, optimality=0.0
        )
    return result
