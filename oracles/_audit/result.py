"""The fields of a result, against its point, the observed steps and the calls that were seen.

A field that another solver's result lacks is not asked for.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from oracles._audit.evaluations import DIFFERENCED, Evaluator, Point
from oracles._audit.history import check_history
from oracles._audit.journal import Search, stationarity
from oracles._audit.secant import SecantAudit
from oracles._checks import lemmas
from oracles._finding import Finding, Verdict, judge, require
from oracles._inputs.arguments import real
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array


class ResultAudit:
    def __init__(
        self, result: Any, point: Point, searches: Sequence[Search], evaluator: Evaluator
    ) -> None:
        self._result, self._point, self._searches = result, point, searches
        self._evaluator, self._team = evaluator, evaluator.team
        self._taken = [search for search in searches if search.accepted]
        jac = getattr(result, "jac", None)
        self.jac: Array | None = None if jac is None else real(jac, "result.jac").ravel()
        if self.jac is not None and not searches and not self._team.count(~np.isnan(self.jac)):
            self.jac = None  # The run ended before its first gradient.

    def check_point(self, last: Point, noise: float, cut_short: bool) -> Iterator[Finding]:
        """`last` is the last accepted point. A search that was `cut_short` left no record."""
        evaluator, point, result, team = self._evaluator, self._point, self._result, self._team
        yield evaluator.check_value(point, result.fun, "result")
        rise = lemmas.check_monotone([last.value, point.value], noise=noise + evaluator.scatter)
        yield replace(rise, check="result", detail="f is above the last iterate's")
        moved = team.count(point.x != last.x)
        if result.success:
            yield require("result", not moved, "no reported step leads to x")
            return
        tried = [(a.fun, search.noise) for search in self._searches for a in search.attempts]
        # A point at which only a difference was taken is no trial, but is at most that far away.
        nearby = team.max(np.abs(point.x - last.x)) <= 1e-3 * team.max(np.abs(last.x), 1)
        known = nearby or cut_short or any(value == result.fun for value, _ in tried)
        yield require("result", known or self._may_be_a_probe(last), "no reported step leads to x")
        if self._is_native:
            lowest = min((value + allowed for value, allowed in tried), default=math.inf)
            yield require("result", result.fun <= lowest, "a trial was lower than x")

    def _may_be_a_probe(self, last: Point) -> bool:
        """pnkhb looks around a point that passes gtol, or where its steps have stalled."""
        evaluator = self._evaluator
        if self._searches or not evaluator.objective.has_gradient:
            return self._is_native
        optimality = stationarity(last.x, evaluator.gradient(last), evaluator.box, self._team)[0]
        return optimality <= evaluator.settings["gtol"]

    def check_fields(self) -> Iterator[Finding]:
        result, team, x, g = self._result, self._team, self._point.x, self.jac
        if g is None:
            return
        if team.sum(int(g.shape != x.shape)):
            yield require("result", False, "jac has the wrong shape")
            return
        finding = self._evaluator.check_gradient(self._point, g, result.fun, "result")
        yield replace(finding, detail="jac")
        lower, upper = self._evaluator.box
        if hasattr(result, "optimality"):
            wanted = stationarity(x, g, (lower, upper), team)[0]
            # Another solver may round x − g before it clips.
            rounding = 0.0 if self._is_native else 2 * EPS * team.max(np.abs(x))
            error = abs(result.optimality - wanted)
            yield judge("result", error, 4 * EPS * wanted + rounding, wanted, "optimality")
        on_upper = (x == upper) & ((x != lower) | (g < 0))
        fields = {
            "lower_multipliers": np.where(x == lower, np.maximum(g, 0), 0),
            "upper_multipliers": np.where(x == upper, np.maximum(-g, 0), 0),
            "active": np.where(on_upper, 1, np.where(x == lower, -1, 0)),
        }
        for name, expected in fields.items():
            if hasattr(result, name):
                wrong = team.sum(int(not np.array_equal(getattr(result, name), expected)))
                yield require("result", not wrong, f"{name} does not match x and jac")

    def check_pairs(self, secant: SecantAudit) -> Iterator[Finding]:
        """`state`, and with it `hess_inv`, holds the run's latest pairs."""
        state, team = getattr(self._result, "state", None), self._team
        if not (
            self._is_native and secant.candidates and isinstance(state, dict) and state["capacity"]
        ):
            return
        errors = []
        for memory in (
            secant.as_many(m, len(state["steps"])).latest(state["capacity"])
            for m in secant.candidates
        ):
            pairs = list(zip((state["steps"], state["changes"]), memory.rows(), strict=True))
            if memory.diagonal is not None and "squares" in state:
                pairs.append((state["inverse"][None], memory.inverse[None]))
                pairs.append((state["totals"][:, None], memory.diagonal.totals[:, None]))
                pairs.append((state["squares"], memory.diagonal.squares))
            learning = memory.diagonal is not None
            if len(state["steps"]) == len(memory.pairs) and learning == ("squares" in state):
                shares = [
                    team.norm(a - b) / (team.norm(b) or 1.0)
                    for found, wanted in pairs
                    for a, b in zip(found, wanted, strict=True)
                ]
                doubt = max((pair.doubt for pair in memory.pairs), default=0.0) + memory.doubt
                errors.append(max(shares, default=0.0) - doubt)
        error = max(min(errors, default=math.inf), 0.0)
        yield judge("result", error, 1e-7, detail="the pairs in state")

    def check_success(self) -> Finding:
        evaluator, point, team = self._evaluator, self._point, self._team
        gtol, box = float(evaluator.settings["gtol"]), evaluator.box
        differenced = not evaluator.objective.has_gradient
        gradient = self.jac if differenced else evaluator.gradient(point)
        if gradient is not None and team.count(~np.isfinite(gradient)):
            return judge("stationarity", math.inf, gtol, detail="the gradient is not finite")
        # The slack is for a solver that rounds x − g before it clips.
        slack = 0.0 if self._is_native else min(2 * EPS * team.max(np.abs(point.x)), gtol)
        if gradient is not None:
            finding = judge(
                "stationarity", stationarity(point.x, gradient, box, team)[0], gtol + slack
            )
            if not (finding and differenced):
                return finding
        found = evaluator.differences(point, gtol, refine=True)
        ends = [
            np.clip(found.gradient + sign * found.error, point.x - box[1], point.x - box[0])
            for sign in (-1, 1)
        ]
        most, least = team.max(np.abs(ends)), team.max(np.maximum(ends[0], -ends[1]))
        allowed = DIFFERENCED * gtol
        if gradient is None:
            allowed = min(allowed, gtol + slack + 10 * team.max(found.error))
        if most <= allowed or least > allowed:
            value = most if most <= allowed else least
            return judge("stationarity", value, allowed, detail="by our own differences")
        return Finding(
            check="stationarity",
            value=most,
            tolerance=allowed,
            verdict=Verdict.INCONCLUSIVE,
            detail=f"values of f, with noise of {found.noise:.1g}, cannot show so small a gradient",
        )

    def check_counts(self) -> Iterator[Finding]:
        result, objective, settings = (
            self._result,
            self._evaluator.objective,
            self._evaluator.settings,
        )
        calls, steps = self._evaluator.log.counts, len(self._taken)
        # Calls in other processes are out of sight, and so are the products with a matrix.
        unseen = math.inf if settings["workers"] is not None and not objective.has_gradient else 0
        gradients = calls["fun"] if objective.paired else calls["jac"]
        products = sum(search.products for search in self._searches) * objective.has_hessian
        ranges: dict[str, tuple[float, float]] = {
            "nit": (steps, steps),
            "nfev": (calls["fun"], calls["fun"] + unseen),
            "njev": (gradients, gradients)
            if objective.has_gradient
            else (steps, calls["fun"] + unseen),
            "nhev": (
                products + any(search.curvature == "hessian" for search in self._searches),
                math.inf,
            )
            if calls["hess"]
            else (calls["hessp"], calls["hessp"]),
        }
        if not self._is_native and objective.paired:
            ranges["njev"] = steps, gradients  # Another solver may count only those that it used.
        if self._is_native and not any(search.curvature == "hessian" for search in self._searches):
            # The compact form is judged only for an observer, so its records may show more.
            most: float = sum(search.unconverged for search in self._searches)
            least: float = sum(s.unconverged for s in self._searches if s.curvature != "lbfgs")
            ranges["unconverged_projections"] = least, most
        for name, (least, most) in ranges.items():
            if hasattr(result, name):
                claimed = getattr(result, name)
                wrong = self._team.sum(int(not least <= claimed <= most))
                yield require(
                    "counts", not wrong, f"{name} is {claimed}, but the run shows {least}"
                )
        yield require("counts", steps <= settings["maxiter"], "more steps than maxiter")
        over = self._team.sum(int(calls["fun"] > max(settings["maxfev"], 1)))
        yield require("counts", not over, "more calls of fun than maxfev")
        if self._is_native and hasattr(result, "history"):
            yield check_history(result.history, self._searches, self._evaluator)

    @property
    def _is_native(self) -> bool:
        return any(search.native for search in self._searches)
