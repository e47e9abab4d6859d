"""Where each step's metric comes from: the held set, the choice of model, and that model's data.

The lemmas hold in every positive definite metric, so only these checks can tell a wrong one.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.hessian import check_hessian_metric, check_products
from oracles._audit.journal import stationarity
from oracles._audit.krylov import UNTIED, KrylovAudit
from oracles._audit.loose import LooseAudit
from oracles._audit.policy import PolicyAudit
from oracles._audit.preconditioner import Preconditioner
from oracles._audit.rescaling import UNCHECKED, Rescaling
from oracles._audit.secant import SecantAudit
from oracles._audit.settings import is_native
from oracles._audit.trial_checks import ScaledStep
from oracles._finding import Finding, judge, require
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array

_MISLED = 1e-2
"""An error in differences of this share of the first gradient starts the metric afresh."""


def held_by_rule(
    rule: str, x: Array, gradient: Array, box: tuple[Array, Array], margin: float
) -> Array:
    """The paper's index sets. A variable with equal bounds is held under each."""
    low, high, fixed = x <= box[0] + margin, x >= box[1] - margin, box[0] == box[1]
    if rule == "augmented":
        return fixed | (low & (gradient > 0)) | (high & (gradient < 0))
    return fixed | low | high if rule == "boundary" else fixed


