"""Make the manual's committed pictures and benchmark tables again.

    python docs/_site/redraw.py gallery
    python docs/_site/redraw.py measure [SUITE ...] [FLAGS]
    python docs/_site/redraw.py benchmarks
    python docs/_site/redraw.py paper FOLDER

`measure` runs `pnkhb bench` on those suites, or on all, and replaces their results in docs/results.
With FLAGS for that command, such as --problems, the stored runs that it does not repeat are kept.
`benchmarks` only draws from docs/results. FOLDER is an `--output` of `pnkhb paper`.
"""

import argparse
import io
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import measured
from PIL import Image

from validation._commands.paper import _figures, _results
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


def measure(suites, flags):
    """Each suite has a process of its own. Returns 1 if any has failed."""
    output, statuses = DOCS.parent / "pnkhb-output" / "manual", {}
    for suite in suites:
        folder, start = output / suite, time.monotonic()
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        for path in (measured.RESULTS / suite).glob("*.json" if flags else "reference.json"):
            shutil.copy(path, folder)
        command = [sys.executable, "-m", "validation", "bench", suite, *flags, "--output", output]
        statuses[suite] = subprocess.run(command, cwd=DOCS.parent).returncode
        if statuses[suite] == 0:
            measured.keep(folder)
        print(f"{suite}: {time.monotonic() - start:.0f} s", flush=True)
    if failed := [suite for suite, status in statuses.items() if status]:
        print(f"failed, and so not kept: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def benchmarks():
    for name, figure in measured.plots():
        save(figure, f"bench-{name}")
    for page in measured.PAGES:
        page.write_text(measured.filled(page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["gallery", "measure", "benchmarks", "paper"])
    parser.add_argument("names", nargs="*", metavar="SUITE or FOLDER")
    arguments, flags = parser.parse_known_args()
    what, names = arguments.what, arguments.names
    plt.switch_backend("agg")
    if what == "measure":
        if unknown := [name for name in names if name not in measured.SUITES]:
            parser.error(f"no suite is named {unknown[0]}; there are {', '.join(measured.SUITES)}")
        try:
            sys.exit(measure(names or measured.SUITES, flags))
        finally:
            benchmarks()
    elif flags or len(names) != (what == "paper"):
        parser.error(f"{what} takes {'one folder' if what == 'paper' else 'no arguments'}")
    elif what == "paper":
        if not (results := _results.load(Path(names[0]))):
            parser.error(f"{names[0]} holds no runs of pnkhb paper")
        save(_figures.overview(results), "paper")
    else:
        gallery() if what == "gallery" else benchmarks()
