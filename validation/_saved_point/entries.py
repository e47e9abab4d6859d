"""The named entries of a NumPy, MATLAB, JSON or text file."""

import io
import json
import math
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from validation._saved_point.text import TEXT, order_of, read_table

Entries = dict[str, np.ndarray | str]
"""By name, an array of real numbers, or words for what is there instead. "" names the whole."""
LARGEST = 2**30
"""Bytes, in the file or once unpacked: 100,000,000 variables in binary, or 40,000,000 as text."""
# Version 4 has no signature. It starts with a code below 53, or from 1000 if it is big-endian.
_MATLAB = re.compile(rb"MATLAB \d\.\d|[\0-\x34]\0\0\0|\0\0[\x03\x04]")


class _Refusal(ValueError):
    """Our own objection to a file, as against a library's failure to read it."""


def name_of_x(names: Collection[str]) -> str | None:
    """The name that says that an entry is x."""
    return next((name for name in ("x", "X", "solution", "Solution") if name in names), None)


def is_matlab(content: bytes) -> bool:
    return bool(_MATLAB.match(content))


def refuse_if_huge(size: int) -> None:
    if size > LARGEST:
        raise _Refusal(f"it takes {size / 2**30:.3g} GiB, and the limit is 1 GiB")


def read_entries(content: bytes, name: str | None, decimal: str | None) -> Entries:
    """Labels and messages are left out, unless they stand where x should."""
    entries = _entries(content, name, decimal)
    kept = ("", name, name_of_x(entries))
    return {key: entry for key, entry in entries.items() if entry is not TEXT or key in kept}


def _entries(content: bytes, name: str | None, decimal: str | None) -> Entries:
    if content.startswith(b"\x93NUMPY"):
        with _parsing("NumPy file"):
            return {"": _npy(io.BytesIO(content))}
    if content.startswith(b"PK\x03\x04"):
        with _parsing("NumPy archive"):
            return _npz(content, name)
    if is_matlab(content):
        with _parsing("MATLAB file"):
            return _mat(content, name)
    if content.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise ValueError("it is a pickle, which could run code; save x with numpy.save")
    text = content.decode(json.detect_encoding(content), "replace")
    return _json(text, name) if text.lstrip().startswith("{") else read_table(text, decimal)


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """The libraries' readers meet a damaged file with errors of many types, or with a warning."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", category=UserWarning, module="scipy.io")
            yield
    except _Refusal:
        raise
    except Exception as error:
        raise ValueError(f"it is truncated or damaged, or is no {kind} ({error})") from None


def _needed(names: Collection[str], name: str | None) -> list[str]:
    """Only x is unpacked where its name is known: the rest may be a long history."""
    name = name or name_of_x(names)
    return [name] if name is not None and name in names else list(names)


def _npy(file: Any) -> np.ndarray | str:
    version = np.lib.format.read_magic(file)
    header = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
    shape, _, dtype = header(file)
    if dtype.kind not in "fiu":
        return "pickled objects" if dtype.hasobject else _describe(dtype)
    refuse_if_huge(8 * math.prod(shape))
    file.seek(0)
    array = np.lib.format.read_array(file)
    if file.read(1):
        raise _Refusal("more follows its first array; save x alone")
    return array


def _npz(content: bytes, name: str | None) -> Entries:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if not members:
            raise _Refusal("it is not a NumPy archive; save a spreadsheet as CSV")
        needed = _needed(members, name)
        refuse_if_huge(sum(members[key].file_size for key in needed))
        return {key: _npy(archive.open(members[key])) for key in needed}


def _mat(content: bytes, name: str | None) -> Entries:
    if content.startswith(b"MATLAB 7.3"):
        raise _Refusal("it is a MATLAB file of version 7.3; save it with -v7")
    listing = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(io.BytesIO(content))}
    if not all(map(str.isidentifier, listing)):
        raise ValueError("a variable has no name")
    needed = _needed(listing, name)
    # A sparse matrix is not x, and may be vast once it is full. A sparse vector may be x.
    full = [key for key in needed if listing[key][1] != "sparse" or min(listing[key][0]) == 1]
    refuse_if_huge(sum(8 * math.prod(listing[key][0]) for key in full))
    stored = scipy.io.loadmat(io.BytesIO(content), variable_names=full, spmatrix=False)
    entries: Entries = {key: "a sparse matrix" for key in needed if key == name or not full}
    for key in full:
        array = stored[key].toarray() if scipy.sparse.issparse(stored[key]) else stored[key]
        entries[key] = array if array.dtype.kind in "fiu" else _describe(array.dtype)
    return entries


def _describe(dtype: np.dtype) -> str:
    words = {"U": TEXT, "S": TEXT, "c": "complex numbers", "O": "cells", "V": "a structure"}
    return words.get(dtype.kind, f"values of type {dtype}")


def _json(text: str, name: str | None) -> Entries:
    try:
        stored = json.loads(text, object_pairs_hook=_each_key_once)
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not valid JSON: {error}") from None
    one_key_a_variable = all(type(value) in (int, float) for value in stored.values())
    if one_key_a_variable and not (name or name_of_x(stored)):
        stored = {"": stored}
    return {key: _json_entry(value) for key, value in stored.items()}


def _each_key_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"it has two entries named {key!r}")
        found[key] = value
    return found


def _json_entry(value: Any) -> np.ndarray | str:
    if isinstance(value, dict) and all(type(cell) in (int, float) for cell in value.values()):
        value = np.array(list(value.values()))[order_of(list(value))].tolist()
    cells = np.array(value, dtype=object)
    words = [str(cell) for cell in cells.flat if type(cell) in (str, bool)]
    if 0 < len(words) == cells.size and not any(re.match(r"\[?[-+.\d]", word) for word in words):
        return TEXT
    for cell in cells.flat:
        if type(cell) not in (int, float):
            return f"{json.dumps(cell)[:40]} where a number should be"
    return cells.astype(float)
