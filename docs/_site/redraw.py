"""Make the manual's committed pictures and benchmark tables again.

    python docs/_site/redraw.py gallery
    python docs/_site/redraw.py benchmarks [FOLDER]

FOLDER is an `--output` of `pnkhb bench`. Its results replace those in docs/results.
"""

import argparse
import io
import runpy
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import measured
from PIL import Image

from validation._output.stacking import stacked

DOCS = Path(__file__).parents[1]


def save(figure, name):
    """Write the figure, and its stacked form for phones. A palette takes under half the space."""
    for drawn, folder, dpi in (figure, "images", 130), (stacked(figure), "images/stacked", 192):
        path = DOCS / folder / f"{name}.png"
        path.unlink(missing_ok=True)
        if drawn:
            drawn.savefig(buffer := io.BytesIO(), dpi=dpi)
            picture = Image.open(buffer).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
            picture.save(path, optimize=True)


def gallery():
    for script in sorted(DOCS.parent.glob("examples/gallery/*.py")):
        with mock.patch.object(plt, "show"):
            save(runpy.run_path(script)["figure"], script.stem)


def benchmarks(folder):
    if folder is not None:
        measured.keep(folder)
    for name, figure in measured.plots():
        save(figure, f"bench-{name}")
    for page in measured.PAGES:
        page.write_text(measured.filled(page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["gallery", "benchmarks"])
    parser.add_argument("folder", nargs="?", type=Path)
    arguments = parser.parse_args()
    if arguments.folder is not None and not arguments.folder.is_dir():
        parser.error(f"{arguments.folder} is not a folder")
    plt.switch_backend("agg")
    gallery() if arguments.what == "gallery" else benchmarks(arguments.folder)
