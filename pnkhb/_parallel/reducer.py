"""Every sum and maximum over the variables, and every failure, passes through a reducer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pnkhb._arrays import Array

Value = TypeVar("Value")


class Reducer:
    """The serial form: one process holds every variable, so there is nothing to combine."""

    rank = 0
    distributed = False
    comm: Any = None
    """The user's own communicator."""

    def combine(self, sums: Any, maxima: Any) -> tuple[Any, Any]:
        """Sum one array and take the maximum of another across shards, in one round."""
        return sums, maxima

    def sum(self, values: Any) -> Any:
        return values

    def max(self, values: Any) -> Any:
        return values

    def dot(self, first: Array, second: Array) -> float:
        return float(self.sum(first @ second))

    def offset(self, size: int) -> int:
        """The number of variables on the shards before this one, which has `size`."""
        return 0

    def require_same(self, settings: dict[str, Any]) -> None:
        """Refuse settings that differ between shards, which would then take different branches."""

    def fail(self, error: BaseException) -> None:
        """Raise `error` on every shard, no later than the next reduction."""
        raise error

    def call(self, function: Callable[[], Value], stand_in: Callable[[], Value]) -> Value:
        """Run the user's code. If it fails on this shard alone, `stand_in` carries the shard to
        the next reduction, where all of them raise."""
        return function()

    @contextmanager
    def agreeing(self) -> Iterator[None]:
        """A block of local checks: if it raises on one shard, it raises on all."""
        yield


SERIAL = Reducer()


@contextmanager
def reducer_for(comm: Any) -> Iterator[Reducer]:
    """The reducer for an mpi4py communicator, or the serial one for None."""
    if comm is None:
        yield SERIAL
        return
    from pnkhb._parallel.mpi import MpiReducer

    if not (hasattr(comm, "Iallreduce") and hasattr(comm, "Dup")):
        raise ValueError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    # A duplicate keeps our messages apart from those of the user's objective.
    private = comm.Dup()
    try:
        yield MpiReducer(comm, private)
    finally:
        private.Free()


def largest(values: Array) -> float:
    """This shard's ‖values‖∞: 0 if it is empty, NaN if it holds one."""
    return float(max(values.max(initial=0.0), -values.min(initial=0.0)))
