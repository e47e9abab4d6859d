"""Find the user's own line behind an exception, in the problem file or in a module that it uses."""

import inspect
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from validation._problem_file.script import Script

_OURS = [Path(__file__).resolve().parents[2] / name for name in ("pnkhb", "oracles", "validation")]
_STANDARD = Path(sysconfig.get_path("stdlib")).resolve()


class Place(NamedTuple):
    file: Path
    line: int | None


def place(error: BaseException, script: Script, arguments: Iterable[Any]) -> Place | None:
    """The last line on the way to the error that the user wrote, or else that they passed in."""
    # The first two frames are the loader's and that of the block which uses the problem.
    stack = traceback.extract_tb(error.__traceback__)[2:]
    frames = [(frame.filename, frame.lineno) for frame in stack]
    if isinstance(error, SyntaxError) and error.filename:
        frames.append((error.filename, error.lineno))
    places = [Place((script.start / name).resolve(), line) for name, line in reversed(frames)]
    written = (at for at in places if at.file == script.file or _is_users(at.file))
    passed = {_source(argument) for argument in arguments if callable(argument)}
    return next(written, None) or next((at for at in places if at.file in passed), None)


def describe(error: BaseException, script: Script, at: Place | None) -> str:
    """One line: the problem file, the place and the cause."""
    where = str(script.path)
    if at and at.file != script.file:
        inside = at.file.is_relative_to(script.start)
        where += f": {at.file.relative_to(script.start) if inside else at.file}"
    if at and at.line:
        where += f", line {at.line}"
    cause = " ".join(str(error.msg if isinstance(error, SyntaxError) else error).split())
    if isinstance(error, SystemExit | IndexError) and not script.given_argv and _reads_argv(script):
        cause += '. If the file needs arguments, pass them as --argv="..."'
    return f"{where}: {type(error).__name__}: {cause}"


def _is_users(file: Path) -> bool:
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    return (
        file.is_file() and not installed and not any(map(file.is_relative_to, [_STANDARD, *_OURS]))
    )


def _source(function: Any) -> Path | None:
    function = inspect.unwrap(getattr(function, "func", function))
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return Path(code.co_filename).resolve() if code else None


def _reads_argv(script: Script) -> bool:
    return b"argv" in script.content or b"parse_args" in script.content
