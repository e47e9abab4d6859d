"""A copy of the solver and the oracles in memory, which a forked process imports with one change.

Nothing is written to the install: no source, no bytecode and no machine code.
"""

import hashlib
import os
import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

import oracles
import pnkhb
from validation._commands.mutate.mutations import Mutant

_PACKAGES = (pnkhb, oracles)


class Snapshot(MetaPathFinder, Loader):
    def __init__(self) -> None:
        self.paths: dict[str, Path] = {}
        """By names such as "pnkhb/_loop.py"."""
        for package in _PACKAGES:
            folder = Path(package.__path__[0])
            found = sorted(folder.rglob("*.py"))
            self.paths |= {path.relative_to(folder.parent).as_posix(): path for path in found}
        self.sources = {file: path.read_text(encoding="utf-8") for file, path in self.paths.items()}
        self._files = {_module_name(file): file for file in self.paths}
        self._code: dict[str, Any] = {
            file: SourceFileLoader(name, str(self.paths[file])).get_code(name)
            for name, file in self._files.items()
        }
        self._compiled: dict[str, dict[str, Any]] = {}

    @property
    def digest(self) -> str:
        return hashlib.sha256("".join(self.sources.values()).encode()).hexdigest()[:12]

    def import_again(self, mutant: Mutant | None, *, interpreted: bool = False) -> None:
        """Replace this process's solver, for good. Kernels that are unchanged stay compiled."""
        sys.dont_write_bytecode = True
        os.environ["NUMBA_BOUNDSCHECK"] = "1"
        if interpreted:
            os.environ["NUMBA_DISABLE_JIT"] = "1"
        numba.core.config.reload_config()
        if mutant is not None:
            self._code[mutant.file] = compile(mutant.source, self.paths[mutant.file], "exec")
        for name in self._files.keys() & sys.modules.keys():
            if not interpreted:
                self._compiled[name] = dict(vars(sys.modules[name]))
            if "." in name:
                del sys.modules[name]
        sys.meta_path.insert(0, self)
        self._refill(pnkhb)

    def import_oracles_again(self) -> None:
        """They may hold the solver's classes from before."""
        self._refill(oracles)

    def _refill(self, package: ModuleType) -> None:
        """The package's module object stays, since this program refers to it."""
        for name in [name for name in vars(package) if not name.startswith("__")]:
            delattr(package, name)
        self.exec_module(import_module(package.__name__))

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._files:
            return None
        file = self.paths[self._files[name]]
        folders = [str(file.parent)] if file.name == "__init__.py" else None
        return spec_from_file_location(name, file, loader=self, submodule_search_locations=folders)

    def exec_module(self, module: ModuleType) -> None:
        exec(self._code[self._files[module.__name__]], vars(module))
        for name, old in self._compiled.get(module.__name__, {}).items():
            if isinstance(old, Dispatcher) and _same(old, getattr(module, name, None)):
                setattr(module, name, old)


def _module_name(file: str) -> str:
    return file.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def _same(old: Any, new: Any) -> bool:
    """Whether two values compile alike: for kernels, their code, callees and constants."""
    if old is new or isinstance(old, ModuleType | type):
        return True
    if isinstance(old, Dispatcher) and isinstance(new, Dispatcher):
        before, after = old.py_func, new.py_func
        names = _names(before.__code__) - {before.__name__}
        return (before.__code__, before.__defaults__) == (
            after.__code__,
            after.__defaults__,
        ) and all(
            _same(before.__globals__.get(name), after.__globals__.get(name)) for name in names
        )
    return callable(old) or bool(np.array_equal(old, new))


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
