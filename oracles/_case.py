"""One projection problem, and the file that keeps it."""

from __future__ import annotations

import math
import os
import secrets
import tokenize
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import pnkhb
from oracles._inputs.arguments import box, positive, vector
from oracles._inputs.factor import holds_factors
from oracles._inputs.matrix import holds_matrix, symmetric_matrix
from oracles._inputs.reductions import Array

_FORMAT, _MATRIX_FORMAT, _VERSION = "pnkhb-projection", "pnkhb-matrix-projection", 1
_FACTOR_FORMAT = "pnkhb-factor-projection"
_LARGEST = 2**31
"""The most bytes that a file's arrays may take: 1,000,000 variables at rank 250."""


@dataclass(frozen=True, eq=False)
class Case:
    """Project `y` onto [lower, upper] in `metric`; optionally, the answer that somebody gave."""

    metric: Any
    """A `pnkhb.LowRankMetric` or `FactorMetric`, a dense array or a SciPy sparse matrix."""
    y: Array
    lower: Array
    upper: Array
    answer: Array | None = None
    method: str = ""
    """The method that gave the answer."""
    note: str = ""

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a NumPy .npz archive with no pickle. An interruption leaves an older file whole."""
        path, (size, arrays) = Path(path), _metric_arrays(self.metric)
        lower, upper = box(self.lower, self.upper, size)
        arrays |= {"y": vector(self.y, "y", size), "lower": lower, "upper": upper}
        arrays |= {"version": _VERSION, "method": self.method, "note": self.note}
        if self.answer is not None:
            arrays["answer"] = vector(self.answer, "answer", size, finite=False)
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
    def load(cls, path: str | os.PathLike[str], *, max_bytes: float = _LARGEST) -> Case:
        """Read a saved case. A truncated, damaged, foreign or newer file is a ValueError.

        So is one whose arrays would take more than `max_bytes`, 2 GiB by default. That is told
        from their headers, before any is read.
        """
        stored = _read(Path(path), max_bytes)
        if str(stored.get("format")) not in (_FORMAT, _MATRIX_FORMAT, _FACTOR_FORMAT):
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
            (size, metric), answer = _stored_metric(stored), stored.get("answer")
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
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} holds no valid projection: {error}") from None


def _metric_arrays(metric: Any) -> tuple[int, dict[str, Any]]:
    """The number of variables, and the arrays that store the metric."""
    if holds_factors(metric):
        parts = {"diagonal": metric.diagonal, "factors": metric.factors}
        return len(metric.diagonal), {"format": _FACTOR_FORMAT, **parts}
    if not holds_matrix(metric):
        parts = {"V": metric.V, "T": metric.T, "shift": metric.shift}
        return len(metric.V), {"format": _FORMAT, **parts}
    H = symmetric_matrix(getattr(metric, "matrix", metric))
    if not scipy.sparse.issparse(H):
        return len(H), {"format": _MATRIX_FORMAT, "matrix": H}
    parts = {"data": H.data, "indices": H.indices, "indptr": H.indptr}
    return H.shape[0], {"format": _MATRIX_FORMAT, **parts}


def _stored_metric(stored: dict[str, Array]) -> tuple[int, Any]:
    if str(stored["format"]) == _FORMAT:
        metric = pnkhb.LowRankMetric(stored["V"], stored["T"], positive(stored["shift"], "shift"))
        return len(metric.V), metric
    if str(stored["format"]) == _FACTOR_FORMAT:
        factored = pnkhb.FactorMetric(stored["diagonal"], stored["factors"])
        return len(factored.diagonal), factored
    if "matrix" in stored:
        return len(stored["matrix"]), symmetric_matrix(stored["matrix"])
    size = stored["indptr"].size - 1
    H = scipy.sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]), (size, size))
    # SciPy's compiled loops trust the indices, and the constructor does not look at them.
    H.check_format(full_check=True)
    return size, symmetric_matrix(H)


def _read(path: Path, max_bytes: float) -> dict[str, Array]:
    with path.open("rb") as file:
        start = file.read(4)
        if not b"PK\x03\x04".startswith(start):
            raise ValueError(f"{path} is not a {_FORMAT} file")
        try:
            with zipfile.ZipFile(file) as archive:
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                needed = sum(_bytes_needed(archive, name) for name in names)
                if needed <= max_bytes:
                    return {
                        name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                        for name in names
                    }
        except (
            zipfile.BadZipFile,
            zlib.error,
            tokenize.TokenError,
            EOFError,
            MemoryError,
            OSError,
            RuntimeError,
            SyntaxError,
            ValueError,
        ) as error:
            raise ValueError(f"{path} is truncated or damaged ({error})") from None
    raise ValueError(
        f"{path} is too large: its arrays would take {needed / 2**30:.3g} GiB, and the limit is "
        f"{max_bytes / 2**30:.3g} GiB; raise it with replay's --max-gib or Case.load's max_bytes"
    )


def _bytes_needed(archive: zipfile.ZipFile, name: str) -> int:
    """The memory that one array takes once its numbers are in double precision."""
    with archive.open(name) as member:
        if np.lib.format.read_magic(member) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    return abs(math.prod(shape)) * max(dtype.itemsize, 8)
