"""Where each step's metric comes from: the held set, the model, and that model's data.

The lemmas hold in every positive definite metric, so only these checks can tell a wrong one.
"""

import math
from collections.abc import Iterator

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.hessian import check_hessian, check_products, is_unfit
from oracles._audit.krylov import KrylovAudit
from oracles._audit.parts import check_own_metric
from oracles._audit.preconditioner import Preconditioner
from oracles._audit.secant import SecantAudit
from oracles._audit.trial_checks import ScaledStep
from oracles._finding import Finding, judge, require
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array

_UNTIED = "Some metrics claimed no source, so they were checked only for being positive definite."


class CurvatureAudit:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._team, self._settings = evaluator, evaluator.team, evaluator.settings
        self.secant = SecantAudit(evaluator)
        self._unlearnt: pnkhb.Step | None = None
        self._obeyed = self._dropped = False
        """The run has made a step under its options, and has given up its preconditioner."""

    def check(self, step: pnkhb.Step, point: Point, scaled: ScaledStep) -> Iterator[Finding]:
        evaluator, H = self._evaluator, scaled.H
        if self._unlearnt is not None:
            self.secant.learn(self._unlearnt, step.x, step.gradient)
            self._unlearnt = None
        if step.escape:
            return
        if step.matrix_error == math.inf:
            # Such steps finish a run that has made its way under the options.
            near = evaluator.optimality(step.x, step.gradient) <= self._settings["gtol"]
            free = all(self._settings[name] is None for name in ("curvature", "rank", "shift"))
            yield require("model", self._obeyed or near or free, "the options were not tried")
            evaluator.notes[_UNTIED] = None
            return
        self._obeyed = True
        kind = "lbfgs" if step.lanczos is None else "lanczos"
        if step.curvature == "user" and self._settings.is_part("curvature"):
            kind = "user"
        elif isinstance(H, MatrixOperator) or (
            step.curvature == "hessian" and evaluator.objective.has_matrix
        ):
            kind = "hessian"
        yield from self._check_options(step, point, kind)
        if kind == "user":
            yield check_own_metric(step, H, evaluator)
        elif kind == "hessian":
            yield check_hessian(step, point, H, evaluator)
        else:
            yield from self._check_low_rank(step, point, scaled)

    def _check_low_rank(
        self, step: pnkhb.Step, point: Point, scaled: ScaledStep
    ) -> Iterator[Finding]:
        evaluator, H = self._evaluator, scaled.H
        given, finding = self._preconditioner(step)
        yield finding
        if step.lanczos is not None:
            yield from KrylovAudit(step, point, evaluator, given).check(scaled)
            return
        finding = self.secant.check(step, H, given)
        if not finding and step.curvature is None and evaluator.objective.has_hessian:
            finding = check_products(step, point, H, evaluator) or finding
        yield finding
        scaled.allow_pairs(self.secant.stiffest)

    def searched(self, step: pnkhb.Step) -> None:
        """An accepted step gives a pair, once the gradient at its end is known."""
        taken = next((trial for trial in step.trials if trial.accepted), None)
        if taken is None or self._settings["curvature"] not in (None, "lbfgs", "hessian"):
            return
        if taken.gradient is not None:
            self.secant.learn(step, taken.x, taken.gradient)
        else:
            self._unlearnt = step

    def _check_options(self, step: pnkhb.Step, point: Point, kind: str) -> Iterator[Finding]:
        settings = self._settings
        named = "user" if settings.is_part("curvature") else settings["curvature"]
        yield from self._check_held(step, kind)
        yield require("model", step.curvature in (None, kind), "the record names another model")
        if named == "hessian" and kind != named and is_unfit(point, self._evaluator):
            named = kind
        yield require("model", named in (None, kind), f"the model is {kind}, not {named}")
        shift = settings["shift"]
        methods = {t.projection.method for t in step.trials if self._moves(step, t)}
        if kind == "hessian":
            low_rank = named is None and (shift or settings["rank"])
            yield require("model", not low_rank, "a matrix has no rank or shift, but one was named")
        elif shift and kind != "user":
            fault = f"the shift is {step.metric.shift:g}, but the option is {shift:g}"
            yield require("model", step.metric.shift == shift, fault)
        wanted = "user" if settings.is_part("projection") else settings["projection"]
        if wanted is not None or step.curvature is not None:
            obeyed = step.euclidean == (wanted == "euclidean")
            if wanted == "user" or (
                wanted in ("ipm", "dual") and not hasattr(step.metric, "matrix")
            ):
                obeyed &= methods <= {wanted}
            yield require("model", obeyed, "the option projection was not obeyed")
        if settings["diagonal"] in (False,) and not (settings["precond"] or kind == "user"):
            uneven = self._team.max(step.scaling) + self._team.max(-step.scaling, -math.inf) > 0
            yield require("model", not uneven, "the metric has a diagonal, against the option")

    def _moves(self, step: pnkhb.Step, trial: pnkhb.Trial) -> bool:
        """Whether the trial had anything to project."""
        return 0 < self._team.max(np.abs(trial.y - step.x)[~step.held]) < math.inf

    def _check_held(self, step: pnkhb.Step, kind: str) -> Iterator[Finding]:
        """Any held set gives a positive definite metric, so only a named rule or margin binds."""
        rule, margin = self._settings["active_set"], self._settings["margin"]
        if rule is None and margin is None:
            return
        least = _held_by_rule(rule or "augmented", step, margin or 0.0)
        widest = self._widest_margin(rule, step) if margin is None else margin
        most = _held_by_rule(rule or "boundary", step, widest)
        # A matrix may be minimised over the whole box.
        wrong = (step.held & ~most) | (~step.held & least & (kind != "hessian"))
        count = self._team.count(wrong & (step.lower < step.upper))
        yield judge("held", count, 0, detail="variables held or free wrongly")

    def _widest_margin(self, rule: str | None, step: pnkhb.Step) -> Array:
        """A margin that the caller did not name reaches the middle of a range. It may span a narrow
        range, if every variable that a margin so wide would hold is held."""
        width = step.upper - step.lower
        half, beyond = width / 2, step.held & ~_held_by_rule(rule or "boundary", step, width / 2)
        needed = self._team.max(np.where(beyond, width, 0.0))
        if not 0 < needed < np.inf:
            return half
        missed = _held_by_rule(rule or "augmented", step, needed / 2) & ~step.held
        return half if self._team.count(missed & (width > 0)) else np.where(beyond, 2 * width, half)

    def _preconditioner(self, step: pnkhb.Step) -> tuple[Preconditioner | None, Finding]:
        fine, call = require("model", True, ""), self._evaluator.log.made.get("precond")
        used = step.preconditioned or step.curvature is None
        if self._settings["precond"] is None or (self._dropped and not used):
            return None, fine
        if self._team.sum(int(call is None or not np.array_equal(call[0], step.x))):
            return None, require("model", False, "precond was not called at this point")
        assert call is not None
        given = Preconditioner(call[1], step, self._evaluator)
        if not used:
            self._dropped = True
            return None, require("model", given.is_unusable(step.gradient), "precond was not used")
        if given.diagonal is None or step.lanczos is not None:
            return given, fine
        # The first inverse metric is a multiple of the user's diagonal.
        ratios = step.scaling**2 * given.diagonal[~step.held]
        spread = self._team.max(ratios) * self._team.max(1 / ratios) - 1
        return given, judge("metric", max(spread, 0.0), 64 * EPS, detail="the diagonal of precond")


def _held_by_rule(rule: str, step: pnkhb.Step, margin: float | Array) -> Array:
    """The paper's index sets."""
    low, high = step.x <= step.lower + margin, step.x >= step.upper - margin
    if rule == "augmented":
        return (low & (step.gradient > 0)) | (high & (step.gradient < 0))
    return (low | high) & (rule == "boundary")
