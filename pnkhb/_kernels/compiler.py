"""How a kernel is compiled, and where its machine code is kept between processes."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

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

    def compiled(function: Function) -> Function:
        dispatcher = numba.njit(
            function,
            nogil=True,
            error_model="numpy",
            fastmath=False if exact else {"reassoc", "contract"},
            no_cfunc_wrapper=True,
            no_cpython_wrapper=callee,
            # Without reference counts, a call and a slice each cost far less.
            _nrt=False,
        )
        if not (callee or numba.config.DISABLE_JIT):
            # Numba raises RuntimeError if there is no folder for a cache. The kernel then does
            # without, and is compiled in each process.
            with contextlib.suppress(RuntimeError):
                dispatcher._cache = _Cache(function)
        return dispatcher

    return compiled if function is None else compiled(function)


def direct(function: Function) -> Function:
    """A kernel's machine code without Numba's look at the arguments' types, once it is compiled.

    On a small problem that look costs more than the loop. Use this only for arrays that the core
    has made itself. With bounds checking on, the types are always checked.
    """
    if function not in _ENTRIES:
        compiled: Any = getattr(function, "overloads", {})
        if len(compiled) != 1 or numba.config.BOUNDSCHECK:
            return function
        _ENTRIES[function] = next(iter(compiled.values())).entry_point
    return _ENTRIES[function]


class _ReadOnly:
    """Numba passes over a folder that it cannot write to, even one that is already filled."""

    def ensure_cache_path(self: Any) -> None:
        os.listdir(self.get_cache_path())


class _FilledCacheDir(_ReadOnly, caching.UserProvidedCacheLocator):
    """NUMBA_CACHE_DIR, as it was filled when an image was built."""


class _FilledInTree(_ReadOnly, caching.InTreeCacheLocator):
    """The install's own __pycache__, likewise."""


class _Folders(caching.CompileResultCacheImpl):
    _locator_classes = (
        caching.UserProvidedCacheLocator,
        _FilledCacheDir,
        caching.InTreeCacheLocator,
        caching.UserWideCacheLocator,
        _FilledInTree,
    )


class _Cache(caching.FunctionCache):
    """A cache is an aid: one that is full, read-only or damaged must not fail a solve."""

    _impl_class = _Folders

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would wait for that thread's lock for ever.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
