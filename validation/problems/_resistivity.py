"""Direct-current resistivity: the conductivity of a cube, from potentials on its top face."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse import csc_array, csr_array, diags_array, tril
from scipy.sparse.linalg import LinearOperator, splu

from validation._output.errors import require
from validation.problems._latest import Latest
from validation.problems._level_solver import LevelSolver, level_order
from validation.problems._problem import Array, Problem

_LOWER, _UPPER = -4.6, -1.0
_BACKGROUND = -2.8
_SMOOTHING = 1e-3
_DIPOLE_LENGTH = 1 / 3


@dataclass
class _Fields:
    conductivity: Array
    """Of the unknown cells."""
    solver: LevelSolver
    drops: Array
    """The potential's gradient along each edge, one column a source."""
    predicted: Array
    gradient: Array | None = None


class Resistivity(Problem):
    """‖PᵀA(m)⁻¹Q − D‖²/2 + γ‖L(m − m_ref)‖²/2 over log-conductivities −4.6 ≤ m ≤ −1.

    A(m) is the nodal finite-volume form of −∇·(eᵐ∇u) on the insulated unit cube. Q holds
    `sources_per_side`² current dipoles on the top face, and P reads every node of that face
    against their mean. L is the volume-weighted gradient, and γ = 1e-3. The top layer and a
    twelfth of the width on each side are known, so the default mesh has 30×30×11 unknowns. The
    current is scaled to give the data the size `data_rms`, which weighs the misfit against γ.

    `hessp` is the Gauss-Newton product: two solves with the one factorisation of A(m).
    `precond` is an SSOR sweep on γLᵀL. `truth`, like m, has x varying fastest in `shape`, and z
    points up. Needs the `paper` extra.
    """

    name = "resistivity"
    exact_hessian = False

    def __init__(
        self,
        *,
        cells: tuple[int, int, int] = (36, 36, 12),
        sources_per_side: int = 5,
        noise: float = 0.01,
        seed: int = 0,
        data_rms: float = 1.0,
    ) -> None:
        if len(cells) != 3 or min(cells) < 3:
            raise ValueError(f"cells must be three counts of at least 3, not {cells}")
        if sources_per_side < 1:
            raise ValueError(f"sources_per_side must be at least 1, not {sources_per_side}")
        if not 0 <= noise < np.inf:
            raise ValueError(f"noise must be a non-negative fraction, not {noise}")
        if not 0 < data_rms < np.inf:
            raise ValueError(f"data_rms must be positive and finite, not {data_rms}")
        mesh = require("discretize", "paper").TensorMesh(list(cells))
        pad_x, pad_y = (max(1, count // 12) for count in cells[:2])
        numbers = np.arange(mesh.n_cells).reshape(cells, order="F")
        inner = numbers[pad_x:-pad_x, pad_y:-pad_y, :-1]
        unknown = inner.ravel(order="F")
        self.shape: tuple[int, ...] = inner.shape
        self.x0 = np.full(unknown.size, _BACKGROUND)
        self.bounds = Bounds(np.full(unknown.size, _LOWER), np.full(unknown.size, _UPPER))
        self.truth = _true_model(mesh.cell_centers[unknown])

        levels = np.rint(mesh.nodes @ np.array(cells)).astype(int)
        order, self._edges = level_order(levels)
        self._differences = csr_array(mesh.nodal_gradient)[:, order]
        self._divergence = csr_array(self._differences.T)
        # Each cell gives a quarter of its volume times its conductivity to each of its edges.
        to_edges = csr_array(3 * mesh.average_edge_to_cell.T @ diags_array(mesh.cell_volumes))
        self._to_edges = to_edges[:, unknown]
        known = np.full(mesh.n_cells, np.exp(_BACKGROUND))
        known[unknown] = 0
        self._known_weights = to_edges @ known
        # Grounding one node makes A regular. No current leaves by it: each source sums to zero.
        self._ground = diags_array(np.where(order == 0, np.exp(_BACKGROUND), 0))
        self._receivers = np.argsort(order)[-(cells[0] + 1) * (cells[1] + 1) :]
        into, out_of = (
            mesh.get_interpolation_matrix(points, "nodes") for points in _dipoles(sources_per_side)
        )
        self._sources = (into - out_of).T.toarray()[order]

        slopes = csr_array(mesh.cell_gradient)[:, unknown]
        self._regulariser = csr_array(_SMOOTHING * mesh.cell_volumes[0] * (slopes.T @ slopes))
        self._sweep = splu(
            csc_array(tril(self._regulariser)), permc_spec="NATURAL", diag_pivot_thresh=0
        )
        self._sweep_diagonal = self._regulariser.diagonal()
        self.precond = self._ssor

        clean = self._solve(self.truth).predicted
        self._current = data_rms / np.sqrt(np.mean(clean**2))
        self._sources *= self._current
        errors = noise * np.random.default_rng(seed).standard_normal(clean.shape)
        self.data: Array = self._current * clean * (1 + errors)
        self._fields = Latest(self._solve, unknown.size)

    def predict(self, x: Array) -> Array:
        """Noise-free data for the model x: one row a receiver, one column a source."""
        return self._fields(x).predicted.copy()

    def fun(self, x: Array) -> float:
        misfit, change = self._fields(x).predicted - self.data, x - self.x0
        return float(np.vdot(misfit, misfit) + change @ (self._regulariser @ change)) / 2

    def jac(self, x: Array) -> Array:
        fields = self._fields(x)
        if fields.gradient is None:
            fields.gradient = self._adjoint(fields, fields.predicted - self.data)
        return fields.gradient + self._regulariser @ (x - self.x0)

    def hessp(self, x: Array, v: Array) -> Array:
        fields = self._fields(x)
        return self._adjoint(fields, self._tangent(fields, v)) + self._regulariser @ v

    def _tangent(self, fields: _Fields, v: Array) -> Array:
        """Jv."""
        weights = self._to_edges @ (fields.conductivity * v)
        currents = (self._divergence * -weights).tocsr() @ fields.drops
        return self._measure(fields.solver.solve(currents))

    def _solve(self, model: Array) -> _Fields:
        conductivity = np.exp(model)
        weights = self._known_weights + self._to_edges @ conductivity
        operator = self._divergence @ diags_array(weights) @ self._differences + self._ground
        solver = LevelSolver(csr_array(operator), self._edges)
        potentials = solver.solve(self._sources)
        return _Fields(
            conductivity, solver, self._differences @ potentials, self._measure(potentials)
        )

    def _measure(self, potentials: Array) -> Array:
        readings = potentials[self._receivers]
        return readings - readings.mean(axis=0)

    def _adjoint(self, fields: _Fields, residual: Array) -> Array:
        """Jᵀ·residual."""
        currents = np.zeros(self._sources.shape)
        currents[self._receivers] = residual - residual.mean(axis=0)
        drops = self._differences @ fields.solver.solve(currents)
        overlap = np.einsum("es,es->e", drops, fields.drops)
        return -fields.conductivity * (self._to_edges.T @ overlap)

    def _ssor(self, x: Array) -> LinearOperator:
        def apply(v: Array) -> Array:
            forward = self._sweep.solve(np.asarray(v, dtype=float).ravel())
            return self._sweep.solve(self._sweep_diagonal * forward, trans="T")

        return LinearOperator(self._regulariser.shape, apply, rmatvec=apply, dtype=float)


def _dipoles(per_side: int) -> tuple[Array, Array]:
    """Where each current enters and leaves: a grid of dipoles, along x and y in turn."""
    line = np.linspace(0.25, 0.75, per_side) if per_side > 1 else np.array([0.5])
    row, column = np.divmod(np.arange(per_side**2), per_side)
    centres = np.column_stack([line[column], line[row], np.ones(row.size)])
    arms = _DIPOLE_LENGTH / 2 * np.eye(3)[(row + column) % 2]
    return centres - arms, centres + arms


def _true_model(centres: Array) -> Array:
    """A conductive ellipsoid beyond the upper bound, and a resistive block on the lower one."""
    model = np.full(len(centres), _BACKGROUND)
    model[np.sum(((centres - [0.36, 0.4, 0.75]) / [0.18, 0.22, 0.2]) ** 2, axis=1) <= 1] = -0.5
    model[np.all(np.abs(centres - [0.7, 0.61, 0.75]) <= [0.11, 0.17, 0.17], axis=1)] = _LOWER
    return model
