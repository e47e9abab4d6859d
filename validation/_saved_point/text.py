"""Numbers in text: a column, a row or a table, with titles, labels and either decimal mark."""

import csv
import re
import unicodedata
from itertools import pairwise, takewhile
from typing import Any, NamedTuple

import numpy as np

TEXT = "text"
"""What stands in place of an entry that holds only labels or a message."""
_COMMENT = re.compile(r"(^|\s)(#|%|//)(\s|$).*|^(#|%|//)(?!N/A|DIV|VALUE|NUM|REF|NAME).*|^```.*")
_WRAPPING = re.compile(r"^\s*(\w+\s*[=:]\s*)?((np\.|numpy\.)?array\(|tensor\()?\s*[\[(]")
_CALLS = re.compile(r"(np\.|numpy\.)?(float\d+|array|tensor)\(|,\s*dtype=[\w.]+")
_NUMBERS = {
    mark: re.compile(
        rf"""[+-]?(
            (\d+[{mark}]?\d* | [{mark}]\d+) ([ed][+-]?\d+)? | nan | inf | infinity
            | [1-9]\d{{0,2}} ([{other}']\d{{3}})+ ([{mark}]\d*)?  # in groups of three digits
            | [1-9]\d{{0,2}} ([ ]\d{{3}})+ [{mark}]\d*
        )""",
        re.IGNORECASE | re.VERBOSE,
    )
    for mark, other in ((".", ","), (",", "."))
}
"""A number's spellings, for each decimal mark."""
_MEANT_AS_NUMBER = re.compile(r"[(<>~$]?[+-]?[.,]?\d|#|(n/?a|nan|null|none|[-?]*)$", re.I)
_AS_PYTHON = {".": str.maketrans("dD", "ee", ",' "), ",": str.maketrans("dD,", "ee.", ".' ")}
_SAY_WHICH = "say which with --decimal , or --decimal ."
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "\u200b": "", "\x1a": ""})


class _Line(NamedTuple):
    number: int
    cells: list[str]


def order_of(labels: list[str]) -> list[int]:
    """Labels that differ only in their numbers, as x2 and x10 do, give the order of the values."""
    keys = [(re.sub(r"\d+", "#", text), *map(int, re.findall(r"\d+", text))) for text in labels]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    if len({key[0] for key in keys}) == 1:
        return order
    for a, b in pairwise(order):
        if a > b and keys[a][0] == keys[b][0]:
            raise ValueError(f"{labels[b]!r} comes before {labels[a]!r}, so the order is in doubt")
    return sorted(order)


def read_table(text: str, decimal: str | None) -> dict[str, np.ndarray | str]:
    """Each way to read a point from the text: its columns by name or number, and "" for all."""
    plain = unicodedata.normalize("NFKC", text).translate(_SPELLINGS)
    stripped = [line.strip(" ") for line in plain.splitlines()]
    lines = [(k, _COMMENT.sub("", line)) for k, line in enumerate(stripped, 1)]
    lines = [(k, line) for k, line in lines if line.strip(" \t,;|") and line[:4] != "sep="]
    if not lines:
        raise ValueError("it holds no numbers")
    if _WRAPPING.match(lines[0][1]) and lines[-1][1].rstrip(" ;").endswith(("]", ")")):
        if decimal == ",":
            raise ValueError("a list in brackets cannot have decimal commas; save it as a column")
        return {"": _read_listing(lines)}
    delimiter = _delimiter([line for _, line in lines], decimal)
    rows = [_Line(k, _split(line, delimiter)) for k, line in lines]
    numeric = [any(map(_is_number, row.cells)) for row in rows]
    if not any(numeric):
        raise ValueError(f"it holds no numbers; line {lines[-1][0]} is {lines[-1][1][:40]!r}")
    first = _first_data_row(rows, numeric)
    header = rows[first - 1].cells if first else []
    if not first and lines[0][0] > 1 and len(rows) > 1:
        header = _split(stripped[lines[0][0] - 2].lstrip("#% "), delimiter)  # As savetxt writes it.
        header *= len(header) == len(rows[0].cells) > 1
    if delimiter and len(rows) == first + 1:
        # A single row that is shorter than its header has lost its last values.
        rows[-1].cells.extend([""] * (len(header) - len(rows[-1].cells)))
    return _columns(header, rows[first:], decimal or _decimal_mark(rows[first:]))


