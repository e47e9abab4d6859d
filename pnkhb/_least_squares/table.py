"""A fit's values, errors and bounds reached, for a terminal and for a notebook."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

from pnkhb._arrays import Array

MOST_ROWS = 50
"""Of more parameters, a table lists the first so many, and computes no errors of its own accord."""
_HEADER = ("", "value", "standard error", "bound")
_BOUNDS = {-1: "lower", 0: "", 1: "upper"}


def as_text(fit: Mapping[str, Any], errors: Array | None, notes: Sequence[str]) -> str:
    rows = [_HEADER, *_rows(fit, errors)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, *_remarks(fit, errors, notes)])


def as_html(fit: Mapping[str, Any], errors: Array | None, notes: Sequence[str]) -> str:
    def cells(tag: str, row: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)

    rows = [cells("th", _HEADER), *(cells("td", row) for row in _rows(fit, errors))]
    table = "".join(f"<tr>{row}</tr>" for row in rows)
    summary = f"Cost {fit['cost']:.6g} after {fit['nfev']} evaluations."
    remarks = cells("p", [*_remarks(fit, errors, notes), summary, fit["message"]])
    return f"<table>{table}</table>{remarks}"


def _rows(fit: Mapping[str, Any], errors: Array | None) -> list[tuple[str, ...]]:
    def error(i: int) -> str:
        return "" if errors is None else f"{errors[i]:.3g}".replace("nan", "unknown")

    values = enumerate(fit["x"][:MOST_ROWS])
    return [(f"x[{i}]", f"{x:.8g}", error(i), _BOUNDS[fit["active_mask"][i]]) for i, x in values]


def _remarks(fit: Mapping[str, Any], errors: Array | None, notes: Sequence[str]) -> list[str]:
    rest = len(fit["x"]) - MOST_ROWS
    unread = ["Read standard_errors to compute them."] * (errors is None)
    return [f"and {rest:,} more"] * (rest > 0) + unread + list(notes)
