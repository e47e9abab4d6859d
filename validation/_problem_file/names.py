"""From the names that a problem file defines to the arguments of `pnkhb.minimize`."""

import argparse
import optparse
from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from oracles._inputs.arguments import signature_of
from validation._output.errors import UsageError
from validation._problem_file.posed import fresh_options, pose
from validation._problem_file.script import Script

_FUNCTIONS = ("fun", "jac", "hess", "hessp")
_NAMES = ("fun", "x0", "jac", "hess", "hessp", "bounds", "args")
_FIT_NAMES = ("residuals", "x0", "jacobian", "bounds", "args", "loss", "f_scale")
_AS_ARGUMENT = {"residuals": "fun", "jacobian": "jac"}
_SET_BY_FLAGS = ("referee", "save", "progress")
_PARSED_FLAGS = (argparse.Namespace, optparse.Values)


@dataclass(frozen=True)
class ProblemFile:
    name: str
    given: dict[str, Any]
    """The solver's arguments that the file defines. For a fit, `fun` gives the residuals, `jac`
    their Jacobian, and `residuals` is true, as the oracles take it."""
    options: Any
    """A dict, or a function of the problem."""
    path: Path
    found: str
    """A sentence on what was found, because a misspelt name is silently absent."""

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments for one run."""
        options = fresh_options(self.options, partial(pose, self.given), self.path)
        for name in options:
            if name in _NAMES or (name in _FIT_NAMES and "residuals" in self.given):
                raise UsageError(f"{self.path}: define {name} at the top level, not in options")
            if name in _SET_BY_FLAGS:
                raise UsageError(
                    f"{self.path}: {name} is not a solver option; see this command's --help"
                )
        return self.given | options

    def passed(self) -> list[Any]:
        """The values that the file hands over."""
        options = self.options.values() if isinstance(self.options, dict) else [self.options]
        return [*self.given.values(), *options]


def read_names(script: Script, required: Sequence[str]) -> ProblemFile:
    names, path = script.names, script.path
    if missing := missing_names(script, required):
        raise UsageError(
            f"{path} must define {' and '.join(missing)} at its top level, outside any "
            '`if __name__ == "__main__"`: fun(x) is the objective and x0 the starting point. '
            "A fit may define residuals(x) in place of fun"
        )
    for name, value in names.items():
        if _constrains(name, value):
            raise UsageError(
                f"{path} defines constraints in {name!r}, but bounds are the only constraints "
                "that can be solved or checked. If f already accounts for them, begin that name "
                "with an underscore"
            )
    fit = _is_fit(script)
    known = _FIT_NAMES if fit else _NAMES
    given = {name: names[name] for name in known if names.get(name) is not None}
    if fit and "jacobian" not in given and names.get("jac") is not None:
        given["jacobian"] = names["jac"]  # As SciPy calls it.
    if not callable(function := given[known[0]]):
        raise UsageError(f"{path}: fun must be a function, not {type(function).__name__}")
    if "args" in given and _is_command_line(given["args"], function):
        del given["args"]
    absent = ", ".join(name for name in known if name not in given)
    found = f"Defined: {', '.join(given)}." + (f" Not defined: {absent}." if absent else "")
    if isinstance(given.get("bounds"), Iterator):
        given["bounds"] = list(given["bounds"])  # A command may solve the problem more than once.
    if fit:
        given = {_AS_ARGUMENT.get(name, name): value for name, value in given.items()}
        given |= {"residuals": True, "bounds": _fit_bounds(given.get("bounds"), path)}
    given |= {name: script.as_written(given[name]) for name in _FUNCTIONS if name in given}
    options = names.get("options")
    if isinstance(options, dict) and _constrains("constraints", options.get("constraints")):
        raise UsageError(f"{path} has constraints in options, but only bounds can be checked")
    options = {} if options is None or isinstance(options, _PARSED_FLAGS) else options
    return ProblemFile(str(names.get("name", path.name)), given, options, path, found)


def missing_names(script: Script, required: Sequence[str]) -> list[str]:
    missing = [name for name in required if script.names.get(name) is None]
    return [name for name in missing if not (name == "fun" and _is_fit(script))]


def _constrains(name: str, value: Any) -> bool:
    """Whether it is called `constraints`, or holds one in a form that SciPy takes."""
    parts = value[:1] if isinstance(value, list | tuple) else [value]
    if name == "constraints":
        return any(part is not None for part in parts)
    return not name.startswith("_") and any(
        isinstance(part, LinearConstraint | NonlinearConstraint)
        or (isinstance(part, dict) and str(part.get("type")) in ("eq", "ineq") and "fun" in part)
        for part in parts
    )


def _is_fit(script: Script) -> bool:
    """A file that has `fun` too uses its residuals to compute f."""
    return script.names.get("fun") is None and callable(script.names.get("residuals"))


def _fit_bounds(bounds: Any, path: Path) -> Bounds:
    """A fit's bounds are SciPy's `least_squares`'s: a Bounds, or the pair (lower, upper)."""
    if bounds is None or isinstance(bounds, Bounds):
        return bounds or Bounds()
    # Two variables' own pairs would be read as (lower, upper), and so are refused.
    pairs = isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds)
    if pairs or not isinstance(bounds, Sized) or len(bounds) != 2:
        raise UsageError(
            f"{path}: with residuals, bounds must be a Bounds or the tuple (lower, upper), "
            "not a pair for each variable"
        )
    return Bounds(*bounds)  # type: ignore[misc]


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
        signature_of(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature.
        return count == 1
    return True
