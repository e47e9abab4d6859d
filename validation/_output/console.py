"""Text made fit for a command's console, which may lack symbols, and has no `result` to resume."""

import codecs
import io
import re
import sys

_HANDLER = "pnkhb.stand_in"
_OURS = str.maketrans({"→": "->", "∇": "grad ", "±": "+-"})


def use_stand_ins() -> None:
    """Print ASCII in their place. A question mark for a minus sign would change a formula."""
    codecs.register_error(_HANDLER, _stand_in)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors=_HANDLER)


def without_resume(message: str) -> str:
    """A solver's message without its advice to go on from `result`, which only Python can do."""
    return re.sub(r"(, or g|\. G)o on with \w+=result(\.x)?", "", message)


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    from oracles._console import printable  # Most consoles never get here.

    assert isinstance(error, UnicodeEncodeError)
    return printable(error.object[error.start : error.end].translate(_OURS)), error.end
