"""The page of an audited run, in a real browser on a phone and on a desk."""

import argparse

import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der

from oracles import Finding, Verdict
from validation._output import audited_run

STACKED = True


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("audit") / "page.html"
    flags = argparse.Namespace(output=path, referee="certificate", accuracy=None, save=None)
    problem = {"fun": rosen, "x0": np.zeros(20), "jac": rosen_der, "bounds": Bounds(-1, 1.5)}
    run = audited_run.AuditedRun(problem | {"maxiter": 40}, flags)
    run.finish("Rosenbrock", [])
    return run.report, path


@pytest.mark.parametrize("width", [390, 1280])
def test_the_checks_are_whole_and_near_the_top_and_the_plots_keep_their_size(visit, written, width):
    report, path = written
    page = visit(path, width)
    assert page.evaluate("document.documentElement.scrollWidth") == width
    table = page.locator("table", has_text="tolerance")
    assert table.bounding_box()["y"] < 2000
    cells = table.locator("td").evaluate_all(
        "cells => cells.map(cell => [cell.innerText, cell.getBoundingClientRect().right])"
    )
    assert all(0 < right <= width for _, right in cells)
    shown = np.reshape([text for text, _ in cells], (-1, 6))
    assert list(shown[:, 0]) == [row.check for row in report.rows]
    worst = [(row.worst.value, row.worst.tolerance) for row in report.rows]
    np.testing.assert_allclose(shown[:, 3:5].astype(float), worst, rtol=0.051)

    scales = page.locator("img:visible").evaluate_all(
        "images => images.map(image => image.width / image.getAttribute('width'))"
    )
    assert scales == [1] * page.locator("figure").count() != []

    page.click("text=The table of steps")
    assert page.locator("details tbody tr:visible").count() == 41
    assert all(f"\n{name}: " in page.inner_text("details") for name in ("held", "rank", "trials"))

    plot = page.locator(".plot").first
    before = plot.bounding_box()["width"]
    plot.click()
    assert plot.bounding_box() == {"x": 0, "y": 0, "width": width, "height": 800}
    assert plot.locator("img:visible").bounding_box()["width"] == max(width, 960)
    plot.click()
    assert plot.bounding_box()["width"] == before


def test_the_plot_of_checks_draws_each_error_and_each_fault_and_nothing_else():
    def found(check, value, tolerance, verdict=Verdict.PASS):
        return Finding(check=check, value=value, tolerance=tolerance, verdict=verdict)

    flawless = [found("exact", 0, 0), found("roomy", -3, 1e-8)]
    assert audited_run._margins(flawless) is None
    others = [
        found("tiny", 1e-20, 1e-4),
        found("close", 1, 2),
        found("over", 4, 2, Verdict.FAIL),
        found("broken", 1, 0, Verdict.FAIL),
        found("unsure", 0, 0, Verdict.INCONCLUSIVE),
    ]
    (axes,) = audited_run._margins(flawless + others).axes
    names = [label.get_text() for label in axes.get_yticklabels()]
    marks = {
        names[int(place)]: (ratio, line.get_label(), line.get_marker())
        for line in axes.lines[:-1]
        for ratio, place in line.get_xydata()
    }
    assert names[2:] == ["over", "close", "tiny"]
    assert marks == {
        "tiny": (pytest.approx(1e-16, abs=0, rel=1e-9), "pass", "|"),
        "close": (0.5, "pass", "|"),
        "over": (2, "fail", "x"),
        "broken": (60, "fail", ">"),
        "unsure": (60, "inconclusive", ">"),
    }
