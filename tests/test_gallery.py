"""Each script of the gallery runs, draws its picture, and shows what its page says."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(ROOT.glob("examples/gallery/*.py"))


@pytest.fixture
def run(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)

    def names(script):
        found = runpy.run_path(SCRIPTS[0].with_stem(script), run_name="__main__")
        assert all(axes.has_data() for axes in found["figure"].axes)
        return SimpleNamespace(**found)

    yield names
    plt.close("all")


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_a_script_has_a_page_with_its_picture_and_names_nothing_private(path):
    page = (ROOT / "docs/gallery" / f"{path.stem.replace('_', '-')}.md").read_text(encoding="utf-8")
    assert f"images/{path.stem}.png" in page
    assert f"examples/gallery/{path.name}" in page
    assert not re.search(r"[. ]_[a-z]", path.read_text(encoding="utf-8"))


def test_clipping_misses_the_minimum_that_projecting_finds(run):
    example = run("clipping")
    np.testing.assert_allclose(example.clipped[-1], [-1, 3])
    np.testing.assert_allclose(example.projected[-1], [-4, 3])


def test_the_bound_sharpens_the_deblurred_picture(run):
    example = run("deblurring")
    free, bounded = example.free, example.bounded
    assert free.success
    assert bounded.success
    assert np.linalg.norm(bounded.x - example.truth) < 0.8 * np.linalg.norm(free.x - example.truth)


def test_the_obstacle_bears_the_whole_force_on_the_membrane(run):
    example = run("obstacle")
    result = example.result
    assert result.success
    assert result.lower_multipliers.max() > 1e-3
    np.testing.assert_allclose(example.laplacian @ result.x, result.lower_multipliers, atol=1e-6)


def test_the_error_bars_cover_the_truth(run):
    example = run("error_bars")
    assert example.fit.success
    assert (np.abs(example.fit.x - example.truth) < 3 * example.fit.standard_errors).all()
    assert (example.fit.standard_errors < 0.1 * example.fit.x).all()


def test_the_frontier_is_concave_and_borrows_nothing(run):
    example = run("portfolio")
    assert (example.result.success, example.result.nit) == (True, 1)
    assert example.x.sum() <= 1
    assert (np.diff(np.diff(example.gain) / np.diff(example.risk)) < 0).all()


def test_only_the_wrong_gradient_is_caught(run):
    reports = run("wrong_gradient").reports
    assert (reports["wrong"].ok, reports["right"].ok) == (False, True)


def test_every_part_reaches_the_same_minimum(run):
    results = list(run("own_parts").results.values())
    assert [result.success for result in results] == [True] * 5
    np.testing.assert_allclose([result.fun for result in results], results[0].fun, rtol=1e-6)