class CurvatureAudit:
    def __init__(self, evaluator: Evaluator, notes: dict[str, None]) -> None:
        self._evaluator, self._notes = evaluator, notes
        self._team, self._settings = evaluator.team, evaluator.settings
        self.secant, self.policy = (
            SecantAudit(evaluator),
            PolicyAudit(evaluator, self._settings.state, first=True),
        )
        self._rescaling = Rescaling(evaluator)
        self._loose = LooseAudit(evaluator, notes)
        self._unlearnt: pnkhb.Step | None = None
        self.restarted = False
        """The latest step began the metric afresh, with a measured diagonal."""
        self._latest_gradient: Array | None = None
        self._first_norm, self._calls = 0.0, 0
        self._dropped = False
        """The run has given up its preconditioner."""

    def check(self, step: pnkhb.Step, point: Point, scaled: ScaledStep) -> Iterator[Finding]:
        H = scaled.H
        self.catch_up(step.x, step.gradient)
        if self._was_misled(step):
            self._restart()
        if self._evaluator.narrowed:
            self._dropped = False
            self.secant.restore()
            self.policy.restore()
            self._loose.release()
        if step.escape:
            return
        yield self._check_held(step)
        self.restarted = False
        if self._hides_a_restart(step):
            self.restarted, failed = True, self._loose.failed
            self._loose.release(known=False)
            self._loose.failed = failed
        own = self._settings["precond"] is None and getattr(step, "preconditioned", False)
        given, finding = self._measured(step) if own else self._preconditioner(step)
        yield finding
        if (shift := self._settings.binding("shift", step)) and not isinstance(H, MatrixOperator):
            fault = f"the shift is {step.metric.shift:g}, but the option is {shift:g}"
            yield require("model", step.metric.shift == shift, fault)
        if is_native(step):
            yield self.policy.check(step, point, given)
        if not isinstance(H, MatrixOperator):
            self._loose.release(known=self._settings["curvature"] != "hessian")
        if isinstance(H, MatrixOperator):
            self._follow_along(step)
            pressed, retry = self._held_by_rule(step), self._loose.failed
            yield check_hessian_metric(step, point, H, pressed, self._evaluator, retry=retry)
            yield from self._loose.check(scaled, H) if is_native(step) else ()
        elif step.lanczos is not None:
            self.secant.release()
            krylov = KrylovAudit(step, point, self._evaluator, given)
            yield from krylov.check(scaled)
            if krylov.untied:
                self._notes[UNTIED] = None
        else:
            finding = self.secant.check(step, H, given)
            if not (finding or is_native(step)) and self._evaluator.objective.has_hessian:
                finding = check_products(step, point, H, self._evaluator) or finding
            yield finding

    def searched(self, step: pnkhb.Step, repeats: bool | None) -> None:
        """Take note of how a search ended. A failed one `repeats` if it has met new noise."""
        if step.escape:
            return
        accepted = next((trial for trial in step.trials if trial.accepted), None)
        self.policy.searched(step, accepted is not None)
        if accepted is None:
            self.secant.search_failed(
                repeats if getattr(step, "curvature", None) == "lbfgs" else None
            )
        elif self.secant.candidates:
            matrix = getattr(step, "curvature", None) == "hessian"
            self._unlearnt = replace(step, held=self._held_by_rule(step)) if matrix else step
            if (gradient := getattr(accepted, "gradient", None)) is not None:
                self.catch_up(accepted.x, gradient)

    def catch_up(self, x: Array, gradient: Array) -> None:
        """Learn from the last step, once the gradient at its end is known."""
        if self._unlearnt is not None:
            self.secant.learn(self._unlearnt, x, gradient)
            self._unlearnt = None

    def _restart(self) -> None:
        self.secant.release()
        self._loose.release()
        self.policy, self._dropped = PolicyAudit(self._evaluator, {}), False

    def _hides_a_restart(self, step: pnkhb.Step) -> bool:
        """With curvature="hessian", only its probes show that a run may have been rescaled."""
        earlier, self._calls = self._calls, self._evaluator.log.counts["fun"]
        forced = self._settings["curvature"] == "hessian" and is_native(step)
        return forced and self._calls - earlier > len(step.trials) + (not earlier)

    def _was_misled(self, step: pnkhb.Step) -> bool:
        """Whether better differences have changed the gradient so much that no pair holds."""
        if self._evaluator.objective.has_gradient or not (is_native(step) or step.escape):
            return False
        rough, (lower, upper) = self._latest_gradient, self._evaluator.box
        taken = [t.gradient for t in step.trials if t.accepted and t.gradient is not None]
        self._latest_gradient = taken[0] if taken else step.gradient
        if rough is None:
            self._first_norm = stationarity(step.x, step.gradient, (lower, upper), self._team)[1]
            return False
        change = self._team.max(np.abs(step.gradient - rough)[(lower < step.x) & (step.x < upper)])
        afresh = step.pairs == 0 and not step.diagonal_pairs
        if afresh and change:
            self.secant.allow_restart()  # A refinement between the two may have been the large one.
        return afresh and change > _MISLED * self._first_norm

    def _follow_along(self, step: pnkhb.Step) -> None:
        """The pairs go on learning from steps in a matrix, unless there is a preconditioner."""
        given = self._settings["precond"] is not None and not self._dropped
        if given or self._rescaling.inverse is not None:
            self.secant.release()
            self.policy.forget_pairs()
        else:
            self.secant.follow(~self._held_by_rule(step), self.policy.learns_diagonal())

    def _held_by_rule(self, step: pnkhb.Step) -> Array:
        rule, margin = self._settings["active_set"], self._settings["margin"]
        return held_by_rule(rule, step.x, step.gradient, self._evaluator.step_box, margin)

    def _check_held(self, step: pnkhb.Step) -> Finding:
        rule, margin = (self._settings.binding(name, step) for name in ("active_set", "margin"))
        box = self._evaluator.step_box
        if rule is None:
            # Whatever its rule, a solver may hold only what is near a bound.
            near = max(margin or 0.0, 1e-2 * self._team.max(np.abs(step.x), 1.0))
            wrong = step.held & ~held_by_rule("boundary", step.x, step.gradient, box, near)
        else:
            margins = [self._settings["margin"]] + [1e-6] * (margin is None)
            least, most = (
                held_by_rule(rule, step.x, step.gradient, box, m)
                for m in (min(margins), max(margins))
            )
            if getattr(step, "curvature", None) == "hessian":
                least = box[0] == box[1]  # That model may be minimised over the whole box.
            wrong = (step.held & ~most) | (~step.held & least)
            wrong &= is_native(step) | (box[0] < box[1])
        return judge("held", self._team.count(wrong), 0, detail="variables held or free wrongly")

    def _measured(self, step: pnkhb.Step) -> tuple[Preconditioner, Finding]:
        self.restarted, finding = self._rescaling.is_new(step), require("model", True, "")
        if self.restarted:
            finding = self._rescaling.check(step)
            self._restart()
        if self._rescaling.unchecked:
            self._notes[UNCHECKED] = None
        inverse = self._rescaling.read(step, new=self.restarted)
        return Preconditioner(inverse, step, self._evaluator), finding

    def _preconditioner(self, step: pnkhb.Step) -> tuple[Preconditioner | None, Finding]:
        fine, call = require("model", True, ""), self._evaluator.log.preconditioner
        if self._settings["precond"] is None or self._dropped:
            return None, fine
        if getattr(step, "curvature", None) == "hessian":
            return None, fine
        if self._team.sum(int(call is None or not np.array_equal(call[0], step.x))):
            return None, require("model", False, "precond was not called at this point")
        assert call is not None
        given = Preconditioner(call[1], step, self._evaluator)
        if getattr(step, "preconditioned", True) or not is_native(step):
            return given, fine
        self._dropped = True
        self.secant.release()
        self.policy.forget_pairs()
        return None, require("model", given.is_unusable(step.gradient), "precond was not used")


def check_held_scale(step: pnkhb.Step, H: Operator) -> Finding:
    """ν makes the longest held step as long as the longest free one, or is the pairs' shift."""
    team, trial = H.team, step.trials[0]
    pull = team.max(np.abs(step.gradient[step.held & (step.lower < step.upper)]))
    moves = np.abs(trial.y - step.x)[~step.held] / trial.step_size
    reach = team.max(moves)
    blur = 4 * EPS * team.max(np.abs(step.x[~step.held])) / trial.step_size
    if not pull or (step.curvature == "lbfgs" and step.held_scale == H.shift):
        return judge("metric", 0.0, 0.0, detail="ν")
    alone = pull if isinstance(H, MatrixOperator) else max(pull, H.shift)
    if not 0 < reach < math.inf and step.held_scale == alone:
        return judge("metric", 0.0, 0.0, detail="ν")
    return judge(
        "metric", abs(pull / step.held_scale - reach), 1e-9 * reach + blur, reach + blur, "ν"
    )
