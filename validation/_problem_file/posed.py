"""A file's `options`, which are a dict or a function of the problem."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from validation._output.errors import UsageError

_PARTS = ("curvature", "projection", "search")


@dataclass(frozen=True, kw_only=True)
class PosedProblem:
    """What `options(problem)` is given. A derivative that the problem lacks is None."""

    x0: Any
    bounds: Bounds
    fun: Callable[[Any], float]
    jac: Callable[[Any], Any] | None
    hessp: Callable[[Any, Any], Any] | None
    hess: Callable[[Any], Any] | None

    @property
    def n(self) -> int:
        return len(self.x0)


def fresh_options(options: Any, problem: Callable[[], PosedProblem], path: Path) -> dict[str, Any]:
    """The options for one run, in which no part remembers an earlier run."""
    if callable(options):
        options = options(problem())
        if isinstance(options, Mapping):
            return dict(options)
        raise UsageError(f"{path}: options must return a dict, not {type(options).__name__}")
    if not isinstance(options, Mapping):
        raise UsageError(
            f"{path}: options must be a dict or a function of the problem, "
            f"not {type(options).__name__}"
        )
    options = dict(options)
    for name in options.keys() & _PARTS:
        with suppress(TypeError):  # A part may hold what cannot be copied, such as a file.
            options[name] = copy.deepcopy(options[name])
    return options


def pose(given: Mapping[str, Any]) -> PosedProblem:
    """The problem behind a file's arguments, as functions of x alone."""
    from oracles._inputs.arguments import scipy_box
    from oracles._inputs.residuals import SumOfSquares

    x0, args = np.array(given["x0"], dtype=float).ravel(), given.get("args", ())
    args = args if isinstance(args, tuple) else (args,)

    def bound(name: str) -> Any:
        return (lambda *x: given[name](*x, *args)) if callable(given.get(name)) else None

    fun, jac, hess, hessp = map(bound, ("fun", "jac", "hess", "hessp"))
    if given.get("residuals"):
        losses = {name: given[name] for name in ("loss", "f_scale") if name in given}
        squares = SumOfSquares(fun, jac, **losses)
        fun, jac = squares.value, squares.gradient
    elif given.get("jac") is True:
        fun, jac = (lambda x: bound("fun")(x)[0]), (lambda x: bound("fun")(x)[1])
    hessp = hessp or (hess and (lambda x, v: hess(x) @ v))
    bounds = Bounds(*scipy_box(given.get("bounds"), x0.size))
    return PosedProblem(x0=x0, bounds=bounds, fun=fun, jac=jac, hessp=hessp, hess=hess)
