"""Quadratic problems whose sparse Hessians are too ill-conditioned for secant pairs."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from validation.problems._grid import hills, inclusions
from validation.problems._joint import Quadratic, check_sizes
from validation.problems._mesh import discretise
from validation.problems._problem import Array


class SparseQuadratic(Quadratic):
    """A quadratic that has its Hessian as a sparse matrix."""

    _matrix: sparse.csr_array

    def hess(self, x: Array) -> sparse.csr_array:
        return self._matrix

    def hessp(self, x: Array, v: Array) -> Array:
        return self._matrix @ v


class Composite(SparseQuadratic):
    """Minimise ∫ a·|∇v|²/2 + 10·v over the unit square or cube, with v above some hills.

    The stiffness a is `jump` in 4 × 4 (× 4) separate blocks and 1 around them. There are `side`
    interior nodes along each axis, and the start is 0 lifted onto the hills. With `mesh`, as many
    nodes are scattered over the square and triangulated.
    """

    name = "composite"

    def __init__(
        self, *, side: int = 316, dimensions: int = 2, jump: float = 1e3, mesh: bool = False
    ) -> None:
        check_sizes(side=side, dimensions=dimensions)
        points, self._matrix, areas = discretise(side, dimensions, inclusions(jump), mesh=mesh)
        floor = hills(points)
        self._load = np.full(floor.size, -10 / (side + 1) ** 2) * areas
        self.x0 = np.maximum(floor, 0.0)
        self.bounds = Bounds(floor, np.full(floor.size, np.inf))


class _Squares(SparseQuadratic):
    """f = ‖Rx‖²/2 + Σ weights·x²/2 − loadᵀx. Through R, f loses far less to cancellation."""

    def _assemble(self, root: sparse.csr_array, weights: Array) -> None:
        self._root, self._transpose, self._weights = root, sparse.csr_array(root.T), weights
        self._matrix = sparse.csr_array(root.T @ root + sparse.diags_array(weights))

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        bend, pull = self._root @ x, self._weights * x
        value = float(bend @ bend + pull @ x) / 2 - float(self._load @ x)
        return value, self._transpose @ bend + pull - self._load


class Plate(_Squares):
    """Minimise ∫ (Δv)²/2 + 1000·v over the unit square, with v above an obstacle.

    A simply supported plate sinks under its weight from the flat start v = 0, on side × side
    interior nodes, onto curved ridges that lie 0.1 below it. `mesh` is as in `Composite`.
    """

    name = "plate"

    def __init__(self, *, side: int = 316, mesh: bool = False) -> None:
        check_sizes(side=side)
        points, laplacian, areas = discretise(side, 2, mesh=mesh)
        floor = -0.1 - np.abs(hills(points) - 0.5) ** 2
        weights = sparse.diags_array(np.full(floor.size, side + 1) / np.sqrt(areas))
        self._assemble((weights @ laplacian).sorted_indices(), np.zeros(floor.size))
        self._load = np.full(floor.size, -1000 / (side + 1) ** 2) * areas
        self.x0 = np.zeros(floor.size)
        self.bounds = Bounds(floor, np.full(floor.size, np.inf))


class Smoother(_Squares):
    """Whittaker's smoother: minimise ‖x − data‖²/2 + weight·‖second differences of x‖²/2.

    The data are a noisy wave that saturates, x is kept in [0, 1], and the start is 0.5.
    """

    name = "smoother"

    def __init__(self, *, size: int = 100_000, weight: float = 1e6, seed: int = 0) -> None:
        check_sizes(size=size)
        if size < 3:
            raise ValueError(f"size must be at least 3, not {size}")
        phase = np.linspace(0, 1, size)
        noise = np.random.default_rng(seed).standard_normal(size)
        self._load = 0.5 + 0.7 * np.sin(40 * phase**2 + 20 * phase) + 0.3 * noise
        second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
        self._assemble(sparse.csr_array(second * weight**0.5), np.ones(size))
        self.x0 = np.full(size, 0.5)
        self.bounds = Bounds(np.zeros(size), np.ones(size))
