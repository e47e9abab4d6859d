"""Peak resident memory, which unlike Python's tracer sees C allocations and costs no time."""

import ctypes
import gc
import math
from contextlib import suppress
from pathlib import Path


class PeakMemory:
    """How far this process's resident memory rises above its level now. NaN except on Linux."""

    def __init__(self) -> None:
        gc.collect()
        # Freed blocks that the C library keeps would be reused without showing as growth.
        with suppress(OSError, AttributeError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
        try:
            Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark; proc(5).
            self._start = _high_water()
        except OSError:
            self._start = math.nan

    def bytes(self) -> float:
        return math.nan if math.isnan(self._start) else max(_high_water() - self._start, 0.0)


def _high_water() -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    marks = (1024.0 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    return next(marks, math.nan)
