"""Run a file much as `python FILE` would, and undo what it does to the process."""

import codecs
import hashlib
import multiprocessing
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import dataclass
from importlib import invalidate_caches
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from validation._output.errors import UsageError

_STREAMS = ("stdin", "stdout", "stderr")
_replaced_streams: list[object] = []
"""A script's own wrapper around a stream would close that stream if it were collected."""


class Script:
    """A file that is run as a module, so that its `__main__` block is skipped."""

    def __init__(self, path: Path, argv: Sequence[str]) -> None:
        self.path, self.file, self.start = path, path.resolve(), Path.cwd()
        self.given_argv = list(argv)
        try:
            self.content = path.read_bytes()
        except OSError as error:
            raise UsageError(f"cannot read {path}: {error.strerror}") from None
        self.names: dict[str, Any] = {}
        self._traps: _Traps | None = None

    @contextmanager
    def surroundings(self) -> Iterator[None]:
        """Arguments, import path, folder and environment: the file's inside, and ours after."""
        with ExitStack() as undo:
            undo.enter_context(chdir(self.start))
            undo.callback(setattr, sys, "argv", sys.argv)
            undo.callback(setattr, sys, "path", sys.path)
            undo.callback(_restore_environment, dict(os.environ))
            undo.callback(_forget_modules, set(sys.modules), self.file.parent)
            method = multiprocessing.get_start_method(allow_none=True)
            undo.callback(multiprocessing.set_start_method, method, force=True)
            multiprocessing.set_start_method(None, force=True)
            sys.argv = [str(self.file), *self.given_argv]
            sys.path = [str(self.file.parent), *sys.path]
            invalidate_caches()
            module = self._module(undo)
            self.names = vars(module)
            undo.enter_context(_visible_in_main(module))
            yield

    def run(self) -> SystemExit | None:
        """Run the top level. If it ends by exiting with status 0, that exit is returned."""
        import matplotlib  # Imported here, since the packaged regression suite has no use for it.

        with _neighbours_first(self.file), _own_streams(), matplotlib.rc_context():
            usual = _Traps.current()
            with np.errstate(), np.printoptions(), warnings.catch_warnings():
                try:
                    exec(compile(self._source(), self.file, "exec", dont_inherit=True), self.names)
                except SystemExit as stop:
                    if stop.code not in (0, None):
                        raise
                    return stop
                finally:
                    self._traps = None if (traps := _Traps.current()) == usual else traps
        return None

    def as_written(self, function: Any) -> Any:
        """`function` under the file's floating-point traps, which our own sums must not meet."""
        return _Trapped(function, self._traps) if self._traps and callable(function) else function

    def _module(self, undo: ExitStack) -> ModuleType:
        """An empty module, under a name by which a spawned worker can import the file."""
        name, package, root = self.file.stem, "", self.file.parent
        while (root / "__init__.py").is_file() and root.name.isidentifier():
            package, root = f"{root.name}.{package}".rstrip("."), root.parent
        if package:
            sys.path.append(str(root))
        if package or _is_wide(self.content) or not _imports(name, self.file):
            name = f"pnkhb_problem_{hashlib.sha256(os.fsencode(self.file)).hexdigest()[:12]}"
            folder = undo.enter_context(tempfile.TemporaryDirectory())
            Path(folder, f"{name}.py").write_text(
                f"__file__, __package__ = {str(self.file)!a}, {package!a}\n"
                f"exec(compile({self._source()!a}, __file__, 'exec'))\n"
            )
            sys.path.append(folder)
        module = ModuleType(name)
        module.__file__, module.__package__ = str(self.file), package
        if name in sys.modules:
            undo.callback(sys.modules.__setitem__, name, sys.modules[name])
        sys.modules[name] = module
        return module

    def _source(self) -> str | bytes:
        return self.content.decode("utf-16", "replace") if _is_wide(self.content) else self.content


def _is_wide(content: bytes) -> bool:
    """Python reads UTF-8 and declared encodings, but not the UTF-16 that PowerShell writes."""
    return content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def _imports(name: str, file: Path) -> bool:
    """Whether `import name` means this file."""
    try:
        return "." not in name and _origin(find_spec(name)) == file
    except ValueError:
        return False


def _origin(spec: ModuleSpec | None) -> Path | None:
    return Path(spec.origin).resolve() if spec and spec.has_location and spec.origin else None


@dataclass(frozen=True)
class _Traps:
    """What turns an overflow, or another warning, into an exception."""

    floating: dict[str, Any]
    filters: list[Any]

    @classmethod
    def current(cls) -> "_Traps":
        return cls(dict(np.geterr()), [rule for rule in warnings.filters if rule[0] == "error"])


@dataclass(frozen=True)
class _Trapped:
    __wrapped__: Callable[..., Any]
    traps: _Traps

    def __call__(self, *args: Any) -> Any:
        with np.errstate(**self.traps.floating), warnings.catch_warnings():
            warnings.filters[:0] = self.traps.filters  # type: ignore[index]
            return self.__wrapped__(*args)


@contextmanager
def _own_streams() -> Iterator[None]:
    """Take back the streams from a script that sends its output to a log."""
    streams = {name: getattr(sys, name) for name in _STREAMS}
    try:
        yield
    finally:
        for name, stream in streams.items():
            if getattr(sys, name) is not stream:
                _replaced_streams.append(getattr(sys, name))
                setattr(sys, name, stream)


@contextmanager
def _visible_in_main(module: ModuleType) -> Iterator[None]:
    """A pickle that the script once wrote names its classes as members of `__main__`."""

    def look_up(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(module, name)

    main = vars(sys.modules["__main__"])
    main.setdefault("__getattr__", look_up)
    try:
        yield
    finally:
        if main["__getattr__"] is look_up:
            del main["__getattr__"]


@contextmanager
def _neighbours_first(file: Path) -> Iterator[None]:
    """Let the file import a neighbour, such as validation.py, whose name is taken here."""
    loaded = {name for name in sys.modules if "." not in name} - sys.stdlib_module_names
    taken = set()
    for name in loaded - {"__main__", file.stem}:
        neighbour = _origin(PathFinder.find_spec(name, [str(file.parent)]))
        if neighbour and neighbour != _origin(getattr(sys.modules[name], "__spec__", None)):
            taken.add(name)

    def remove() -> dict[str, ModuleType]:
        names = [name for name in sys.modules if name.partition(".")[0] in taken]
        return {name: sys.modules.pop(name) for name in names}

    hidden = remove()
    try:
        yield
    finally:
        remove()
        sys.modules.update(hidden)


def _forget_modules(before: set[str], folder: Path) -> None:
    """Drop the file and its neighbours, since the next file may have others of the same names."""
    for name in sys.modules.keys() - before:
        top = name.partition(".")[0]
        file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if top in before or not isinstance(file, str):
            continue
        if Path(file).parent == folder or Path(file).is_relative_to(folder / top):
            del sys.modules[name]


def _restore_environment(saved: dict[str, str]) -> None:
    for name in os.environ.keys() - saved.keys():
        del os.environ[name]
    os.environ.update({key: value for key, value in saved.items() if os.environ.get(key) != value})
