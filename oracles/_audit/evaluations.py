"""An audit's own evaluations of f and g, and their comparison with what the solver claims."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import pnkhb
from oracles._audit.calls import CallLog
from oracles._audit.samples import is_a_difference
from oracles._audit.settings import Settings
from oracles._checks.metric import rounded_again
from oracles._finding import Finding, judge
from oracles._inputs.arguments import real, scipy_box
from oracles._inputs.differences import Differences, estimate_gradient, estimate_noise
from oracles._inputs.objective import Objective
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, Team

_REPEATS = 8
"""Evaluations that measure the scatter of a function that does not repeat itself."""
_SUMMED = 100
"""Two orders of summing a fit's terms may differ by this many times the rounding of one."""
DIFFERENCED = 100
"""Success by differences promises a true gradient within this many times gtol."""
_STEEPEST = 1e100
"""What the manual says that an infinite slope becomes where it presses on a bound."""


@dataclass(eq=False)
class Point:
    """A point with the audit's own evaluations there."""

    x: Array
    value: float
    gradient: Array | None = None
    confirmed: Array | None = None
    """The latest gradient that the solver claimed here and that passed."""


class Evaluator:
    """Knows the problem as the user gave it, the solver's calls, and the latest iterate."""

    def __init__(
        self, objective: Objective, x0: Any, bounds: Any, settings: Settings, team: Team, fit: bool
    ) -> None:
        self.objective, self.settings, self.team = objective, settings, team
        self.fit = fit
        """The solver sums f and g from residuals itself, and so rounds them in its own way."""
        self.log = CallLog(objective, lambda: self.box, fit)
        self.latest: Point | None = None
        self.notes: dict[str, None] = {}
        """What could not be checked, each sentence once."""
        self.scatter = 0.0
        """The allowance for an f that gives different values at one point."""
        self.largest_value = self.believed_noise = 0.0
        self._x0, self._bounds = x0.copy() if isinstance(x0, np.ndarray) else x0, bounds
        self._measured_noise = 0.0
        self._visited: set[int] = set()
        self._confirmed: set[tuple[int, int]] = set()
        """Checksums of the accepted points, and of the differenced gradients that have passed."""

    @cached_property
    def start(self) -> Array:
        """Read late, like `box`, so that the solver is first to refuse bad input, on all ranks."""
        return real(self._x0, "x0").ravel()

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return scipy_box(self._bounds, self.start.size)

    @cached_property
    def movable(self) -> Array:
        return self.box[0] < self.box[1]

    @cached_property
    def size(self) -> int:
        return int(self.team.sum(self.start.size))

    def exhausts(self, calls: int) -> bool:
        """Whether `maxfev` leaves too few calls for a Hessian's worth of differences."""
        batch = 0 if self.objective.has_gradient else self.size * (self.size + 10)
        return self.team.max(np.array(calls + batch)) >= (self.settings["maxfev"] or math.inf)

    def optimality(self, x: Array, gradient: Array) -> float:
        """‖x − clip(x − g)‖∞, computed so that a large x cannot absorb a small g."""
        return self.team.max(
            np.abs(np.minimum(np.maximum(gradient, x - self.box[1]), x - self.box[0]))
        )

    @contextmanager
    def borrowing(self) -> Iterator[None]:
        """Use the user's functions, and leave them in the state in which the solver left them."""
        point, differentiated = self.log.point, self.log.differentiated
        self.objective.assume_state(point, differentiated)
        with np.errstate(all="ignore"):
            yield
            if point is not None and not self.team.max(self._excess(point)):
                self.objective.visit(point, differentiate=differentiated)

    def check_inside(self, *points: Array) -> Finding:
        outside = [self.log.outside, *(self._excess(x).max(initial=0.0) for x in points)]
        self.log.outside = 0.0
        return judge("feasible", self.team.max(np.array(outside)), 0.0)

    def at(self, x: Array) -> Point:
        if self.latest is not None and not self.team.count(x != self.latest.x):
            return self.latest
        x = np.clip(x, *self.box)
        return Point(x, self._shared(self.objective.value(x)))

    def move_to(self, point: Point) -> None:
        self.latest = point
        self._visited.add(hash(point.x.tobytes()))
        self.largest_value = max(self.largest_value, abs(point.value))

    def go_back_to(self, x: Array) -> float:
        """Return to x if it is an earlier iterate. Gives the rise in f."""
        assert self.latest is not None
        if self.team.sum(int(hash(x.tobytes()) not in self._visited)):
            return 0.0
        before, self.latest = self.latest, self.at(x)
        return max(self.latest.value - before.value, 0.0)

    def probe(self, x: Array) -> float:
        """f at a point that the solver did not ask for; infinite if there is none."""
        return self._shared(self.objective.probe(np.clip(x, *self.box)))

    def noise(self, point: Point) -> float:
        """The error in one value of f near the point."""
        found = estimate_noise(self.probe, point.x, self.box, self.team)
        return max(found, self.precision("fun") * abs(point.value))

    def allowed_noise(self, step: pnkhb.Step, point: Point) -> float:
        """The solver's allowance, up to half the digits of the largest f, or f's own noise."""
        believable = math.sqrt(self.precision("fun", "jac")) * self.largest_value
        if step.noise > max(believable, self._measured_noise):
            self._measured_noise = max(self._measured_noise, 30 * self.noise(point))
        self.believed_noise = min(step.noise, max(believable, self._measured_noise))
        return self.believed_noise + self.scatter

    def gradient(self, point: Point) -> Array:
        """The user's gradient, with the entries that cannot matter made finite."""
        if point.gradient is None:
            point.gradient = g = self.objective.gradient(point.x)
            if not np.isfinite(g).all():
                g[~self.movable & ~np.isfinite(g)] = 0.0
                g[(point.x == self.box[0]) & (g == np.inf)] = _STEEPEST
                g[(point.x == self.box[1]) & (g == -np.inf)] = -_STEEPEST
        return point.gradient

    def differences(
        self, point: Point, wanted: float, axes: Any = None, *, refine: bool = False
    ) -> Differences:
        arguments = self.objective.probe, point.x, point.value, self.box, self.precision("fun")
        return estimate_gradient(*arguments, wanted=wanted, axes=axes, refine=refine)

    def slope(self, point: Point, d: Array, nearby: Array) -> tuple[float, float]:
        """gᵀd at the point, and its error. `nearby` serves where differences have no room."""
        if point.confirmed is not None or self.objective.has_gradient:
            gradient = self.gradient(point) if point.confirmed is None else point.confirmed
            gradient = np.where(self.movable, gradient, 0.0)
            error = 4 * self.precision("jac") * np.abs(gradient)
        else:
            found = self.differences(point, 0.0)
            known = np.isfinite(found.error)
            gradient = np.where(known, found.gradient, nearby)
            error = np.where(known, self._difference_error(point, found), np.abs(nearby))
        return self.team.dot(gradient, d), self.team.dot(error, np.abs(d))

    def check_value(self, point: Point, claimed: float, check: str) -> Finding:
        error = 0.0 if claimed == point.value else abs(claimed - point.value)
        rounding = 4 * self.precision("fun") * abs(point.value)
        if self.fit and error <= (rounding := _SUMMED * rounding):
            point.value = claimed
        if math.inf > error > rounding + self.scatter:
            again = [self._shared(self.objective.value(point.x)) for _ in range(_REPEATS)]
            self.scatter = max(self.scatter, 10 * float(np.ptp([point.value, *again])))
        return judge(check, error, rounding + self.scatter, abs(point.value), "f")

    def check_gradient(self, point: Point, claimed: Array, value: float, check: str) -> Finding:
        """`value` is the solver's own f at the point, from which its differences start."""
        if point.confirmed is not None and not self.team.count(claimed != point.confirmed):
            return judge(check, 0.0, 0.0, detail="g")
        if self.objective.has_gradient:
            finding = self._check_given(point, claimed, check)
        elif (key := (hash(point.x.tobytes()), hash(claimed.tobytes()))) in self._confirmed:
            finding = judge(check, 0.0, 0.0, detail="g")
        elif finding := self._check_differenced(point, claimed, value, check):
            self._confirmed.add(key)
        point.confirmed = claimed if finding else None
        return finding

    def hessian_by_differences(self, point: Point) -> Callable[[Array], Array]:
        """Products from the gradient nearby. Entries with no room ahead step backward."""
        team, x, base = self.team, point.x, self.gradient(point)
        reach = math.sqrt(self.precision("fun", "jac")) * max(team.max(np.abs(x)), 1.0)

        def product(v: Array) -> Array:
            step, image = reach / (team.max(np.abs(v)) or 1.0), np.zeros(x.size)
            ahead = np.clip(x + step * v, *self.box) == x + step * v
            for part, length in (v * ahead, step), (v * ~ahead, -step):
                if team.count(part != 0):
                    there = np.clip(x + length * part, *self.box)
                    image += (self.objective.gradient(there) - base) / length
            return image

        return product

    def precision(self, *names: str) -> float:
        return max(self.team.gather(max(self.objective.precision[name] for name in names)))

    def _excess(self, x: Array) -> Array:
        """How far each entry is outside the box, or NaN."""
        return np.abs(x - np.minimum(np.maximum(x, self.box[0]), self.box[1]))

    def _check_given(self, point: Point, claimed: Array, check: str) -> Finding:
        team, gradient = self.team, self.gradient(point)
        # A slope that stands for infinity would swamp the norm of the others.
        compared = self.movable & ~((claimed == gradient) & (np.abs(gradient) == _STEEPEST))
        error, size = team.norm((claimed - gradient)[compared]), team.norm(gradient[compared])
        tolerance = 4 * self.precision("jac") * size
        if error > tolerance:
            # A fit's gradient is a sum that cancels, to an error that the last bits of x show.
            points = (rounded_again(point.x, k) if self.fit else point.x for k in range(_REPEATS))
            again = (self.objective.gradient(np.clip(x, *self.box)) - gradient for x in points)
            tolerance *= _SUMMED if self.fit else 1
            tolerance += 10 * max(team.norm(change[compared]) for change in again)
        return judge(check, error, tolerance, size, "g")

    def _check_differenced(self, point: Point, claimed: Array, value: float, check: str) -> Finding:
        """Each entry is a difference of the solver's own values, or else is near our own."""
        assert self.log.samples is not None
        samples, x = self.log.samples.around(point.x), point.x
        axes = [
            i
            for i in np.flatnonzero(self.movable)
            if not is_a_difference(float(claimed[i]), float(x[i]), value, samples[i])
        ]
        if not axes:
            return judge(check, 0.0, 0.0, detail="g")
        size = self.team.norm(claimed)
        found = self.differences(point, 1e-6 * size, axes)
        # At a stall, a slope that is lost in its own error is reported as 0.
        zeroed = np.where(claimed == 0, DIFFERENCED * self.settings["gtol"], 0.0)
        # Differences of residuals err in each term of a sum, which may then cancel.
        errors = self._difference_error(point, found) * (_SUMMED if self.fit else 1)
        allowed = (errors + zeroed)[axes]
        known = np.isfinite(allowed)
        error, tolerance = (
            self.team.norm(a[known]) for a in ((claimed - found.gradient)[axes], allowed)
        )
        return judge(check, error, tolerance, size + tolerance, "g")

    def _difference_error(self, point: Point, found: Differences) -> Array:
        """Our own error, and that of a forward difference with the user's step or a usual one."""
        step, relative = self.settings["eps"], self.settings["finite_diff_rel_step"]
        if step is None:
            relative = math.sqrt(self.precision("fun")) if relative is None else relative
            step = relative * np.maximum(np.abs(point.x), 1)
        step = np.minimum(step, (self.box[1] - self.box[0]) / 2)
        noise = found.noise + EPS * np.abs(found.gradient) @ np.abs(point.x)
        forward = found.curvature * step + 10 * noise / step
        return np.where(self.movable, 10 * found.error + forward, 0.0)

    def _shared(self, value: float) -> float:
        """The same on every rank; infinite if it is not finite."""
        return max(self.team.gather(value if math.isfinite(value) else math.inf))
