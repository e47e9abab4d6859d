"""The counts of a run's evaluations, and the limits on them and on its time."""

import math
import time

from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.options import Options
from pnkhb._status import Status, Stop


class Budget:
    """Ends the run before the call that would exceed `maxfev`, or that follows `max_time`."""

    def __init__(self, options: Options, reducer: Reducer) -> None:
        self._maxfev, self._max_time, self._reducer = options.maxfev, options.max_time, reducer
        self._start = time.perf_counter()
        self.nfev = self.njev = self.nhev = 0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def left(self) -> float:
        """The calls of f that may still be made."""
        return math.inf if self._maxfev is None else self._maxfev - self.nfev

    def charge_value(self) -> None:
        """Count a call of f. The first is always allowed, so that there is a point to return."""
        if self.nfev == self._maxfev:
            raise Stop(Status.MAXFEV)
        if self._max_time is not None and self.nfev:
            self.check_time()
        self.nfev += 1

    def charge_values(self, count: int) -> None:
        """Count calls of f that are made at once, and are of use only if all of them are."""
        if self._maxfev is not None and self.nfev + count > self._maxfev:
            raise Stop(Status.MAXFEV)
        self.check_time()
        self.nfev += count

    def charge_product(self) -> None:
        self.check_time()
        self.nhev += 1

    def check_time(self) -> None:
        if self._max_time is not None and self.elapsed >= self._max_time:
            self._reducer.fail(Stop(Status.MAX_TIME))
