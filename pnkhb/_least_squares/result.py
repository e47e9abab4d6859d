"""A fit's result: SciPy's fields, and others that are computed when they are first read."""

import pickle
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import lsmr

from pnkhb._arrays import EPS, Array, norm
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares import table
from pnkhb._least_squares.errors import Errors, estimate, jacobian_weights, loss_facts
from pnkhb._least_squares.evaluator import Fit
from pnkhb._least_squares.mismatch import find_mismatch
from pnkhb._output.reporter import Reporter
from pnkhb._output.result import Ended, active_sides
from pnkhb._parallel.reducer import largest
from pnkhb._status import Status, Stop, explain

_VERSION = 2
"""The format of a pickled fit."""
_LOOSE = 1e-7
"""No slope holds a parameter on its bound if its column has this cosine with the residuals."""
_CODES = {
    Status.CONVERGED: 1,
    Status.FTOL: 2,
    Status.XTOL: 3,
    Status.MAXFEV: 0,
    Status.MAXITER: 0,
    Status.MAX_TIME: 0,
    Status.CALLBACK: -2,
}
"""SciPy's `status`. Any other failure is −1."""
_AT_REST = (Status.CONVERGED, Status.FTOL, Status.XTOL, Status.STALLED, Status.BAD_GRADIENT)
"""After these, the user's Jacobian is tested."""
_ERRORS = ("covariance", "standard_errors", "error_notes")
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
        if name == "unbounded_sol":
            self[name] = self._unbounded()
        else:
            field = name if name == "covariance" else "standard_errors"
            values, self["error_notes"] = self._errors(whole=name == "covariance")
            self.setdefault(field, values)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._lazy()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __dir__(self) -> list[str]:
        return list({*self, *self._lazy()})

    def __repr__(self) -> str:
        shown = {name: self[name] for name in self if name not in _ERRORS}
        fields = repr(OptimizeResult(shown | {"history": "<one dict a step>"}))
        return f"{fields}\n\n{table.as_text(self, *self._tabulated())}"

    def _repr_html_(self) -> str:
        return table.as_html(self, *self._tabulated())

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
        return _ERRORS + ("unbounded_sol",) * self._facts["linear"]

    def _errors(self, *, whole: bool, absolute: bool = False) -> Errors:
        return estimate(self, self._facts, whole=whole, absolute=absolute)

    def _tabulated(self) -> tuple[Array | None, tuple[str, ...]]:
        """Printing must be quick, and must not run the user's operator."""
        matrix = self["jac"]
        quick = len(self["x"]) <= table.MOST_ROWS and not (
            matrix is None or forms.is_operator(matrix)
        )
        if quick or "standard_errors" in self.keys():
            return self["standard_errors"], dict.get(self, "error_notes", ())
        return None, ()

    def _unbounded(self) -> tuple[Any, ...]:
        matrix = self["jac"]
        target = matrix @ self["x"] - self["fun"]
        if isinstance(matrix, np.ndarray):
            return tuple(np.linalg.lstsq(matrix, target, rcond=-1))
        return tuple(lsmr(matrix, target, atol=1e-12, btol=1e-12))


def restore(version: int, fields: dict[str, Any], facts: dict[str, Any]) -> FitResult:
    """Pickled results name this function, so it keeps its name and its module."""
    if version == 1:
        # Its scatter already allows for a robust loss, in the weighted Jacobian that it holds.
        usable = not np.isnan(fields["grad"]).any()
        facts = facts | {"curvatures": None, "loose": False, "at_minimum": usable}
    elif version != _VERSION:
        raise ValueError(
            f"this result has format version {version}, and this pnkhb reads up to version "
            f"{_VERSION}; upgrade pnkhb"
        )
    return FitResult(fields, facts)


def fit_result(fit: Fit, reporter: Reporter, ended: Ended) -> FitResult:
    """The point has no Jacobian if the run ended first."""
    point: Any = ended.point
    status, accuracy, loose = ended.status, EPS, np.zeros(len(point.x), dtype=bool)
    message = " ".join([_message(status), *ended.notes])
    if fit.given_jacobian and status in _AT_REST and not point.is_bare:
        try:
            if mismatch := find_mismatch(fit, point):
                status, message = Status.BAD_GRADIENT, mismatch
        except Stop as stop:
            if status is Status.CONVERGED:
                status, message = stop.status, _message(stop.status)
    if point.is_bare:
        residuals, terms = fit.lowest
        jacobian = np.broadcast_to(np.nan, (len(residuals), len(point.x)))
    else:
        residuals, terms, jacobian = point.residuals, point.terms, point.derivative.matrix
        accuracy = point.derivative.worst_accuracy
        pulls = _LOOSE * norm(terms.slopes) * point.derivative.norms
        loose = (np.abs(point.gradient) <= pulls) & ~fit.box.fixed
        # An adjoint code's operator holds only at the point of its last forward run.
        if forms.is_operator(jacobian) and not fit.quadratic and status is not Status.INTERRUPTED:
            with suppress(Stop):
                fit.visit(point.x)
    if terms.curvatures is not None:
        jacobian = forms.scale_rows(jacobian, jacobian_weights(terms.curvatures))
    fields = {
        "x": point.x,
        "cost": float(point.fun),
        "fun": residuals,
        "jac": jacobian,
        "grad": point.gradient,
        "optimality": largest(fit.box.residual(point.x, point.gradient)),
        "active_mask": active_sides(point, fit.box).astype(int),
        "nit": reporter.steps,
        "nfev": fit.budget.nfev,
        "njev": fit.budget.njev,
        "status": _CODES.get(status, -1),
        "pnkhb_status": status,
        "success": status is Status.CONVERGED,
        "message": message,
        "history": reporter.history,
    }
    facts = {"linear": fit.quadratic, "accuracy": accuracy, "loose": loose}
    facts["at_minimum"] = fields["success"]
    return FitResult(fields, facts | loss_facts(terms))


def _message(status: Status) -> str:
    return _MESSAGES.get(status) or explain(status, "x0=result.x")
