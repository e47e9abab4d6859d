"""The conditions of a measurement: a fixed number of threads, and nothing left to load."""

import os
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numba
import numpy as np
import scipy
from numba.core import event
from threadpoolctl import threadpool_limits

Result = TypeVar("Result")

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_ATTEMPTS = 3
"""The second attempt takes the first one's path. Only a run that a time cap cut short goes further
and can load more."""


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Give pnkhb, BLAS and OpenMP this many threads, here and in child processes.

    The variables also reach libraries that are loaded later, and reach pnkhb where threadpoolctl
    finds no pool to limit.
    """
    before = {name: os.environ.get(name) for name in _THREAD_VARIABLES}
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(count)))
    try:
        with threadpool_limits(count):
            yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def warmed(measure: Callable[[], Result]) -> Result:
    """Measure again if a kernel was compiled or read from the cache, or a module was imported.

    No warm-up on a small problem is sure to reach every kernel that a large one needs.
    """
    for _ in range(_ATTEMPTS):
        modules = len(sys.modules)
        # Numba holds this lock for a read from its cache as well as for a compilation.
        with event.install_recorder("numba:compiler_lock") as recorder:
            result = measure()
        if not (recorder.buffer or len(sys.modules) > modules):
            break
    return result


def machine() -> str:
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}, "
        f"Numba {numba.__version__}"
    )
