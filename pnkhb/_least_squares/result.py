"""A fit's result: SciPy's fields, and others that are computed when they are first read."""

import pickle
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import lsmr

from pnkhb._arrays import EPS, Array
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.covariance import invert
from pnkhb._least_squares.evaluator import Fit
from pnkhb._parallel.reducer import largest
from pnkhb._status import Status, Stop

_VERSION = 1
"""The format of a pickled fit."""
_CODES = {
    Status.CONVERGED: 1,
    Status.MAXFEV: 0,
    Status.MAXITER: 0,
    Status.MAX_TIME: 0,
    Status.CALLBACK: -2,
}
"""SciPy's `status`, which is positive only for a success. Any other failure is −1."""
_MESSAGES = {
    Status.MAXFEV: "Reached max_nfev evaluations. Raise it, or go on with x0=result.x.",
    Status.BAD_GRADIENT: (
        "The cost does not fall where the Jacobian says that it does, so the Jacobian, or an "
        "operator's rmatvec, is probably wrong."
    ),
}


class FitResult(OptimizeResult):
    """`facts` holds the plain values that the lazy fields need beside the others."""

    def __init__(self, fields: dict[str, Any], facts: dict[str, Any]) -> None:
        super().__init__(fields)
        # Setting an attribute of an OptimizeResult would make it a field.
        object.__setattr__(self, "_facts", facts)

    def __missing__(self, name: str) -> Any:
        if name not in self._lazy():
            raise KeyError(name)
        if self["jac"] is None:
            raise ValueError(f"{name} needs jac, which could not be pickled: read it beforehand")
        self[name] = self._unbounded() if name == "unbounded_sol" else self._errors(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._lazy()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __dir__(self) -> list[str]:
        return list({*self, *self._lazy()})

    def __repr__(self) -> str:
        return repr(OptimizeResult(self | {"history": "<one dict a step>"}))

    def __reduce__(self) -> tuple[Any, ...]:
        fields = dict(self)
        if forms.is_operator(fields["jac"]):
            try:
                pickle.dumps(fields["jac"])
            except (pickle.PicklingError, AttributeError, TypeError):
                fields["jac"] = None
        return restore, (_VERSION, fields, self._facts)

    def __copy__(self) -> "FitResult":
        return FitResult(self, self._facts)

    def _lazy(self) -> tuple[str, ...]:
        return ("covariance", "standard_errors") + ("unbounded_sol",) * self._facts["linear"]

    def _errors(self, name: str) -> Array:
        """NaN marks a parameter on a bound, and infinity one that the data cannot identify."""
        free, whole = self["active_mask"] == 0, name == "covariance"
        found = np.full((len(free),) * (1 + whole), np.nan)
        if not free.any() or np.isnan(self["grad"]).any():
            return found
        inverse = invert(self["jac"], free, self._facts["accuracy"], whole=whole)
        spare, unknown = len(self["fun"]) - inverse.rank, ~inverse.identified
        if spare <= 0:
            unknown[:] = True  # An interpolation says nothing of the noise.
        values = inverse.values * self._facts["scatter"] / max(spare, 1)
        if whole:
            values[unknown], values[:, unknown] = np.nan, np.nan
            values[unknown, unknown] = np.inf
            found[np.ix_(free, free)] = values
        else:
            found[free] = np.sqrt(np.where(unknown, np.inf, values))
        return found

    def _unbounded(self) -> tuple[Any, ...]:
        matrix = self["jac"]
        target = matrix @ self["x"] - self["fun"]
        if isinstance(matrix, np.ndarray):
            return tuple(np.linalg.lstsq(matrix, target, rcond=-1))
        return tuple(lsmr(matrix, target, atol=1e-12, btol=1e-12))


def restore(version: int, fields: dict[str, Any], facts: dict[str, Any]) -> FitResult:
    """Pickled results name this function, so it keeps its name and its module."""
    if version != _VERSION:
        raise ValueError(
            f"this result has format version {version}, and this pnkhb reads version {_VERSION}; "
            "upgrade pnkhb"
        )
    return FitResult(fields, facts)


def fit_result(fit: Fit, ended: OptimizeResult, point: Any) -> FitResult:
    """From the loop's own result, and its point. That has no Jacobian if the run ended first."""
    status, accuracy = ended.status, EPS
    if point.is_bare:
        residuals, terms = fit.lowest
        jacobian = np.broadcast_to(np.nan, (len(residuals), len(point.x)))
    else:
        residuals, terms, jacobian = point.residuals, point.terms, point.derivative.matrix
        accuracy = float(point.derivative.accuracy.max())
        # An adjoint code's operator holds only at the point of its last forward run.
        if forms.is_operator(jacobian) and not fit.quadratic and status is not Status.INTERRUPTED:
            with suppress(Stop):
                fit.visit(point.x)
    _, slopes, curvatures, _ = terms
    scatter = float(slopes @ slopes)
    if curvatures is not None:
        # As in SciPy, JᵀJ is then the Gauss-Newton matrix without negative curvatures. The scatter
        # makes up for those, and gives Huber's covariance for robust regression.
        clipped, mean = np.maximum(curvatures, EPS), max(float(curvatures.mean()), EPS)
        jacobian = forms.scale_rows(jacobian, clipped**0.5)
        scatter *= float(clipped.mean()) / mean**2
    message = ended.message.replace(status.message, _MESSAGES.get(status, status.message))
    fields = {
        "x": ended.x,
        "cost": float(ended.fun),
        "fun": residuals,
        "jac": jacobian,
        "grad": ended.jac,
        "optimality": largest(fit.box.residual(ended.x, ended.jac)),
        "active_mask": ended.active.astype(int),
        "nit": ended.nit,
        "nfev": fit.budget.nfev,
        "njev": ended.njev,
        "status": _CODES.get(status, -1),
        "pnkhb_status": status,
        "success": ended.success,
        "message": message.replace("resume=result", "x0=result.x"),
        "history": ended.history,
    }
    facts = {"linear": fit.quadratic, "scatter": scatter, "accuracy": accuracy}
    return FitResult(fields, facts)
