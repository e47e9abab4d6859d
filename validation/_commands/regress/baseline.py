"""The baseline file: one record for each run of the suite, or for each of a user's problems."""

from pathlib import Path
from typing import Any

from validation._commands.regress.record import Record
from validation._output import store
from validation._output.errors import UsageError
from validation._output.shapes import require_shape

PACKAGED = Path(__file__).with_name("baseline.json")
_FORMAT, _VERSION = "pnkhb-regression-baseline", 2
_VALUES = {"counts": {str: float}, "final": {str: float}, "history": {str: [float]}}
_ROUNDING = {"steps": int, "whole": bool, "statuses": [str], **_VALUES}
_RECORD = {"status": str, "rounding?": _ROUNDING, **_VALUES}
_OF = {False: "the packaged suite", True: "problem files"}


def write(path: Path, records: dict[str, Record], *, own: bool = False) -> Path:
    return store.write(path, _FORMAT, _VERSION, {"of": _OF[own], "runs": records})


def read(path: Path, *, own: bool = False) -> dict[str, Record]:
    """The records of the suite, or with `own` those of problem files."""
    document = store.read(path, _FORMAT, _VERSION, shape={"of?": str, "runs": {str: object}})
    if document.get("of", _OF[False]) != _OF[own]:
        remedy = "give another baseline" if own else "name them, or give another baseline"
        raise UsageError(f"{path} is a baseline of {_OF[not own]}; {remedy}")
    runs: dict[str, Any] = document["runs"]
    for name, record in runs.items():
        require_shape(f"the record of {name[:60]!a} is malformed, so {path}", record, _RECORD)
    return runs
