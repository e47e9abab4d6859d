"""`python -m validation learn`: its verdicts, and its page in a real browser."""

import contextlib
import html
import inspect
import io
from dataclasses import replace

import numpy as np
import pytest

import pnkhb
from oracles import Verdict, textbook
from validation.__main__ import _main
from validation._commands import learn
from validation._commands.learn import metrics, stiffness
from validation._commands.learn.examples import tilted_bowl


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("learn") / "new folder" / "lessons.html"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = _main(["learn", "--output", str(path)])
    return status, printed.getvalue(), path


@pytest.fixture(scope="module")
def stall():
    return metrics.stall()


@pytest.fixture
def page(visit, written):
    return visit(written[2])


def slide(page, **values):
    page.evaluate(
        """values => { for (const [id, value] of Object.entries(values)) {
            const slider = document.getElementById(id);
            slider.value = value;
            slider.dispatchEvent(new Event("input", {bubbles: true}));
        } }""",
        values,
    )


def landing(page, arc):
    text = page.inner_text(f"#{arc}-point").replace("−", "-")
    return [float(entry) for entry in text.strip("()").split(",")]


def number(page, name):
    return float(page.inner_text(f"#{name}").replace("−", "-").replace(",", ""))


def aim_in_sight(page):
    """The shape that stands for y, which must lie in the picture with its name."""
    frame = page.locator("#picture").bounding_box()
    for name in "#aim", "#aim-name":
        box = page.locator(name).bounding_box()
        for start, length in ("x", "width"), ("y", "height"):
            assert 0 <= box[start] - frame[start] <= frame[length] - box[length]
    return page.locator("#aim").evaluate("shape => shape.tagName")


def test_each_claim_passes_and_each_broken_one_fails(written):
    status, printed, _ = written
    assert status == 0, printed
    lessons = printed.split("\n\n")[:-1]
    topics = "clipping,Lanczos,Woodbury,central path,Lemma 1,Lemma 2,Lemma 3,theorem,index sets"
    topics += ",beats clipping,Hessian itself"
    for lesson, topic in zip(lessons, topics.split(","), strict=True):
        assert topic in lesson.splitlines()[0]
        assert ": pass, value" in lesson
        assert ": fail, value" in lesson


@pytest.mark.parametrize(
    ("part", "verdict"),
    [
        ("sound", Verdict.FAIL),
        ("sound", Verdict.INCONCLUSIVE),
        ("broken", Verdict.PASS),
        ("broken", Verdict.INCONCLUSIVE),
    ],
)
def test_an_unexpected_verdict_fails_the_command(stall, part, verdict, tmp_path, monkeypatch):
    finding = replace(next(iter(stall.sound.checks.values())), verdict=verdict)
    lesson = replace(stall, **{part: replace(getattr(stall, part), checks={"<i>": finding})})
    monkeypatch.setattr(learn, "LESSONS", [lambda: lesson])
    monkeypatch.chdir(tmp_path)
    assert _main(["learn"]) == 1
    html = (tmp_path / "pnkhb-output" / "lessons.html").read_text(encoding="utf-8")
    assert "unexpected verdict in: Why clipping stalls" in html
    assert "&lt;i&gt; (unexpected" in html


def test_a_solver_that_clips_fails_the_first_lesson(monkeypatch):
    minimize = pnkhb.minimize
    monkeypatch.setattr(
        pnkhb, "minimize", lambda *args, **kw: minimize(*args, **kw | {"projection": "euclidean"})
    )
    assert not metrics.stall().ok


def test_projecting_wins_only_where_stiff_directions_are_few_and_dense():
    def gain(*case, **options):
        return stiffness.race(*case, maxiter=1, **options).gain

    assert gain(1e6, 10, True) > 50 * gain(1e4, 10, True) > 250
    assert gain(1e6, 10, False) < 1.5
    assert gain(1, 10, True) < 0.5 < 0.95 < gain(1, 10, True, shift=1.0)


