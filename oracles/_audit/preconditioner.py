"""The user's preconditioner at one step, as the solver received it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator
from oracles._checks.lanczos import krylov_projection, restricted
from oracles._inputs.reductions import Array

_SUSPECT = 1e-4
"""A Krylov space of 30 vectors sees no further down the spectrum of a singular operator."""


class Preconditioner:
    """Either a `diagonal` of M⁻¹ over all variables, or a `product` with it on the free ones."""

    def __init__(self, made: Any, step: pnkhb.Step, evaluator: Evaluator) -> None:
        self._team, self._free = evaluator.team, ~step.held
        self.diagonal: Array | None = None
        self.product: Callable[[Array], Array] | None = None
        if not self._team.sum(int(callable(made) or np.ndim(made) > 1)):
            self.diagonal = np.broadcast_to(np.asarray(made, dtype=float).ravel(), step.x.shape)
            return
        made = np.array(made) if isinstance(made, list | tuple) else made
        apply = getattr(made, "__matmul__", made)
        x = np.clip(step.x, *evaluator.box)
        self.product = restricted(evaluator.objective.operator(x, apply, "precond"), self._free)

    def is_unusable(self, gradient: Array) -> bool:
        """Whether it is indefinite, not finite, or so nearly singular that a run may drop it."""
        if self.diagonal is not None:
            values = self.diagonal[self._free]
            least, most = -self._team.max(-values, -math.inf), self._team.max(values)
        else:
            values = self._ritz_values(gradient[self._free])
            least, most = values.min(initial=math.inf), values.max(initial=0)
        return not least > _SUSPECT * most

    def _ritz_values(self, start: Array) -> Array:
        assert self.product is not None
        noise = np.random.default_rng(self._team.rank).normal(size=start.size)
        start = start / (self._team.norm(start) or 1.0) + noise / (self._team.norm(noise) or 1.0)
        projected = krylov_projection(self.product, start, 30, self._team)
        if not np.isfinite(projected).all():
            return np.array([math.nan])
        return np.linalg.eigvalsh(projected + projected.T) / 2
