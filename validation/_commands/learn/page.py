"""The lessons as one page."""

import json
import re
from collections.abc import Sequence
from html import escape
from importlib.resources import files

import numpy as np

from oracles import Verdict
from validation._commands.learn.examples import tilted_bowl
from validation._commands.learn.formula import formula
from validation._commands.learn.lesson import Demonstration, Lesson
from validation._output.html import Page

_SLIDERS = (
    ("mu", "Step size μ", 0, 1.5),
    ("stretch", "Metric: condition number", 0, 2),
    ("angle", "Metric: steep direction", 0, 180),
)


def summary(lessons: Sequence[Lesson]) -> str:
    if wrong := [lesson.title for lesson in lessons if not lesson.ok]:
        return f"A check gave an unexpected verdict in: {'; '.join(wrong)}."
    sound = sum(len(lesson.sound.checks) for lesson in lessons)
    broken = sum(len(lesson.broken.checks) for lesson in lessons)
    return f"All {sound} checks of a claim pass, and all {broken} of a broken assumption fail."


def build(lessons: Sequence[Lesson]) -> Page:
    page = Page("PNKH-B, one check at a time")
    page.markup(f"<style>{_asset('page.css')}</style>")
    page.text(
        "PNKH-B minimises a smooth function f of many variables, each between two bounds. It "
        "takes a Newton step with a cheap model of the curvature, and uses that same model to "
        "bring the step back into the box. These lessons show why that works. Each makes a claim, "
        "checks it on a real solve, and then breaks an assumption to show that the check can fail."
    )
    page.text(
        "Throughout, x is the iterate, g the gradient there and G the Hessian. H is the metric, a "
        "positive definite stand-in for G. A step of size μ aims at y and lands on z. A check "
        "measures how far a claim is violated, and passes if that value is within its tolerance."
    )
    page.verdict(summary(lessons), ok=all(lesson.ok for lesson in lessons))
    links = "".join(f'<li><a href="#{x.anchor}">{escape(x.title)}</a></li>' for x in lessons)
    page.markup(f'<nav aria-label="Lessons"><ol>{links}</ol></nav>')
    for number, lesson in enumerate(lessons, start=1):
        page.heading(f"{number}. {lesson.title}", anchor=lesson.anchor)
        formulas = "".join(formula(*each) for each in lesson.formulas)
        claim = escape(_unbroken(lesson.claim))
        page.markup(f'<div class="claim"><p>{claim}</p><div>{formulas}</div></div>')
        for reason in lesson.reasons:
            page.text(_unbroken(reason))
        page.markup('<div class="pair">')
        _demonstration(page, "Check it", lesson.sound, Verdict.PASS)
        _demonstration(page, "Break it", lesson.broken, Verdict.FAIL)
        page.markup("</div>")
        if number == 1:
            _explorer(page)
    page.heading("Next")
    page.text(
        "Each check above is a public function of the oracles package. oracles.audit applies the "
        "checks to every step of a run on your own problem. The method, its lemmas and Example 1 "
        "are from “PNKH-B: A Projected Newton-Krylov Method for Large-Scale Bound-Constrained "
        "Optimization”, by Kelvin Kan, Samy Wu Fung and Lars Ruthotto."
    )
    return page


def _unbroken(text: str) -> str:
    """Keep a line from ending inside a formula or a pair of coordinates."""
    return re.sub(r" (?=[=+−≥>×] )|(?<= [=+−≥>×]) |(?<=\d,) (?=\d)", "\N{NO-BREAK SPACE}", text)


def _asset(name: str) -> str:
    return files("validation._commands.learn").joinpath(name).read_text(encoding="utf-8")


def _demonstration(page: Page, title: str, part: Demonstration, expected: Verdict) -> None:
    page.markup(f'<section class="should-{expected}">')
    page.heading(title, level=3)
    page.text(_unbroken(part.text))
    page.figure(part.figure, part.caption)
    page.markup('<ul class="checks">')
    for label, finding in part.checks.items():
        surprise = "" if finding.verdict is expected else f" (unexpected: it should {expected})"
        page.markup(
            f'<li><b class="{finding.verdict}">{finding.verdict}</b><div>{escape(label)}{surprise}'
            f"<small><code>oracles.check_{escape(finding.check)}</code><br>"
            f"value {finding.value:.3g}, tolerance {finding.tolerance:.2g}</small></div></li>"
        )
    page.markup("</ul></section>")


def _explorer(page: Page) -> None:
    bowl = tilted_bowl()
    problem = {
        "hessian": bowl.hess(bowl.x0),
        "linear": bowl.jac(np.zeros(2)),
        "start": bowl.x0,
        "lower": bowl.lower,
        "upper": bowl.upper,
    }
    data = json.dumps({name: array.tolist() for name, array in problem.items()})
    starts = [(f"x{i + 1}", f"Start x{'₁₂'[i]}", bowl.lower[i], bowl.upper[i]) for i in range(2)]
    sliders = "".join(
        f'<label for="{name}">{label} <span id="{name}-value"></span></label>'
        f'<input id="{name}" type="range" min="{low}" max="{high}" step="any">'
        for name, label, low, high in (*_SLIDERS, *starts)
    )
    page.heading("Try it: the projected arc", level=3, anchor="try")
    page.text(
        "This is Example 1 again, but you choose the metric. Slide μ down and up, and watch the "
        "two arcs part at the edge. Make the metric round, and they merge. Then start at the "
        "stall and turn the metric as you like: the blue arc always sets off downhill. You can "
        "also drag x."
    )
    page.markup(
        f'<div id="explorer" class="pair" data-problem="{escape(data)}">'
        '<svg id="picture" role="img" aria-label="The box, the step and both projected arcs">'
        f"</svg><div>{sliders}"
        '<p><button id="hessian">H = Hessian</button> <button id="round">H = identity</button> '
        '<button id="stalled">Start at the stall</button> <button id="reset">Reset</button></p>'
        "<table><thead><tr><th></th><th>lands on</th><th>change in f</th></tr></thead><tbody>"
        '<tr class="metric"><td>━ metric arc</td><td id="metric-point"></td>'
        '<td id="metric-change"></td></tr>'
        '<tr class="clipped"><td>╍ clipped arc</td><td id="clipped-point"></td>'
        '<td id="clipped-change"></td></tr></tbody></table>'
        '<p class="note">H = <span id="matrix"></span>, scaled to determinant 1. The thin ellipse '
        "holds the points as far from y as z is, in that metric. Grey curves are levels of f, and "
        "the cross is its minimum on the box.</p>"
        "<noscript>This picture needs JavaScript.</noscript></div></div>"
        f"<script>{_asset('explorer.js')}</script>"
    )
