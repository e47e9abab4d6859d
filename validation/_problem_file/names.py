"""From the names that a problem file defines to the arguments of `pnkhb.minimize`."""

import argparse
import inspect
import optparse
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from validation._output.errors import UsageError
from validation._problem_file.script import Script

_FUNCTIONS = ("fun", "jac", "hess", "hessp")
_NAMES = ("fun", "x0", "jac", "hess", "hessp", "bounds", "args")
_SET_BY_FLAGS = ("referee", "save", "progress")
_PARSED_FLAGS = (argparse.Namespace, optparse.Values)
_UNEVALUATED: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    from annotationlib import Format

    # A function's annotations may name types that its file never imports.
    _UNEVALUATED["annotation_format"] = Format.FORWARDREF


@dataclass(frozen=True)
class ProblemFile:
    name: str
    given: dict[str, Any]
    """Those of fun, x0, jac, hess, hessp, bounds and args that the file defines."""
    options: dict[str, Any]

    @property
    def arguments(self) -> dict[str, Any]:
        return self.given | self.options

    @property
    def found(self) -> str:
        """A sentence on what was found, because a misspelt name is silently absent."""
        absent = ", ".join(name for name in _NAMES if name not in self.given)
        return f"Defined: {', '.join(self.given)}." + (f" Not defined: {absent}." if absent else "")


def read_names(script: Script, required: Sequence[str]) -> ProblemFile:
    names, path = script.names, script.path
    if missing := [name for name in required if names.get(name) is None]:
        raise UsageError(
            f"{path} must define {' and '.join(missing)} at its top level, outside any "
            '`if __name__ == "__main__"`: fun(x) is the objective and x0 the starting point'
        )
    if not callable(names["fun"]):
        raise UsageError(f"{path}: fun must be a function, not {type(names['fun']).__name__}")
    given = {name: names[name] for name in _NAMES if names.get(name) is not None}
    if "args" in given and _is_command_line(given["args"], given["fun"]):
        del given["args"]
    if isinstance(given.get("bounds"), Iterator):
        given["bounds"] = list(given["bounds"])  # A command may solve the problem more than once.
    given |= {name: script.as_written(given[name]) for name in _FUNCTIONS if name in given}
    return ProblemFile(str(names.get("name", path.name)), given, _options(script))


def _options(script: Script) -> dict[str, Any]:
    options, path = script.names.get("options"), script.path
    if options is None or isinstance(options, _PARSED_FLAGS):
        return {}
    if not isinstance(options, Mapping):
        raise UsageError(f"{path}: options must be a dict, not {type(options).__name__}")
    for name in options:
        if name in _NAMES:
            raise UsageError(f"{path}: define {name} at the top level, not in options")
        if name in _SET_BY_FLAGS:
            raise UsageError(f"{path}: {name} is not a solver option; see this command's --help")
    return dict(options)


def _is_command_line(args: Any, fun: Any) -> bool:
    """Scripts keep their own command line in `args`, and then it is not meant for `fun`."""
    words = isinstance(args, list) and all(isinstance(word, str) for word in args)
    if not (words or isinstance(args, (*_PARSED_FLAGS, dict))):
        return False
    if isinstance(args, _PARSED_FLAGS):
        return _accepts(fun, 1)
    return _accepts(fun, 1) and not _accepts(fun, 2)


def _accepts(function: Any, count: int) -> bool:
    try:
        inspect.signature(function, **_UNEVALUATED).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature.
        return count == 1
    return True
