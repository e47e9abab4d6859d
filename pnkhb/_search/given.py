"""A search that is a function of the arc: the user's, or the paper's."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from pnkhb._arrays import Array
from pnkhb._parallel.cached import cached_property
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Arc
from pnkhb._search.trials import FAR, Attempt, Outcome, Search, diagnose

_STRAIGHT_STEPS = 25
"""After this many full steps in a row without positive curvature, f is tried far ahead. That costs
one evaluation, so a bounded problem loses at most 4%."""


class _OutOfTrials(BaseException):
    """Ends a search at `maxls` trials. It is no `Exception`, which the search might catch."""


class SearchPoint:
    """The point x(μ) of an arc, a move d = x(μ) − x(0) from its start.

    Attributes
    ----------
    step_size : float
        μ.
    x : ndarray
        The projected point. It is read-only.
    fun : float
        f(x), or infinity where f or its gradient was found not to be finite.
    slope : float
        gᵀd, with g the gradient at the start: the change in f to first order.
    gradient : ndarray
        The gradient at x. Reading it may cost an evaluation.
    end_slope : float
        That gradient times d.
    """

    def __init__(self, attempt: Attempt, x: Array, complete: Callable[[], Point | None]) -> None:
        self._attempt, self._complete = attempt, complete
        self.step_size, self.x, self.slope = attempt.step_size, _read_only(x), attempt.slope

    @property
    def fun(self) -> float:
        return self._attempt.fun

    @property
    def gradient(self) -> Array:
        point = self._point
        return np.full(len(self.x), np.nan) if point is None else _read_only(point.gradient)

    @property
    def end_slope(self) -> float:
        return math.nan if self._point is None else self._attempt.end_slope

    @cached_property
    def _point(self) -> Point | None:
        return self._complete() if self.fun < math.inf else None


class SearchArc:
    """The projected arc of a step, as a search sees it. `arc(μ)` gives a `SearchPoint`.

    Attributes
    ----------
    x, gradient : ndarray
        The start of the arc and the gradient there. They are read-only.
    fun : float
        f at the start.
    noise : float
        A change in f up to this size may be rounding. Only the slopes can judge such a trial.
    """

    def __init__(self, start: Point, noise: float, at: Callable[[Any], SearchPoint]) -> None:
        self.x, self.gradient = _read_only(start.x), _read_only(start.gradient)
        self.fun, self.noise, self._at = start.fun, noise, at

    def __call__(self, step_size: float) -> SearchPoint:
        return self._at(step_size)


class GivenSearch(Search):
    """Takes the step that `choose(arc)` returns, whether or not it passes Armijo's test."""

    _straight_steps = 0

    def __init__(
        self, evaluator: Evaluator, options: Options, choose: Callable[[SearchArc], Any]
    ) -> None:
        super().__init__(evaluator, options)
        self._choose = choose

    def along(self, arc: Arc) -> Outcome:
        outcome, start = self._begin(arc), arc.point
        chosen = self._ask(arc, outcome)
        if chosen is None or not chosen._attempt.length > 0 or chosen._point is None:
            outcome.failure = diagnose(outcome, start.fun)
            return outcome
        attempt = chosen._attempt
        level = abs(attempt.fun - start.fun) <= outcome.noise
        attempt.by_slope = level and not self._decreases(arc, attempt)
        outcome.accepted, outcome.point = attempt, chosen._point
        outcome.unbounded = self._runs_away(arc, attempt, chosen.x)
        return outcome

    def _ask(self, arc: Arc, outcome: Outcome) -> SearchPoint | None:
        """The trial that `choose` returns. Shards compare notes before each trial and at the end,
        so one that strays or fails is always met by the same message from the others."""
        tried: dict[float, SearchPoint] = {}
        together = False

        def agree(action: str, step_size: float | None) -> None:
            arc.reducer.require_same({"each step size of search": (action, step_size)})

        def at(step_size: Any) -> SearchPoint:
            nonlocal together
            step_size, together = _checked(step_size, "try"), True
            agree("try", step_size)
            if step_size not in tried:
                if len(tried) == self.options.maxls:
                    raise _OutOfTrials
                tried[step_size] = self._trial(arc, step_size, outcome)
            together = False
            return tried[step_size]

        try:
            answer = self._choose(SearchArc(arc.point, outcome.noise, at))
            answer = None if answer is None else _checked(answer, "return")
            together = True
            agree("return", answer)
            return None if answer is None else at(answer)
        except _OutOfTrials:
            return None
        except BaseException as error:
            if not together:
                arc.reducer.fail(error)
                agree("fail", None)
            raise

    def _trial(self, arc: Arc, step_size: float, outcome: Outcome) -> SearchPoint:
        attempt, x = self._try(arc, step_size, outcome)
        trial = SearchPoint(attempt, x, lambda: self._complete(arc, attempt, x))
        if attempt.length == 0:
            attempt.fun, attempt.end_slope, trial._point = arc.point.fun, 0.0, arc.point
        elif math.isfinite(attempt.slope):
            self._evaluate(attempt, x)
            # A lower point may be returned after later trials, when `fun` has moved on from it.
            if attempt.fun <= arc.point.fun and not self.evaluator.costly_gradient:
                trial._point = trial._complete()
        return trial

    def _runs_away(self, arc: Arc, attempt: Attempt, x: Array) -> bool:
        """Steps with μ ≤ 1 would never show that f is unbounded. So after a long run of them
        without positive curvature, look once far along the last."""
        straight = attempt.step_size == 1 and attempt.end_slope <= attempt.slope
        self._straight_steps = self._straight_steps + 1 if straight else 0
        if self._straight_steps != _STRAIGHT_STEPS:
            return False
        far = arc.box.clip(x + FAR * (x - arc.point.x))
        change = self.evaluator.value(far) - attempt.fun
        return change < self.options.armijo * FAR * attempt.slope


def _checked(step_size: Any, action: str) -> float:
    value = step_size[()] if isinstance(step_size, np.ndarray) else step_size
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 <= float(value) < math.inf
    ):
        shown = (
            "a trial, whose step_size is the number" if isinstance(value, SearchPoint) else value
        )
        raise ValueError(f"search must {action} a finite step size μ ≥ 0, not {shown}")
    return float(value)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
