"""What a reducer offers, in the form that one process needs."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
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
        return float(self.sum(first.dot(second)))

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

    def agreeing(self) -> AbstractContextManager[None]:
        """A block of local checks: if it raises on one shard, it raises on all.

        No block around the user's code is made with `contextmanager`, which assigns to the
        exception that passes through it. A frozen dataclass refuses that.
        """
        return nullcontext()
