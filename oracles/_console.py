"""Text that any console can print."""

import sys
import unicodedata
from typing import TypeVar

_STAND_INS = {
    "‖": "||",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "−": "-",
    "×": "*",
    "·": "*",
    "∘": "*",
    "√": "sqrt ",
    "∞": "inf",
    "∫": "integral of ",
    "Σ": "sum ",
    "ᵀ": "'",
    "²": "^2",
    "⁻": "^-",
    "λ": "lambda",
}
_Class = TypeVar("_Class", bound=type)


def printable(text: str) -> str:
    """`text`, with ASCII in place of each character that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if _encodes(text, encoding):
        return text
    return "".join(c if _encodes(c, encoding) else _stand_in(c) for c in text)


def printable_repr(cls: _Class) -> _Class:
    """Pass a dataclass's repr through `printable`, for printing lists of its instances."""
    generated = vars(cls)["__repr__"]

    def __repr__(self: object) -> str:
        return printable(generated(self))

    cls.__repr__ = __repr__  # type: ignore[method-assign, assignment]
    return cls


def _encodes(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def _stand_in(character: str) -> str:
    if character in _STAND_INS:
        return _STAND_INS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    return unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"
