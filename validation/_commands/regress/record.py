"""What is kept of one run, and how it is taken from `pnkhb.minimize`."""

import copy
from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np
from scipy.optimize import OptimizeResult

import pnkhb

_HISTORY = (
    *("fun", "optimality", "residual", "step_size"),
    *("nfev", "njev", "nhev", "rank", "held", "projection_iterations"),
)
_INTERIOR_STEPS = 4
"""The gap is noted after this many interior-point steps, while it is far above rounding."""


class Rounding(TypedDict):
    """How far each quantity of a run moved when the run was repeated with other rounding."""

    steps: int
    """The entries of the history in which all repeats made the same decisions."""
    whole: bool
    """They did so to the end, and ended alike."""
    statuses: list[str]
    counts: dict[str, float]
    final: dict[str, float]
    history: dict[str, list[float]]


class Record(TypedDict):
    """What one run did."""

    status: str
    counts: dict[str, int]
    """Work in all."""
    final: dict[str, float]
    history: dict[str, list[float]]
    """One list for each quantity, with one entry for each iteration."""
    rounding: NotRequired[Rounding]
    """Version 1 of the baseline has none."""


def solve(arguments: Mapping[str, Any]) -> tuple[Record, Any]:
    """The record of a run, and its last point.

    As in an audit, the option `solver` stands in for `pnkhb.minimize`, and `residuals` marks a fit.
    `accuracy` is for an audit alone.
    """
    arguments = {name: value for name, value in arguments.items() if name != "accuracy"}
    usual = _fit if arguments.pop("residuals", False) else pnkhb.minimize
    solver, observer = arguments.pop("solver", usual), arguments.get("observer")
    gaps: dict[int, float] = {}

    def note_gap(step: pnkhb.Step) -> None:
        for trial in step.trials[:1]:
            for inner in trial.interior[:_INTERIOR_STEPS]:
                gaps[step.iteration + 1] = float(np.mean(inner.slack * inner.multipliers))
        if observer is not None:
            observer(step)

    asked = arguments.get("record_interior")
    if solver is pnkhb.minimize and callable(arguments.get("projection")):
        arguments.setdefault("record_interior", True)  # The user's own inner iterations count too.
    if arguments.get("record_interior"):
        arguments["observer"] = note_gap
    result = solver(arguments.pop("fun"), copy.copy(arguments.pop("x0")), **arguments)
    history = {key: [entry[key] for entry in result.history] for key in _HISTORY}
    if asked or gaps:
        history["gap"] = [gaps.get(row, 0.0) for row in range(len(result.history))]
    counts = {key: int(result[key]) for key in ("nit", "nfev", "njev", "nhev")}
    record: Record = {
        "status": result.status.name,
        "counts": counts | {"projection_iterations": sum(history["projection_iterations"])},
        "final": {
            "fun": float(result.fun),
            "optimality": float(result.optimality),
            "x": _digest(result.x),
            "multipliers": _digest(result.lower_multipliers - result.upper_multipliers),
        },
        "history": history,
    }
    return record, result.x


def _fit(fun: Any, x0: Any, **arguments: Any) -> OptimizeResult:
    """`pnkhb.least_squares`, with its result in `minimize`'s terms."""
    if not isinstance(arguments.get("args", ()), tuple):
        arguments["args"] = (arguments["args"],)
    found = pnkhb.least_squares(fun, x0, **arguments)
    return OptimizeResult(
        {name: found[name] for name in ("x", "optimality", "nit", "nfev", "history")},
        fun=found.cost,
        status=found.pnkhb_status,
        njev=found.njev or 0,
        nhev=0,
        lower_multipliers=found.grad * (found.active_mask < 0),
        upper_multipliers=-found.grad * (found.active_mask > 0),
    )


def _digest(vector: Any) -> float:
    """A weighted mean with no cancellation, in which each entry's place and sign count."""
    weights = np.linspace(1, 2, len(vector)) * np.where(vector < 0, 1.5, 1)
    return float(np.mean(np.abs(vector) * weights))
