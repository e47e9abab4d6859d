"""Elastic-plastic torsion of a square bar."""

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from validation.problems._joint import Quadratic, check_sizes
from validation.problems._multigrid import truncated_cycle
from validation.problems._problem import Array
from validation.problems._stencil import five_point


class Torsion(Quadratic):
    """Minimise ∫ |∇v|²/2 − twist·v over the unit square, with |v| ≤ the distance to its edge.

    The problem of the MINPACK-2 collection (Averick, Carter, Moré and Xue), in linear elements on
    side × side interior nodes, started from the untwisted bar v = 0. `precond` is one multigrid
    cycle, in which the variables that the gradient presses against a bound are Dirichlet points.
    """

    name = "torsion"

    def __init__(self, *, side: int = 200, twist: float = 5.0) -> None:
        check_sizes(side=side)
        self._side = side
        spacing = 1 / (side + 1)
        nodes = np.arange(1, side + 1)
        to_edge = spacing * np.minimum(nodes, nodes[::-1])
        distance = np.minimum.outer(to_edge, to_edge).ravel()
        self._load = np.full(side * side, twist * spacing**2)
        self.x0 = np.zeros(side * side)
        self.bounds = Bounds(-distance, distance)
        self.precond = self._multigrid

    def hessp(self, x: Array, v: Array) -> Array:
        return five_point(v, self._side)

    def _multigrid(self, x: Array) -> LinearOperator:
        # A variable that is about to leave its bound belongs to the face that the step moves in.
        gradient = self.fun_and_jac(x)[1]
        held = (x <= self.bounds.lb) & (gradient > 0) | (x >= self.bounds.ub) & (gradient < 0)
        return truncated_cycle(~held.reshape(self._side, self._side))
