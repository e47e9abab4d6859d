"""The faults. Each is one change to a solver that is otherwise the same as its control.

They are mistakes of design, such as the paper's errata. Slips in one token are left to `mutate`.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

import pnkhb
from oracles import textbook
from validation.problems._problem import Array

_SIZE = 12


@dataclass(frozen=True)
class Fault:
    name: str
    plant: dict[str, str] | Callable[..., Any]
    """Edits to the textbook's source, old text to new, or a faulty wrapper of `pnkhb.minimize`."""
    problem: dict[str, Any]
    options: dict[str, Any] = field(default_factory=lambda: {"rank": 6, "shift": 1.0, "maxiter": 4})
    variant: dict[str, str] = field(default_factory=dict)
    """Edits that the control shares. They make another right solver, where the fault can show."""

    @property
    def host(self) -> str:
        return "textbook" if isinstance(self.plant, dict) else "pnkhb"

    @property
    def is_published_method(self) -> bool:
        """Whether the control should have the textbook's iterates."""
        return not self.variant if self.host == "textbook" else "preset" in self.options

    def solver(self, *, planted: bool) -> Callable[..., Any]:
        if isinstance(self.plant, dict):
            return _edited_textbook(self.variant, self.plant if planted else {})
        return self.plant if planted else pnkhb.minimize


@dataclass
class _UncheckedMetric:
    """`pnkhb.LowRankMetric` would refuse most wrong metrics before the audit saw them."""

    V: Array
    T: Array
    shift: float

    def __matmul__(self, v: Array) -> Array:
        return textbook._times(self, v)  # type: ignore[arg-type]


def _edited_textbook(*rounds: dict[str, str]) -> Any:
    """`minimize` from a copy of the textbook's file, changed as a reader would change it."""
    source = inspect.getsource(textbook)
    for edits in rounds:
        for old, new in edits.items():
            if source.count(old) != 1:
                raise ValueError(f"the textbook has {source.count(old)} places that read {old!r}")
            source = source.replace(old, new)
    names: dict[str, Any] = {"__name__": "edited_textbook"}
    exec(compile(source, "<edited textbook>", "exec"), names)
    names["LowRankMetric"] = _UncheckedMetric
    return names["minimize"]


def _problem(
    curvatures: Any, *, quartic: float = 0.0, start: Any = 0.3, lower: Any = -1.0, upper: Any = 1.0
) -> dict[str, Any]:
    """(x − c)ᵀA(x − c)/2 + quartic·Σx⁴, with c partly outside the unit box."""
    rng, size = np.random.default_rng(1), len(curvatures)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    A, centre = rotation * curvatures @ rotation.T, 1.5 * rng.normal(size=size)
    lower, upper, start = (np.full(size, 1.0) * value for value in (lower, upper, start))
    return {
        "fun": lambda x: (x - centre) @ A @ (x - centre) / 2 + quartic * np.sum(x**4),
        "jac": lambda x: A @ (x - centre) + 4 * quartic * x**3,
        "hessp": lambda x, v: A @ v + 12 * quartic * x**2 * v,
        "x0": np.clip(start, lower, upper),
        "bounds": Bounds(lower, upper),
    }


_SPREAD = np.geomspace(1, 100, _SIZE)
_PLAIN = _problem(_SPREAD)
_OVERSHOOTS = _problem(_SPREAD / 100, quartic=1.0, start=0.01, lower=-3.0, upper=3.0)
_SOME_EQUAL = _problem(_SPREAD, lower=np.where(np.arange(_SIZE) < 3, 1.0, -1.0))
_NEAR_CORNER = {
    "fun": lambda x: np.sum(x + x**2),
    "jac": lambda x: 1 + 2 * x,
    "hessp": lambda x, v: 2 * v,
    "x0": np.full(3, 5e-7),
    "bounds": Bounds(np.zeros(3), np.ones(3)),
}
_FAR_MINIMUM = {
    "fun": lambda x: np.sum((x - 1e12) ** 2) / 2,
    "jac": lambda x: x - 1e12,
    "hessp": lambda x, v: v,
    "x0": np.zeros(2),
    "bounds": Bounds(np.zeros(2), np.full(2, np.inf)),
}


_PRECONDITIONED = {
    "run = _lanczos(partial(_restricted, hessian(x), free), g[free], rank)": """
        S, G = np.geomspace(0.5, 1, free.sum()), partial(_restricted, hessian(x), free)
        run = _lanczos(lambda v: S * G(S * v), S * g[free], rank)
        V, W = (run.basis.T * S).T, (run.basis.T / S).T
        run = Lanczos(basis=V, images=W, tridiagonal=run.tridiagonal, residual=np.nan)""",
    "return LowRankMetric(V, T, c),": """
    U = np.linalg.qr(np.hstack([V, run.images]))[0]
    W = U.T @ run.images
    core = W @ T @ W.T + c * np.diag(np.arange(U.shape[1]) >= len(T))
    return LowRankMetric(U, core, c),""",
}
"""Lanczos with the preconditioner S², and the metric W·T·Wᵀ + c(I − P) that keeps Hs = −g."""
_FACE_SOLVE = "z - _woodbury(H, np.where(side, np.inf, 0), _times(H, z - y))"


def _clips(fun: Any, x0: Array, *, observer: Any, **options: Any) -> Any:
    def unflagged(step: pnkhb.Step) -> None:
        observer(replace(step, euclidean=False))

    return pnkhb.minimize(fun, x0, observer=unflagged, projection="euclidean", **options)


def _caps_infinity(fun: Any, x0: Array, *, bounds: Bounds, **options: Any) -> Any:
    return pnkhb.minimize(fun, x0, bounds=Bounds(bounds.lb, np.minimum(bounds.ub, 1e10)), **options)


