"""A point x as people save it. A file is read rightly or refused with the cause, never guessed."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from validation._output.errors import UsageError
from validation._saved_point.entries import (
    LARGEST,
    Entries,
    is_matlab,
    name_of_x,
    read_entries,
    refuse_if_huge,
)

_OTHER = re.compile(r"(?i)(x_?0|(x_?)?(start|init\w*)|jac|grad\w*|[lu]b|lower|upper)$")
"""Such an entry has x's size, but is not taken for x beside others."""


@dataclass(frozen=True)
class SavedPoints:
    """The entries of a file that could be x."""

    path: Path
    entries: Entries
    from_matlab: bool

    def choose(self, shape: tuple[int, ...] | None) -> tuple[np.ndarray, str]:
        """x, given the shape of the problem's x0 if it has one, and where x came from."""
        size = None if shape is None else math.prod(shape)
        name = self._name(size)
        x, source = self.entries[name], f"{name!r} in {self.path}" if name else str(self.path)
        if isinstance(x, str):
            raise UsageError(f"{source} holds {x}; x must be an array of real numbers")
        if not x.size:
            raise UsageError(f"{source} holds no numbers")
        if size not in (None, x.size):
            raise UsageError(f"{source} holds {x.size:,} values, but x0 has {size:,}")
        # A transposed image has the right size, and every entry in the wrong place.
        wanted, found = _long_axes(shape or ()), _long_axes(x.shape)
        if len(found) > 1 and found != wanted:
            if len(wanted) > 1:
                raise UsageError(f"{source} holds an array of shape {x.shape}, not {shape}")
            if self.from_matlab:
                raise UsageError(
                    f"{source} holds a matrix, which MATLAB lists by columns and NumPy by rows; "
                    f"save a vector, or define an x0 of shape {x.shape} in the problem file"
                )
        return x, source

    def _name(self, size: int | None) -> str:
        """The entry that is called x, whatever it holds, or else the only one that can be x."""
        if not self.entries:
            raise UsageError(f"{self.path} holds no numbers")
        sizes = {name: a.size for name, a in self.entries.items() if not isinstance(a, str)}
        named = name_of_x(self.entries)
        # In a table of x and y coordinates, x0's size may ask for both columns.
        if named and not (named in sizes and sizes[named] != size == sizes.get("", 0)):
            return named
        # An entry that could not be read may be x, so it stays among the candidates.
        fitting = [name for name in self.entries if size in (None, sizes.get(name, size))]
        # A single number called "value" is more likely to be f.
        values = [name for name in fitting if name.lower() == "value" and sizes.get(name) != 1]
        for candidates in (self.entries, fitting, values):
            if len(candidates) == 1 and (len(self.entries) == 1 or not _OTHER.match(*candidates)):
                return next(iter(candidates))
        if not fitting:
            counts = " or ".join(dict.fromkeys(f"{count:,}" for count in sizes.values()))
            raise UsageError(f"{self.path} holds {counts} values, but x0 has {size:,}")
        listed = ", ".join(repr(name) for name in fitting[:12] if name)
        hint = "" if size else ", or define x0 in the problem file to give its size"
        raise UsageError(f"{self.path} holds {listed}; choose x with --name{hint}")


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def read_points(path: Path, name: str | None = None, decimal: str | None = None) -> SavedPoints:
    """Read a file by its content, whatever it is called. Nothing in it is ever run."""
    try:
        with path.open("rb") as file:
            refuse_if_huge(path.stat().st_size)
            content = file.read(LARGEST)
        entries = read_entries(content, name, decimal)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror or error}") from None
    except (ValueError, OverflowError, RecursionError) as error:
        raise UsageError(f"{path}: {error}") from None
    if name is not None:
        if name not in entries:
            listed = ", ".join(repr(known) for known in list(entries)[:12] if known) or "no names"
            raise UsageError(f"{path} has no numbers named {name!r}; it has {listed}")
        entries = {name: entries[name]}
    return SavedPoints(path, entries, is_matlab(content))
