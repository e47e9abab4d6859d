"""Solve and audit a user's own problem, defined by a few names in a Python file."""

import argparse
import codecs
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from validation._output import audited_run
from validation._output.errors import UsageError

_REQUIRED = ("fun", "x0")
_OPTIONAL = ("jac", "hess", "hessp", "bounds", "args")
_SET_BY_FLAGS = ("referee", "save", "progress")
_MODULE = "pnkhb_user_problem"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        help="a Python file, which is run. It defines fun and x0, and may define jac, hess, hessp, "
        "bounds and args as for pnkhb.minimize, options (a dict of its options) and name",
    )
    audited_run.add_arguments(parser, "audit")


def run(args: argparse.Namespace) -> int:
    audited_run.check_paths(args)
    path = args.file
    for flag, target in ("--output", args.output), ("--save", args.save):
        if target and target.resolve() == path.resolve():
            raise UsageError(f"{flag} would overwrite the problem file {path}")
    names = _load(path)
    arguments = _arguments(names, path)
    title = f"Audit of {names.get('name', path.name)}"
    # A misspelt name is silently absent, so say what was found.
    found = "Defined: " + ", ".join(name for name in _REQUIRED + _OPTIONAL if name in arguments)
    if absent := [name for name in _OPTIONAL if name not in arguments]:
        found += ". Not defined: " + ", ".join(absent)
    print(f"{title}\n{found}.\n", flush=True)
    try:
        audited = audited_run.AuditedRun(arguments, args)
    except (Exception, SystemExit) as error:
        if _line(error, path) is None and not isinstance(error, ValueError | TypeError):
            raise
        raise UsageError(_describe(error, path)) from None
    return audited.finish(title, [f"{found}."])


def _load(path: Path) -> dict[str, Any]:
    """Run the file as an imported module that can import its neighbours."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path.resolve())
    sys.path.insert(0, str(path.resolve().parent))
    try:
        # Python reads UTF-8 and declared encodings, but not the UTF-16 that PowerShell writes.
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        source = content.decode("utf-16") if wide else content
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise UsageError(_describe(error, path)) from None
    return vars(module)


def _arguments(names: Mapping[str, Any], path: Path) -> dict[str, Any]:
    if missing := [name for name in _REQUIRED if names.get(name) is None]:
        raise UsageError(
            f"{path} must define {' and '.join(missing)} at its top level, outside any "
            '`if __name__ == "__main__"`: fun(x) is the objective and x0 the starting point'
        )
    if not callable(names["fun"]):
        raise UsageError(f"{path}: fun must be a function, not {type(names['fun']).__name__}")
    options = names.get("options", {})
    if not isinstance(options, Mapping):
        raise UsageError(f"{path}: options must be a dict, not {type(options).__name__}")
    for name in options:
        if name in _REQUIRED + _OPTIONAL:
            raise UsageError(f"{path}: define {name} at the top level, not in options")
        if name in _SET_BY_FLAGS:
            raise UsageError(f"{path}: {name} is not a solver option; see this command's --help")
    given = {name: names[name] for name in _REQUIRED + _OPTIONAL if names.get(name) is not None}
    return {**given, **options}


def _line(error: BaseException, path: Path) -> int | None:
    """The last line of the user's file on the way to the error."""
    if isinstance(error, SyntaxError) and error.filename == str(path):
        return error.lineno
    frames = traceback.extract_tb(error.__traceback__)
    return next((frame.lineno for frame in reversed(frames) if frame.filename == str(path)), None)


def _describe(error: BaseException, path: Path) -> str:
    line = _line(error, path)
    cause = error.msg if isinstance(error, SyntaxError) else error
    return f"{path}{f', line {line}' if line else ''}: {type(error).__name__}: {cause}"
