"""Strides along a curved valley, in which any straight step is short.

As in a continuation method, a stride repeats the last move, and Newton's steps across that move
bring it back to the valley's floor. Only the point that they reach must be lower than the start.
This solves CUTEst's PALMER5E and PALMER7A from gradients within 5,000 evaluations, and NIST's
Bennett5 in a third of the evaluations.
"""

import numpy as np

from pnkhb._arrays import EPS, Array
from pnkhb._curvature.dense import FEW
from pnkhb._derivatives.dense import measure_hessian
from pnkhb._problem.objective import Point
from pnkhb._projection.line import line_arc
from pnkhb._run import Run
from pnkhb._search.trials import Outcome
from pnkhb._stopping.look import uses_given_hessian

_WINDOW = 30
"""The first stride repeats this many ordinary steps. After a miss, the next window is doubled."""
_CORRECTIONS, _EASY = 5, 2
"""On the PALMER problems a stride takes two to four. After at most two, the next is doubled."""


class Valley:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._anchor: Array | None = None
        """The point at which the window began."""
        self._move: Array | None = None
        self._window, self._due = _WINDOW, 0

    def follow(self) -> Outcome | None:
        """Take a stride, if one is due and leads lower."""
        run = self._run
        if self._anchor is None:
            self._anchor, self._due = run.point.x, run.age + self._window
        if run.age < self._due:
            return None
        move = run.point.x - self._anchor if self._move is None else self._move
        for share in (1, 1 / 4):
            if (found := _stride(run, share * move)) is not None:
                way, count = found
                arc = line_arc(run.point, way, run.step_box, run.reducer)
                if run.accept(arc, outcome := run.search.lower_along(arc, 1.0)):
                    self._move, self._window = way * (2 if count <= _EASY else 1), _WINDOW
                    return outcome
        self._anchor, self._move, self._window = None, None, 2 * self._window
        return None


def _stride(run: Run, move: Array) -> tuple[Array, int] | None:
    """The way to a lower point about `move` ahead, and the corrections that it took."""
    objective, start, box = run.objective, run.point, run.step_box
    point = objective.point_at(box.clip(start.x + move))
    for count in range(1, _CORRECTIONS + 1):
        if point is None or (across := _step_across(run, point, move)) is None:
            break
        point = objective.point_at(box.clip(point.x + across))
        if point is not None and point.fun < start.fun:
            return point.x - start.x, count
    return None


def _step_across(run: Run, point: Point, move: Array) -> Array | None:
    """Newton's step in the plane to which `move` is normal, for the variables off their bounds."""
    which = np.flatnonzero((run.step_box.lower < point.x) & (point.x < run.step_box.upper))
    if not (move[which].any() and np.isfinite(point.gradient).all() and len(which) <= FEW):
        return None
    hessian = measure_hessian(run.objective, point, which, given=uses_given_hessian(run))
    step, roots = np.zeros(len(move)), hessian.roots[:, None]
    with np.errstate(all="ignore"):
        plane = np.linalg.qr(move[which, None] * roots, "complete")[0][:, 1:]
        values, vectors = np.linalg.eigh(np.nan_to_num(plane.T @ hessian.scaled @ plane))
        directions, values = plane @ vectors / roots, np.maximum(abs(values), 8 * len(which) * EPS)
        step[which] = directions @ (-point.gradient[which] @ directions / values)
    return step if np.isfinite(step).all() else None
