"""A point x as people save it: NumPy and MATLAB files, JSON, or text from a spreadsheet."""

import io
import json
import math
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from validation._output.errors import UsageError
from validation._saved_point.text import decode, read_table

_LARGEST = 2**30
"""Bytes, in the file or once unpacked: 100,000,000 variables in binary, or 40,000,000 as text."""
_USUAL_NAMES = ("x", "value", "solution")


@dataclass(frozen=True)
class SavedPoints:
    """The arrays of a file that could be x, by name. The name "" is the whole of it."""

    path: Path
    arrays: dict[str, np.ndarray]

    def choose(self, shape: tuple[int, ...] | None) -> tuple[np.ndarray, str]:
        """x, given the shape of the problem's x0 if it has one, and where x came from."""
        size = None if shape is None else math.prod(shape)
        fitting = {name: a for name, a in self.arrays.items() if size in (None, a.size) and a.size}
        if not fitting:
            counts = " or ".join(dict.fromkeys(f"{array.size:,}" for array in self.arrays.values()))
            if size is None or not counts:
                raise UsageError(f"{self.path} holds no numbers")
            raise UsageError(f"{self.path} holds {counts} values, but x0 has {size:,}")
        usual = [name for word in _USUAL_NAMES for name in fitting if name.lower() == word]
        if len(fitting) > 1 and not usual:
            listed = ", ".join(repr(name) for name in list(fitting)[:12] if name)
            hint = "" if shape else ", or define x0 in the problem file to give its size"
            raise UsageError(f"{self.path} holds {listed}; choose x with --name{hint}")
        name = usual[0] if usual else next(iter(fitting))
        x = fitting[name]
        # A transposed image has the right size, and every entry in the wrong place.
        wanted, found = _long_axes(shape or ()), _long_axes(x.shape)
        if len(wanted) > 1 and len(found) > 1 and found != wanted:
            raise UsageError(f"{self.path} holds an array of shape {x.shape}, not {shape}")
        return x, f"{name!r} in {self.path}" if name else str(self.path)


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def read_points(path: Path, name: str | None = None, decimal: str | None = None) -> SavedPoints:
    """Read a file by its content, whatever it is called. Nothing in it is ever run."""
    try:
        with path.open("rb") as file:
            _refuse_if_huge(path.stat().st_size)
            content = file.read(_LARGEST)
        arrays = _arrays(content, name, decimal)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, scipy.io.matlab.MatReadError) as error:
        raise UsageError(f"{path} is truncated or damaged ({error})") from None
    except (ValueError, NotImplementedError, RecursionError) as error:
        raise UsageError(f"{path}: {error}") from None
    if name is None:
        return SavedPoints(path, arrays)
    if name not in arrays:
        listed = ", ".join(repr(known) for known in list(arrays)[:12] if known) or "no names"
        raise UsageError(f"{path} has no numbers named {name!r}; it has {listed}")
    return SavedPoints(path, {name: arrays[name]})


def _refuse_if_huge(size: int) -> None:
    if size > _LARGEST:
        raise ValueError(f"it takes {size / 2**30:.3g} GiB, and the limit is 1 GiB")


def _arrays(content: bytes, name: str | None, decimal: str | None) -> dict[str, np.ndarray]:
    if content.startswith(b"\x93NUMPY"):
        return {"": _npy(io.BytesIO(content), strict=True)}
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.namelist() if member.endswith(".npy")]
            if not members:
                raise ValueError("it is not a NumPy archive; save a spreadsheet as CSV")
            # Only x is unpacked where its name is known: the rest may be a long history.
            members = [member for member in members if member == f"{name or 'x'}.npy"] or members
            _refuse_if_huge(sum(archive.getinfo(member).file_size for member in members))
            found = {m[:-4]: _npy(archive.open(m), strict=len(members) == 1) for m in members}
        return _numeric(found)
    if content.startswith(b"MATLAB"):
        listing = scipy.io.whosmat(io.BytesIO(content))
        _refuse_if_huge(sum(8 * math.prod(shape) for _, shape, _ in listing))
        return _numeric(scipy.io.loadmat(io.BytesIO(content)))
    if content.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise ValueError("it is a pickle, which could run code; save x with numpy.save")
    text = decode(content)
    if not text.lstrip().startswith("{"):
        return read_table(text, decimal)
    try:
        stored = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not valid JSON: {error}") from None
    if "x" not in stored and all(isinstance(value, int | float) for value in stored.values()):
        stored = {"": list(stored.values())} if name is None else stored
    return _numeric(stored)


def _npy(file: Any, *, strict: bool) -> np.ndarray:
    """One array. If it holds no real numbers, an error if `strict` and otherwise an empty array."""
    version = np.lib.format.read_magic(file)
    header = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
    shape, _, dtype = header(file)
    if dtype.kind not in "fiu":
        if strict:
            kind = "pickled objects" if dtype.hasobject else f"values of type {dtype}"
            raise ValueError(f"it holds {kind}; save x itself, an array of real numbers")
        return np.zeros(0)
    _refuse_if_huge(8 * math.prod(shape))
    file.seek(0)
    return np.lib.format.read_array(file)


def _numeric(values: dict[str, Any]) -> dict[str, np.ndarray]:
    """The entries that are arrays of real numbers."""
    found = {}
    for name, value in values.items():
        try:
            array = np.asarray(value)
        except ValueError:
            continue
        if array.dtype.kind in "fiu" and array.size:
            found[name] = array
    return found
