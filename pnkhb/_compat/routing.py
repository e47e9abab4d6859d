"""Taking the calls of SciPy's L-BFGS-B, by whatever name they reach it.

Every route ends in one function, `_minimize_lbfgsb`. Replacing that name would miss the callers
that already hold the function, so the function stays and its code is exchanged.
"""

import inspect
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ContextDecorator, contextmanager
from types import FunctionType
from typing import Any, Generic, TypeVar

from scipy.optimize import OptimizeResult, _lbfgsb_py

Value = TypeVar("Value")


def cloned(function: Any, replacements: Mapping[str, Any] | None = None) -> Any:
    """A second function on the same code, which sees `replacements` in place of some globals."""
    function = inspect.unwrap(function)
    names = {**function.__globals__, **replacements} if replacements else function.__globals__
    clone = FunctionType(
        function.__code__, names, None, function.__defaults__, function.__closure__
    )
    clone.__kwdefaults__ = function.__kwdefaults__
    return clone


_ENTRY = inspect.unwrap(_lbfgsb_py._minimize_lbfgsb)
scipy_solve = cloned(_ENTRY)
"""SciPy's own L-BFGS-B, inside a block too."""
SIGNATURE = inspect.signature(scipy_solve)


class Route:
    """Where an open block sends the calls, and how many it has taken."""

    def __init__(self, solve: Callable[..., OptimizeResult]) -> None:
        self.solve, self.calls = solve, 0

    def __repr__(self) -> str:
        return f"<{self.calls} calls of L-BFGS-B taken>"


_open: list[Route] = []
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit the lock from a thread that it does not have.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class Block(ContextDecorator, Generic[Value]):
    """A context manager that is closed as if no exception had ended it.

    `contextmanager` assigns to the exception that passes through it, and a frozen dataclass would
    then arrive as another error.
    """

    def __init__(self, make: Callable[[], AbstractContextManager[Value]]) -> None:
        self._make = make

    def _recreate_cm(self) -> "Block[Value]":
        return Block(self._make)

    def __enter__(self) -> Value:
        self._inner = self._make()
        return self._inner.__enter__()

    def __exit__(self, *_: object) -> None:
        self._inner.__exit__(None, None, None)


@contextmanager
def taking(route: Route) -> Iterator[Route]:
    """Blocks in different threads may end in any order. The last to end puts SciPy's code back."""
    try:
        with _lock:
            _open.append(route)
            _ENTRY.__signature__, _ENTRY.__code__ = SIGNATURE, _stand_in.__code__
        yield route
    finally:
        with _lock:
            if route in _open:
                _open.remove(route)
            if not _open:
                _ENTRY.__code__ = scipy_solve.__code__
                vars(_ENTRY).pop("__signature__", None)


def choose() -> Callable[..., OptimizeResult]:
    """The solver of the newest open block. Each block that asks for that solver counts the call."""
    with _lock:
        solve = _open[-1].solve if _open else scipy_solve
        for route in _open:
            route.calls += route.solve == solve
    return solve


def _stand_in(*args: Any, **options: Any) -> OptimizeResult:
    # This code runs among the globals of SciPy's module, so it imports what it needs.
    from pnkhb._compat.routing import choose

    return choose()(*args, **options)
