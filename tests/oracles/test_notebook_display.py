"""Findings, reports and judgements show themselves as HTML, in which a user's text stays text."""

from dataclasses import replace
from xml.etree import ElementTree

import pytest
from scipy.optimize import rosen, rosen_der

import oracles

PROBLEM = {"jac": rosen_der, "bounds": [(-1, 0.5)] * 2}
TEXT = '<script>alert("a & b")</script> costs $1 or $2'
FINDING = oracles.Finding(
    check=TEXT, value=2.0, tolerance=1.0, verdict=oracles.Verdict.FAIL, detail=TEXT
)


def parsed(value):
    return ElementTree.fromstring(value._repr_html_())


def rows(page):
    return [[cell.text for cell in row] for row in page.findall(".//tbody/tr")]


def test_a_report_has_a_row_for_each_check():
    report = oracles.audit(rosen, [0.0, 0.0], **PROBLEM, referee="certificate")
    page = parsed(report)
    assert page[0].text.startswith(f"PASS; {len(report.findings)} passed")
    assert [(row[0], row[1], row[5]) for row in rows(page)] == [
        (row.check, "pass", row.statement) for row in report.rows
    ]
    assert "Not checked:" in page.find(".//pre").text


@pytest.mark.parametrize(("x", "verdict"), [([0.5, 0.25], "PASS"), ([0.0, 0.0], "FAIL")])
def test_a_judgement_says_what_its_text_says(x, verdict):
    judgement = oracles.check_solution(rosen, x, **PROBLEM)
    page = parsed(judgement)
    assert page[0].text.startswith(verdict)
    assert dict(rows(page))["Value"] == f"f = {rosen(x):.12g}."
    words = " ".join(str(judgement).split())
    assert all(" ".join(text.split()) in words for text in page.itertext())


def test_each_verdict_has_its_own_colour():
    styles = {parsed(replace(FINDING, verdict=each))[0].get("style") for each in oracles.Verdict}
    assert len(styles) == 3


@pytest.mark.parametrize(
    ("value", "count"),
    [
        (FINDING, 2),
        (oracles.Report(findings=(FINDING,), notes=(TEXT,), unchecked={"this": TEXT}), 5),
        (oracles.Judgement(findings=(FINDING,), x=None, infeasibility=0.0, notes=(TEXT,)), 2),
    ],
    ids=["finding", "report", "judgement"],
)
def test_a_users_text_stays_text(value, count):
    page = parsed(value)
    assert page.find(".//script") is None
    assert "".join(page.itertext()).count(TEXT) == count
    assert "mathjax_ignore" in page.get("class")
