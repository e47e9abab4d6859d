"""What the solver asks of the user's functions, seen from between the two."""

import contextlib
import functools
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from oracles._audit.samples import AxisSamples
from oracles._inputs.objective import Objective
from oracles._inputs.reductions import Array


class CallLog:
    """Counts and places of the solver's calls. It makes no reduction, so a rank may fail alone."""

    def __init__(
        self, objective: Objective, box: Callable[[], tuple[Array, Array]], fit: bool
    ) -> None:
        self._objective, self._box, self._fit = objective, box, fit
        self._lock = threading.Lock()
        self.counts: Counter[str] = Counter()
        self.outside = 0.0
        """The farthest that a call has been from the box."""
        self.out_of_order: set[str] = set()
        """The derivatives that were asked for at a point that `fun` did not last see."""
        self.point: Array | None = None
        self.differentiated = False
        self.lowest: tuple[float, Array] | None = None
        self.samples = None if objective.has_gradient else AxisSamples()
        self.made: dict[str, tuple[Array, Any]] = {}
        """The point of the latest call of `precond` and of `curvature`, and what it returned."""
        self.called_back: list[Array] = []
        """The points that the callback has been given since this was last cleared."""
        self.began = math.inf
        """When `fun` was first called, by which time the solver's own clock was running."""
        self.stop_requested = False
        self.interruption: BaseException | None = None
        """What broke off a check, or Ctrl-C in one of the user's functions."""

    def watch(self, name: str, function: Any) -> Any:
        """`function`, one of fun, jac, hess and hessp, with its calls logged."""
        return (
            _Watched(function, functools.partial(self._call, name))
            if callable(function)
            else function
        )

    def watch_preconditioner(self, precond: Any) -> Any:
        """A preconditioner may keep state between calls, so the audit uses what the solver got."""

        def call(x: Array) -> Any:
            self.made["precond"] = self.place("precond", x), precond(x)
            return self.made["precond"][1]

        return call if callable(precond) else precond

    def watch_callback(self, callback: Any) -> Any:
        if not callable(callback):
            return callback

        # The solver chooses what to pass by the signature, which `wraps` keeps.
        @functools.wraps(callback)
        def call(*given: Any, **named: Any) -> Any:
            news = given[0] if given else named.get("intermediate_result")
            self.called_back.append(np.array(getattr(news, "x", news)))
            try:
                return callback(*given, **named)
            except StopIteration:
                self.stop_requested = True
                raise

        return call

    def _call(self, name: str, function: Any, x: Array, *args: Any) -> Any:
        with self._lock:
            point = self.place(name, x)
            self.began = min(self.began, time.perf_counter())
        try:
            result = function(x, *args)
        except KeyboardInterrupt as error:
            self.interruption = error
            raise
        if self._fit:
            with contextlib.suppress(TypeError, ValueError), np.errstate(all="ignore"):
                self.counts["not finite"] += not np.isfinite(
                    np.square(np.asarray(result, complex)).sum()
                )
        elif name in ("fun", "jac") and not np.iscomplexobj(x):
            paired = self._objective.paired
            # The solver is the one to refuse a result that cannot be read.
            with self._lock, contextlib.suppress(TypeError, ValueError, LookupError):
                if name == "fun":
                    self._note_value(
                        point, self._objective.read_value(result[0] if paired else result)
                    )
                if name == "jac" or paired:
                    given = result[1] if paired else result
                    gradient = self._objective.read_gradient(given, point.size)
                    self.counts["not finite"] += not np.isfinite(gradient).all()
        return result

    def place(self, name: str, x: Array) -> Array:
        """Note a call at x, and return a copy of the point."""
        self.counts[name] += 1
        point = np.array(np.real(x), dtype=float).ravel()
        lower, upper = self._box()
        if point.size == lower.size and not ((lower <= point) & (point <= upper)).all():
            distance = np.abs(point - np.clip(point, lower, upper)).max()
            self.outside = max(self.outside, distance if distance < math.inf else math.inf)
        if name == "fun":
            self.point, self.differentiated = point, False
        elif self.point is None or not np.array_equal(point, self.point):
            self.out_of_order.add(name)
        elif name == "jac":
            self.differentiated = True
        return point

    def _note_value(self, point: Array, value: float) -> None:
        self.counts["not finite"] += not math.isfinite(value)
        if value < (self.lowest[0] if self.lowest else math.inf):
            self.lowest = value, point
        if self.samples is not None:
            self.samples.add(point, value)


class _Watched:
    """A function whose calls pass through a log. Sent to another process, it is the bare one."""

    def __init__(self, function: Any, through: Callable[..., Any]) -> None:
        self._function, self._through = function, through

    def __call__(self, x: Array, *args: Any) -> Any:
        return self._through(self._function, x, *args)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (self._function,)
