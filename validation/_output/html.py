"""One self-contained HTML page. Whatever is passed in stays text, except through `markup`."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from validation._output.stacking import stacked
from validation._output.store import write_text

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d232a; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5dae0 }
.scroll, pre { overflow-x: auto }
/* A shadow at each edge beyond which a table goes on. */
.scroll { background: linear-gradient(#fff, #fff) left / 1rem 100% no-repeat local,
          linear-gradient(#fff, #fff) right / 1rem 100% no-repeat local,
          linear-gradient(90deg, #0004, #0000) left / .8rem 100% no-repeat,
          linear-gradient(90deg, #0000, #0004) right / .8rem 100% no-repeat }
summary { cursor: pointer; color: #55606b }
pre { background: #f4f6f8; padding: .75rem; font-size: .85rem }
table { border-collapse: collapse; margin: .75rem 0; font-size: .9rem;
        font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e2e6ea; text-align: left }
th { border-bottom: 2px solid #9aa4af; vertical-align: bottom }
.number { text-align: right }
td.number { white-space: nowrap }
figure { margin: 1.25rem 0 }
figcaption, .caption { color: #55606b; font-size: .9rem }
.caption { margin: .75rem 0 0 }
.plot { display: block; width: fit-content; cursor: zoom-in }
.plot img { display: block }
.plot input { position: absolute; opacity: 0 }
.plot input:not(:checked) ~ img { max-width: 100%; height: auto }
.plot .stacked { display: none }
.plot::after { content: "Open in full"; display: block; text-align: right; font-size: .8rem;
               color: #0b63b6 }
.plot:has(:focus-visible)::after { text-decoration: underline }
.plot:has(:checked) { position: fixed; inset: 0; z-index: 1; width: auto; background: #fff;
                      overflow: auto; overscroll-behavior: contain; cursor: zoom-out }
.plot:has(:checked)::after { content: "Close"; position: fixed; top: .5rem; right: 1.2rem;
                             padding: .3rem .8rem; background: #fff; border: 1px solid }
.plot :checked ~ img { min-width: 100%; min-height: 100%; object-fit: contain }
.verdict { padding: .6rem 1rem; border-left: .35rem solid; font-weight: 600 }
.good { background: #e8f5ec; border-color: #1a7f37 }
.bad { background: #fdecea; border-color: #c62828 }
@media (max-width: 700px) {
  .plot input:not(:checked) ~ .stacked { display: block }
  .plot input:not(:checked) ~ img:has(+ .stacked) { display: none }
  h1 { font-size: 1.5rem; line-height: 1.25 }
  ul { padding-left: 1.2rem }
  th, td { padding: .25rem .4rem }
  .wordy thead { display: none }
  .wordy, .wordy tbody { display: block }
  .wordy tr { display: flex; flex-wrap: wrap; gap: 0 .9rem; padding: .4rem 0;
              border-bottom: 1px solid #e2e6ea }
  .wordy td { padding: 0; border: 0; overflow-wrap: anywhere }
  .wordy td:empty { display: none }
  .wordy td:first-child { width: 100%; font-weight: 600; text-align: left }
  .wordy td + td::before { content: attr(data-name) " "; color: #55606b; font-size: .8rem }
}
"""
_DPI = 144
_WORDY = 24
"""A cell of more characters is prose, and leaves a phone no room for other columns."""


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

    @contextmanager
    def folded(self, summary: str, *, shut: bool = True) -> Iterator[None]:
        """What is added inside opens and shuts with a click on `summary`."""
        self.markup(f"<details{'' if shut else ' open'}><summary>{escape(summary)}</summary>")
        yield
        self.markup("</details>")

    def verdict(self, text: str, *, ok: bool) -> None:
        """A green or red banner. The text must say which, for readers who cannot see colour."""
        self.markup(f'<p class="verdict {"good" if ok else "bad"}">{escape(text)}</p>')

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[object]], *, caption: str = ""
    ) -> None:
        """Floats get four digits and None is blank. Columns of numbers align right.

        On a phone, a table with prose in it shows each row as a block, and any other scrolls.
        """
        cells = [[_cell(value) for value in row] for row in rows]
        styles = [
            ' class="number"' if all(_is_number(row[column]) for row in cells) else ""
            for column in range(len(header))
        ]
        if wordy := any(len(cell) > _WORDY for row in (header, *cells) for cell in row):
            styles = [f'{s} data-name="{escape(h)}"' for s, h in zip(styles, header, strict=True)]

        def line(tag: str, row: Sequence[str]) -> str:
            pairs = zip(styles, row, strict=True)
            return "<tr>" + "".join(f"<{tag}{s}>{escape(c)}</{tag}>" for s, c in pairs) + "</tr>"

        title = f'<p class="caption">{escape(caption)}</p>' if caption else ""
        body = "\n".join(line("td", row) for row in cells)
        self.markup(
            f'{title}<div class="scroll"><table class="{"wordy" * wordy}">'
            f"<thead>{line('th', header)}</thead>\n<tbody>{body}</tbody></table></div>"
        )

    def figure(self, figure: Figure, caption: str) -> None:
        """Embed a figure. Build it as `Figure(...)`: pyplot needs a backend and keeps state.

        A phone shows its panels stacked. A click opens it in full, with no script.
        """
        images = _image(figure, caption, "whole")
        if narrow := stacked(figure):
            images += _image(narrow, caption, "stacked")
        self.markup(
            '<figure><label class="plot"><input type="checkbox" autocomplete="off" '
            f'aria-label="Open in full">{images}</label>'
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


def _image(figure: Figure, caption: str, kind: str) -> str:
    figure.savefig(image := io.BytesIO(), format="png", dpi=_DPI, metadata={"Software": None})
    data = base64.b64encode(image.getvalue()).decode("ascii")
    width, height = 96 * figure.get_size_inches()
    return (
        f'<img class="{kind}" width="{width:.0f}" height="{height:.0f}" alt="{escape(caption)}" '
        f'src="data:image/png;base64,{data}">'
    )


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
