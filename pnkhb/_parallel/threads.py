"""One pass over the variables as fixed spans, which threads may share.

The spans depend on the size alone and their results are joined in order, so the bits of a run do
not depend on the number of threads.
"""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any

from pnkhb._kernels.compiler import direct
from pnkhb._parallel.cached import cached_property

SPAN = 2**16
"""A kernel spends 30 µs to a few ms on this many variables: enough to dwarf the call, and little
enough for Ctrl-C to be seen at once."""
_SPANS_A_THREAD = 2
"""Waking a thread costs about as much as one span of the cheapest pass."""
_MOST_THREADS = 8
"""The passes are bound by memory bandwidth, which a few cores use up."""
_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Spans:
    """Runs kernels whose first two arguments are the start and stop of a span."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.count = -(-size // SPAN) or 1

    def _run(self, kernel: Callable[..., Any], sums: int | None, *arguments: Any) -> Any:
        results = self.each(lambda _, start, stop: kernel(start, stop, *arguments))
        if not isinstance(results[0], tuple):
            return None if results[0] is None else sum(results)
        columns = list(zip(*results, strict=True))
        totals = tuple(map(sum, columns[:sums]))
        nan_first = (max(column, key=lambda v: (v != v, v)) for column in columns[len(totals) :])
        return (*totals, *nan_first)

    def bind(
        self, kernel: Callable[..., Any], sums: int | None = None, *, single: bool = False
    ) -> Callable[..., Any]:
        """The kernel as a function of its other arguments, which must be as `direct` needs them.

        It gives the sums of the first `sums` entries of the spans' results, or of all, and the
        maxima of the rest.
        """
        if self.count == 1:
            return partial(direct(kernel, single), 0, self.size)
        return partial(self._run, direct(kernel, single), sums)

    def each(self, work: Callable[[int, int, int], Any]) -> list[Any]:
        """work(number, start, stop) for each span."""
        results: list[Any] = [None] * self.count
        numbers = iter(range(self.count))

        def drain() -> None:
            for number in numbers:
                results[number] = work(number, number * SPAN, min((number + 1) * SPAN, self.size))

        others = []
        try:
            try:
                for _ in range(self._threads - 1):
                    others.append(self._pool.submit(drain))
            except RuntimeError:
                # The main thread has ended, or the system grants no more threads. The pool finishes
                # what it was given, and this thread does the rest of the run alone.
                self._pool.shutdown()
            drain()
        finally:
            # No thread may still be writing when the caller moves on, even after Ctrl-C.
            started = [other for other in others if not other.cancel()]
            wait(started)
        for other in started:
            other.result()
        return results

    @cached_property
    def _threads(self) -> int:
        useful = min(self.count // _SPANS_A_THREAD, _MOST_THREADS)
        return min(useful, thread_limit()) if useful > 1 else 1

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        # The pool belongs to one run and ends with it, so a forked child inherits none to rely on.
        return ThreadPoolExecutor(self._threads - 1, thread_name_prefix="pnkhb")


def thread_limit() -> int:
    """The tightest of the limits that the user has set on threads, in any of the usual ways."""
    if "mpi4py.MPI" in sys.modules:
        return 1  # The ranks fill the cores.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for name in _LIMITS:
        value = os.environ.get(name, "").partition(",")[0].strip()
        if value.isdecimal():
            limits.append(int(value))
    if (threadpoolctl := sys.modules.get("threadpoolctl")) is not None:
        # A BLAS built without threads, as CVXOPT's and SCS's are, reports 1 whatever the user asks.
        serial = ("disabled", "sequential")
        pools = threadpoolctl.threadpool_info()
        limits += [p["num_threads"] for p in pools if p.get("threading_layer") not in serial]
    return max(1, min(limits))
