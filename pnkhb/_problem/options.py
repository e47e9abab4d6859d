"""`minimize`'s options: their presets, their other names, and their checks."""

import difflib
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy, OptimizeResult, OptimizeWarning

from pnkhb._arrays import Array
from pnkhb._problem.warn import warn_caller


class GivenOptions(TypedDict, total=False):
    """The options as a caller gives them, for editors and type checkers. None is the default."""

    preset: Literal["auto", "paper"] | None
    rank: int | None
    shift: float | None
    active_set: Literal["augmented", "boundary", "none"] | None
    curvature: (
        Literal["auto", "lbfgs", "lanczos", "hessian"]
        | Callable[[Array, Array], object]
        | HessianUpdateStrategy
        | None
    )
    projection: (
        Literal["auto", "ipm", "dual", "euclidean"]
        | Callable[[Any, Array, Array, Array], object]
        | None
    )
    search: Literal["auto", "halving"] | Callable[[Any], float | None] | None
    precond: Callable[[Array], object] | None
    hess_sparsity: Any
    diagonal: bool | None
    armijo: float | None
    margin: float | None
    gtol: float | None
    ftol: float | None
    xtol: float | None
    maxiter: float | None
    maxfev: float | None
    maxls: int | None
    max_time: float | None
    eps: ArrayLike | None
    finite_diff_rel_step: ArrayLike | None
    workers: int | Callable[..., Any] | None
    disp: bool | None
    observer: Callable[[Any], object] | None
    record_interior: bool | None
    resume: OptimizeResult | Mapping[str, Any] | None
    comm: Any
    maxcor: int | None
    maxfun: float | None
    iprint: int | None


class Options(NamedTuple):
    """A preset has been expanded into these. The last five have no name at the door."""

    rank: int | None = None
    shift: float | None = None
    active_set: str = "augmented"
    projection: str | Callable[..., Any] = "auto"
    curvature: str | Callable[..., Any] | HessianUpdateStrategy = "auto"
    search: str | Callable[..., Any] = "auto"
    precond: Callable[..., Any] | None = None
    hess_sparsity: Any = None
    diagonal: bool = True
    armijo: float = 1e-4
    margin: float = 0.0
    gtol: float = 1e-6
    ftol: float = 0.0
    xtol: float = 0.0
    maxiter: int = 15000
    maxfev: int | None = None
    maxls: int = 30
    max_time: float | None = None
    eps: Any = None
    finite_diff_rel_step: Any = None
    workers: Any = None
    disp: bool = False
    observer: Callable[..., Any] | None = None
    record_interior: bool = False
    resume: Any = None
    gtol_named: bool = False
    """The user has chosen `gtol`, so no success goes without it."""
    full_rank: bool = False
    """Lanczos takes all its `rank` steps, however small the residual."""
    adapts: bool = True
    """The solver may measure a scaling, a pattern or a Hessian, and step in that."""
    escapes: bool = True
    """A step may follow what the look has found, such as negative curvature."""
    look_by_differences: bool = False
    """The look takes none of the user's products, so that the count of them is the method's."""

    @property
    def own_parts(self) -> list[str]:
        """The parts that the user has replaced."""
        return [name for name in _PARTS if not isinstance(getattr(self, name), str)]

    def shared(self) -> dict[str, Any]:
        """What every shard must agree on. An observer makes reductions of its own."""
        local = (
            "max_time",
            "disp",
            "resume",
            "eps",
            "finite_diff_rel_step",
            "workers",
            "hess_sparsity",
        )
        values = {name: getattr(self, name) for name in self._fields if name not in local}
        values |= dict.fromkeys(self.own_parts, "the user's")
        return values | {name: values[name] is None for name in ("precond", "observer")}


_PRESETS: dict[str, dict[str, Any]] = {
    "auto": {},
    "paper": {
        "rank": 20,
        "shift": 1e-3,
        "projection": "ipm",
        "curvature": "lanczos",
        "search": "halving",
        "margin": 1e-6,
        "maxls": 11,
        "full_rank": True,
        "adapts": False,
        "escapes": False,
        "look_by_differences": True,
    },
}
_CHOICES = {
    "preset": tuple(_PRESETS),
    "active_set": ("augmented", "boundary", "none"),
    "projection": ("auto", "ipm", "dual", "euclidean"),
    "curvature": ("auto", "lanczos", "lbfgs", "hessian"),
    "search": ("auto", "halving"),
}
_PARTS = {
    "curvature": "a function of (x, gradient), an object like scipy.optimize.BFGS()",
    "projection": "a function of (metric, y, lower, upper)",
    "search": "a function of the arc",
}
_REAL = (float, int, numbers.Real)
_LEAST_COUNT = {"rank": 1, "maxiter": 0, "maxfev": 1, "maxls": 1}
_NAMES = {"preset", *Options._fields} & GivenOptions.__annotations__.keys()
_KNOWN = {*GivenOptions.__annotations__, "tol", "bounds", "callback", "jac", "hess", "hessp"}


