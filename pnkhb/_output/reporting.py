"""What a run tells the outside as it goes: history, table, observer and callback."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._projection.arc import Arc
from pnkhb._records import Step, Trial
from pnkhb._search.trials import Outcome
from pnkhb._status import Status, Stop
from pnkhb._stopping import Stationarity

_COLUMNS = {
    "iteration": "9d",
    "fun": "16.8e",
    "optimality": "11.2e",
    "step_size": "10.2e",
    "rank": "5d",
    "held": "9d",
    "nfev": "7d",
    "nhev": "7d",
    "time": "9.2f",
}
_ROWS_A_HEADER = 40


class Reporter:
    def __init__(
        self, objective: Objective, options: Options, callback: Any, reducer: Reducer
    ) -> None:
        self._objective, self._options, self._reducer = objective, options, reducer
        self._callback, self._wants_result = callback, _wants_result(callback)
        self._prints = bool(options.disp) and reducer.rank == 0
        self._spent = {"trials": 0, "projection_iterations": 0, "projection_time": 0.0}
        self.history: list[dict[str, Any]] = []

    @property
    def steps(self) -> int:
        return max(0, len(self.history) - 1)

    def searched(self, arc: Arc, outcome: Outcome) -> None:
        """Note a search, whether or not it found a point."""
        self._spent["trials"] += len(outcome.attempts)
        self._spent["projection_iterations"] += arc.iterations
        self._spent["projection_time"] += arc.seconds
        if self._options.observer is not None:
            self._tell(self._options.observer, _record(self.steps, arc, outcome, self._options))

    def reached(
        self, point: Point, seen: Stationarity, arc: Arc | None = None, step_size: float = np.nan
    ) -> None:
        """Note the start, or the point that `arc` led to."""
        objective = self._objective
        row = {
            "iteration": len(self.history),
            "fun": point.fun,
            "optimality": seen.optimality,
            "nfev": objective.nfev,
            "njev": objective.njev,
            "nhev": objective.nhev,
            "time": objective.elapsed,
            "step_size": step_size,
            "rank": arc.rank if arc else 0,
            "held": seen.held_count,
            "residual": arc.residual if arc else np.nan,
            **self._spent,
        }
        self._spent = {name: 0 * value for name, value in self._spent.items()}
        self.history.append(row)
        if self._prints:
            _print_row(row)

    def call_back(self, point: Point) -> None:
        if self._callback is None:
            return
        x = point.x.copy()
        if not self._wants_result:
            self._tell(self._callback, x)
            return
        row = self.history[-1]
        shared = {name: row[name] for name in ("fun", "optimality", "nfev", "njev", "nhev")}
        result = OptimizeResult(x=x, nit=self.steps, **shared)
        self._tell(lambda result: self._callback(intermediate_result=result), result)

    def ended(self, status: Status) -> None:
        if self._prints:
            print(status.message, flush=True)

    def _tell(self, listener: Callable[[Any], object], news: Any) -> None:
        def tell() -> None:
            try:
                listener(news)
            except StopIteration:
                raise Stop(Status.CALLBACK) from None

        self._reducer.call(tell, lambda: None)


def _wants_result(callback: Any) -> bool:
    """SciPy's convention: the name of the only parameter chooses the style."""
    if callback is None:
        return False
    if not callable(callback):
        raise ValueError(f"callback must be callable, not {type(callback).__name__}")
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


def _print_row(row: dict[str, Any]) -> None:
    widths = {name: len(format(0, style)) for name, style in _COLUMNS.items()}
    if row["iteration"] % _ROWS_A_HEADER == 0:
        print(" ".join(name.rjust(width) for name, width in widths.items()))
    cells = (
        " " * widths[name] if np.isnan(row[name]) else format(row[name], style)
        for name, style in _COLUMNS.items()
    )
    print(" ".join(cells), flush=True)


def _record(iteration: int, arc: Arc, outcome: Outcome, options: Options) -> Step:
    shape, trials = arc.shape(), []
    for attempt in outcome.attempts:
        assert attempt.landing is not None
        y, projection = attempt.landing.describe()
        trials.append(
            Trial(
                step_size=attempt.step_size,
                y=y,
                x=attempt.landing.x.copy(),
                fun=attempt.fun,
                accepted=outcome.accepted is not None and attempt is outcome.accepted.attempt,
                by_slope=attempt.by_slope,
                projection=projection,
            )
        )
    return Step(
        iteration=iteration,
        x=arc.point.x.copy(),
        fun=arc.point.fun,
        gradient=arc.point.gradient.copy(),
        lower=arc.box.lower,
        upper=arc.box.upper,
        held=arc.held.copy(),
        held_scale=arc.held_scale,
        metric=shape.metric,
        scaling=np.ones(len(shape.direction)) if shape.scaling is None else shape.scaling,
        lanczos=shape.lanczos,
        euclidean=arc.euclidean,
        escape=arc.escape,
        armijo=options.armijo,
        noise=outcome.noise,
        trials=tuple(trials),
        curvature=arc.curvature,
        pairs=arc.pairs,
        capacity=arc.capacity,
        diagonal_pairs=arc.diagonal_pairs,
    )
