"""Numbers in text: a column, a row or a table, with titles, labels and either decimal mark."""

import codecs
import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np

_COMMENT = re.compile(r"(^|\s)(#|%|//)(\s|$).*|^(#|%|//)(?!N/A|DIV|VALUE|NUM|REF|NAME).*|^```.*")
_WRAPPING = re.compile(r"^\s*(\w+\s*[=:]\s*)?((np\.|numpy\.)?array\(|tensor\()?\s*[\[(]")
_CALLS = re.compile(r"(np\.|numpy\.)?(float\d+|array|tensor)\(|,\s*dtype=[\w.]+")
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?|nan|inf|infinity)", re.I)
_MEANT_AS_NUMBER = re.compile(r"[(<>~$]?[+-]?[.,]?\d|#|(n/?a|nan|null|none|[-?]*)$", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,' ]\d{3})+\.\d*|[+-]?[1-9]\d{0,2}([.' ]\d{3})+,\d*")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "\u200b": "", "\x1a": ""})


class _Line(NamedTuple):
    number: int
    cells: list[str]


def decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("it is neither text nor a NumPy or MATLAB file; save x with numpy.save")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def read_table(text: str, decimal: str | None) -> dict[str, np.ndarray]:
    """Each way to read a point from the text: its columns by name or number, and "" for all."""
    plain = unicodedata.normalize("NFKC", text).translate(_SPELLINGS)
    stripped = (line.strip(" ") for line in plain.splitlines())
    lines = [(k, _COMMENT.sub("", line)) for k, line in enumerate(stripped, 1)]
    lines = [(k, line) for k, line in lines if line.strip(" \t,;|") and line[:4] != "sep="]
    if not lines:
        raise ValueError("it holds no numbers")
    if _WRAPPING.match(lines[0][1]) and lines[-1][1].rstrip(" ;").endswith(("]", ")")):
        return {"": _read_listing(lines)}
    delimiter = _delimiter([line for _, line in lines], decimal)
    rows = [_Line(k, _split(line, delimiter)) for k, line in lines]
    numeric = [any(map(_is_number, row.cells)) for row in rows]
    if not any(numeric):
        raise ValueError(f"it holds no numbers; line {lines[-1][0]} is {lines[-1][1][:40]!r}")
    first = _first_data_row(rows, numeric)
    header = rows[first - 1].cells if first else []
    return _columns(header, rows[first:])


