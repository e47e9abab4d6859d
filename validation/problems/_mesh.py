"""Linear finite elements on an unstructured triangulation of the unit square."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay
from scipy.stats import qmc

from validation.problems._grid import diffusion, nodes
from validation.problems._problem import Array

Coefficient = Callable[[Array], Array] | None


def discretise(
    side: int, dimensions: int, coefficient: Coefficient = None, *, mesh: bool
) -> tuple[Array, sparse.csr_array, Array | float]:
    """The interior nodes, the matrix of ∫ coefficient·|∇v|², and each node's share of the area over
    that on the uniform grid. A mesh has as many nodes as that grid, at Halton's points."""
    if not mesh:
        return nodes(side, dimensions), diffusion(side, dimensions, coefficient), 1.0
    if dimensions != 2:
        raise ValueError(f"a mesh needs dimensions=2, not {dimensions}")
    size, spacing = side * side, 1 / (side + 1)
    inside = spacing / 2 + (1 - spacing) * qmc.Halton(2, scramble=False).random(size)
    along, zeros = spacing * np.arange(side + 1), np.zeros(side + 1)
    edges = (along, zeros), (zeros + 1, along), (1 - along, zeros + 1), (zeros, 1 - along)
    points = np.vstack([inside, *map(np.column_stack, edges)])
    triangles = Delaunay(points).simplices
    corners = points[triangles]
    opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    areas = np.abs(np.linalg.det(opposite[:, :2])) / 2
    weights = 1.0 if coefficient is None else coefficient(corners.mean(axis=1).T)
    elements = opposite @ opposite.transpose(0, 2, 1) * (weights / (4 * areas))[:, None, None]
    where = triangles.repeat(3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    stiffness = sparse.csr_array((elements.ravel(), where))[:size, :size]
    shares = np.bincount(triangles.ravel(), areas.repeat(3) / 3)[:size] / spacing**2
    return inside.T, stiffness, shares
