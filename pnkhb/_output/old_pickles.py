"""A result that was pickled under one version of SciPy opens under a later one."""

from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct


def accept_old_inverse_hessians() -> None:
    """Let `pickle.load` restore a `hess_inv` that was stored before SciPy 1.18.

    That version raises KeyError unless the state names its array library. Such a pickle names
    SciPy's class, so only that class can supply the default. It names `pnkhb.Status` earlier, so
    this package is imported in time. A state that loads without this is restored as before.
    """
    restore = getattr(LbfgsInvHessProduct, "__setstate__", None)
    if restore is None:
        return

    def with_defaults(self: Any, state: dict[str, Any]) -> None:
        restore(self, {"_xp": np.empty(0), "ndim": 2} | state)

    LbfgsInvHessProduct.__setstate__ = with_defaults
