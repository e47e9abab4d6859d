"""What a run tells the outside as it goes: history, table, observer and callback."""

import math
from collections.abc import Callable
from typing import Any

from pnkhb._output.callback import IntermediateResult, wants_result
from pnkhb._output.step_record import step_record
from pnkhb._output.table import print_message, print_row
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._problem.stationarity import Stationarity
from pnkhb._projection.arc import Arc
from pnkhb._search.trials import Outcome
from pnkhb._status import Status, Stop


class Reporter:
    def __init__(
        self, evaluator: Evaluator, options: Options, callback: Any, reducer: Reducer
    ) -> None:
        self._budget, self._options, self._reducer = evaluator.budget, options, reducer
        self._callback, self._wants_result = callback, wants_result(callback)
        self._prints = bool(options.disp) and reducer.rank == 0
        self._trials = self._iterations = 0
        self._seconds = 0.0
        self._latest: IntermediateResult | None = None
        self.history: list[dict[str, Any]] = []
        self.unconverged_projections = 0

    @property
    def steps(self) -> int:
        return max(0, len(self.history) - 1)

    def searched(self, arc: Arc, outcome: Outcome) -> None:
        """Note a search, whether or not it found a point."""
        self._trials += len(outcome.attempts)
        self._iterations += arc.iterations
        self._seconds += arc.seconds
        self.unconverged_projections += arc.unconverged
        if self._options.observer is not None:
            self._tell(self._options.observer, step_record(self.steps, arc, outcome, self._options))

    def reached(
        self,
        point: Point,
        stationarity: Stationarity,
        arc: Arc | None = None,
        step_size: float = math.nan,
    ) -> None:
        """Note the start, or the point that `arc` led to."""
        budget = self._budget
        row = {
            "iteration": len(self.history),
            "fun": point.fun,
            "optimality": stationarity.optimality,
            "nfev": budget.nfev,
            "njev": budget.njev,
            "nhev": budget.nhev,
            "time": budget.elapsed,
            "step_size": step_size,
            "rank": 0 if arc is None else arc.rank,
            "held": stationarity.held_count,
            "residual": math.nan if arc is None else arc.residual,
            "trials": self._trials,
            "projection_iterations": self._iterations,
            "projection_time": self._seconds,
            "curvature": None if arc is None else arc.curvature,
        }
        self._trials, self._iterations, self._seconds = 0, 0, 0.0
        self.history.append(row)
        if self._latest is not None:
            self._latest.offer(None)
        if self._prints:
            print_row(row)

    def call_back(self, point: Point, state: Callable[[], dict[str, Any]]) -> None:
        """`state` builds the run's state, should the callback read it."""
        if self._callback is None:
            return
        if not self._wants_result:
            self._tell(self._callback, point.x.copy())
            return
        row = self.history[-1]
        shared = {name: row[name] for name in ("fun", "optimality", "nfev", "njev", "nhev")}
        self._latest = IntermediateResult(x=point.x.copy(), nit=self.steps, **shared)
        self._latest.update(point.fields())
        self._latest.offer(state)
        self._tell(lambda result: self._callback(intermediate_result=result), self._latest)

    def ended(self, message: str | None, state: dict[str, Any] | None) -> None:
        """A callback that kept its last result can still read the state from it."""
        if self._latest is not None:
            self._latest.offer(None if state is None else state.copy)
        if self._prints and message is not None:
            print_message(message)

    def _tell(self, listener: Callable[[Any], object], news: Any) -> None:
        def tell() -> None:
            try:
                listener(news)
            except StopIteration:
                raise Stop(Status.CALLBACK) from None

        self._reducer.call(tell, lambda: None)
