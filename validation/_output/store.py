"""Stored files: JSON objects that carry a format name and a version, written atomically.

The files are strict JSON. A float that JSON lacks is stored as {"$float": "inf"}, "-inf" or "nan",
and comes back as that float. Every other float comes back to the last bit.
"""

import json
import math
import os
import secrets
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from validation._output.errors import UsageError
from validation._output.shapes import require_shape

OUTPUT = Path("pnkhb-output")
"""Where commands write unless told otherwise."""
MOST_BYTES = 64 * 2**20
"""The largest file that is read. Parsed JSON can take thirty times the memory of its text."""


def write_text(path: str | Path, text: str) -> Path:
    """Write UTF-8 text, making its folder. An interruption leaves the earlier file whole."""
    path = Path(path)
    partial = path.parent / f".{secrets.token_hex(8)}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("x", encoding="utf-8", errors="backslashreplace", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            partial.unlink()
    return path


def check_writable(path: str | Path) -> None:
    """Fail now, and not after a long run, if a file cannot be written at `path`."""
    path = Path(path)
    if path.is_dir():
        raise UsageError(f"cannot write {path}: it is a folder; give a file name")
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    if not folder.is_dir():
        raise UsageError(f"cannot write {path}: {folder} is a file, not a folder")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise UsageError(f"cannot write {path}: no permission to write in {folder}")


def write(path: str | Path, format: str, version: int, content: Mapping[str, Any]) -> Path:
    """Store `content`, which may hold NumPy arrays and scalars, under a format name and version."""
    header = {"format": format, "version": version}
    # The header comes first, and replaces that of content which `read` returned.
    document = _plain({**header, **content, **header})
    text = _layout(document, "") + "\n"
    if len(text) > MOST_BYTES:
        raise UsageError(f"cannot write {path}: it would be over the {MOST_BYTES >> 20} MiB limit")
    return write_text(path, text)


def read(
    path: str | Path,
    format: str,
    version: int,
    *,
    required: Iterable[str] = (),
    shape: Any = object,
) -> dict[str, Any]:
    """Load a file of this format, at `version` or older, that has every `required` key.

    `shape` describes its fields, in the terms of `shapes`.
    """
    content = _content(path)
    try:
        document = json.loads(content, object_hook=_non_finite)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is truncated, or is not a {format} file ({error})") from None
    found = document.get("format") if isinstance(document, dict) else None
    if found != format:
        seen = f"its format is {found[:60]!r}" if isinstance(found, str) else "it names no format"
        raise UsageError(f"{path} is not a {format} file: {seen}")
    stored = document.get("version")
    if type(stored) is not int or stored < 1:
        raise UsageError(f"{path} is damaged: its version is not a positive whole number")
    if stored > version:
        raise UsageError(
            f"{path} has version {stored}, newer than the {version} that this program reads; "
            "upgrade pnkhb"
        )
    if missing := [key for key in required if key not in document]:
        raise UsageError(f"{path} is damaged: it lacks {', '.join(missing)}")
    require_shape(path, document, shape)
    return document


def _content(path: str | Path) -> bytes:
    try:
        with open(path, "rb") as file:
            # A pipe or a device has no size, so the read is limited too.
            small = os.fstat(file.fileno()).st_size <= MOST_BYTES
            if small and len(content := file.read(MOST_BYTES + 1)) <= MOST_BYTES:
                return content
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    raise UsageError(f"{path} is over the limit of {MOST_BYTES >> 20} MiB for a stored file")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "biuf" and np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    return value


def _non_finite(record: dict[str, Any]) -> Any:
    if len(record) == 1 and record.get("$float") in ("inf", "-inf", "nan"):
        return float(record["$float"])
    return record


def _nests(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, dict) and "$float" not in value)


def _layout(value: Any, indent: str) -> str:
    """JSON with one key a line and each list of scalars on one line, so that diffs read well."""
    inner = indent + "  "
    if isinstance(value, dict) and value and _nests(value):
        lines = (f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and _nests(value[0]):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