def read_options(given: Mapping[str, Any], tol: Any) -> Options:
    """Lay the given options over their preset. None asks for the default."""
    given = dict(given)
    constraints = given.pop("constraints", None)
    if constraints is not None and not (isinstance(constraints, list | tuple) and not constraints):
        raise ValueError("constraints are not supported: pnkhb handles bounds only")
    for name in sorted(given.keys() - _KNOWN):
        close = difflib.get_close_matches(name.lower(), _KNOWN, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        warn_caller(f"Unknown option {name!r} is ignored.{hint}", OptimizeWarning)

    values = {
        k: _checked(k, value) for k, value in given.items() if value is not None and k in _NAMES
    }
    if tol is not None:
        values.setdefault("gtol", _number("tol", tol))
    if given.get("maxcor") is not None:
        values.setdefault("rank", _count("maxcor", given["maxcor"], 1))
    if given.get("maxfun") is not None:
        values.setdefault("maxfev", max(1, _count("maxfun", given["maxfun"], 0)))
    if given.get("iprint") is not None:
        values.setdefault("disp", given["iprint"] > 0)
    preset = _PRESETS[values.pop("preset", "auto")]
    # For these two, None is a choice of its own: the solver's.
    chosen: dict[str, Any] = {name: None for name in ("rank", "shift") if name in given}
    options = Options(**(preset | chosen | values), gtol_named="gtol" in values)
    if options.precond is not None and "curvature" in options.own_parts:
        raise ValueError("precond shapes our own metrics, so it cannot go with your own curvature")
    return options


def _checked(name: str, value: Any) -> Any:
    if name in _PARTS and isinstance(value, type):
        raise ValueError(f"{name} must be a function or an object, not the class {value.__name__}")
    quasi_newton = name == "curvature" and hasattr(value, "get_matrix")
    if name in _CHOICES and not (name in _PARTS and (callable(value) or quasi_newton)):
        if not isinstance(value, str) or value not in _CHOICES[name]:
            own = f", or {_PARTS[name]}" if name in _PARTS else ""
            raise ValueError(f"{name} must be one of {_CHOICES[name]}{own}, not {value!r}")
        return value
    if name in _LEAST_COUNT:
        return _count(name, value, _LEAST_COUNT[name])
    if name in ("precond", "observer") and not callable(value):
        raise ValueError(f"{name} must be callable, not {type(value).__name__}")
    if name in ("diagonal", "record_interior"):
        if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
            raise ValueError(f"{name} must be True or False, not {value!r}")
        return bool(value)
    if name in ("eps", "finite_diff_rel_step"):
        steps = np.asarray(value)
        if steps.dtype.kind not in "iuf" or not (np.isfinite(steps) & (steps > 0)).all():
            raise ValueError(f"{name} must be positive and finite, not {value!r}")
    if name == "shift" and not 0 < _number(name, value) < np.inf:
        raise ValueError(f"shift must be positive and finite, not {value!r}")
    if name == "armijo" and not 0 < _number(name, value) < 1:
        raise ValueError(f"armijo must lie strictly between 0 and 1, not {value!r}")
    if name in ("shift", "armijo", "margin", "gtol", "ftol", "xtol", "max_time"):
        return _number(name, value)
    return value


def _number(name: str, value: Any) -> float:
    value = value[()] if isinstance(value, np.ndarray) else value
    if not isinstance(value, _REAL) or not float(value) >= 0:
        raise ValueError(f"{name} must be a number ≥ 0, not {value!r}")
    return float(value)


def _count(name: str, value: Any, least: int) -> int:
    """A whole number. Floats such as 1e5 are common, and so is infinity for a budget."""
    if isinstance(value, _REAL) and float(value) >= least:
        if value == np.inf:
            return 2**62
        if float(value).is_integer():
            return int(float(value))
    raise ValueError(f"{name} must be a whole number ≥ {least}, not {value!r}")
