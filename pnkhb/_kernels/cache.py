"""A kernel's machine code, kept on disk between processes.

Numba's own cache keeps an index beside unchecked code, so a failed write can pair a new index with
old code, and damaged code aborts the process. Here one file holds one compiled signature. It is
named for all that decides the code, and it starts with a checksum. A cache is an aid: one that is
full, read-only or damaged costs a compilation and nothing else.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize


def is_known_by_its_file(function: Any) -> bool:
    """Not so for a closure, a frozen program, or a module that an import hook may have changed, as
    mutation testing does. Such a kernel is compiled in each process."""
    plain = type(function.__globals__.get("__loader__")) is SourceFileLoader
    return plain and not function.__closure__ and os.path.isfile(function.__code__.co_filename)


class Cache(caching.NullCache):
    """What a dispatcher asks before it compiles a signature, and tells afterwards."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        # The whole file counts, since it holds the kernel's callees and constants.
        source = Path(function.__code__.co_filename)
        self._identity = (
            (function.__module__, function.__qualname__, function.__code__.co_firstlineno),
            (_checksum(source.read_bytes()), options),
            (numba.__version__, sys.implementation.cache_tag, getattr(sys, "abiflags", "")),
        )
        self._stem = f"{source.stem}.{function.__name__}"
        self._folders = _folders(source)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for path in self._paths(signature, context.codegen()):
            with contextlib.suppress(Exception):
                content = path.read_bytes()
                checksum, code = content[:32], content[32:]
                if checksum == _checksum(code):
                    return compiler.CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            return  # The code holds addresses in this process.
        for path in self._paths(signature, compiled.codegen):
            partial = path.with_name(f"{uuid.uuid4().hex}.partial")
            with contextlib.suppress(Exception):
                code = serialize.dumps(compiled._reduce())
                os.makedirs(path.parent, exist_ok=True)
                try:
                    partial.write_bytes(_checksum(code) + code)
                    os.replace(partial, path)
                    return
                finally:
                    partial.unlink(missing_ok=True)

    def _paths(self, signature: Any, generator: Any) -> list[Path]:
        processor = generator.magic_tuple()
        key = repr((self._identity, signature, processor, bool(numba.config.BOUNDSCHECK)))
        name = f"{self._stem}-{_checksum(key.encode()).hex()[:24]}.nbc"
        return [folder / name for folder in self._folders]


def _folders(source: Path) -> list[Path]:
    """Code is read from any of these, and written to the first that takes it."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "pnkhb").absolute()]
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "pnkhb")
    # A user who has no home folder is left with the relative path "~".
    return [source.with_name("__pycache__"), *([home] if home.is_absolute() else [])]


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()
