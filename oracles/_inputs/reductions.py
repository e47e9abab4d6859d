"""Sums over all variables, whether one process holds them or each MPI rank holds a shard."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2

Array = NDArray[Any]
_POOL = 2**15


class Team:
    """The ranks of `comm`, or this process alone. Every rank gets the same result."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()

    def gather(self, value: Any) -> list[Any]:
        """Each rank's value, in order."""
        return [value] if self.comm is None else self.comm.allgather(value)

    def sum(self, value: Any) -> Any:
        return value if self.comm is None else self.comm.allreduce(value)

    def count(self, mask: Array) -> int:
        return int(self.sum(np.count_nonzero(mask)))

    def max(self, values: Array, initial: float = 0.0) -> float:
        local = float(np.maximum.reduce(values, axis=None, initial=initial))
        return local if self.comm is None else float(np.max(self.gather(local)))

    def dot(self, a: Array, b: Array) -> float:
        return float(self.sum(np.dot(a, b)))

    def norm(self, vector: Array) -> float:
        """The 2-norm, without overflow or underflow."""
        return norm(vector) if self.comm is None else math.hypot(*self.gather(norm(vector)))

    def triangle(self, rows: Array) -> Array:
        """The R of `qr` alone."""
        r = np.asarray(np.linalg.qr(rows, mode="r"))
        return r if self.comm is None else Team().triangle(np.vstack(self.gather(r)))

    def qr(self, rows: Array) -> tuple[Array, Array]:
        """This rank's rows of Q, and R, for the matrix that stacks every rank's rows."""
        q, r = np.linalg.qr(rows)
        if self.comm is None:
            return q, r
        parts = self.gather(r)
        start = sum(len(part) for part in parts[: self.rank])
        outer, whole = np.linalg.qr(np.vstack(parts))
        return q @ outer[start : start + len(r)], whole


def norm(vector: Array) -> float:
    """The 2-norm of a vector that this process holds whole."""
    if not vector.size:
        return 0.0
    return float(dnrm2(vector if vector.dtype == np.float64 else vector.astype(np.float64)))


def random_vector(seed: int, size: int) -> Array:
    """Normal random numbers, which must not be changed. Seeding costs more than a short vector."""
    if size > _POOL // 2:
        return np.random.default_rng(seed).normal(size=size)
    start = seed * 7919 % (_POOL // 2)
    return _pool()[start : start + size]


@lru_cache(1)
def _pool() -> Array:
    return np.random.default_rng(0).normal(size=_POOL)
