"""How a kernel is compiled."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba
from numba.core.compiler_lock import global_compiler_lock

from pnkhb._kernels.cache import Cache, is_known_by_its_file

Function = TypeVar("Function", bound=Callable[..., Any])
_ENTRIES: dict[Any, Any] = {}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, exact: bool = ..., callee: bool = ...) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, exact: bool = False, callee: bool = False) -> Any:
    """Compile a function at its first call. It releases the GIL, and may not allocate arrays.

    Sums may be reordered and fused with products, so that loops vectorise; NaN and infinity keep
    their meaning. `exact` keeps every operation as written. A `callee` is called by other kernels
    of its file alone, and compiles sooner for having no entry from Python.
    """

    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": False if exact else dict.fromkeys(("reassoc", "contract"), True),
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": callee,
        # Without reference counts, a call and a slice each cost far less.
        "_nrt": False,
    }

    def compiled(function: Function) -> Function:
        dispatcher = numba.njit(function, **options)
        if is_known_by_its_file(function) and not (callee or numba.config.DISABLE_JIT):
            dispatcher._cache = Cache(function, options)
        return dispatcher

    return compiled if function is None else compiled(function)


def direct(function: Function, single: bool = False) -> Function:
    """A kernel's machine code without Numba's look at the arguments' types, once it is compiled.

    On a small problem that look costs more than the loop. Use this only for arrays that the core
    has made itself, and say whether any is in `single` precision. With bounds checking on, the
    types are always checked.
    """
    if (entry := _ENTRIES.get((function, single))) is None:
        found = [
            code.entry_point
            for types, code in list(getattr(function, "overloads", {}).items())
            if any(getattr(each, "dtype", None) == numba.float32 for each in types) == single
        ]
        if len(found) != 1 or numba.config.BOUNDSCHECK:
            return function
        entry = _ENTRIES[function, single] = found[0]
    return entry


if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would wait for that thread's lock for ever.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
