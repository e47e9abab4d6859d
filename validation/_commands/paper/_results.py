"""A folder of results: one versioned JSON file for each run, and one for each sweep."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from validation._commands.paper._experiments import EXPERIMENTS, METHODS
from validation._output import store
from validation._output.errors import UsageError
from validation._output.shapes import Filled, require_shape
from validation._runner import Record

Runs = dict[str, Record]
"""One experiment's records, by method."""


class Outcome(NamedTuple):
    """What the paper's gains compare in a run."""

    fun: list[float]
    gradient: list[float]
    error: float
    """The final training error, or the early model's distance from the truth."""
    held_out_error: float | None = None


Outcomes = dict[str, Outcome]
"""By method."""
Sweep = dict[str, Outcomes]
"""By the variant's label."""

_FORMAT, _VERSION = "pnkhb-paper-run", 2
_SWEEP_FORMAT, _SWEEP_VERSION = "pnkhb-paper-sweep", 1
_EARLY_IN_VERSION_1 = {"resistivity": 3, "multinomial": 2, "ct": 2}
_SETUP = {"full": bool, "images": (None, int)}
_CONTEXT = {"setup": _SETUP, "early": int, "authors_setup": bool}
_CURVE = Filled([float])
_RUN = {
    "setup": _SETUP,
    **dict.fromkeys(("description", "machine", "stop"), str),
    **dict.fromkeys(("variables", "work"), int),
    **dict.fromkeys(("seconds", "cpu_seconds"), float),
    "curves": dict.fromkeys(("work", "cpu_seconds", "fun", "gradient", "held"), _CURVE),
    "audit": (
        None,
        {"ok": bool, "verdict": str, "referees": {str: int}, "same_point": bool, "text": str},
    ),
    "peak_bytes": (None, int),
    "date?": str,
}
_FIT = {"accuracy": {"step": Filled([int]), "train": _CURVE, "held_out": _CURVE}, "images": None}
_MODELS = {
    "accuracy": None,
    "images": {"shape": Filled([int]), **dict.fromkeys(("truth", "early", "final"), _CURVE)},
}
_PROJECTED = {
    "projections": {
        "count": int,
        **dict.fromkeys(("iterations", "seconds", "share", "step_size"), float),
    },
    "curves": {"residual": _CURVE},
}
_OUTCOME = {"fun": _CURVE, "gradient": _CURVE, "error": float, "held_out_error": (None, float)}


def save(folder: Path, experiment: str, method: str, record: Record) -> None:
    store.write(_path(folder, experiment, method), _FORMAT, _VERSION, record)


def load(folder: Path) -> dict[str, Runs]:
    """Every saved record, by experiment and method, in the paper's order."""
    results: dict[str, Runs] = {}
    for experiment in EXPERIMENTS:
        for method in METHODS:
            if (path := _path(folder, experiment, method)).exists():
                results.setdefault(experiment, {})[method] = _read(path, experiment, method)
    return results


def _read(path: Path, experiment: str, method: str) -> Record:
    shape = _RUN | (_FIT if experiment == "multinomial" else _MODELS)
    record = store.read(path, _FORMAT, _VERSION, shape=shape)
    if record["version"] == 1:
        record |= {"early": _EARLY_IN_VERSION_1[experiment], "authors_setup": False}
    require_shape(path, record, _CONTEXT)
    require_shape(path, record, _PROJECTED if method != "lbfgsb" else {"projections": None})
    return record


def require_alike(folder: Path, experiment: str, records: Sequence[Record]) -> None:
    """Files copied together from several folders would be compared as if they were one study."""
    for key in _CONTEXT:
        if any(record[key] != records[0][key] for record in records):
            raise UsageError(f"{folder} mixes {experiment} runs that differ in their {key!r}")


def save_sweep(folder: Path, experiment: str, context: Record, sweep: Sweep) -> None:
    runs = {
        label: {method: each._asdict() for method, each in outcomes.items()}
        for label, outcomes in sweep.items()
    }
    path = _path(folder, experiment, "sweep")
    store.write(path, _SWEEP_FORMAT, _SWEEP_VERSION, context | {"variants": runs})


def load_sweep(folder: Path, experiment: str) -> tuple[Record | None, Sweep]:
    """The sweep's own record, if there is one, and its outcomes."""
    path = _path(folder, experiment, "sweep")
    if not path.exists():
        return None, {}
    shape = _CONTEXT | {"variants": {str: {str: _OUTCOME}}}
    record = store.read(path, _SWEEP_FORMAT, _SWEEP_VERSION, shape=shape)
    return record, {
        label: {method: Outcome(*map(each.get, _OUTCOME)) for method, each in outcomes.items()}
        for label, outcomes in record["variants"].items()
    }


def outcome(record: Record) -> Outcome:
    curves, accuracy = record["curves"], record["accuracy"]
    if accuracy:
        errors = [1 - accuracy["train"][-1], 1 - accuracy["held_out"][-1]]
    else:
        errors = [model_error(record, "early")]
    return Outcome(curves["fun"], curves["gradient"], *errors)


def model_error(record: Record, when: str) -> float:
    """Root-mean-square distance of the "early" or "final" model from the truth."""
    images = record["images"]
    return float(np.sqrt(np.mean(np.subtract(images[when], images["truth"]) ** 2)))


def _path(folder: Path, experiment: str, part: str) -> Path:
    return folder / f"{experiment}-{part}.json"
