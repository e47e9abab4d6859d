"""The baseline file: one record for each run of the suite."""

from pathlib import Path
from typing import Any, TypedDict

from validation._output import store
from validation._output.errors import UsageError

PACKAGED = Path(__file__).with_name("baseline.json")
_FORMAT, _VERSION = "pnkhb-regression-baseline", 1


class Record(TypedDict):
    """What one run did."""

    status: str
    counts: dict[str, int]
    """Work in all."""
    final: dict[str, float]
    history: dict[str, list[float]]
    """One list for each quantity, with one entry for each iteration."""


def write(path: Path, records: dict[str, Record]) -> Path:
    return store.write(path, _FORMAT, _VERSION, {"runs": records})


def read(path: Path) -> dict[str, Record]:
    runs = store.read(path, _FORMAT, _VERSION, required=["runs"])["runs"]
    if not isinstance(runs, dict):
        raise UsageError(f"{path} is damaged: its runs are not a table of names")
    for name, record in runs.items():
        if not _is_record(record):
            raise UsageError(f"{path} is damaged: the record of {name[:60]!a} is malformed")
    return runs


def _is_record(record: Any) -> bool:
    try:
        numbers = [*record["counts"].values(), *record["final"].values()]
        for series in record["history"].values():
            if not isinstance(series, list):
                return False
            numbers += series
        return isinstance(record["status"], str) and all(
            isinstance(number, float) or (type(number) is int and abs(number) < 2**63)
            for number in numbers
        )
    except (AttributeError, KeyError, TypeError):
        return False