def _stale_hessian(fun: Any, x0: Array, *, hessp: Any, **options: Any) -> Any:
    return pnkhb.minimize(fun, x0, hessp=lambda x, v: hessp(x0, v), **options)


def _differences_across_bounds(fun: Any, x0: Array, *, jac: Any, **options: Any) -> Any:
    def hessp(x: Array, v: Array) -> Array:
        return (jac(x + 1e-3 * v) - jac(x - 1e-3 * v)) / 2e-3

    options["hessp"] = hessp
    return pnkhb.minimize(fun, x0, jac=jac, **options)


def _single_precision_gradient(fun: Any, x0: Array, *, jac: Any, **options: Any) -> Any:
    return pnkhb.minimize(fun, x0, jac=lambda x: jac(x).astype(np.float32), **options)


def _stall_is_success(fun: Any, x0: Array, **options: Any) -> Any:
    result = pnkhb.minimize(fun, x0, ftol=1e-2, **options)
    result.success = True
    return result


def _keeps_old_pairs(fun: Any, x0: Array, **options: Any) -> Any:
    earlier = pnkhb.minimize(**_OVERSHOOTS, maxiter=3)
    return pnkhb.minimize(fun, x0, resume=earlier, **options)


def _stale_value(fun: Any, x0: Array, **options: Any) -> Any:
    result = pnkhb.minimize(fun, x0, **options)
    result.fun = result.history[-2]["fun"]
    return result


_PAPER = {"preset": "paper", "rank": 6, "maxiter": 6}

FAULTS = (
    Fault(
        "Algorithm 1 stops without the gap test",
        {
            "done = done and w @ lam <= tol**2 * (d @ _times(H, d))": "",
            "np.where(side > 0, lower, np.where(side < 0, upper, y + d))": "y + d",
            _FACE_SOLVE: "z",
        },
        _PLAIN,
    ),
    Fault("Woodbury counts the shift twice", {"H.shift + D": "2 * H.shift + D"}, _PLAIN),
    Fault(
        "Woodbury inverts T − cI, with c a Ritz value",
        {
            "small = np.eye(len(B)) + B @ (V.T / E) @ V": """
    ritz, Q = np.linalg.eigh(H.T)
    small = Q / (ritz - H.shift) @ Q.T + (V.T / E) @ V""",
            "B @ (V.T @ (rhs / E))": "V.T @ (rhs / E)",
        },
        _PLAIN,
        {"rank": 6, "maxiter": 4},
        variant={"LowRankMetric(V, T, c)": "LowRankMetric(V, T, ritz[0])"},
    ),
    Fault(
        "μ is reset to 1 at each step", {"passed = False": "passed, mu = False, 1.0"}, _OVERSHOOTS
    ),
    Fault(
        "the step test divides by ‖x‖ = 0",
        {
            "np.abs(z).max(initial=1)": "norm(x) if x.any() else 0",
            "status is Status.CONVERGED": "status in (Status.CONVERGED, Status.XTOL)",
        },
        _problem(_SPREAD, start=0.0),
    ),
    Fault(
        "an indefinite T is kept",
        {"(flat | (ritz < 0)).any()": "False"},
        _problem(np.linspace(-5, 20, _SIZE)),
    ),
    Fault(
        "Lanczos runs on after breakdown",
        {" and norm(u) > 1e-12 * np.abs(T).max(initial=0)": "", "range(2)": "range(0)"},
        _problem(np.resize([1.0, 3.0], _SIZE)),
    ),
    Fault(
        "ν divides by zero when all are held",
        {" if pull and reach else max(pull, shift)": ""},
        _NEAR_CORNER,
        {"gtol": 1e-9, "maxiter": 4},
    ),
    Fault(
        "equal bounds enter Algorithm 1",
        {"metric, lower == upper,": "metric, lower > upper,", "(lower == upper) |": "(x != x) |"},
        _SOME_EQUAL,
        {"rank": 6, "shift": 1.0, "maxiter": 4, "active_set": "none"},
        variant={
            "w = np.maximum(K @ d - b, norm(d))": "d = (lower + upper) / 2 - y; w = K @ d - b"
        },
    ),
    Fault("an infinite bound becomes 1e10", _caps_infinity, _FAR_MINIMUM, _PAPER),
    Fault(
        "the preconditioned metric loses Hs = −g",
        {"LowRankMetric(U, core, c)": "LowRankMetric(np.linalg.qr(V)[0], T, c)"},
        _PLAIN,
        variant=_PRECONDITIONED,
    ),
    Fault("the projection is Euclidean", _clips, _PLAIN, _PAPER | {"active_set": "none"}),
    Fault(
        "the projection is off by 1e-6 of the step",
        {_FACE_SOLVE: f"{_FACE_SOLVE} + 1e-6 * norm(z - y) * (side == 0)"},
        _PLAIN,
    ),
    Fault("the Hessian is never refreshed", _stale_hessian, _OVERSHOOTS, _PAPER),
    Fault(
        "differences step outside the box",
        _differences_across_bounds,
        _PLAIN,
        _PAPER | {"active_set": "none"},
    ),
    Fault(
        "the gradient passes through float32", _single_precision_gradient, _PLAIN, {"maxiter": 6}
    ),
    Fault("a stall is reported as success", _stall_is_success, _PLAIN, {}),
    Fault("the secant pairs outlive their run", _keeps_old_pairs, _PLAIN, {"maxiter": 3}),
    Fault("the result holds a stale f", _stale_value, _PLAIN, {"maxiter": 3}),
)
