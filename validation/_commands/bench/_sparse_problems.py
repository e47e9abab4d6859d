"""Problems from elsewhere, shuffled or with their Hessians assembled as sparse matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from validation._commands.bench._s2mpj import box_and_start, entry, native
from validation.problems import JournalBearing, Torsion
from validation.problems._grid import diffusion
from validation.problems._joint import Joint
from validation.problems._problem import Array
from validation.problems._stiff import SparseQuadratic

CUTEST = (
    *(f"TORSION{member}" for member in "123456ABCDEF"),
    *(f"OBSTCL{member}" for member in ("AE", "AL", "BL", "BM", "BU")),
    *(f"JNLBRNG{member}" for member in "12AB"),
    "NOBNDTOR",
)


class AssembledTorsion(Torsion):
    def __init__(self, *, side: int) -> None:
        super().__init__(side=side)
        self._matrix, self.precond = diffusion(side, 2), None

    def hess(self, x: Array) -> sparse.csr_array:
        return self._matrix


class AssembledBearing(JournalBearing):
    def __init__(self, *, side: int) -> None:
        super().__init__(side=side)
        self._matrix = sparse.csr_array(self._stiffness)

    def hess(self, x: Array) -> sparse.csr_array:
        return self._matrix


class Shuffled(Joint):
    """A problem with its variables in a random order, which hides any band or stencil."""

    def __init__(self, build: Callable[..., Any], **sizes: int) -> None:
        self._inner = inner = build(**sizes)
        self._order = order = np.random.default_rng(0).permutation(inner.x0.size)
        self._places = np.argsort(order)
        self.name, self.x0 = f"{inner.name}-shuffled", inner.x0[order]
        self.bounds = Bounds(inner.bounds.lb[order], inner.bounds.ub[order])

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._inner.fun_and_jac(x[self._places])
        return value, gradient[self._order]

    def hess(self, x: Array) -> sparse.csr_array:
        return self._inner.hess(x[self._places])[self._order][:, self._order]

    def hessp(self, x: Array, v: Array) -> Array:
        return self._inner.hessp(x[self._places], v[self._places])[self._order]


class CutestQuadratic(SparseQuadratic):
    """One of `CUTEST` on a grid of side × side nodes, assembled once from S2MPJ's elements.

    Each is a weighted sum of linear terms and quadratic elements, read here at x = 0.
    """

    def __init__(self, name: str, *, side: int) -> None:
        self.name = name
        halved = name.startswith(("TORSION", "NOBNDTOR"))
        self.source = source = _build(name, *([side // 2] if halved else [side, side]))
        source.getglobs()
        if any(kind not in (None, "TRIVIAL") for kind in getattr(source, "grftype", ())):
            raise ValueError(f"{name} has group functions, so it is no plain sum of elements")
        self.bounds, self.x0 = box_and_start(source)
        self._load = np.zeros(source.n)
        linear = sparse.coo_array(source.A)
        scales = np.array([entry(source, "gscale", group, 1.0) for group in source.objgrps])
        np.subtract.at(self._load, linear.col, linear.data / scales[linear.row])
        entries, rows, columns = [], [], []
        for group, scale in zip(source.objgrps, scales, strict=True):
            self._offset -= float(np.ravel(entry(source, "gconst", group, 0.0))[0]) / scale
            members = entry(source, "grelt", group, [])
            weights = entry(source, "grelw", group, np.ones(len(members)))
            for element, weight in zip(members, weights / scale, strict=True):
                variables = source.elvar[element].astype(int)
                function = getattr(source, source.elftype[element])
                value, slope, hessian = function(source, 3, np.zeros((len(variables), 1)), element)
                self._offset += weight * float(np.ravel(value)[0])
                np.subtract.at(self._load, variables, weight * np.ravel(slope))
                entries.append(weight * np.ravel(hessian))
                rows.append(variables.repeat(len(variables)))
                columns.append(np.tile(variables, len(variables)))
        where = np.concatenate(rows), np.concatenate(columns)
        self._matrix = sparse.csr_array((np.concatenate(entries), where), (source.n, source.n))


def _build(name: str, *sizes: int) -> Any:
    """S2MPJ lengthens its tables by one entry at a time, which takes minutes at these sizes."""
    kind = type(native(name))
    kind.__init__.__globals__["arrset"] = _set_with_room
    return kind(*sizes)


def _set_with_room(table: Any, index: Any, value: Any) -> Any:
    """`table` with `value` at `index`, lengthened if need be as a view of a larger array."""
    length = int(np.max(index)) + 1
    if length > len(table):
        store = getattr(table, "base", None)
        if store is None or store.dtype != object or len(store) < length:
            store = np.full(2 * length, None)
            store[: len(table)] = table
        table = store[:length]
    table[index] = value
    return table
