"""The table that `disp` prints."""

import math
import sys
from typing import Any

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
"""The header is repeated after this many rows, about a screen."""


def print_row(row: dict[str, Any]) -> None:
    widths = {name: len(format(0, style)) for name, style in _COLUMNS.items()}
    if row["iteration"] % _ROWS_A_HEADER == 0:
        print(" ".join(name.rjust(width) for name, width in widths.items()))
    cells = (
        " " * widths[name] if math.isnan(row[name]) else format(row[name], style)
        for name, style in _COLUMNS.items()
    )
    print(" ".join(cells), flush=True)


def print_message(message: str) -> None:
    """A symbol that the console lacks must not lose the result of a run."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(message.encode(encoding, "replace").decode(encoding), flush=True)
