"""The oracles' own reading of a factor metric: only its diagonal and its factors are used."""

import math
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from oracles._inputs.arguments import real, vector
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array, Team


def holds_factors(metric: Any) -> bool:
    return hasattr(metric, "factors") and hasattr(metric, "diagonal")


class FactorOperator(Operator):
    """H = D + FFᵀ, exactly as stored. With S = √D and G = S⁻¹F, it is S(I + GGᵀ)S."""

    scales: Array

    def __init__(self, metric: Any, team: Team | None = None) -> None:
        self.team = team = team or Team(getattr(metric, "comm", None))
        self.diagonal, self.F = vector(metric.diagonal, "diagonal"), real(metric.factors, "factors")
        if self.F.ndim != 2 or len(self.F) != self.diagonal.size:
            raise ValueError(f"factors must be {self.diagonal.size}×k, not {self.F.shape}")
        if team.count(self.diagonal <= 0) or team.count(~np.isfinite(self.F)):
            raise ValueError("diagonal must be positive, and factors finite")
        self.size, self.rank = self.F.shape
        self.total_size = team.sum(self.size)
        self.scales, self.defect = np.sqrt(self.diagonal), 0.0
        self.rounding = 10 * EPS * (1 + self.rank + math.sqrt(self.total_size))
        self.direction_error = self.rounding
        stiffest = np.linalg.eigvalsh(team.sum(self.F.T @ self.F)).max(initial=0.0)
        self.largest = float(team.max(self.diagonal) + stiffest) or 1.0
        self.least = self.shift = -team.max(-self.diagonal, initial=-self.largest)
        self.condition = self.largest / self.least

    @cached_property
    def scaled(self) -> Operator:
        """I + GGᵀ as a low-rank metric. It is right only to rounding, and so proves nothing."""
        Q, R = self.team.qr(self.F / self.scales[:, None])
        U, values, _ = np.linalg.svd(R, full_matrices=False)
        return Operator(SimpleNamespace(V=Q @ U, T=np.diag(1 + values**2), shift=1.0), self.team)

    def __matmul__(self, v: Array) -> Array:
        return self.diagonal * v + self.F @ self.team.sum(self.F.T @ v)

    def solve(self, v: Array) -> Array:
        return self.scaled.solve(v / self.scales) / self.scales

    def dense(self) -> Array:
        return np.diag(self.diagonal) + self.F @ self.F.T
