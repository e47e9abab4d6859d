"""Values of a function at the many points of a difference, in turn or through `workers`."""

import multiprocessing
import numbers
import pickle
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from pnkhb._arrays import Array
from pnkhb._problem.functions import Functions

_BATCH_ENTRIES = 2**23
"""Points are sent to workers in batches of at most 64 MB, since a gradient's n points hold n²."""
_UNPICKLABLE = (
    "workers was not used, because fun or args cannot be pickled: define fun at the top level of "
    "a module."
)


class Sampler:
    """Hands each point over to `fun`, which may change it. The calls are timed, and if they are
    `counted` they also go towards `maxfev`."""

    def __init__(
        self,
        fun: Any,
        args: tuple[Any, ...],
        functions: Functions,
        workers: Any,
        notes: dict[str, None],
        *,
        counted: bool = True,
    ) -> None:
        self._functions, self._notes, self._counted = functions, notes, counted
        self._task = _WithArguments(fun, args)
        self._map: Callable[..., Iterable[Any]] | None = workers if callable(workers) else None
        self._processes = 1 if workers is None or callable(workers) else _process_count(workers)
        self.close: Callable[[], Any] = lambda: None
        """Ends the processes that `workers`, given as a number, has started."""

    def results(self, points: Iterable[Array], read: Callable[[Any], Any]) -> list[Any]:
        """A serial run reads each result at once, since f may return one buffer every time."""
        self._functions.forget_point()
        if self._processes != 1:
            self._start_pool()
        if self._map is None:
            return self._in_turn(points, read)
        results: list[Any] = []
        batch: list[Array] = []
        for point in points:
            batch.append(point)
            if len(batch) * len(point) >= _BATCH_ENTRIES:
                results += self._at_once(batch)
                batch = []
        return [read(result) for result in results + (self._at_once(batch) if batch else [])]

    def _in_turn(self, points: Iterable[Array], read: Callable[[Any], Any]) -> list[Any]:
        results = []
        fun, args, budget = self._task.fun, self._task.args, self._functions.budget
        charge = budget.charge_value if self._counted else budget.check_time
        for point in points:
            charge()
            results.append(read(fun(point, *args)))
        return results

    def _at_once(self, batch: list[Array]) -> list[Any]:
        assert self._map is not None
        self._functions.budget.charge_values(len(batch) * self._counted)
        try:
            results = list(self._map(self._task, batch))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            if "pickle" not in f"{type(error)} {error}" and "local object" not in str(error):
                raise
            self._notes[_UNPICKLABLE] = None
            self._map = map
            self.close()
            return [self._task(point) for point in batch]
        if len(results) != len(batch):
            raise ValueError(
                f"workers must work like map, but gave {len(results)} values for "
                f"{len(batch)} points"
            )
        return results

    def _start_pool(self) -> None:
        count, self._processes = self._processes, 1
        pool = multiprocessing.Pool(None if count == -1 else count)
        self._map, self.close = pool.map, weakref.finalize(self, pool.terminate)


class _WithArguments:
    """f as a function of x alone, in a form that can be pickled."""

    def __init__(self, fun: Any, args: tuple[Any, ...]) -> None:
        self.fun, self.args = fun, args

    def __call__(self, x: Array) -> Any:
        return self.fun(x, *self.args)


def _process_count(workers: Any) -> int:
    if isinstance(workers, numbers.Real) and float(workers).is_integer():
        count = int(float(workers))
        if count >= 1 or count == -1:
            return count
    raise ValueError(
        f"workers must be a number of processes, -1 for all cores, or a function like map, "
        f"not {workers!r}"
    )
