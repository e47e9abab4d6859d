"""`check_projector` passes right projections, and finds a small case against wrong ones."""

import numpy as np
import pytest

import oracles
import pnkhb

KINDS = ["low-rank", "factor", "matrix"]


@pytest.mark.parametrize(
    ("function", "metrics"), [(pnkhb.project, KINDS), (oracles.textbook.project, "low-rank")]
)
def test_a_right_projection_passes(function, metrics):
    assert oracles.check_projector(function, metrics=metrics, examples=60)


@pytest.mark.parametrize("kind", KINDS)
def test_clipping_fails_on_two_variables(kind):
    def clip(metric, y, lower, upper):
        return np.clip(y, lower, upper, out=y)

    case = oracles.check_projector(clip, metrics=kind, max_size=2, max_scale=1, examples=150).case
    assert (case.y.size, case.method) == (2, "clip")
    assert "projection: fail" in case.note
    problem = case.metric, case.y, case.lower, case.upper
    assert oracles.check_projection(*problem, case.answer, referee="exact").verdict == "fail"


def with_an_absolute_tolerance(metric, y, lower, upper):
    clipped = np.clip(y, lower, upper)
    return clipped if np.abs(clipped - y).max() < 1e-3 else pnkhb.project(metric, y, lower, upper)


def for_finite_bounds(metric, y, lower, upper):
    return pnkhb.project(metric, y, *np.asarray_chkfinite([lower, upper]))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (with_an_absolute_tolerance, "projection: fail"),
        (for_finite_bounds, "ValueError: array must not contain"),
        (lambda metric, y, lower, upper: y, "feasible: fail"),
        (lambda metric, y, lower, upper: y * np.nan, "feasible: fail"),
        (lambda metric, y, lower, upper: y[1:], "the answer must have shape"),
    ],
)
def test_the_note_says_what_failed(function, words):
    assert words in oracles.check_projector(function, max_size=3, examples=150).case.note


def test_a_loose_projection_passes_a_loose_tolerance():
    def loose(metric, y, lower, upper):
        return np.clip(
            y + (1 + 1e-6) * (pnkhb.project(metric, y, lower, upper).x - y), lower, upper
        )

    assert oracles.check_projector(loose, tolerance=1e-4, examples=30)
    assert not oracles.check_projector(loose, examples=30)


@pytest.mark.parametrize(
    "change", [{"function": 1}, {"metrics": "dense"}, {"examples": 0}, {"referee": "me"}]
)
def test_bad_input_is_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        oracles.check_projector(**{"function": pnkhb.project} | change)
