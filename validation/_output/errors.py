"""Errors that the command line prints as one line, with exit status 2."""

import importlib
from types import ModuleType


class UsageError(ValueError):
    """Bad input from the user: a flag, a file or a missing extra."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f'{module} is needed here; run pip install ".[{extra}]" in a clone ({error})'
        ) from None
