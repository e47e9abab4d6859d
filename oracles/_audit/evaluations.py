"""An audit's own evaluations of f and g, and their comparison with what the solver claims."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import pnkhb
from oracles._checks import lemmas
from oracles._checks.optimality import check_feasible
from oracles._finding import Finding, judge
from oracles._inputs.arguments import real, scipy_box
from oracles._inputs.objective import Differences, Objective
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, Team

_DEFAULT_GTOL = 1e-6
_REPEATS = 8
"""Evaluations that measure the scatter of a function that does not repeat itself."""


@dataclass(eq=False)
class Point:
    """A point with the audit's own evaluations there."""

    x: Array
    value: float
    gradient: Array | None = None


class Witness:
    """Knows the problem as the user gave it, and the latest iterate."""

    def __init__(self, objective: Objective, x0: Any, bounds: Any, options: dict[str, Any]) -> None:
        self.objective, self.options = objective, options
        self.team = Team(options.get("comm"))
        self.latest: Point | None = None
        self.scatter = 0.0
        """The allowance for an f that gives different values at one point."""
        self._x0, self._bounds = x0, bounds
        self._outside = 0.0
        self._largest_value = 0.0

    @cached_property
    def start(self) -> Array:
        """Read late, like `box`, so that the solver is first to refuse bad input, on all ranks."""
        return real(self._x0, "x0").ravel()

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return scipy_box(self._bounds, self.start.size)

    @property
    def _width(self) -> Array:
        return self.box[1] - self.box[0]

    def watched(self, function: Any) -> Any:
        """`function`, noting how far outside the box the solver calls it."""
        if not callable(function):
            return function

        def call(x: Array, *args: Any) -> Any:
            self._outside = max(self._outside, check_feasible(x, *self.box).value)
            return function(x, *args)

        return call

    def check_inside(self, *points: Array) -> Finding:
        outside = np.array([self._outside, *(check_feasible(x, *self.box).value for x in points)])
        self._outside = 0.0
        return judge("feasible", self.team.max(outside), 0.0)

    def at(self, x: Array) -> Point:
        if self.latest is not None and not self.team.count(x != self.latest.x):
            return self.latest
        x = np.clip(x, *self.box)
        return Point(x, self._value(x))

    def move_to(self, point: Point) -> None:
        self.latest = point
        self._largest_value = max(self._largest_value, abs(point.value))

    def allowed_noise(self, step: pnkhb.Step) -> float:
        """The solver's allowance, if it leaves half the digits of the largest f of the run."""
        believable = math.sqrt(self._precision("fun", "jac")) * self._largest_value
        return min(step.noise, believable) + self.scatter

    def slope(self, point: Point, d: Array, nearby: Array) -> tuple[float, float]:
        """gᵀd at the point, and its error. `nearby` serves where differences have no room."""
        if self.objective.has_gradient:
            gradient = self._gradient(point)
            error = 8 * EPS * np.abs(gradient)
        else:
            found = self._differences(point)
            known = np.isfinite(found.error)
            gradient = np.where(known, found.gradient, nearby)
            error = np.where(known, found.forward_error, np.abs(nearby))
        return self.team.dot(gradient, d), self.team.dot(error, np.abs(d))

    def check_value(self, point: Point, claimed: float, check: str) -> Finding:
        error = 0.0 if claimed == point.value else abs(claimed - point.value)
        rounding = 4 * self._precision("fun") * abs(point.value)
        if math.inf > error > rounding + self.scatter:
            again = [point.value, *(self._value(point.x) for _ in range(_REPEATS))]
            self.scatter = max(self.scatter, 10 * float(np.ptp(again)))
        return judge(check, error, rounding + self.scatter, abs(point.value), "f")

    def check_gradient(self, point: Point, claimed: Array) -> Finding:
        team, movable = self.team, self._width > 0
        if not self.objective.has_gradient:
            found = self._differences(point)
            known = movable & np.isfinite(found.error)
            error = team.norm((claimed - found.gradient)[known])
            tolerance = team.norm(found.forward_error[known])
            return judge("records", error, tolerance, team.norm(claimed) + tolerance, "g")
        gradient = self._gradient(point)
        error, size = team.norm((claimed - gradient)[movable]), team.norm(gradient[movable])
        tolerance = 4 * self._precision("jac") * size
        if error > tolerance:
            again = (self.objective.gradient(point.x) - gradient for _ in range(_REPEATS))
            tolerance += 10 * max(team.norm(change[movable]) for change in again)
        return judge("records", error, tolerance, size, "g")

    def check_success(self, point: Point) -> Finding:
        given = (self.options.get("gtol"), self.options.get("tol"), _DEFAULT_GTOL)
        gtol = float(next(value for value in given if value is not None))
        if self.objective.has_gradient:
            gradient, error = self._gradient(point), 0.0
        else:
            found = self._differences(point)
            gradient, error = found.gradient, self.team.max(np.minimum(found.error, self._width))
        if self.team.count(~np.isfinite(gradient)):
            return judge("stationarity", math.inf, gtol, detail="the gradient is not finite")
        # The slack is for a solver that rounds x − g before it clips.
        slack = error + 2 * EPS * self.team.max(np.abs(point.x))
        slack = slack if error else min(slack, gtol)
        comm = self.team.comm
        return lemmas.check_stationarity(point.x, gradient, *self.box, gtol=gtol + slack, comm=comm)

    def _value(self, x: Array) -> float:
        """f(x), the same on every rank; infinite if it is not finite."""
        value = self.objective.value(x)
        return self.team.max(np.array(value if math.isfinite(value) else math.inf), -math.inf)

    def _gradient(self, point: Point) -> Array:
        if point.gradient is None:
            point.gradient = self.objective.gradient(point.x)
        return point.gradient

    def _differences(self, point: Point) -> Differences:
        step, relative = self.options.get("eps"), self.options.get("finite_diff_rel_step")
        if step is None:
            step = 0.0 if relative is None else relative * np.maximum(np.abs(point.x), 1)
        return self.objective.differences(point.x, point.value, self.box, step)

    def _precision(self, *names: str) -> float:
        return self.team.max(np.array([self.objective.precision[name] for name in names]))
