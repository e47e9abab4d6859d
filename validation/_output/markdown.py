"""Tables for the terminal, in a form that can be pasted into the docs."""

import re
from collections.abc import Sequence

_MARKUP = re.compile(r"\||<(?=[A-Za-z/!?])|&(?=#?\w+;)|\\(?=[!-/:-@\[-`{-~])|\](?=\()")
"""What would end a cell, open a tag, an entity or a link, or undo an escape. A lone < or & is
plain text to Markdown, and stays readable in the terminal."""
_ENTITIES = {"<": "&lt;", "&": "&amp;"}


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Whatever is in a cell stays text."""
    header, *rows = ([_escaped(cell) for cell in line] for line in [header, *rows])
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _escaped(cell: str) -> str:
    one_line = "".join(c if c.isprintable() else " " for c in cell)
    return _MARKUP.sub(lambda match: _ENTITIES.get(match[0], "\\" + match[0]), one_line)
