"""Steps out of a stationary point that is no minimum, and the look for one before a success."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.journal import Search
from oracles._checks.lanczos import krylov_projection, restricted
from oracles._finding import Finding, require
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array

_EXHAUSTIVE, _FEWEST_PRODUCTS, _TRIALS = 30, 12, 10
"""The manual's promises: the whole spectrum up to this many free variables, otherwise this many
products and one for every 20 evaluations, and this many trials along what they find."""


class EscapeAudit:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._team, self._settings = evaluator, evaluator.team, evaluator.settings
        self._failed: Point | None = None
        """The point at which the last escape failed."""

    def check(self, step: pnkhb.Step, point: Point, search: Search) -> Finding:
        settings, attempts, fault = self._settings, search.attempts, ""
        lower = [a.fun < search.fun - search.noise for a in attempts]
        if settings.paper or not search.optimality <= settings["gtol"]:
            fault = "an escape from a point that is not stationary, or with the paper preset"
        elif any(a.step_size != 0.25**k for k, a in enumerate(attempts)) or not attempts:
            fault = "μ is not 1, 1/4, 1/16 and so on"
        elif lower != [a.accepted for a in attempts] or any(lower[:-1]):
            fault = "it did not take the first trial that was clearly lower"
        elif not (lower[-1] or attempts[-1].fun == math.inf):
            fault = "it ended early" * (len(attempts) < min(_TRIALS, settings["maxls"]))
        if not (fault or self._is_inward(step)):
            fault = self._fault_in_saddle(step, point)
        self._failed = None if search.accepted else point
        return require("escape", not fault, fault)

    def check_end(self, point: Point, searches: Sequence[Search], result: Any) -> Iterator[Finding]:
        """With a Hessian, success says that a look for negative curvature found no way down."""
        evaluator, settings, log = self._evaluator, self._settings, self._evaluator.log
        spent = evaluator.may_be_spent or getattr(result, "nit", 0) >= settings["maxiter"]
        # A run that starts at its end has no record to say whose it is.
        ours = (
            any(search.native for search in searches)
            or "history" in getattr(result, "keys", list)()
        )
        given = evaluator.objective.has_hessian and evaluator.objective.has_gradient
        if spent or settings.paper or not (ours and given) or self._failed is point:
            return
        free = ~self._held_sets(point.x, evaluator.gradient(point))[0]
        count = self._team.count(free)
        if not evaluator.objective.has_matrix:
            moved = np.zeros_like(free) if log.multiplied is None else log.multiplied
            fault = "the look for a saddle was not on the variables that can move"
            yield require("status", not self._team.count(moved != free), fault)
        rows = getattr(result, "history", None) or [{"nfev": 0, "nhev": 0}]
        least, most = (
            count if count <= _EXHAUSTIVE else min(count, _FEWEST_PRODUCTS + calls // 20)
            for calls in (rows[-1]["nfev"], log.counts["fun"])
        )
        T = self._projected(point, free, min(least, _EXHAUSTIVE))
        if len(T) and (not searches or searches[-1].accepted):
            # An invariant subspace ends the look early, from any start.
            whole = len(T) == min(least, _EXHAUSTIVE) == least
            whole &= np.abs(T.diagonal(1)).min(initial=math.inf) > 1e-4 * np.abs(T).max()
            used, values = result.nhev - rows[-1]["nhev"], np.linalg.eigvalsh(T)
            # Curvature that is negative only by rounding gets a second look, and no escape.
            limit = math.inf if -1e-3 < values[0] / (np.abs(values).max() or 1) < 1e-6 else most
            fault = f"{used} products in the look for a saddle, not {least}"
            yield require("status", (least if whole else 1) <= used <= limit, fault)
        values = np.linalg.eigvalsh(T if count <= _EXHAUSTIVE else T[:6, :6])
        # A short Krylov space is sure to find only curvature that is strongly negative.
        share = 1e-5 if count <= _EXHAUSTIVE else 0.25
        missed = values.min(initial=0) < -share * np.abs(values).max(initial=0)
        yield require("status", not missed, "success at a saddle, with no try at leaving it")

    def _is_inward(self, step: pnkhb.Step) -> bool:
        """Without a Hessian, variables leave their bounds, or follow axes that look concave."""
        evaluator, free = self._evaluator, ~step.held
        if not evaluator.objective.has_gradient:
            return True
        x, direction = step.x[free], (step.trials[0].y - step.x)[free]
        behind = np.where(direction > 0, x - step.lower[free], step.upper[free] - x)
        resting = behind <= 1e-6 * np.maximum(np.abs(x), 1)
        resting &= np.sign(direction) * step.gradient[free] <= self._settings["gtol"]
        return not self._team.count(~resting)

    def _fault_in_saddle(self, step: pnkhb.Step, point: Point) -> str:
        team, free = self._team, ~step.held
        if not self._evaluator.objective.has_hessian:
            return "it does not lead inward from a bound"
        if all(team.count(held != step.held) for held in self._held_sets(step.x, step.gradient)):
            return "it holds the wrong variables"
        direction, size = (step.trials[0].y - step.x)[free], team.max(np.abs(step.x), 1.0)
        if abs(team.max(np.abs(direction)) - size) > 8 * EPS * size:
            return "its first trial is not as long as x is large"
        slope, blur = team.dot(step.gradient[free], direction), team.norm(step.gradient[free])
        if (
            slope > 8 * EPS * size * blur * math.sqrt(team.count(free))
            and self._failed is not point
        ):
            return "it tries the uphill side first"
        image = restricted(self._evaluator.objective.hessian(point.x), free)(direction)
        bend, count = team.dot(direction, image) / team.dot(direction, direction), team.count(free)
        values = np.linalg.eigvalsh(self._projected(point, free, count * (count <= _EXHAUSTIVE)))
        if bend > values.min(initial=0) + 1e-4 * max(
            np.abs(values).max(initial=0), team.norm(image) / size
        ):
            return "its direction is not that of the least curvature"
        return ""

    def _held_sets(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The variables that press on a bound, and all those that are on one."""
        (lower, upper), gtol = self._evaluator.step_box, self._settings["gtol"]
        pressing = ((x == lower) & (gradient > gtol)) | ((x == upper) & (gradient < -gtol))
        return pressing | (lower == upper), (x == lower) | (x == upper)

    def _projected(self, point: Point, free: Array, count: int) -> Array:
        """The Hessian on a Krylov space of the free variables; empty if it cannot be trusted."""
        if not count:
            return np.zeros((0, 0))
        product = restricted(self._evaluator.objective.hessian(point.x), free)
        start = np.random.default_rng(self._team.rank).normal(size=np.count_nonzero(free))
        T = krylov_projection(product, start, count, self._team)
        symmetric = np.abs(T - T.T).max(initial=0) <= 1e-6 * np.abs(T).max(initial=0) < math.inf
        return (T + T.T) / 2 if symmetric else np.zeros((0, 0))