def _read_listing(lines: list[tuple[int, str]]) -> np.ndarray:
    """An array as Python, NumPy, JSON or MATLAB prints it."""
    values = []
    for place, (number, line) in enumerate(lines):
        line = _CALLS.sub(" ", line if place else _WRAPPING.sub("", line))
        for cell in re.sub(r"[\[\](),;\"]", " ", line).split():
            if cell == "...":
                raise ValueError(f"line {number} leaves values out with '...'; use numpy.save")
            values.append(_number(cell, number))
    return np.array(values)


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """What separates the cells, going by the last lines, which are data. None is white space."""
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines[len(lines) // 2 :][-50:]]
    for delimiter in ";\t|=":
        if all(delimiter in line for line in sample):
            return delimiter
    if decimal == "," or not any("," in line for line in sample):
        return None
    if decimal is None and not any("." in line for line in lines):
        cells = [cell for line in sample for cell in line.split()]
        if all(_NUMBER.fullmatch(cell) for cell in cells) and not any(c[-1] == "," for c in cells):
            example = next(cell for cell in cells if "," in cell)
            if len(lines) > 1 and not _NUMBER.fullmatch(lines[0].split()[0]):
                return "," if "," in lines[0] else None  # The header counts the columns.
            if len(cells) > len(sample) or any("," not in cell for cell in cells):
                return None
            raise ValueError(
                f"{example!r} could be one number or two; say which with --decimal , or --decimal ."
            )
    return ","


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _number(cell: str, line: int) -> float:
    if not _is_number(cell):
        found = repr(cell[:40]) if cell else "an empty cell"
        raise ValueError(f"line {line} has {found} where a number should be")
    if _GROUPED.fullmatch(cell):
        mark = max(cell.rfind("."), cell.rfind(","))
        cell = re.sub(r"[.,' ]", "", cell[:mark]) + cell[mark:]
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def _first_data_row(rows: list[_Line], numeric: list[bool]) -> int:
    """Skip titles and the header. Either may hold a number, but is not laid out as the data are."""

    def layout(row: _Line) -> list[bool]:
        return list(map(_is_number, row.cells))

    data = layout(rows[len(numeric) - 1 - numeric[::-1].index(True)])
    first = next(k for k, row in enumerate(rows) if layout(row) == data)
    # A broken or missing number is not a header: it must be reported, not skipped.
    while first and _is_broken_data(rows[:first], data):
        first -= 1
    # pandas heads unnamed columns 0, 1, 2 and so on, after an empty cell above its index.
    counted = [str(k) for k in range(len(data))]
    headings = ["", *counted[:-1]], counted if len(data) > 2 else None
    return first + (first + 1 < len(rows) and rows[first].cells in headings)


def _is_broken_data(rows: list[_Line], layout: list[bool]) -> bool:
    """Whether the last of these rows is data, though it does not have the data's layout."""
    cells = rows[-1].cells
    if all(map(_is_number, cells)):
        return True
    if len(cells) < len(layout) and len(rows) > 1 and len(rows[-2].cells) == len(layout):
        return True  # It lacks its last cells, and comes after a header or other data.
    meant = [cell for cell, numeric in zip(cells, layout, strict=False) if numeric]
    return len(cells) == len(layout) and all(map(_MEANT_AS_NUMBER.match, meant))


def _columns(header: list[str], rows: list[_Line]) -> dict[str, np.ndarray]:
    width = max(len(row.cells) for row in rows)
    ragged_end = len(rows[-1].cells) < width and all(len(row.cells) == width for row in rows[:-1])
    if ragged_end and not header and all(map(_is_number, rows[0].cells)):
        # A long vector that was wrapped, as Fortran writes it.
        return {"": np.array([_number(c, row.number) for row in rows for c in row.cells])}
    header = [""] * (width - len(header)) + header if len(header) in (width - 1, width) else []
    columns: dict[str, np.ndarray] = {}
    for k in range(width):
        cells = [row.cells[k] if k < len(row.cells) else "" for row in rows]
        # A column with no number in it holds labels, but a gap in a single row is a lost value.
        lost = len(rows) == 1 and (k > 0 or _MEANT_AS_NUMBER.match(cells[0]))
        if lost or any(map(_is_number, cells)):
            name = header[k] if header and header[k] not in ("", *columns) else str(k + 1)
            values = [_number(cell, row.number) for cell, row in zip(cells, rows, strict=True)]
            columns[name] = np.array(values)
    first = next(iter(columns))
    counts = len(rows) > 1 or (bool(header) and not header[0])
    if len(columns) > 1 and counts and _is_index(columns[first], rows):
        whole = np.column_stack(list(columns.values()))
        del columns[first]
        if len(columns) == 1 and not header and len(rows) < 3:
            return {"": whole} | columns
    whole = np.column_stack(list(columns.values()))
    if len(columns) == 1:
        return columns if header else {"": whole[:, 0]}
    return {"": whole} if len(rows) == 1 and "x" not in columns else {"": whole} | columns


def _is_index(column: np.ndarray, rows: list[_Line]) -> bool:
    """Whether a column only counts the rows, from 0 or from 1."""
    written_whole = all(row.cells[0].isdigit() for row in rows[:3])
    counting = column[0] in (0, 1) and bool((np.diff(column) == 1).all())
    return counting and (written_whole or len(rows) > 2)
