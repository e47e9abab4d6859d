"""The margins that the solver keeps from bounds on which f is singular, as x log x is at 0."""

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator
from oracles._inputs.reductions import Array

_MARGIN = 1e-12
"""The widest margin, as a share of the variable's size or of 1."""


def strays_from_box(step: pnkhb.Step, failed: pnkhb.Trial | None, evaluator: Evaluator) -> Array:
    """The variables whose recorded bounds are wrong. Rightly narrowed ones become `step_box`.

    A bound may be drawn in where the trial that has just `failed` lay on it, if f or its gradient
    had no finite value there, or if some bound is so small that it stands for 0.
    """
    team, recorded = evaluator.team, (step.lower, step.upper)
    changed = [new != old for new, old in zip(recorded, evaluator.step_box, strict=True)]
    evaluator.narrowed = False
    if failed is None or not team.count(changed[0] | changed[1]):
        return changed[0] | changed[1]
    tiny = sum(team.count((bound != 0) & (np.abs(bound) < _MARGIN)) for bound in evaluator.box)
    widest = np.maximum(_MARGIN * np.maximum(np.abs(step.x), 1), 4 * np.spacing(np.abs(failed.x)))
    strays = np.zeros(step.x.size, bool)
    for side, inward in enumerate((1, -1)):
        margin, bound = inward * (recorded[side] - evaluator.box[side]), evaluator.box[side]
        right = (failed.x == bound) & (margin > 0) & (margin <= widest + np.spacing(np.abs(bound)))
        strays |= changed[side] & ~(right & bool(tiny or failed.fun == np.inf))
    if not team.count(strays):
        evaluator.step_box, evaluator.narrowed = recorded, True
    return strays
