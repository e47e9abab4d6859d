"""The faults. Each is one change to a solver that is otherwise the same as its control.

They are mistakes of design, such as the paper's errata. Slips in one token are left to `mutate`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

import pnkhb
from validation._commands.faults.textbook import Metric, Textbook, solve
from validation.problems._problem import Array

_SIZE = 12


@dataclass(frozen=True)
class Fault:
    name: str
    plant: dict[str, Any] | Callable[..., Any]
    """Methods that replace the textbook's, or a faulty wrapper of `pnkhb.minimize`."""
    problem: dict[str, Any]
    setting: dict[str, Any] = field(default_factory=dict)
    """Attributes or options that the control shares."""

    @property
    def host(self) -> str:
        return "textbook" if isinstance(self.plant, dict) else "pnkhb"

    def solver(self, *, planted: bool) -> Callable[..., Any]:
        if isinstance(self.plant, dict):
            return type("Planted", (Textbook,), self.setting | (self.plant if planted else {}))()
        return self.plant if planted else pnkhb.minimize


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


def _shift_counted_twice(self: Textbook, H: Metric, rhs: Array, diagonal: Array) -> Array:
    return Textbook.woodbury(self, H, rhs, diagonal + H.shift)


def _inverts_the_core(self: Textbook, H: Metric, rhs: Array, diagonal: Array) -> Array:
    E, (values, vectors) = H.shift + diagonal, np.linalg.eigh(H.T)
    scaled = H.V / E[:, None]
    small = vectors / (values - H.shift) @ vectors.T + H.V.T @ scaled
    return rhs / E - scaled @ solve(small, scaled.T @ rhs)


def _relative_step_test(self: Textbook, x: Array, before: Array, optimality: float) -> bool:
    size = np.linalg.norm(before)
    relative = np.linalg.norm(x - before) / size if size else 0.0
    return bool(relative < self.xtol or optimality <= self.gtol)


def _careless_metric(self: Textbook, run: pnkhb.Lanczos, T: Array) -> Metric:
    return Metric(np.linalg.qr(run.basis)[0], T, self.shift)


def _slightly_off(self: Textbook, H: Metric, y: Array, z: Array, free: Any) -> Array:
    z = Textbook.finish(self, H, y, z, free)
    z[np.flatnonzero(free)[0]] += 1e-6 * np.linalg.norm(z - y)
    return z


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
            "interior_done": lambda self, residual, gap: residual < 1e-2,
            "snap": lambda self, z, *_: z,
            "finish": lambda self, H, y, z, free: z,
        },
        _PLAIN,
    ),
    Fault("Woodbury counts the shift twice", {"woodbury": _shift_counted_twice}, _PLAIN),
    Fault(
        "Woodbury inverts T − cI, with c a Ritz value",
        {"woodbury": _inverts_the_core},
        _PLAIN,
        {"choose_shift": lambda self, T: np.linalg.eigh(T)[0][0]},
    ),
    Fault("μ is reset to 1 at each step", {"next_step_size": lambda *_: 1.0}, _OVERSHOOTS),
    Fault(
        "the step test divides by ‖x‖ = 0",
        {"converged": _relative_step_test},
        _problem(_SPREAD, start=0.0),
    ),
    Fault(
        "an indefinite T is kept",
        {"definite": lambda self, T: T},
        _problem(np.linspace(-5, 20, _SIZE)),
    ),
    Fault(
        "Lanczos runs on after breakdown",
        {"broke_down": lambda *_: False, "reorthogonalise": lambda self, image, *_: image},
        _problem(np.resize([1.0, 3.0], _SIZE)),
    ),
    Fault(
        "ν divides by zero when all are held",
        {"held_scale": lambda self, g, s: np.abs(g).max() / np.abs(s).max(initial=0)},
        _NEAR_CORNER,
        {"holds": True},
    ),
    Fault(
        "equal bounds enter Algorithm 1",
        {"rows": lambda self, lower, upper: (lower <= upper, lower <= upper)},
        _SOME_EQUAL,
    ),
    Fault("an infinite bound becomes 1e10", _caps_infinity, _FAR_MINIMUM, _PAPER),
    Fault(
        "the preconditioned metric loses Hs = −g",
        {"metric": _careless_metric},
        _PLAIN,
        {"preconditioned": True},
    ),
    Fault("the projection is Euclidean", _clips, _PLAIN, _PAPER | {"active_set": "none"}),
    Fault("the projection is off by 1e-6 of the step", {"finish": _slightly_off}, _PLAIN),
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
    Fault("a stall is reported as success", _stall_is_success, _PLAIN),
    Fault("the secant pairs outlive their run", _keeps_old_pairs, _PLAIN, {"maxiter": 3}),
    Fault("the result holds a stale f", _stale_value, _PLAIN, {"maxiter": 3}),
)
