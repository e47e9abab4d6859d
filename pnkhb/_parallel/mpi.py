"""The reducer for shards under MPI."""

import builtins
import importlib
import sys
import time
import traceback
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from pnkhb._parallel.serial import Reducer, Value
from pnkhb._status import Status, Stop

_GRACE_SECONDS = 5.0
"""A rank that has failed waits this long for the others, before it aborts the job."""
_GRACE_CALLS = 3.0
"""It also waits for this many of its longest calls of the user's code."""


class MpiReducer(Reducer):
    """Combines shards with nonblocking allreduces.

    Each round carries a count of failed ranks, so sharing a failure costs no message of its own.
    """

    distributed = True

    def __init__(self, comm: Any, private: Any) -> None:
        # The caller made `comm`, so mpi4py is already loaded; the core does not depend on it.
        self._mpi = importlib.import_module("mpi4py.MPI")
        self.comm, self._comm = comm, private
        self.rank = comm.Get_rank()
        self._error: BaseException | None = None
        self._peers_may_hang = False
        self._longest_call = 0.0

    def combine(self, sums: Any, maxima: Any) -> tuple[Any, Any]:
        sums, maxima = np.asarray(sums), np.asarray(maxima, dtype=float)
        # MPI leaves the maximum of a NaN undefined.
        tops = np.where(np.isnan(maxima), np.inf, maxima).ravel()
        failed = float(self._error is not None)
        parts = [np.append(sums.ravel(), failed), tops] if sums.size else [np.append(tops, failed)]
        operations = [self._mpi.SUM, self._mpi.MAX] if sums.size else [self._mpi.MAX]
        results = [np.empty_like(part) for part in parts]
        self._wait(
            [
                self._comm.Iallreduce(part, result, op=operation)
                for part, result, operation in zip(parts, results, operations, strict=True)
                if part.size
            ]
        )
        if results[0][-1]:
            self._raise_everywhere()
        return (
            results[0][: sums.size].reshape(sums.shape)[()],
            results[-1][: maxima.size].reshape(maxima.shape)[()],
        )

    def sum(self, values: Any) -> Any:
        return self.combine(values, ())[0]

    def max(self, values: Any) -> Any:
        return self.combine((), values)[1]

    def offset(self, size: int) -> int:
        self.max(0.0)  # A pending failure must surface before a message of another kind.
        return int(self._comm.exscan(size) or 0)

    def require_same(self, settings: dict[str, Any]) -> None:
        codes = np.array([zlib.crc32(repr(value).encode()) for value in settings.values()], float)
        differs = self.max([codes, -codes]).sum(axis=0) > 0
        if differs.any():
            raise ValueError(f"{list(settings)[differs.argmax()]} must be the same on every rank")

    def fail(self, error: BaseException) -> None:
        if self._error is None or isinstance(self._error, Stop):
            self._error = error

    def call(self, function: Callable[[], Value], stand_in: Callable[[], Value]) -> Value:
        start = time.monotonic()
        try:
            return function()
        except BaseException as error:
            self.fail(error)
            self._peers_may_hang |= not isinstance(error, Stop)
            return stand_in()
        finally:
            self._longest_call = max(self._longest_call, time.monotonic() - start)

    def agreeing(self) -> AbstractContextManager[None]:
        return _Agreement(self)

    def close(self) -> None:
        self._comm.Free()

    def _wait(self, requests: list[Any]) -> None:
        if not self._peers_may_hang:
            self._mpi.Request.Waitall(requests)
            return
        # The other ranks may be inside the user's function, waiting for a message that this rank
        # will never send. Nothing short of an abort can release them.
        deadline = time.monotonic() + _GRACE_SECONDS + _GRACE_CALLS * self._longest_call
        while not self._mpi.Request.Testall(requests):
            if time.monotonic() > deadline:
                traceback.print_exception(self._error)
                print(
                    f"pnkhb: rank {self.rank} failed with the error above and the other ranks "
                    "do not answer; aborting the job.",
                    file=sys.stderr,
                    flush=True,
                )
                time.sleep(0.2)  # Lets the launcher forward the message before it is killed.
                self._comm.Abort(1)
            time.sleep(1e-3)

    def _raise_everywhere(self) -> None:
        error, self._error, self._peers_may_hang = self._error, None, False
        # An error outranks a plain stop, and a low rank a high one.
        claim = (2 if error is None else int(isinstance(error, Stop)), self.rank)
        _, source = self._comm.allreduce(claim, op=self._mpi.MINLOC)
        cause = self._comm.bcast(_describe(error) if self.rank == source else None, root=source)
        if isinstance(cause, int):
            raise Stop(Status(cause))
        if error is not None and not isinstance(error, Stop):
            raise error
        kind, text = cause
        raise getattr(builtins, kind)(f"rank {source} failed with {text}")


class _Agreement(AbstractContextManager[None]):
    def __init__(self, reducer: Reducer) -> None:
        self._reducer = reducer

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, Exception):
            self._reducer.fail(error)
        elif error is not None:
            return
        self._reducer.max(0.0)  # Raises if any rank has failed.


def _describe(error: BaseException | None) -> int | tuple[str, str]:
    """A status, or the nearest plain built-in class and a text: user classes may not pickle."""
    if isinstance(error, Stop):
        return int(error.status)
    plain = (KeyboardInterrupt, ValueError, TypeError, ZeroDivisionError, FloatingPointError)
    kind = next((kind for kind in plain if isinstance(error, kind)), RuntimeError)
    return kind.__name__, f"{type(error).__name__}: {error}"
