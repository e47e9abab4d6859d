"""What the fields of a stored file must look like, so that a damaged one gets a one-line error.

A shape is one of:

    str, bool, int, None      a value of that type
    float                     any number, NaN and infinity included
    object                    anything
    (shape, shape)            either
    [shape]                   a list of such values
    {"a": shape, "b?": shape} a record, which may lack b and may have other fields
    {str: shape}              a table of such values under any names
    Filled(shape)             a list, table or text that is not empty
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from validation._output.errors import UsageError

_WORDS = {str: "text", bool: "true or false", int: "a whole number", float: "a number"}
_LARGEST = 2**63
"""JSON's whole numbers have no limit, but NumPy's have."""


@dataclass(frozen=True)
class Filled:
    shape: Any


def require_shape(path: str | Path, value: Any, shape: Any) -> None:
    """Name the first field of `value`, which was read from `path`, that does not fit `shape`."""
    if fault := _fault(value, shape, ""):
        raise UsageError(f"{path} is damaged: {fault}")


@contextmanager
def drawing_from(path: str | Path) -> Iterator[None]:
    """Blame stored values that fit their shapes but not each other, such as unequal curves."""
    try:
        yield
    except UsageError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise UsageError(f"cannot draw from {path}: a stored file is damaged ({cause})") from error


def _fault(value: Any, shape: Any, where: str) -> str | None:
    if isinstance(shape, tuple):
        faults = [_fault(value, choice, where) for choice in shape if _is_kind(value, choice)]
        if faults:
            return faults[0] if all(faults) else None
    if not _is_kind(value, shape):
        return f"{where or 'it'} must be {_words(shape)}, not {_found(value)}"
    if isinstance(shape, Filled):
        return _fault(value, shape.shape, where) if value else f"{where or 'it'} is empty"
    if isinstance(shape, list):
        parts = ((item, shape[0], f"{where}[{index}]") for index, item in enumerate(value))
    elif isinstance(shape, dict) and str in shape:
        parts = ((item, shape[str], f"{where}[{key[:60]!a}]") for key, item in value.items())
    elif isinstance(shape, dict):
        if missing := [key for key in shape if not key.endswith("?") and key not in value]:
            return f"{where or 'it'} lacks {', '.join(missing)}"
        fields = {key.removesuffix("?"): part for key, part in shape.items()}
        parts = (
            (value[key], part, f"{where}.{key}".lstrip("."))
            for key, part in fields.items()
            if key in value
        )
    else:
        return None
    return next(filter(None, (_fault(*part) for part in parts)), None)


def _is_kind(value: Any, shape: Any) -> bool:
    if isinstance(shape, Filled):
        return _is_kind(value, shape.shape)
    if isinstance(shape, tuple):
        return any(_is_kind(value, choice) for choice in shape)
    if isinstance(shape, list | dict):
        return isinstance(value, type(shape))
    if type(value) is int and shape in (int, float):
        return abs(value) < _LARGEST
    return shape is object or (value is None if shape is None else type(value) is shape)


def _words(shape: Any) -> str:
    if isinstance(shape, Filled):
        return _words(shape.shape)
    if isinstance(shape, tuple):
        return " or ".join(map(_words, shape))
    if isinstance(shape, list | dict):
        return "a list" if isinstance(shape, list) else "a table"
    return "null" if shape is None else _WORDS[shape]


def _found(value: Any) -> str:
    return _words(value) if value is None or isinstance(value, list | dict) else f"{value!a:.40}"
