"""HTML for a notebook's output. Whatever is passed in as text stays text."""

from collections.abc import Iterable, Sequence
from html import escape

# Translucent, so that the notebook's own text colour reads on them in a light or a dark theme.
_COLOURS = {"pass": "46, 160, 67", "inconclusive": "210, 153, 34", "fail": "229, 72, 77"}
_CELL = "text-align: left; vertical-align: top; padding: .15em .6em"


def card(verdict: str, headline: str, *parts: str) -> str:
    """A banner in the verdict's colour, above parts that the functions below have made."""
    edge = f"border-left: .3em solid rgb({_COLOURS[verdict]}); text-align: left"
    banner = f"padding: .4em .8em; font-weight: bold; {_tint(verdict)}"
    body = f'<div style="padding: 0 .8em; overflow-x: auto">{"".join(parts)}</div>'
    # Without these classes, a notebook would typeset the text between two dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="{edge}">'
        f'<div style="{banner}">{escape(headline)}</div>{body}</div>'
    )


def paragraph(text: str, title: str = "") -> str:
    lead = f"<b>{escape(title)}</b> " if title else ""
    return f'<p style="margin: .5em 0">{lead}{escape(text)}</p>'


def preformatted(text: str) -> str:
    style = "margin: .5em 0; white-space: pre-wrap; font-family: monospace"
    return f'<pre style="{style}">{escape(text)}</pre>' if text else ""


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    """A cell that holds a verdict has its colour."""

    def line(tag: str, row: Sequence[str]) -> str:
        cells = (f'<{tag} style="{_CELL}; {_tint(cell)}">{escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(cells)}</tr>"

    head = f"<thead>{line('th', header)}</thead>" if header else ""
    body = "".join(line("td", row) for row in rows)
    return f'<table style="margin: .5em 0; table-layout: auto">{head}<tbody>{body}</tbody></table>'


def _tint(verdict: str) -> str:
    return f"background-color: rgba({_COLOURS[verdict]}, .18)" if verdict in _COLOURS else ""
