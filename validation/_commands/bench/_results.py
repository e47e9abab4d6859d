"""Stored measurements: in a suite's folder, one file for each solver and one record a problem."""

import os
import platform
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy

from validation._output import store
from validation._output.shapes import Filled

_FORMAT, _VERSION = "pnkhb-bench", 1

Record = dict[str, Any]
Results = dict[str, dict[str, Record]]
"""Records by solver, then by problem."""


def load(folder: Path, solver: str, shape: Mapping[str, Any] | None = None) -> dict[str, Record]:
    """One solver's records, each with the fields of `shape`; none if it has not run."""
    path = folder / f"{solver}.json"
    if not path.exists():
        return {}
    record = {"date": Filled(str), "machine": Filled(str), **(shape or {})}
    return store.read(path, _FORMAT, _VERSION, shape={"records": {str: record}})["records"]


def save(folder: Path, solver: str, problem: str, record: Record) -> None:
    """Add or replace one record, with its date and machine."""
    stamp = {"date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M"), "machine": _machine()}
    records = load(folder, solver) | {problem: record | stamp}
    store.write(folder / f"{solver}.json", _FORMAT, _VERSION, {"records": records})


def _machine() -> str:
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}, "
        f"Numba {numba.__version__}"
    )
