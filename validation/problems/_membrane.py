"""An obstacle problem whose grid is split by rows among MPI ranks."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, brentq

from validation._output.errors import require
from validation.problems._joint import Quadratic, check_sizes
from validation.problems._problem import Array
from validation.problems._stencil import five_point


class Membrane(Quadratic):
    """Minimise ∫ |∇v|²/2 over (−2, 2)², with v above the unit hemisphere.

    The grid has side × side interior nodes. The values on the edge come from the known radial
    solution, which `truth` holds at the nodes. With an mpi4py communicator, each rank builds only
    its own `rows` (by default an even share; none is allowed), every array is that shard, and the
    objective is the global value. All ranks must then call each method together.
    """

    name = "membrane"

    def __init__(self, *, side: int = 200, comm: Any = None, rows: int | None = None) -> None:
        check_sizes(side=side)
        rank, ranks = (0, 1) if comm is None else (comm.Get_rank(), comm.Get_size())
        if rows is None:
            rows = side // ranks + (rank < side % ranks)
        counts = [rows] if comm is None else comm.allgather(rows)
        if sum(counts) != side or min(counts) < 0:
            raise ValueError(f"rows must be counts that add up to side = {side}, not {counts}")
        self._side, self._comm = side, comm
        self._mpi: Any = None if comm is None else require("mpi4py.MPI", "mpi")
        # Halos pass over ranks that have no rows.
        holders = [other for other, count in enumerate(counts) if count and rows]
        before = [(other, slice(0, side)) for other in holders if other < rank]
        after = [(other, slice(-side, None)) for other in holders if other > rank]
        self._neighbours = before[-1:] + after[:1]

        self.spacing = 4 / (side + 1)
        nodes = np.linspace(-2, 2, side + 2)
        first = sum(counts[:rank])
        radius = np.hypot.outer(nodes[first : first + rows + 2], nodes)
        exact = _solution(radius)
        load = np.zeros((rows, side))
        load[:, 0] += exact[1:-1, 0]
        load[:, -1] += exact[1:-1, -1]
        if first == 0:
            load[:1] += exact[0, 1:-1]
        if first + rows == side:
            load[-1:] += exact[-1, 1:-1]
        self._load = load.ravel()
        self.truth = exact[1:-1, 1:-1].ravel()
        radius = radius[1:-1, 1:-1].ravel()
        self.x0 = _hemisphere(radius)
        # A shard may be empty, and from version 1.18 SciPy's constructor refuses empty bounds.
        self.bounds = Bounds()
        self.bounds.lb = np.where(radius < 1, self.x0, -np.inf)
        self.bounds.ub = np.full(radius.size, np.inf)

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        share, gradient = super().fun_and_jac(x)
        if self._comm is None:
            return share, gradient
        total = np.empty(1)
        self._comm.Allreduce(np.array([share]), total)
        return float(total[0]), gradient

    # No cache here: a hit on one rank alone would leave the others waiting for its halo.
    def fun(self, x: Array) -> float:
        return self.fun_and_jac(x)[0]

    def jac(self, x: Array) -> Array:
        return self.fun_and_jac(x)[1]

    def hessp(self, x: Array, v: Array) -> Array:
        """The Laplacian of v. The halo rows travel while this rank works on its own."""
        v = np.ascontiguousarray(v, dtype=float)
        halos = np.empty((len(self._neighbours), self._side))
        requests = []
        for (other, edge), halo in zip(self._neighbours, halos, strict=True):
            requests += [self._comm.Irecv(halo, other), self._comm.Isend(v[edge], other)]
        product = five_point(v, self._side)
        if requests:
            self._mpi.Request.Waitall(requests)
        for (_, edge), halo in zip(self._neighbours, halos, strict=True):
            product[edge] -= halo
        return product


def _hemisphere(radius: Array) -> Array:
    return np.sqrt(np.maximum(1 - radius**2, 0))


def _solution(radius: Array) -> Array:
    """The hemisphere out to the radius of contact, then the harmonic function that is tangent to
    it there and zero at radius 2."""
    contact = brentq(lambda r: r**2 * (1 - np.log(r / 2)) - 1, 0.5, 1)
    outside = -(contact**2) / np.sqrt(1 - contact**2) * np.log(np.maximum(radius, contact) / 2)
    return np.where(radius < contact, _hemisphere(radius), outside)
