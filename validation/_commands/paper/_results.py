"""A folder of results: one versioned JSON file for each method on each experiment."""

from pathlib import Path
from typing import Any

from validation._commands.paper._experiments import EXPERIMENTS, METHODS
from validation._output import store

Record = dict[str, Any]
Runs = dict[str, Record]
"""One experiment's records, by method."""

_FORMAT, _VERSION = "pnkhb-paper-run", 1
_KEYS = (
    *("setup", "description", "variables", "machine", "stop", "work", "seconds", "cpu_seconds"),
    *("curves", "accuracy", "images", "projections", "audit", "peak_bytes"),
)


def save(folder: Path, experiment: str, method: str, record: Record) -> None:
    store.write(_path(folder, experiment, method), _FORMAT, _VERSION, record)


def load(folder: Path) -> dict[str, Runs]:
    """Every saved record, by experiment and method, in the paper's order."""
    results: dict[str, Runs] = {}
    for experiment in EXPERIMENTS:
        for method in METHODS:
            if (path := _path(folder, experiment, method)).exists():
                record = store.read(path, _FORMAT, _VERSION, required=_KEYS)
                results.setdefault(experiment, {})[method] = record
    return results


def _path(folder: Path, experiment: str, method: str) -> Path:
    return folder / f"{experiment}-{method}.json"
