"""What the solver asks of the user's functions, seen from between the two."""

import contextlib
import functools
import math
import threading
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oracles._audit.samples import AxisSamples
from oracles._inputs.objective import Objective
from oracles._inputs.reductions import Array

_KEPT_CALLS, KEPT_SIZE = 128, 10_000
"""A probe takes up to 20 calls and a search up to 30. Longer vectors are not worth the memory."""


@dataclass(eq=False)
class Call:
    """A call of `fun`, and the gradient that followed it."""

    x: Array
    value: float
    gradient: Array | None = None


class CallLog:
    """Counts and places of the solver's calls. It makes no reduction, so a rank may fail alone."""

    def __init__(self, objective: Objective, box: Callable[[], tuple[Array, Array]]) -> None:
        self._objective, self._box = objective, box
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
        self.preconditioner: tuple[Array, Any] | None = None
        """The latest call of `precond`: its point, and what it returned."""
        self.energies: list[tuple[float, float]] = []
        """vᵀv and vᵀM⁻¹v for each v that the latest preconditioner has been applied to."""
        self.called_back: list[Array] = []
        """The points that the callback has been given since this was last cleared."""
        self.calls: deque[Call] = deque(maxlen=_KEPT_CALLS)
        """Those since the last search ended, if there is a gradient."""
        self.multiplied: Array | None = None
        """The variables that were not 0 in a vector given to `hessp` since then."""
        self.stop_requested = False
        self.interruption: BaseException | None = None
        """What broke off a check, or Ctrl-C in one of the user's functions."""

    def next_search(self) -> None:
        self.calls.clear()
        self.multiplied = None
        if self.samples is not None:
            self.samples.next_search()

    def watch(self, name: str, function: Any) -> Any:
        """`function`, one of fun, jac, hess and hessp, with its calls logged."""
        return (
            _Watched(function, functools.partial(self._call, name))
            if callable(function)
            else function
        )

    def watch_preconditioner(self, precond: Any, *, products: bool) -> Any:
        """A preconditioner may keep state between calls, so the audit uses what the solver got."""

        def call(x: Array) -> Any:
            point = self._place("precond", x)
            made = precond(x)
            self.preconditioner, self.energies = (point, made), []
            square = (point.size, point.size)
            operator = callable(made) or getattr(made, "ndim", 0) == 2
            if products and operator and getattr(made, "shape", square) == square:
                return functools.partial(self._precondition, getattr(made, "__matmul__", made))
            return made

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
            point = self._place(name, x)
            if name == "hessp":
                used = np.ravel(args[0]) != 0
                self.multiplied = used if self.multiplied is None else used | self.multiplied
        try:
            result = function(x, *args)
        except KeyboardInterrupt as error:
            self.interruption = error
            raise
        if name in ("fun", "jac") and not np.iscomplexobj(x):
            paired = self._objective.paired
            # The solver is the one to refuse a result that cannot be read.
            with self._lock, contextlib.suppress(TypeError, ValueError, LookupError):
                if name == "fun":
                    self._note_value(
                        point, self._objective.read_value(result[0] if paired else result)
                    )
                if name == "jac" or paired:
                    self._note_gradient(point, result[1] if paired else result)
        elif name == "hessp":
            with contextlib.suppress(TypeError, ValueError):
                self.counts["broken products"] += not np.isfinite(result).all()
        return result

    def _place(self, name: str, x: Array) -> Array:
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
        elif point.size <= KEPT_SIZE:
            self.calls.append(Call(point, value if math.isfinite(value) else math.inf))

    def _note_gradient(self, point: Array, result: Any) -> None:
        gradient = self._objective.read_gradient(result, point.size)
        self.counts["not finite"] += not np.isfinite(gradient).all()
        if self.calls and np.array_equal(self.calls[-1].x, point):
            self.calls[-1].gradient = gradient

    def _precondition(self, apply: Callable[[Array], Any], v: Array) -> Any:
        given = v.copy()
        result = apply(v)
        energy = math.nan
        with contextlib.suppress(TypeError, ValueError), np.errstate(all="ignore"):
            energy = float(given @ np.asarray(np.real(result), dtype=float).ravel())
        self.energies.append((float(given @ given), energy))
        return result


class _Watched:
    """A function whose calls pass through a log. Sent to another process, it is the bare one."""

    def __init__(self, function: Any, through: Callable[..., Any]) -> None:
        self._function, self._through = function, through

    def __call__(self, x: Array, *args: Any) -> Any:
        return self._through(self._function, x, *args)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (self._function,)
