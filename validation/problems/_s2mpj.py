"""CUTEst problems from the S2MPJ collection (Gratton and Toint) that OptiProfiler ships.

A problem is f = xᵀHx/2 + Σᵢ γᵢ(aᵢᵀx − cᵢ + Σⱼ wᵢⱼ·eⱼ(x))/sᵢ, with small element functions eⱼ and
scalar group functions γᵢ. S2MPJ's own evaluator builds sparse matrices for every group at every
call. This one calls the same element and group functions, and assembles their results with arrays.
"""

import csv
import importlib.util
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from validation._output.errors import require
from validation.problems._joint import Joint
from validation.problems._latest import Latest
from validation.problems._problem import Array

_INFINITE = 1e20


def bound_constrained() -> list[str]:
    """The names of all problems with bounds and no other constraint."""
    return sorted(_library().s2mpj_select({"ptype": "b", "maxdim": sys.maxsize}))


@cache
def sizes() -> dict[str, int]:
    """The number of variables in each problem, from the collection's own table."""
    with (Path(_library().__path__[0]) / "probinfo_python.csv").open(encoding="utf-8") as table:
        return {row["problem_name"]: int(row["dim"]) for row in csv.DictReader(table)}


def native(name: str) -> Any:
    """S2MPJ's own object for a problem, at its default size."""
    source = Path(_library().__path__[0]) / "src"
    if "s2mpjlib" not in sys.modules:
        sys.modules["s2mpjlib"] = _execute(source / "s2mpjlib.py")
    return getattr(_execute(source / "python_problems" / f"{name}.py"), name)()


def _entry(source: Any, table: str, group: int, default: Any) -> Any:
    """S2MPJ leaves out a table, its tail or an entry wherever the default holds."""
    entries = getattr(source, table, ())
    return default if group >= len(entries) or entries[group] is None else entries[group]


class Cutest(Joint):
    """One problem, with a dense Hessian `hess(x)`, started from its own x0 clipped to the box."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._source = source = native(name)
        source.getglobs()
        size = source.n
        lower, upper = np.ravel(source.xlower), np.ravel(source.xupper)
        self.bounds = Bounds(
            np.where(lower <= -_INFINITE, -np.inf, lower),
            np.where(upper >= _INFINITE, np.inf, upper),
        )
        self.x0 = np.clip(np.ravel(source.x0), self.bounds.lb, self.bounds.ub).astype(float)
        self._quadratic = source.H.toarray() if hasattr(source, "H") else np.zeros((size, size))
        self.hess = Latest(self._hessian, size)

        groups = [int(group) for group in getattr(source, "objgrps", [])]
        linear = np.zeros((max(groups, default=0) + 1, size))
        if hasattr(source, "A"):
            block = source.A.toarray()[: len(linear)]
            linear[: block.shape[0], : block.shape[1]] = block
        self._linear = linear[groups]
        self._constants = np.array([self._number("gconst", group, 0.0) for group in groups])
        scales = np.array([self._number("gscale", group, 1.0) for group in groups])
        self._scales = np.where(np.abs(scales) > 1e-15, scales, 1.0)
        self._groups = [
            (row, getattr(source, kind), group)
            for row, group in enumerate(groups)
            if (kind := _entry(source, "grftype", group, "TRIVIAL")) != "TRIVIAL"
        ]
        self._read_elements(groups)

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        (value, slope), (element_gradients,) = self._evaluate(x, 2)
        curved = self._quadratic @ x
        element_slopes = (self._weights_by_element @ slope)[self._owners]
        gradient = curved + slope @ self._linear
        gradient += np.bincount(self._variables, element_slopes * element_gradients, x.size)
        return float(x @ curved / 2 + value.sum()), gradient

    def value(self, x: Array) -> float:
        """f alone, at less cost than `fun`, which takes the gradient along."""
        (groups,), _ = self._evaluate(x, 1)
        return float(x @ self._quadratic @ x / 2 + groups.sum())

    def hessp(self, x: Array, v: Array) -> Array:
        return self.hess(x) @ v

    def _hessian(self, x: Array) -> Array:
        (_, slope, curvature), (gradients, hessians) = self._evaluate(x, 3)
        elements = sparse.csr_array(
            (gradients, (self._owners, self._variables)), (len(self._elements), x.size)
        )
        jacobian = self._linear + (self._weights @ elements).toarray()
        hessian = self._quadratic + jacobian.T @ (curvature[:, None] * jacobian)
        element_slopes = (self._weights_by_element @ slope)[self._pair_owners]
        scattered = np.bincount(self._pairs, element_slopes * hessians, x.size**2)
        return hessian + scattered.reshape(x.size, x.size)

    def _read_elements(self, groups: list[int]) -> None:
        source = self._source
        places: dict[int, int] = {}
        rows, columns, weights = [], [], []
        for row, group in enumerate(groups):
            members = _entry(source, "grelt", group, [])
            for element, weight in zip(
                members, _entry(source, "grelw", group, np.ones(len(members))), strict=True
            ):
                rows.append(row)
                columns.append(places.setdefault(int(element), len(places)))
                weights.append(float(weight))
        self._weights = sparse.csr_array((weights, (rows, columns)), (len(groups), len(places)))
        self._weights_by_element = self._weights.T.tocsr()
        variables = [np.array(list(source.elvar[element]), dtype=int) for element in places]
        self._elements: list[tuple[Callable[..., Any], Any, int]] = [
            (getattr(source, source.elftype[element]), indices, element)
            for element, indices in zip(places, variables, strict=True)
        ]
        counts = np.array([len(indices) for indices in variables], dtype=int)
        self._owners = np.repeat(np.arange(len(places)), counts)
        self._pair_owners = np.repeat(np.arange(len(places)), counts**2)
        self._variables = _joined(variables).astype(int)
        self._pairs = _joined([np.add.outer(v * source.n, v) for v in variables]).astype(int)

    def _evaluate(self, x: Array, outputs: int) -> tuple[Array, list[Array]]:
        """Each scaled group function with its derivatives, and the elements' derivatives."""
        source, column = self._source, x.reshape(-1, 1)
        with np.errstate(all="ignore"):
            results = [
                function(source, outputs, column[indices], element)
                for function, indices, element in self._elements
            ]
            # Asked for one output, S2MPJ's functions return it bare.
            columns = (
                [results] if outputs == 1 else [[r[k] for r in results] for k in range(outputs)]
            )
            values, *derivatives = map(_joined, columns)
            inner = self._linear @ x - self._constants + self._weights @ values
            outer = np.array([inner, np.ones_like(inner), np.zeros_like(inner)][:outputs])
            for row, function, group in self._groups:
                found = function(source, outputs, inner[row], group)
                outer[:, row] = _joined([found] if outputs == 1 else found)
            return outer / self._scales, derivatives

    def _number(self, table: str, group: int, default: float) -> float:
        return float(np.ravel(_entry(self._source, table, group, default))[0])


def _joined(pieces: Any) -> Array:
    return np.concatenate(pieces, axis=None, dtype=float) if len(pieces) else np.zeros(0)


def _library() -> ModuleType:
    return require("optiprofiler.problem_libs.s2mpj", "bench")


def _execute(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
