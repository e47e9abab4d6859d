"""Difference matrices on the interior nodes of a uniform grid over the unit square or cube."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import sparse

from validation.problems._problem import Array


def nodes(side: int, dimensions: int) -> Array:
    """The coordinates of the nodes, one row for each axis."""
    return (np.indices((side,) * dimensions).reshape(dimensions, -1) + 1.0) / (side + 1)


def diffusion(
    side: int, dimensions: int, coefficient: Callable[[Array], Array] | None = None
) -> sparse.csr_array:
    """−h²·div(coefficient·grad), with zero on the boundary and the coefficient taken at the
    midpoint of each edge."""
    step = sparse.eye_array(side + 1, side) - sparse.eye_array(side + 1, side, k=-1)
    total = sparse.csr_array((side**dimensions,) * 2)
    for axis in range(dimensions):
        along = np.arange(dimensions) == axis
        difference = reduce(sparse.kron, [step if a else sparse.eye_array(side) for a in along])
        edges = np.indices(tuple(side + along)).reshape(dimensions, -1)
        midpoints = (edges + 1 - along[:, None] / 2) / (side + 1)
        weights = np.ones(edges.shape[1]) if coefficient is None else coefficient(midpoints)
        difference = sparse.csr_array(difference)
        total = total + difference.T @ sparse.diags_array(weights) @ difference
    return sparse.csr_array(total)


def inclusions(jump: float) -> Callable[[Array], Array]:
    """A coefficient that is `jump` in four separate blocks along each axis, and 1 around them."""
    return lambda points: np.where((np.abs(4 * points % 1 - 0.5) < 0.3).all(axis=0), jump, 1.0)


def hills(points: Array) -> Array:
    """A smooth obstacle with several summits of different heights, below zero at the boundary."""
    swell = np.prod(np.sin(np.pi * points), axis=0)
    return swell * (1 + 0.4 * np.prod(np.cos(11 * points + 1), axis=0)) - 0.3
