"""The parts that a user plugs in: their metrics as given, and whom a broken statement blames."""

from typing import Any

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator
from oracles._audit.settings import Settings
from oracles._checks.metric import check_form, probes_for
from oracles._finding import Finding, amend, require
from oracles._inputs.matrix import read_metric
from oracles._inputs.operator import Operator
from oracles._report import STATEMENTS

_ANSWERS_FOR = {
    "curvature": ("spectrum", "orthogonality", "metric", "newton_equation"),
    "projection": (
        *("projection", "kkt", "variational_inequality", "nonexpansive", "descent"),
        *("stationary_if_fixed", "fixed_if_stationary"),
        *("interior_step", "woodbury", "interior_path"),
    ),
    "search": ("armijo", "rejection", "search", "monotone"),
}


def blame(finding: Finding, settings: Settings) -> Finding:
    """A finding that does not pass names the user's part that answers for its statement."""
    for part, checks in () if finding else _ANSWERS_FOR.items():
        if finding.check in checks and settings.is_part(part):
            detail = f'your {part} must keep "{STATEMENTS[finding.check]}"'
            return amend(finding, detail="; ".join(filter(None, (detail, finding.detail))))
    return finding


def refusal(error: ValueError, settings: Settings, step: int) -> Finding | None:
    """The solver's own refusal of what a part returned in the course of a run, as a finding."""
    part = str(error).partition(" ")[0]
    if not (part in _ANSWERS_FOR and settings.is_part(part) and hasattr(error, "result")):
        return None
    return amend(require(_ANSWERS_FOR[part][0], False, f"your {error}"), step=step)


def watch_curvature(part: Any, evaluator: Evaluator) -> Any:
    """A `curvature` function may keep state or be random, so the audit uses what the solver got."""
    if isinstance(part, type) or not callable(part):
        return part
    log = evaluator.log

    def call(x: Any, gradient: Any) -> Any:
        log.made["curvature"] = log.place("curvature", x), part(x, gradient)
        return log.made["curvature"][1]

    if hasattr(part, "update"):
        vars(call)["update"] = part.update
    return call


def check_own_metric(step: pnkhb.Step, H: Operator, evaluator: Evaluator) -> Finding:
    """H is the free rows and columns of the metric that `curvature` gave at this point."""
    part = evaluator.settings["curvature"]
    if not callable(part):
        return check_given(step, H, part.get_matrix(), "your curvature's matrix")
    x, given = evaluator.log.made.get("curvature", (None, None))
    if evaluator.team.sum(int(x is None or not np.array_equal(x, step.x))):
        return require("model", False, "curvature was not called at this point")
    return check_given(step, H, given, "the metric that your curvature gave")


def check_given(step: pnkhb.Step, H: Operator, given: Any, detail: str) -> Finding:
    """H is the free rows and columns of a metric of any kind on all the variables."""
    team, free = H.team, ~step.held
    probes = probes_for(H, step.iteration, step.gradient[free] / step.scaling)
    whole = np.zeros((free.size, probes.shape[1]))
    whole[free] = probes / step.scaling[:, None]
    if hasattr(given, "factors"):
        along = team.sum(given.factors.T @ whole)
        wanted = team.sum(whole.T * given.diagonal @ whole) + along.T @ along
    else:
        wanted = team.sum(whole.T @ (read_metric(given, team) @ whole))
    return check_form(H, probes, lambda _: wanted, detail)