def _read_listing(lines: list[tuple[int, str]]) -> np.ndarray:
    """An array as Python, NumPy, JSON or MATLAB prints it."""
    values = []
    for place, (number, line) in enumerate(lines):
        line = _CALLS.sub(" ", line if place else _WRAPPING.sub("", line))
        if re.search(r"[,\[]\s*,", line):
            raise ValueError(f"line {number} has an empty cell where a number should be")
        for cell in re.sub(r"[\[\](),;\"]", " ", line).split():
            if cell == "...":
                raise ValueError(f"line {number} leaves values out with '...'; use numpy.save")
            values.append(_number(cell, number, "."))
    return np.array(values)


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """What separates the cells, going by the last lines, which are data. None is white space."""
    sample = [re.sub(r'"[^"]*"', "quoted", line) for line in lines[len(lines) // 2 :][-50:]]
    for delimiter in ";\t|=":
        if all(delimiter in line for line in sample):
            return delimiter
    with_commas = [word for line in sample for word in line.split() if "," in word]
    if decimal == "," or not with_commas:
        return None
    if any(word.count(",") > 1 or word[-1] == "," or not _is_number(word) for word in with_commas):
        return ","
    # Each comma may part two cells or stand within a number. The lines like the last are the data.
    layout = _layout(lines[-1].split())
    data = list(takewhile(lambda line: _layout(line.split()) == layout, reversed(lines)))
    if any("," not in line for line in data) or (len(layout) > 1 and all(layout) and not decimal):
        return None
    # Only a header can tell, by its count of columns. A title has words or a comma of its own.
    above = lines[-len(data) - 1].split() if len(data) < len(lines) else []
    joined = [word for word in above if "," in word]
    if decimal or (joined and not any(word[-1] == "," or _is_number(word) for word in joined)):
        return ","
    if not joined and len(above) == len(layout):
        return None
    raise ValueError(f"{with_commas[0]!r} could be one number or two; {_SAY_WHICH}")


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
    return bool(_NUMBERS["."].fullmatch(cell) or _NUMBERS[","].fullmatch(cell))


def _layout(cells: list[str]) -> list[bool]:
    return list(map(_is_number, cells))


def _holds_a_value(cell: str) -> bool:
    """True of "about 2.5", but not of a label such as "run 2"."""
    return any(_is_number(word) and not word.isalnum() for word in cell.split())


def _decimal_mark(rows: list[_Line]) -> str:
    """One mark holds for all the data. The first cell that allows only one decides."""
    cells = [(cell, row.number) for row in rows for cell in row.cells]
    for cell, _ in cells:
        if len(marks := [mark for mark in _NUMBERS if _NUMBERS[mark].fullmatch(cell)]) == 1:
            return marks[0]
    for cell, line in cells:
        if "," in cell and _is_number(cell):
            doubt = f"the comma in {cell!r} on line {line} could mark decimals or thousands"
            raise ValueError(f"{doubt}; {_SAY_WHICH}")
    return "."


def _number(cell: str, line: int, mark: str) -> float:
    if not _NUMBERS[mark].fullmatch(cell):
        found = repr(cell[:40]) if cell else "an empty cell"
        kind = f"a number with the decimal mark {mark!r}" if _is_number(cell) else "a number"
        raise ValueError(f"line {line} has {found} where {kind} should be")
    return float(cell.translate(_AS_PYTHON[mark]))


def _first_data_row(rows: list[_Line], numeric: list[bool]) -> int:
    """Skip titles and the header. Either may hold a number, but is not laid out as the data are."""
    data = _layout(rows[len(numeric) - 1 - numeric[::-1].index(True)].cells)
    first = next(k for k, row in enumerate(rows) if _layout(row.cells) == data)
    # A broken or missing number is not a header: it must be reported, not skipped.
    while first and _is_broken_data(rows[:first], data):
        first -= 1
    # Nor is a line that may hold data, or MATLAB's common factor "1.0e+03 *".
    for row in rows[:first]:
        in_place = [cell for cell, number in zip(row.cells, data, strict=False) if number]
        placed = any(_layout(row.cells[:1])) or _layout(in_place) == [True] * sum(data)
        if placed or (row is rows[first - 1] and any(map(_holds_a_value, row.cells))):
            raise ValueError(
                f"line {row.number}, {' '.join(row.cells)[:40]!r}, has a number that may belong to "
                "x or scale it; save x alone with all its digits, or put # before a title"
            )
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


def _columns(header: list[str], rows: list[_Line], mark: str) -> dict[str, np.ndarray | str]:
    width = max(len(row.cells) for row in rows)
    ragged_end = len(rows[-1].cells) < width and all(len(row.cells) == width for row in rows[:-1])
    if ragged_end and not header and all(_layout(rows[0].cells)):
        # A long vector that was wrapped, as Fortran writes it.
        return {"": np.array([_number(c, row.number, mark) for row in rows for c in row.cells])}
    header = [""] * (width - len(header)) + header if len(header) in (width - 1, width) else []
    table = [[(row.cells + [""] * width)[k] for row in rows] for k in range(width)]
    indexed = width > 1 and _is_index(table[0], header)
    labelled = all(map(str.isdigit, table[0])) if indexed else not any(_layout(table[0]))
    order: Any = order_of(table[0]) if labelled else slice(None)
    entries: dict[str, np.ndarray | str] = {}
    titles, columns = [], []
    for k, cells in list(enumerate(table))[indexed:]:
        name = header[k] if header and header[k] and header.count(header[k]) == 1 else str(k + 1)
        missing = all(map(_MEANT_AS_NUMBER.match, cells))
        # A column with no number in it holds labels, but a gap in a single row is a lost value.
        if any(_layout(cells)) or (len(rows) == 1 and (k or missing or _holds_a_value(cells[0]))):
            values = map(_number, cells, (row.number for row in rows), [mark] * len(rows))
            entries[name] = np.array(list(values))[order]
            titles.append(name if header else "")
            columns.append(entries[name])
        else:
            entries[name] = "text where numbers should be" if missing else TEXT
    if len(columns) == 1:
        return entries if header else {"": columns[0]}
    whole = np.column_stack(columns)[:, order_of(titles) if len(rows) == 1 else slice(None)]
    return {"": whole} if len(rows) == 1 and "x" not in entries else {"": whole} | entries


def _is_index(cells: list[str], header: list[str]) -> bool:
    """Whether a first column only numbers the rows, in any order. Two rows are too few to tell."""
    whole = all(map(str.isdigit, cells))
    if not (whole or all(re.fullmatch(r"\d+\.\d*(e\+\d+)?", cell) for cell in cells)):
        return False
    counts = sorted(map(float, cells)) if whole else list(map(float, cells))
    counting = counts[0] in (0, 1) and bool((np.diff(counts) == 1).all())
    return (whole and header[:1] == [""]) or (
        counting and len(cells) > 2 - (whole and bool(header))
    )
