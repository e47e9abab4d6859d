"""Every sum and maximum over the variables, and every failure, passes through a reducer."""

from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any

from pnkhb._arrays import Array
from pnkhb._parallel.mpi import MpiReducer
from pnkhb._parallel.serial import Reducer

SERIAL = Reducer()


def reducer_for(comm: Any) -> AbstractContextManager[Reducer]:
    """The reducer for an mpi4py communicator, or the serial one for None."""
    if comm is None:
        return nullcontext(SERIAL)
    if not (hasattr(comm, "Iallreduce") and hasattr(comm, "Dup")):
        raise ValueError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    # A duplicate keeps our messages apart from those of the user's objective.
    return closing(MpiReducer(comm, comm.Dup()))


def largest(values: Array) -> float:
    """This shard's ‖values‖∞: 0 if it is empty, NaN if it holds one."""
    if not values.size:
        return 0.0
    # Finding their places has less overhead than `max` and `min` do.
    high, low = values.item(values.argmax()), -values.item(values.argmin())
    return abs(high if high > low else low)
