"""One self-contained HTML page. Whatever is passed in stays text, except through `markup`."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from validation._output.store import write_text

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d232a; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5dae0 }
.scroll, pre { overflow-x: auto }
pre { background: #f4f6f8; padding: .75rem; font-size: .85rem }
table { border-collapse: collapse; margin: .75rem 0; font-size: .9rem;
        font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e2e6ea; text-align: left }
th { border-bottom: 2px solid #9aa4af; vertical-align: bottom }
.number { text-align: right }
td.number { white-space: nowrap }
figure { margin: 1.25rem 0 }
img { max-width: 100%; height: auto }
figcaption, caption { color: #55606b; font-size: .9rem; text-align: left }
.verdict { padding: .6rem 1rem; border-left: .35rem solid; font-weight: 600 }
.good { background: #e8f5ec; border-color: #1a7f37 }
.bad { background: #fdecea; border-color: #c62828 }
"""
_DPI = 144


class Page:
    """A report, built from top to bottom. It loads nothing from the network."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts: list[str] = []
        self.heading(title, level=1)

    def heading(self, text: str, *, level: int = 2, anchor: str | None = None) -> None:
        identity = f' id="{escape(anchor)}"' if anchor else ""
        self.markup(f"<h{level}{identity}>{escape(text)}</h{level}>")

    def text(self, text: str) -> None:
        """A paragraph."""
        self.markup(f"<p>{escape(text)}</p>")

    def items(self, items: Iterable[str]) -> None:
        """A bulleted list."""
        self.markup("<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>")

    def preformatted(self, text: str) -> None:
        self.markup(f"<pre>{escape(text)}</pre>")

    def verdict(self, text: str, *, ok: bool) -> None:
        """A green or red banner. The text must say which, for readers who cannot see colour."""
        self.markup(f'<p class="verdict {"good" if ok else "bad"}">{escape(text)}</p>')

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[object]], *, caption: str = ""
    ) -> None:
        """Floats get four digits and None is blank. Columns of numbers align right."""
        cells = [[_cell(value) for value in row] for row in rows]
        styles = [
            ' class="number"' if all(_is_number(row[column]) for row in cells) else ""
            for column in range(len(header))
        ]

        def line(tag: str, row: Sequence[str]) -> str:
            pairs = zip(styles, row, strict=True)
            return "<tr>" + "".join(f"<{tag}{s}>{escape(c)}</{tag}>" for s, c in pairs) + "</tr>"

        title = f"<caption>{escape(caption)}</caption>" if caption else ""
        body = "\n".join(line("td", row) for row in cells)
        self.markup(
            f'<div class="scroll"><table>{title}<thead>{line("th", header)}</thead>\n'
            f"<tbody>{body}</tbody></table></div>"
        )

    def figure(self, figure: Figure, caption: str) -> None:
        """Embed a figure. Build it as `Figure(...)`: pyplot needs a backend and keeps state."""
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
        data = base64.b64encode(image.getvalue()).decode("ascii")
        self.markup(
            f'<figure><img width="{round(96 * figure.get_figwidth())}" alt="{escape(caption)}" '
            f'src="data:image/png;base64,{data}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def markup(self, html: str) -> None:
        """Raw HTML, such as MathML, a style or a script. Never pass it a user's text."""
        self._parts.append(html)

    def render(self) -> str:
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            '<link rel="icon" href="data:,">\n'
            f"<title>{escape(self._title)}</title><style>{_STYLE}</style></head>\n<body>\n"
            + "\n".join(self._parts)
            + "\n</body></html>\n"
        )

    def write(self, path: str | Path) -> Path:
        """Save the page atomically."""
        return write_text(path, self.render())


def _cell(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _is_number(cell: str) -> bool:
    try:
        float(cell.rstrip("%×").replace(",", "").strip("-–") or 0)
    except ValueError:
        return False
    return True
