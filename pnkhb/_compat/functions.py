"""The caller's objective, evaluated, differenced and counted as under L-BFGS-B."""

from typing import Any

import numpy as np
from scipy.optimize._numdiff import approx_derivative

from pnkhb._arrays import EPS, Array
from pnkhb._problem.box import Box
from pnkhb._problem.functions import is_paired

_SCHEMES = ("2-point", "3-point", "cs")
_DEFAULT_EPS = 1e-8
"""L-BFGS-B's default step, which suits forward differences."""
_CENTRAL_STEP = EPS ** (1 / 3)
"""The relative step that suits central ones."""


class Functions:
    """`gradient` is called only at the x of the latest `value`. Both may overwrite their x."""

    differenced = False

    def __init__(self, fun: Any, args: Any, jac: Any, dtype: Any) -> None:
        self._paired = is_paired(fun, jac)
        self._fun, self._jac = fun.fun if self._paired else fun, jac
        self._args = () if args is None else tuple(args)
        self._narrow = dtype if dtype.kind == "f" and dtype.itemsize < 8 else None
        """A float32 start has the objective called in float32."""
        self._gradient: Any = None
        self.latest: Any = np.nan
        """The latest value, as it came."""
        self.nfev = self.njev = 0

    def make_central(self, x: Array) -> bool:
        """Change from forward differences to central ones, if that is still to do."""
        return False

    def value(self, x: Array) -> Any:
        value = self._fun(x.astype(self._narrow) if self._narrow else x, *self._args)
        self.nfev += 1
        if self._paired:
            self.njev += 1
            value, self._gradient = value[0], value[1]
        self.latest = value = value if isinstance(value, float) else _scalar(value)
        return value

    def gradient(self, x: Array) -> Any:
        if self._paired:
            return self._gradient
        self.njev += 1
        return self._jac(x.astype(self._narrow) if self._narrow else x, *self._args)


class Differenced(Functions):
    """The gradient by the scheme and the steps that the caller asked of L-BFGS-B."""

    differenced = True

    def __init__(
        self,
        fun: Any,
        args: Any,
        jac: Any,
        dtype: Any,
        box: Box,
        eps: Any,
        relative: Any,
        workers: Any,
    ) -> None:
        super().__init__(fun, args, None, dtype)
        named = isinstance(jac, str) and jac in _SCHEMES
        self._box, self._scheme = box, jac if named else "2-point"
        self._eps: Any = None if named else eps
        self._relative = relative
        self._workers = {} if workers is None else {"workers": workers}
        self._usual = self._eps is not None and not self._workers and not self._narrow

    def make_central(self, x: Array) -> bool:
        if self._scheme != "2-point":
            return False
        # The default step suits forward differences only. Any other is the caller's choice.
        # SciPy's own central step is at least 6e-6, which may be the whole of a small variable.
        if np.ndim(self._eps) == 0 and self._eps == _DEFAULT_EPS:
            self._eps = (
                np.maximum(_CENTRAL_STEP * np.abs(x), _DEFAULT_EPS) if not self._narrow else None
            )
        self._scheme, self._usual = "3-point", False
        return True

    def gradient(self, x: Array) -> Array:
        self.njev += 1
        if self._usual:
            lower, upper = self._box.lower, self._box.upper
            ends = x + self._eps
            ends = np.where((ends > upper) | (ends < lower), x - self._eps, ends)
            if ((ends != x) & (ends >= lower) & (ends <= upper)).all():
                return self._forward(x, ends)
        return self._general(x)

    def _forward(self, x: Array, ends: Array) -> Array:
        """The usual case, for which SciPy's routine takes longer than most objectives do."""
        fun, args, values = self._fun, self._args, []
        for i, end in enumerate(ends.tolist()):
            probe = x.copy()
            probe[i] = end
            value = fun(probe, *args)
            values.append(value if isinstance(value, float) else _scalar(value))
        self.nfev += len(values)
        with np.errstate(all="ignore"):
            return (np.array(values) - self.latest).real / (ends - x)

    def _general(self, x: Array) -> Array:
        x = x.astype(self._narrow or np.float64)
        # Rounding to float32 may have taken x out of the box.
        lower, upper = np.minimum(self._box.lower, x), np.maximum(self._box.upper, x)
        free = lower < upper
        gradient, count = np.zeros(len(x)), int(free.sum())
        if count:
            # A scalar stays one, so that it takes the type of a float32 x and is seen to vanish.
            eps, relative = (
                np.broadcast_to(step, x.shape)[free] if np.ndim(step) else step
                for step in (self._eps, self._relative)
            )
            gradient[free] = approx_derivative(
                _OfFree(self._fun, self._args, x, free),
                x[free],
                self._scheme,
                relative,
                eps,
                self.latest,
                (lower[free], upper[free]),
                **self._workers,
            ).real
        self.nfev += count * (2 if self._scheme == "3-point" else 1)
        return gradient


class _OfFree:
    """f as a function of the variables that are not fixed. Workers can unpickle it."""

    def __init__(self, fun: Any, args: tuple[Any, ...], x: Array, free: Any) -> None:
        self._fun, self._args, self._x, self._free = fun, args, x, free

    def __call__(self, part: Any) -> Any:
        x = self._x.astype(part.dtype)
        x[self._free] = part
        return _scalar(self._fun(x, *self._args))


def _scalar(value: Any) -> Any:
    """It keeps its type, whose precision sets the steps of the differences."""
    try:
        return value if np.isscalar(value) else np.asarray(value).reshape(())[()]
    except (TypeError, ValueError) as error:
        # Callers match on SciPy's words.
        raise ValueError(
            "The user-provided objective function must return a scalar value."
        ) from error
