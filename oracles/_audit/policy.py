"""The manual's rules for which curvature model makes a step, and with how much memory."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.hessian import is_unfit
from oracles._audit.krylov import COMPLETE
from oracles._audit.preconditioner import Preconditioner
from oracles._finding import Finding, require, worst

LEAST_PAIRS, _ENOUGH_PAIRS = 3, 50
"""The default number of pairs is tuning, from the first up. A `rank` above both n and the second
may be cut down."""
ALWAYS_UNEVEN = 2000
_CALL, _WINDOW, _CHEAP = 20_000, 1.15, 250
"""The operations that a call is taken to cost, the growth in operations between two decisions, and
the size up to which a dense factorisation is cheap."""
_SECOND_PROBE, _PROBE_GROWTH = 12, 8
_CLEARLY_EVEN, _CLEARLY_UNEVEN = 1.5, 1.7
"""The solver's probe decides at 1.55, with another random vector than ours."""


class PolicyAudit:
    def __init__(
        self, evaluator: Evaluator, state: Mapping[str, Any], *, first: bool = False
    ) -> None:
        self._evaluator, self._settings = evaluator, evaluator.settings
        self._resumed = bool(state)
        self._secant_steps = int(state.get("secant_steps", 0))
        self._steps, self._next_probe = self._secant_steps, int(state.get("next_probe", 0))
        self._learning: bool | None = "squares" in state
        """Whether a diagonal is being learnt; None if one may have started unseen."""
        self._pairs_failed = bool(state.get("pairs_failed"))
        self._latest: str | None = None
        self._failed = False
        plain = (
            first
            and not state
            and self._settings["precond"] is None
            and evaluator.objective.has_gradient
        )
        self._spent: tuple[int, float] | None = (0, 0.0) if plain else None
        """The calls and the other operations of the pairs' first turn, while that goes smoothly."""
        self.recovering = False
        """A failed search has changed the model, and no step has been accepted since."""

    @property
    def may_switch(self) -> bool:
        return self._settings["curvature"] == "auto" and self._evaluator.objective.has_hessian

    @property
    def _may_factorise(self) -> bool:
        settings = self._settings
        low_rank = settings["rank"] or settings["shift"] or settings["projection"] != "auto"
        serial = self._evaluator.team.comm is None
        return (
            self._evaluator.objective.has_matrix
            and serial
            and settings["diagonal"]
            and not low_rank
        )

    def learns_diagonal(self) -> bool | None:
        """Whether a diagonal starts at this step, if there is none yet; None if a probe decides."""
        if not self._settings["diagonal"]:
            return False
        if self._evaluator.size <= ALWAYS_UNEVEN or not self._evaluator.objective.has_gradient:
            return True
        if self._steps < self._next_probe:
            return False
        self._next_probe = max(_SECOND_PROBE, _PROBE_GROWTH * self._steps)
        return None

    def check(self, step: pnkhb.Step, point: Point, given: Preconditioner | None) -> Finding:
        findings = [self._check_model(step, point, given)]
        kind = (
            "lanczos" if step.lanczos else "hessian" if hasattr(step.metric, "matrix") else "lbfgs"
        )
        findings.append(require("model", step.curvature == kind, "the record names another model"))
        if step.curvature == "lbfgs":
            findings += self._check_memory(step, point, given)
        elif step.curvature == "lanczos":
            self.forget_pairs()
        else:
            self._learning = self._learning or None
        self._latest = step.curvature
        return worst(findings)

    def searched(self, step: pnkhb.Step, accepted: bool) -> None:
        self._failed = not accepted
        if self._spent is not None and accepted and getattr(step, "curvature", None) == "lbfgs":
            passes = (8 + 2 * step.pairs) * (1 if step.diagonal_pairs is None else 1.5)
            counts = self._evaluator.log.counts
            self._spent = counts["fun"] + counts["hess"], self._spent[1] + passes * step.x.size
        else:
            self._spent = None
        if accepted:
            self.recovering = False
            self._secant_steps += step.lanczos is None
            self._steps += step.lanczos is None

    @property
    def has_another_model(self) -> bool:
        """Whether a failed search still leaves a model to try."""
        return self.may_switch and not (self.recovering or self._may_factorise)

    def restore(self) -> None:
        """The last search ended only to narrow the box, which is no failure."""
        self._failed = self.recovering = False
        self._steps, self._spent = self._secant_steps, None

    def forget_pairs(self) -> None:
        self._learning, self._next_probe = False, 0

    def _check_model(self, step: pnkhb.Step, point: Point, given: Preconditioner | None) -> Finding:
        option, model = self._settings["curvature"], step.curvature
        if option == "hessian" and model == "lbfgs" and self._latest is not None:
            wanted = model if is_unfit(point, self._evaluator) else option
        elif not self.may_switch:
            wanted = "lbfgs" if option == "auto" else option
        elif self._may_factorise:
            # When to factorise is a matter of cost, but the pairs always come first.
            first = self._latest is None and not self._resumed
            wanted = "lbfgs" if first and not (given and given.product) else model
            if not first and self._spent is not None:
                wanted = self._first_turn(step, point, self._spent)
        elif self._failed and model != self._latest and not self.recovering:
            self.recovering, self._secant_steps = True, 0
            wanted, self._pairs_failed = model, model == "lanczos"
        elif self.recovering:
            wanted = self._latest
        else:
            free = self._evaluator.team.count(~step.held)
            slow = self._secant_steps > 2 * free + 20 or self._pairs_failed
            wanted = (
                "lanczos" if (slow and free <= COMPLETE) or (given and given.product) else "lbfgs"
            )
        return require("model", model == wanted, f"the model is {model}, not {wanted}")

    def _first_turn(self, step: pnkhb.Step, point: Point, spent: tuple[int, float]) -> str | None:
        """A small dense matrix is factorised once the pairs have spent what that would cost."""
        size, (calls, passes) = self._evaluator.size, spent
        cost = 3 * size**2 + size**3 / 100
        price = min(15, 2 + cost / 10_000) * (cost + 60 * size)
        early = calls * (_CALL + size + size**2 / 4) + passes < price
        late = calls * (_CALL + size) + passes >= _WINDOW * max(price, 40 * size**2)
        if (
            size > _CHEAP
            or step.preconditioned
            or not (early if step.curvature == "hessian" else late)
        ):
            return step.curvature
        dense = isinstance(self._evaluator.objective.hessian_matrix(point.x), np.ndarray)
        if not dense or is_unfit(point, self._evaluator):
            self._spent = None
            return step.curvature
        return "lbfgs" if early else "hessian"

    def _check_memory(
        self, step: pnkhb.Step, point: Point, given: Preconditioner | None
    ) -> list[Finding]:
        size, learning = self._evaluator.size, step.diagonal_pairs is not None
        rank = self._settings["rank"]
        fits = step.capacity >= LEAST_PAIRS
        if rank is not None:
            fits = min(rank, max(size, _ENOUGH_PAIRS)) <= step.capacity <= rank
        wanted = False if given is not None or not self._settings["diagonal"] else self._learning
        if given is None and not wanted:
            starts = self.learns_diagonal()
            if wanted is None:
                wanted = starts or learning
            elif starts is None:
                spread = self._spread_of_rows(point)
                wanted = spread > _CLEARLY_UNEVEN or (learning and not spread < _CLEARLY_EVEN)
            else:
                wanted = starts
        self._learning = learning
        return [
            require("model", fits, f"room for {step.capacity} pairs, with rank={rank}"),
            require(
                "model", learning == wanted, f"a diagonal is{' not' * bool(wanted)} being learnt"
            ),
        ]

    def _spread_of_rows(self, point: Point) -> float:
        """Of the Hessian times random signs: its root mean square over its squared mean root."""
        evaluator, team = self._evaluator, self._evaluator.team
        if evaluator.objective.has_hessian:
            product = evaluator.objective.hessian(point.x)
        else:
            product = evaluator.hessian_by_differences(point)
        signs = np.random.default_rng(team.rank).choice([-1.0, 1.0], point.x.size)
        image = np.abs(product(signs * evaluator.movable)[evaluator.movable])
        count = team.sum(image.size)
        if count < ALWAYS_UNEVEN:
            return math.nan
        roots = np.float64(team.sum(np.sqrt(image).sum())) / count
        return float(team.norm(image) / math.sqrt(count) / roots**2)
