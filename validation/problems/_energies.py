"""Energies on a grid whose sparse Hessians change from point to point."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from validation.problems._grid import hills, inclusions, nodes
from validation.problems._joint import Joint, check_sizes
from validation.problems._latest import Latest
from validation.problems._mesh import discretise
from validation.problems._problem import Array


class PhaseField(Joint):
    """Minimise ∫ a·|∇v|²/2 + 400·((1 − v²)²/4 − force·v) over the unit square, with |v| ≤ 0.9.

    The double well makes it non-convex, and the Hessian is indefinite at the start v = 0. The
    force favours one phase on each side of a wavy line, and a and `mesh` are as in `Composite`.
    """

    name = "phase-field"

    def __init__(self, *, side: int = 316, jump: float = 1e3, mesh: bool = False) -> None:
        check_sizes(side=side)
        (across, along), self._stiffness, areas = discretise(side, 2, inclusions(jump), mesh=mesh)
        self._depth = 400 / (side + 1) ** 2 * areas
        self._force = np.tanh(8 * (across - 0.5) + np.sin(5 * along))
        self._load = self._depth * self._force
        self.x0 = np.zeros(side * side)
        self.bounds = Bounds(np.full(side * side, -0.9), np.full(side * side, 0.9))

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        flux, well = self._stiffness @ x, x * x - 1
        value = float(x @ flux / 2 + (self._depth * well) @ well / 4 - self._load @ x)
        return value, flux + self._depth * (well * x - self._force)

    def hess(self, x: Array) -> sparse.csr_array:
        return self._stiffness + sparse.diags_array(self._depth * (3 * x * x - 1))

    def hessp(self, x: Array, v: Array) -> Array:
        return self._stiffness @ v + self._depth * (3 * x * x - 1) * v


class MinimalSurface(Joint):
    """Minimise the area ∫ √(1 + |∇v|²) over the unit square, with v above some hills.

    It has linear elements on side × side interior nodes, and starts from 0 lifted onto the hills.
    """

    name = "surface"

    def __init__(self, *, side: int = 316) -> None:
        check_sizes(side=side)
        floor = hills(nodes(side, 2)) / 2
        before, after = sparse.eye_array(side + 1, side, k=-1), sparse.eye_array(side + 1, side)
        step = (after - before) * (side + 1)
        # Each cell has two triangles, whose legs meet in its first corner and in its last.
        self._across, self._along = (
            sparse.vstack(pair, format="csr")
            for pair in (
                [sparse.kron(step, end, "csr") for end in (before, after)],
                [sparse.kron(end, step, "csr") for end in (before, after)],
            )
        )
        self._area = 0.5 / (side + 1) ** 2
        self.hess = Latest(self._hessian, side * side)
        self.x0 = np.maximum(floor, 0.0)
        self.bounds = Bounds(floor, np.full(floor.size, np.inf))

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        p, q, stretch = self._slopes(x)
        gradient = self._across.T @ (p / stretch) + self._along.T @ (q / stretch)
        return self._area * float(stretch.sum()), self._area * gradient

    def hessp(self, x: Array, v: Array) -> Array:
        return self.hess(x) @ v

    def _slopes(self, x: Array) -> tuple[Array, Array, Array]:
        p, q = self._across @ x, self._along @ x
        return p, q, np.sqrt(1 + p * p + q * q)

    def _hessian(self, x: Array) -> sparse.csr_array:
        p, q, stretch = self._slopes(x)
        weight, across, along = self._area / stretch**3, self._across, self._along
        pp, qq, pq = (sparse.diags_array(weight * w) for w in (1 + q * q, 1 + p * p, -p * q))
        hessian = across.T @ (pp @ across + pq @ along) + along.T @ (pq @ across + qq @ along)
        return sparse.csr_array(hessian)
