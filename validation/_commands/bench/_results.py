"""Stored measurements: in a suite's folder, one file for each solver and one record a problem."""

import os
import platform
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from validation._output import store
from validation._output.errors import UsageError

_FORMAT, _VERSION = "pnkhb-bench", 1

Record = dict[str, Any]
Results = dict[str, dict[str, Record]]
"""Records by solver, then by problem."""


def load(folder: Path, solver: str, fields: Iterable[str] = ()) -> dict[str, Record]:
    """One solver's records, each of which must have `fields`; none if it has not run."""
    path = folder / f"{solver}.json"
    if not path.exists():
        return {}
    records = store.read(path, _FORMAT, _VERSION, required=["records"])["records"]
    needed = {"date", "machine", *fields}
    if not isinstance(records, dict) or not all(
        isinstance(record, dict) and record.keys() >= needed for record in records.values()
    ):
        raise UsageError(f"{path} is damaged: a record is incomplete; delete it to measure again")
    return records


def save(folder: Path, solver: str, problem: str, record: Record) -> None:
    """Add or replace one record, with its date and machine."""
    stamp = {"date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M"), "machine": _machine()}
    records = load(folder, solver) | {problem: record | stamp}
    store.write(folder / f"{solver}.json", _FORMAT, _VERSION, {"records": records})


def _machine() -> str:
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    )
