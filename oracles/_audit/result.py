"""The fields of a result, against its point, the observed steps and the calls that were seen.

A field that another solver's result lacks is not asked for.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from oracles._audit.evaluations import DIFFERENCED, Evaluator, Point
from oracles._audit.journal import Search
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
        self._gtol = float(evaluator.settings["gtol"])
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
        # A run that fails returns its lowest point, which may be a probe about any of its iterates.
        looked = self._searches or cut_short or not evaluator.objective.has_gradient
        looked = looked or evaluator.optimality(last.x, evaluator.gradient(last)) <= self._gtol
        yield require("result", looked or not moved, "no reported step leads to x")
        tried = (a.fun + s.noise for s in self._searches for a in s.attempts if a.complete)
        yield require("result", result.fun <= min(tried, default=math.inf), "a trial was lower")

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
            wanted = self._evaluator.optimality(x, g)
            # A solver may round x − g before it clips.
            rounding = 2 * EPS * team.max(np.abs(x))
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
        state = getattr(self._result, "state", None)
        if isinstance(state, Mapping) and len(state.get("steps", ())):
            finding = secant.check_pairs(state["steps"], state["changes"], "result")
            yield finding if finding else replace(finding, detail=f"in state, {finding.detail}")

    def check_success(self) -> Finding:
        evaluator, point, team = self._evaluator, self._point, self._team
        gtol, box = self._gtol, evaluator.box
        differenced = not evaluator.objective.has_gradient
        gradient = self.jac if differenced else evaluator.gradient(point)
        if gradient is not None and team.count(~np.isfinite(gradient)):
            return judge("stationarity", math.inf, gtol, detail="the gradient is not finite")
        # The slack is for a solver that rounds x − g before it clips.
        slack = min(2 * EPS * team.max(np.abs(point.x)), gtol)
        if gradient is not None:
            finding = judge("stationarity", evaluator.optimality(point.x, gradient), gtol + slack)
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
        result, evaluator, searches = self._result, self._evaluator, self._searches
        objective, settings = evaluator.objective, evaluator.settings
        calls, steps = evaluator.log.counts, len(self._taken)
        # Calls in other processes are out of sight, and so are the products with a matrix.
        unseen = math.inf if settings["workers"] is not None and not objective.has_gradient else 0
        products = sum(search.products for search in searches)
        ranges: dict[str, tuple[float, float]] = {
            "nit": (steps, steps),
            "nfev": (calls["fun"], calls["fun"] + unseen),
            "njev": (calls["jac"],) * 2 if calls["jac"] else (steps, calls["fun"] + unseen),
            "nhev": (products, math.inf) if calls["hess"] else (calls["hessp"],) * 2,
            # A record may judge a projection that the run itself took on trust, or meant as loose.
            "unconverged_projections": (
                sum(search.unconverged for search in searches if search.products),
                sum(search.unconverged for search in searches),
            ),
        }
        for name, (least, most) in ranges.items():
            claimed = getattr(result, name, least)
            wrong = self._team.sum(int(not least <= claimed <= most))
            yield require("counts", not wrong, f"{name} is {claimed}, but the run shows {least}")
        most = math.inf if settings["maxiter"] is None else settings["maxiter"]
        yield require("counts", steps <= most, "more steps than maxiter")
        limit = None if evaluator.fit and not objective.has_gradient else settings["maxfev"]
        over = limit is not None and calls["fun"] > max(limit, 1)
        yield require("counts", not self._team.sum(int(over)), "more calls of fun than maxfev")
        rows = getattr(result, "history", None)
        if isinstance(rows, list) and rows and isinstance(rows[0], dict) and "trials" in rows[0]:
            fault = self._fault_in_history(rows)
            yield require("counts", not fault, fault)

    def _fault_in_history(self, rows: list[dict[str, Any]]) -> str:
        """A row describes a point, and all the searches since the row before."""
        objective, number, since = self._evaluator.objective, 0, []
        if len(rows) != 1 + len(self._taken):
            return "history has the wrong number of rows"
        for search in self._searches:
            since.append(search)
            wanted: dict[tuple[int, str], Any] = {}
            # A run may go back to an earlier point, and may refine differences after their row.
            if rows[number].get("fun") == search.fun and objective.has_gradient:
                wanted[number, "optimality"] = search.optimality
                if search.curvature in ("lbfgs", "lanczos"):
                    wanted[number, "held"] = search.held
            if search.accepted is not None:
                number += 1
                row: dict[str, Any] = {
                    "iteration": number,
                    "fun": search.accepted.fun,
                    "step_size": search.accepted.step_size,
                    "trials": sum(len(earlier.attempts) for earlier in since),
                }
                row |= {"curvature": search.curvature} if search.curvature else {}
                if all(earlier.curvature in ("lbfgs", "lanczos") for earlier in since):
                    row["projection_iterations"] = sum(earlier.iterations for earlier in since)
                if objective.has_gradient:
                    row |= {"nfev": search.calls[0], "njev": search.calls[1] or search.calls[0]}
                row |= {} if objective.has_matrix else {"nhev": search.calls[2]}
                wanted |= {(number, name): value for name, value in row.items()}
                since = []
            for (place, name), value in wanted.items():
                if rows[place].get(name, value) != value:
                    return f"row {place} of history has a wrong {name}"
        return ""
