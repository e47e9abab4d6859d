"""The margins that the solver keeps from bounds on which f is singular, as x log x is at 0."""

import math

import numpy as np

import pnkhb
from oracles._audit.calls import Call
from oracles._audit.evaluations import Evaluator
from oracles._finding import Finding, require
from oracles._inputs.reductions import Array

_MARGIN, _LEAST_MARGIN = 1e-12, 1e-18
"""The widest and the narrowest margin, as shares of the variable's size."""
_FURTHER, _CONTINUOUS, _MISSES = 1e3, 1e-4, 2
"""A bound is singular if, this many margins further in, f has changed by less than this share and
its slope by more. After this many looks in vain the solver looks no more."""


def sizes_at(x: Array, evaluator: Evaluator) -> Array:
    """|x|, but no less than at a small start, or than 1, and no more than the box is wide."""
    lower, upper = evaluator.box
    start = np.abs(np.clip(evaluator.start, lower, upper))
    sizes = np.maximum(np.abs(x), np.where(start > 0, np.minimum(start, 1), 1))
    return np.where(lower < upper, np.minimum(sizes, upper - lower), sizes)


def cautious_sizes(x: Array, evaluator: Evaluator) -> Array:
    """A size above 1 counts only as far as the variable has moved."""
    moved = np.abs(x - np.clip(evaluator.start, *evaluator.box))
    return np.minimum(sizes_at(x, evaluator), np.maximum(moved, 1))


class MarginAudit:
    """Follows the two probes that decide on a margin, from the calls that the solver made."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._team = evaluator, evaluator.team
        self._box, self._misses = evaluator.box, 0
        self._suspects: bool | None = None
        """Whether some bound stands for 0, as the box was when that was first asked."""

    def check_box(self, step: pnkhb.Step) -> Finding:
        wrong = (step.lower != self._box[0]) | (step.upper != self._box[1])
        self._box = step.lower, step.upper
        return require("calls", not self._team.count(wrong), "the margins are not the probes' own")

    def probes(self, step: pnkhb.Step, first_cut: int | None, calls: list[Call]) -> list[Array]:
        """The points to be probed after a search's first failed trial."""
        evaluator, team, (lower, upper) = self._evaluator, self._team, self._box
        if (
            first_cut is not None
            and self._suspects is None
            and step.trials[first_cut].fun < math.inf
        ):
            tiny = ((bound != 0) & (np.abs(bound) < _MARGIN / 10) for bound in self._box)
            self._suspects = any(team.count(found) for found in tiny)
        if first_cut is None or self._misses == _MISSES:
            return []
        x, failed = step.x, step.trials[first_cut].x
        sizes = cautious_sizes(x, evaluator)
        margin = np.clip(
            evaluator.settings["gtol"] / _FURTHER, _LEAST_MARGIN * sizes, _MARGIN * sizes
        )
        margin = np.maximum(margin, 4 * np.spacing(np.abs(failed)))
        landed = (failed == evaluator.box[0]) | (failed == evaluator.box[1])
        landed &= (np.abs(x - failed) > margin) & (lower + _FURTHER * margin < upper)
        if not (team.count(landed) and (self._suspects or step.trials[first_cut].fun == math.inf)):
            return []
        self._misses += 1
        inward = np.where(landed, np.copysign(margin, x - failed), 0.0)
        wanted = [failed + inward, np.clip(failed + _FURTHER * inward, lower, upper)]
        if not calls or team.sum(int(calls[0].value == math.inf)):
            return wanted[:1]
        near, far = calls[0], calls[-1]
        if near.gradient is None or far.gradient is None:
            return wanted
        scale = abs(near.value - step.fun) + abs(team.dot(step.gradient, failed - x))
        landed &= np.abs(far.gradient - near.gradient) > _CONTINUOUS * np.abs(far.gradient)
        if abs(far.value - near.value) <= _CONTINUOUS * scale and team.count(landed):
            sides = landed & (inward > 0), landed & (inward < 0)
            self._box = np.where(sides[0], near.x, lower), np.where(sides[1], near.x, upper)
            self._misses = 0
        return wanted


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
    tiny = sum(team.count((bound != 0) & (np.abs(bound) < _MARGIN)) for bound in evaluator.step_box)
    widest = np.maximum(_MARGIN * np.maximum(np.abs(step.x), 1), 4 * np.spacing(np.abs(failed.x)))
    strays = np.zeros(step.x.size, bool)
    for side, inward in enumerate((1, -1)):
        margin, bound = inward * (recorded[side] - evaluator.box[side]), evaluator.box[side]
        right = (failed.x == bound) & (margin > 0) & (margin <= widest + np.spacing(np.abs(bound)))
        strays |= changed[side] & ~(right & bool(tiny or failed.fun == np.inf))
    if not team.count(strays):
        evaluator.step_box, evaluator.narrowed = recorded, True
    return strays
