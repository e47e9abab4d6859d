"""The oracles' own reading of a metric: only its numbers V, T and shift are used."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from oracles._finding import VACUOUS
from oracles._inputs.arguments import positive, real
from oracles._inputs.reductions import Array, Team

EPS = float(np.finfo(np.float64).eps)
ACCURACY = 1e-8
"""A projection is right when it is within this fraction of its step ‖z − y‖ of the answer."""
_SINGLE = float(np.finfo(np.float32).eps)


def read_accuracy(value: Any, name: str) -> float:
    if (accuracy := positive(value, name)) > VACUOUS:
        raise ValueError(f"{name} must be at most {VACUOUS}, or no check could fail: got {value}")
    return accuracy


class Operator:
    """H = V(T − cI)Vᵀ + cI, exactly as stored, with bounds on its spectrum."""

    accuracy, eps = ACCURACY, EPS
    """What a method claims of its projections in H, and the rounding that this allows it."""
    scales: Array | float = 1.0
    """S, with H = S·scaled·S."""

    def __init__(self, metric: Any, team: Team | None = None) -> None:
        if not all(hasattr(metric, name) for name in ("V", "T", "shift")):
            raise ValueError(f"metric must be a LowRankMetric, not {type(metric).__name__}")
        self.team = team or Team(getattr(metric, "comm", None))
        self.V, self.T = real(metric.V, "V"), real(metric.T, "T")
        self.shift = positive(metric.shift, "shift")
        if self.V.ndim != 2 or self.T.shape != (self.V.shape[1],) * 2:
            raise ValueError(f"V must be n×l and T l×l, not {self.V.shape} and {self.T.shape}")
        self.size, self.rank = len(self.V), len(self.T)
        self.total_size: int = self.team.sum(self.size)
        gram = self.team.sum(self.V.T @ self.V)
        if not (np.isfinite(gram).all() and np.isfinite(self.T).all()):
            raise ValueError("V and T must be finite")
        self.rounding = 10 * EPS * (1 + self.rank + math.sqrt(self.total_size))
        """γ: the relative error of one product with H."""
        self.defect = float(np.linalg.norm(gram - np.eye(self.rank))) + 2 * EPS * self.rank**0.5
        """‖VᵀV − I‖, with the rounding in measuring it."""
        self.direction_error = self.rounding + 2 * self.defect
        """The backward error of a solve with H that takes V to be orthonormal."""
        if np.count_nonzero(self.T - np.diag(np.diag(self.T))):
            self.ritz_values, self.ritz_vectors = np.linalg.eigh(self.T)
            blur = EPS * (2 + self.rank**0.5) * np.abs(self.ritz_values).max()
        else:
            self.ritz_values, self.ritz_vectors, blur = np.diag(self.T), np.eye(self.rank), 0.0
        self.ritz_floors = self.ritz_values - blur - self.shift * self.defect
        """Lower bounds on H's curvature along each Ritz vector."""
        self.largest = float(np.abs(self.ritz_values).max(initial=self.shift))
        self.least = float(self.ritz_floors.min(initial=self.shift))
        """A lower bound on H's eigenvalues. If not positive, H may be singular as stored."""
        self.condition = self.largest / self.least if self.least > 0 else math.inf

    @staticmethod
    def of(metric: Any) -> Operator:
        return metric if isinstance(metric, Operator) else Operator(metric)

    def claiming(self, accuracy: float) -> Self:
        """Set the claim. One that is looser than the usual may rest on single precision."""
        self.accuracy, self.eps = accuracy, min(accuracy, _SINGLE) if accuracy > ACCURACY else EPS
        return self

    @property
    def scaled(self) -> Operator:
        """H in the variables in which it is balanced."""
        return self

    @property
    def solve_error(self) -> float:
        """The backward error of a solve with H plus a diagonal."""
        return min(self.direction_error * self.condition, VACUOUS)

    def __matmul__(self, v: Array) -> Array:
        along = self.team.sum(self.V.T @ v)
        return self.V @ (self.T @ along - self.shift * along) + self.shift * v

    def solve(self, v: Array) -> Array:
        """H⁻¹v, good enough to size a tolerance.

        A part of v outside the range of V that is only rounding is dropped: dividing it by a tiny
        shift would swamp the rest.
        """
        along = self.team.sum(self.V.T @ v)
        across = v - self.V @ along
        if self.team.norm(across) <= self.direction_error * self.team.norm(v):
            across = np.zeros_like(v)
        curvatures = np.maximum(self.ritz_values, EPS**2 * self.largest)
        inside = self.ritz_vectors @ (self.ritz_vectors.T @ along / curvatures)
        return self.V @ inside + across / self.shift

    def dense(self) -> Array:
        core = self.T - self.shift * np.eye(self.rank)
        return self.V @ core @ self.V.T + self.shift * np.eye(self.size)

    def span(self, y: Array, z: Array) -> float:
        """The unit for figures: the step ‖z − y‖, unless it is so short that rounding rules."""
        return max(self.team.norm(z - y), 1e-7 * self.team.norm(z))

    def allowance(self, y: Array, z: Array) -> float:
        """δ: the distance from the true projection of y at which z still counts as right."""
        return self.accuracy * self.team.norm(z - y) + 4 * self.eps * self.team.norm(z)
