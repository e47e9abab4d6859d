"""The arguments of one call of `_minimize_lbfgsb`, read and refused as SciPy does."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeWarning

from pnkhb._compat.functions import Differenced, Functions
from pnkhb._compat.routing import SIGNATURE
from pnkhb._problem.box import Box, make_box, read_bounds
from pnkhb._problem.warn import warn_caller
from pnkhb._status import Status

DEFAULTS = {
    name: parameter.default
    for name, parameter in SIGNATURE.parameters.items()
    if parameter.kind is not parameter.VAR_KEYWORD
}
"""The installed SciPy's parameters, in order. They differ between its versions."""
_DEPRECATED = [name for name in ("disp", "iprint") if DEFAULTS.get(name) is not None]


def by_name(args: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    return dict(zip(DEFAULTS, args, strict=False), **options)


class Call:
    """The words of its errors and warnings are SciPy's, because callers match on them."""

    def __init__(self, given: dict[str, Any]) -> None:
        if unknown := [name for name in given if name not in DEFAULTS]:
            warn_caller(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
        for name in _DEPRECATED:
            if given.get(name, DEFAULTS[name]) is not DEFAULTS[name]:
                warn_caller(
                    "scipy.optimize: The `disp` and `iprint` options of the L-BFGS-B solver are "
                    "deprecated and will be removed in SciPy 1.18.0.",
                    DeprecationWarning,
                )
        values = DEFAULTS | given
        self.ftol, self.gtol, self.maxiter, self.maxfun, self.maxcor, self.maxls = (
            _number(name, values[name])
            for name in ("ftol", "gtol", "maxiter", "maxfun", "maxcor", "maxls")
        )
        if not self.maxls > 0:
            raise ValueError("maxls must be positive.")
        self.callback = values["callback"]
        x0, bounds = np.asarray(values["x0"]).ravel(), values["bounds"]
        self.box = _read_box(bounds, len(x0))
        self.start = self.box.clip(x0.astype(np.float64))
        # Clipping to the bounds makes a float32 start float64 in SciPy too.
        dtype = x0.dtype if bounds is None else self.start.dtype
        objective = values["fun"], values["args"], values["jac"], dtype
        workers = values["workers"] if "workers" in DEFAULTS else None
        steps = values["eps"], values["finite_diff_rel_step"], workers
        self.functions = (
            Functions(*objective)
            if callable(values["jac"])
            else Differenced(*objective, self.box, *steps)
        )

    def spent(self, steps: int) -> Status | None:
        """The limit that has been reached after this many steps, if any."""
        if steps >= self.maxiter:
            return Status.MAXITER
        return Status.MAXFEV if self.functions.nfev > self.maxfun else None

    def error(self) -> str | None:
        """What L-BFGS-B reports in its result, and does not raise."""
        if not len(self.start):
            return "N <= 0"
        if self.maxcor < 1:
            return "M <= 0"
        return "FACTR < 0" if self.ftol < 0 else None


def _number(name: str, value: Any) -> float:
    try:
        return float(value if isinstance(value, int | float) else np.asarray(value).item())
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None


def _read_box(bounds: Any, size: int) -> Box:
    if not (bounds is None or isinstance(bounds, Bounds)) and len(bounds) != size:
        raise ValueError("length of x0 != length of bounds")
    try:
        return read_bounds(bounds, size)
    except ValueError:
        # SciPy also takes NaN for no bound, which tables of bounds often hold in place of None.
        sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else zip(*bounds, strict=True)
        lower, upper = (np.array([np.ravel(end)[0] for end in side], float) for side in sides)
    if (lower > upper).any():
        raise ValueError("LBFGSB - one of the lower bounds is greater than an upper bound.")
    return make_box(np.fmax(lower, -np.inf), np.fmin(upper, np.inf), size, prefix="bounds: ")