@pytest.mark.parametrize("count", [30, 100])
def test_a_rank_that_is_used_up_leaves_nothing_to_project(count):
    short, ample = (stiffness.race(1e6, count, True, maxiter=1, rank=r) for r in (20, count + 10))
    assert short.outside < 10 < 300 < ample.outside
    assert short.gain < 1.5 < 100 < ample.gain


def test_the_interior_iterates_are_in_the_plot_and_those_outside_the_box_are_explained():
    lesson, bowl = metrics.central_path(), tilted_bowl()
    (axes,) = lesson.sound.figure.axes
    points = next(line for line in axes.lines if line.get_label() == "Algorithm 1").get_xydata()
    assert all(axes.viewLim.contains(*point) for point in points)
    outside = ((points < bowl.lower - 1e-9) | (points > bowl.upper + 1e-9)).any(axis=1).sum()
    assert outside > 0
    assert f" {outside} of them lie outside the box" in lesson.sound.caption
    assert any("z may lie outside the box" in reason for reason in lesson.reasons)


def test_an_output_that_is_a_folder_is_refused_at_once(tmp_path, capsys):
    assert _main(["learn", "--output", str(tmp_path)]) == 2
    printed = capsys.readouterr()
    assert "it is a folder" in printed.err
    assert not printed.out


