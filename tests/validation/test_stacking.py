"""A wide figure in one column, in reports and in the manual."""

import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from validation._output.stacking import stacked

DOCS = Path(__file__).parents[2] / "docs"


def wide():
    return Figure(figsize=(11, 6), layout="constrained")


def test_a_grid_becomes_a_column_whose_panels_keep_their_labels():
    figure = wide()
    grid = figure.subplots(2, 2, sharex="col")
    for index, axes in enumerate(grid.flat):
        axes.plot([[index] * 3] * 2, label=[f"a solver with a long name, {n}" for n in "abc"])
    grid[0, 0].set_ylabel("f")
    grid[1, 0].set(xlabel="step", ylabel="g")
    grid[1, 1].set_xlabel("time")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)

    narrow = stacked(figure)
    narrow.draw_without_rendering()
    labels = [(axes.get_ylabel(), axes.get_xlabel()) for axes in narrow.axes]
    assert labels == [("f", "step"), ("f", "time"), ("g", "step"), ("g", "time")]
    assert all(axes.get_xticklabels() for axes in narrow.axes)
    boxes = np.array([each.get_tightbbox().extents for each in (*narrow.legends, *narrow.axes)])
    assert len(boxes) == 5
    assert (boxes[1:, 3] <= boxes[:-1, 1]).all()
    assert 0 <= boxes[:, 0].min() < boxes[:, 2].max() <= narrow.bbox.width
    assert (len(figure.legends), figure.get_figwidth(), grid[0, 1].get_ylabel()) == (1, 11, "")


def test_a_panel_with_a_title_borrows_no_label_and_a_twin_stays_in_place():
    figure = wide()
    left, right = figure.subplots(1, 2)
    left.set(title="return", ylabel="%")
    right.set_title("assets")
    right.twinx().plot([1, 2])
    first, second, twin = stacked(figure).axes
    assert second.get_ylabel() == ""
    assert first.get_subplotspec() != second.get_subplotspec() == twin.get_subplotspec()


def test_pictures_keep_their_names_and_their_scale_and_empty_cells_go():
    figure = wide()
    grid = figure.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []})
    for row, view in zip(grid, ["top", "side"], strict=True):
        row[0].set_ylabel(view)
        images = [axes.imshow(np.eye(2)) for axes in row[:2]]
    grid[0, 0].set_title("truth")
    grid[0, 1].set_title("ours")
    figure.colorbar(images[-1], ax=grid, label="density")
    *panels, bar = stacked(figure).axes
    panels.sort(key=lambda axes: axes.get_subplotspec().num1)
    names = [f"{axes.get_title()} {axes.get_ylabel()}" for axes in panels]
    assert names == ["truth top", "truth side", "ours top", "ours side"]
    assert bar.get_xlabel() == "density"
    assert len(figure.axes) == 7


def test_a_figure_that_is_narrow_or_no_grid_is_left_alone():
    small, free = Figure(figsize=(4, 3)), wide()
    small.add_subplot().plot([1, 2])
    free.add_axes((0.1, 0.1, 0.8, 0.8)).plot([1, 2])
    assert stacked(small) is stacked(free) is None


def test_the_manuals_wide_plots_come_in_both_forms():
    wide = {p.name for p in DOCS.glob("images/*.png") if imread(p).shape[1] > 650}
    narrow = {p.name for p in DOCS.glob("images/stacked/*.png")}
    assert wide == narrow != set(), "run docs/_site/redraw.py"


def test_the_site_links_both_forms_of_a_plot_to_the_whole_one_and_leaves_a_thumbnail(tmp_path):
    pytest.importorskip("myst_parser")
    application = pytest.importorskip("sphinx.application")
    shutil.copytree(DOCS / "images", tmp_path / "images")
    (tmp_path / "part").mkdir()
    plot = "![Paths](../images/clipping.png)"
    (tmp_path / "part/page.md").write_text(f"# Plots\n\n{plot}\n\n[{plot}](page.md)\n")
    settings = {"root_doc": "part/page", "extensions": ["myst_parser"]}
    site = tmp_path / "site"
    app = application.Sphinx(tmp_path, None, site, tmp_path / "trees", "html", settings, None)
    runpy.run_path(DOCS / "_site/plots.py")["setup"](app)
    app.build()
    text = (site / "part/page.html").read_text(encoding="utf-8")
    links = re.findall(
        r'<a class="(plot[^>]*?) reference[^>]*href="(.*?)"[^>]*><img[^>]*src="(.*?)"', text
    )
    found = [(kind, *((site / "part" / f).read_bytes() for f in files)) for kind, *files in links]
    whole, narrow = ((DOCS / f"images/{s}clipping.png").read_bytes() for s in ("", "stacked/"))
    assert found == [("plot", whole, whole), ("plot stacked", whole, narrow)]
