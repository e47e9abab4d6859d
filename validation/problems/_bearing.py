"""Pressure in the lubricant of a journal bearing."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from validation.problems._joint import Quadratic, check_sizes
from validation.problems._problem import Array


class JournalBearing(Quadratic):
    """Minimise ∫ (1 + ε cos ξ)³·|∇v|²/2 − ε sin ξ·v over (0, 2π) × (0, 20), with v ≥ 0.

    The problem of the MINPACK-2 collection (Averick, Carter, Moré and Xue), with eccentricity ε,
    in finite volumes on side × side interior nodes, from its usual start max(sin ξ, 0).
    """

    name = "bearing"

    def __init__(self, *, side: int = 200, eccentricity: float = 0.1) -> None:
        check_sizes(side=side)
        if not 0 <= eccentricity < 1:
            raise ValueError(f"eccentricity must be in [0, 1), not {eccentricity!r}")
        around, along = 2 * np.pi / (side + 1), 20 / (side + 1)
        nodes = around * np.arange(1, side + 1, dtype=np.float64)
        faces = around * (np.arange(side + 1, dtype=np.float64) + 0.5)

        def film(angles: Array) -> sparse.dia_array:
            return sparse.diags_array((1 + eccentricity * np.cos(angles)) ** 3)

        difference = sparse.eye_array(side + 1, side) - sparse.eye_array(side + 1, side, k=-1)
        self._stiffness = sparse.csr_array(
            sparse.kron(difference.T @ film(faces) @ difference, sparse.eye_array(side), "csr")
            * (along / around)
            + sparse.kron(film(nodes), difference.T @ difference, "csr") * (around / along)
        ).todia()
        self._load = np.repeat(around * along * eccentricity * np.sin(nodes), side)
        self.x0 = np.repeat(np.maximum(np.sin(nodes), 0), side)
        self.bounds = Bounds(np.zeros(side * side), np.full(side * side, np.inf))

    def hessp(self, x: Array, v: Array) -> Array:
        return self._stiffness @ v