@pytest.mark.parametrize("width", [320, 1280])
def test_the_page_is_whole_and_fits_the_screen(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    images = page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
    assert images == [True] * 2 * len(learn.LESSONS)
    heights = page.locator(".formula path").evaluate_all(
        "paths => paths.map(path => path.getBoundingClientRect().height)"
    )
    assert len(heights) >= len(learn.LESSONS)
    assert min(heights) >= 12
    targets = page.locator("nav a").evaluate_all(
        "links => links.map(link => document.querySelector(link.hash).tagName)"
    )
    assert targets == ["H2"] * len(learn.LESSONS)


def test_the_scripts_projection_agrees_with_the_solvers(page):
    rng, cases, expected = np.random.default_rng(0), [], []
    for _ in range(300):
        basis = np.linalg.qr(rng.standard_normal((2, 2)))[0]
        curvatures = np.diag(10 ** rng.uniform(-2, 2, 2))
        lower, upper, y = -2 * rng.random(2), 2 * rng.random(2), 2 * rng.standard_normal(2)
        cases.append([a.tolist() for a in (basis @ curvatures @ basis.T, y, lower, upper)])
        expected.append(pnkhb.project(pnkhb.LowRankMetric(basis, curvatures, 1), y, lower, upper).x)
    found = page.evaluate("cases => cases.map(each => project(...each))", cases)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_the_sliders_move_both_arcs_as_the_solver_would(page):
    bowl, rng, arcs = tilted_bowl(), np.random.default_rng(1), set()
    for _ in range(8):
        mu, stretch, angle = rng.uniform(0, (1.5, 2, 180))
        x = rng.uniform(bowl.lower, bowl.upper)
        slide(page, mu=mu, stretch=stretch, angle=angle, x1=x[0], x2=x[1])
        c, s, steep = np.cos(np.radians(angle)), np.sin(np.radians(angle)), 10 ** (stretch / 2)
        metric = pnkhb.LowRankMetric([[c, -s], [s, c]], np.diag([steep, 1 / steep]), 1)
        for arc, land in (("metric", bowl.projected), ("clipped", bowl.clipped)):
            assert landing(page, arc) == pytest.approx(land(metric, x, mu), abs=0.0051)
            arcs.add(page.get_attribute(f"#{arc}-arc", "points"))
    assert len(arcs) > 8


def test_the_first_try_it_shows_what_it_says_when_followed_in_order(page):
    assert (landing(page, "metric"), landing(page, "clipped")) == ([-4, 3], [-1, 3])
    slide(page, mu=1.5)
    page.click("#round")
    assert landing(page, "metric") == landing(page, "clipped")
    assert aim_in_sight(page) == "circle"
    page.click("#stalled")
    assert aim_in_sight(page) == "circle"
    assert number(page, "metric-change") == -4.5
    for mu in 0.1, 1.5:
        slide(page, mu=mu)
        assert landing(page, "clipped") == [-1, 3]
        assert number(page, "metric-change") < 0
    for angle in range(0, 180, 30):
        slide(page, mu=0.05, stretch=2, angle=angle)
        assert number(page, "metric-change") < 0
    page.click("#reset")
    assert number(page, "metric-change") == -32.5


def test_an_arrow_points_to_an_aim_that_is_out_of_sight(page):
    for angle in 0, 100, 160:
        slide(page, mu=1.5, stretch=2, angle=angle)
        assert np.abs(landing(page, "aim")).max() > 20
        assert aim_in_sight(page) == "polyline"


def test_the_second_try_it_shows_what_it_says_when_followed_in_order(page):
    slide(page, stiffness=2)
    assert number(page, "race-gain-first") < 1
    slide(page, stiffness=6, count=stiffness.COUNTS.index(30))
    assert number(page, "race-gain-first") == pytest.approx(1, abs=0.1)
    assert number(page, "race-outside") < 10
    slide(page, count=stiffness.COUNTS.index(10))
    page.check("#on-axes")
    assert number(page, "race-gain-first") == pytest.approx(1, abs=0.1)
    assert number(page, "race-outside") > 300


def pictures(page):
    return page.locator(".explorer").all_inner_texts(), page.inner_html("#race-curves")


def test_after_back_the_pictures_are_those_of_the_controls(page):
    """Chromium restores the settings that it had time to save: all, some or none of them."""
    slide(page, mu=0.5, stiffness=1)
    page.check("#on-axes")
    page.goto("data:text/html,elsewhere")
    page.go_back()
    restored = pictures(page)
    slide(page, **{name: page.input_value(f"#{name}") for name in ("mu", "stiffness")})
    assert pictures(page) == restored


def test_controls_restored_with_no_input_event_are_drawn_when_the_page_shows(page):
    fresh = pictures(page)
    page.evaluate(
        """() => {
            document.getElementById("mu").value = 0.5;
            document.getElementById("stiffness").value = 1;
            document.getElementById("on-axes").checked = true;
            dispatchEvent(new PageTransitionEvent("pageshow"));
        }"""
    )
    restored = pictures(page)
    slide(page, mu=0.5, stiffness=1)
    assert pictures(page) == restored != fresh


def test_the_start_follows_the_mouse_and_stays_in_the_box(page):
    page.hover("#handle")
    page.mouse.down()
    page.mouse.move(1, 1)
    page.mouse.up()
    assert (page.inner_text("#x1-value"), page.inner_text("#x2-value")) == ("−5.00", "8.00")


def test_the_race_shows_the_run_that_its_sliders_name(page):
    drawn = set()
    for stiff, count, dense in (6, 2, True), (1, 2, True), (6, 6, True), (5, 1, False):
        slide(page, stiffness=stiff, count=count)
        page.set_checked("#on-axes", not dense)
        shown = [
            number(page, name)
            for name in ("stiffness-value", "count-value", "race-gain-first", "race-metric-last")
        ]
        race = stiffness.race(shown[0], int(shown[1]), dense)
        assert shown[2:] == pytest.approx([race.gain, race.metric.fun], rel=0.006)
        drawn.add(page.get_attribute("#race-clipped", "points"))
    assert len(drawn) == 4


def test_the_page_shows_both_algorithms_as_the_textbook_has_them(written):
    text = html.unescape(written[2].read_text(encoding="utf-8"))
    for function in textbook.project, textbook.minimize:
        assert inspect.getsource(function).split('"""')[2] in text
