"""The lessons as one page."""

import inspect
import re
from collections.abc import Callable, Sequence
from html import escape

from oracles import Verdict
from validation._commands.learn import guide
from validation._commands.learn.explorers import asset
from validation._commands.learn.formula import formula
from validation._commands.learn.lesson import Demonstration, Lesson
from validation._output.html import Page


def summary(lessons: Sequence[Lesson]) -> str:
    if wrong := [lesson.title for lesson in lessons if not lesson.ok]:
        return f"A check gave an unexpected verdict in: {'; '.join(wrong)}."
    sound = sum(len(lesson.sound.checks) for lesson in lessons)
    broken = sum(len(lesson.broken.checks) for lesson in lessons)
    return f"All {sound} checks of a claim pass, and all {broken} of a broken assumption fail."


def build(lessons: Sequence[Lesson]) -> Page:
    page = Page("PNKH-B, one check at a time")
    page.markup(f"<style>{asset('page.css')}</style>")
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
        if lesson.source:
            code = escape("\n\n".join(map(_listing, lesson.source)))
            page.markup(
                "<details open><summary>As <code>oracles.textbook</code> does it</summary>"
                f'<pre tabindex="0"><code>{code}</code></pre></details>'
            )
        page.markup('<div class="pair">')
        _demonstration(page, "Check it", lesson.sound, Verdict.PASS)
        _demonstration(page, "Break it", lesson.broken, Verdict.FAIL)
        page.markup("</div>")
        if lesson.explorer:
            lesson.explorer(page)
    guide.write(page)
    page.heading("Next")
    page.text(
        "Each check above is a public function of the oracles package. oracles.audit applies the "
        "checks to every step of a run on your own problem. To change the method, copy "
        "oracles/textbook.py, and give the audit your copy's minimize as its solver. "
        "The method, its lemmas and Example 1 "
        "are from “PNKH-B: A Projected Newton-Krylov Method for Large-Scale Bound-Constrained "
        "Optimization”, by Kelvin Kan, Samy Wu Fung and Lars Ruthotto."
    )
    return page


def _listing(function: Callable[..., object]) -> str:
    """The function's source, with only the first line of its docstring."""
    return re.sub(r'(?s)("""[^\n"]*)\n.*?"""', r'\1"""', inspect.getsource(function), count=1)


def _unbroken(text: str) -> str:
    """Keep a line from ending inside a formula or a pair of coordinates."""
    return re.sub(r" (?=[=+−≥>×] )|(?<= [=+−≥>×]) |(?<=\d,) (?=\d)", "\N{NO-BREAK SPACE}", text)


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
