"""Formulas as SVG outlines, which need no font, script or network in the browser."""

from html import escape

from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath

_SIZE = 20
_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}


def formula(mathtext: str, spoken: str) -> str:
    """An inline SVG. Its middle is the same height above the baseline in every formula."""
    font = FontProperties(math_fontfamily="cm")
    outline = TextPath((0, 0), f"${mathtext}$", size=_SIZE, prop=font)
    strokes = "".join(
        "Z"
        if code == Path.CLOSEPOLY
        else _COMMANDS[code] + " ".join(f"{number:.2f}" for number in points)
        for points, code in outline.iter_segments(simplify=False)
    )
    (left, bottom), (right, top) = outline.vertices.min(axis=0), outline.vertices.max(axis=0)
    middle = _SIZE / 4
    half, width = max(top - middle, middle - bottom) + 1, right - left + 2
    return (
        f'<svg class="formula" role="img" aria-label="{escape(spoken)}" width="{width:.1f}" '
        f'viewBox="{left - 1:.1f} {-middle - half:.1f} {width:.1f} {2 * half:.1f}">'
        f'<path transform="scale(1 -1)" d="{strokes}"/></svg>'
    )
