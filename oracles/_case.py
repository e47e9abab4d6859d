"""One projection problem, and the file that keeps it."""

from __future__ import annotations

import os
import secrets
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pnkhb
from oracles._inputs.arguments import box, positive, vector
from oracles._inputs.reductions import Array

_FORMAT, _VERSION = "pnkhb-projection", 1


@dataclass(frozen=True, eq=False)
class Case:
    """Project `y` onto [lower, upper] in `metric`; optionally, the answer that somebody gave."""

    metric: pnkhb.LowRankMetric
    y: Array
    lower: Array
    upper: Array
    answer: Array | None = None
    method: str = ""
    """The method that gave the answer."""
    note: str = ""

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a NumPy .npz archive with no pickle. An interruption leaves an older file whole."""
        path, metric = Path(path), self.metric
        lower, upper = box(self.lower, self.upper, len(metric.V))
        arrays: dict[str, Any] = {"format": _FORMAT, "version": _VERSION}
        arrays |= {"V": metric.V, "T": metric.T, "shift": metric.shift}
        arrays |= {"y": vector(self.y, "y", len(metric.V)), "lower": lower, "upper": upper}
        arrays |= {"method": self.method, "note": self.note}
        if self.answer is not None:
            arrays["answer"] = vector(self.answer, "answer", len(metric.V), finite=False)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{secrets.token_hex(8)}.partial")
        try:
            with partial.open("xb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        return path

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Case:
        """Read a saved case. A truncated, damaged, foreign or newer file is a ValueError."""
        stored = _read(Path(path))
        if str(stored.get("format")) != _FORMAT:
            raise ValueError(f"{path} is not a {_FORMAT} file")
        version = stored.get("version", np.array(0))
        if version.shape or version.dtype.kind not in "iu" or version < 1:
            raise ValueError(f"{path} is damaged: its version is not a positive whole number")
        if version > _VERSION:
            raise ValueError(
                f"{path} has version {version}, newer than the {_VERSION} that this program reads; "
                "upgrade pnkhb"
            )
        try:
            metric = pnkhb.LowRankMetric(
                stored["V"], stored["T"], positive(stored["shift"], "shift")
            )
            size, answer = len(metric.V), stored.get("answer")
            return cls(
                metric,
                vector(stored["y"], "y", size),
                *box(stored["lower"], stored["upper"], size),
                None if answer is None else vector(answer, "answer", size, finite=False),
                str(stored["method"]),
                str(stored["note"]),
            )
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it lacks {error}") from None
        except ValueError as error:
            raise ValueError(f"{path} holds no valid projection: {error}") from None


def _read(path: Path) -> dict[str, Array]:
    with path.open("rb") as file:
        start = file.read(4)
        if not b"PK\x03\x04".startswith(start):
            raise ValueError(f"{path} is not a {_FORMAT} file")
        try:
            with zipfile.ZipFile(file) as archive:
                return {
                    name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                    for name in archive.namelist()
                    if name.endswith(".npy")
                }
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            MemoryError,
            OSError,
            RuntimeError,
            ValueError,
        ) as error:
            raise ValueError(f"{path} is truncated or damaged ({error})") from None
