"""A user's interior-point method is checked inside, in every kind of metric."""

import runpy
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds

import oracles
import pnkhb
from validation import assert_no_regression
from validation.__main__ import _main

EXAMPLE = Path(__file__).parents[2] / "examples" / "mehrotra.py"
NAMES = runpy.run_path(EXAMPLE)
mehrotra, woodbury = NAMES["mehrotra"], NAMES["woodbury"]
RANDOM = np.random.default_rng(0)
FACTORS, DIAGONAL = RANDOM.normal(size=(20, 4)), np.geomspace(0.1, 30, 20)
HESSIAN, PULL = np.diag(DIAGONAL) + FACTORS @ FACTORS.T, 4 * RANDOM.normal(size=20)
KINDS = {
    "pairs": {},
    "lanczos": {"preset": "paper", "rank": 8, "shift": 1.0, "hessp": lambda x, v: HESSIAN @ v},
    "factor": {"curvature": lambda x, g: pnkhb.FactorMetric(DIAGONAL, FACTORS)},
    "dense": {"curvature": lambda x, g: HESSIAN},
    "sparse": {"curvature": "hessian", "hess": lambda x: sparse.csr_array(HESSIAN)},
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def audit(projection, kind="pairs", **options):
    lower, upper = np.r_[-np.inf, 0.1, np.full(18, -0.3)], np.r_[0.2, 0.1, np.inf, np.full(17, 0.4)]
    return oracles.audit(
        lambda x: (x @ HESSIAN @ x / 2 - PULL @ x, HESSIAN @ x - PULL),
        np.zeros(20),
        jac=True,
        bounds=Bounds(lower, upper),
        projection=projection,
        **{"referee": "certificate", "maxiter": 8} | KINDS[kind] | options,
    )


def densely(metric, diagonal, rhs, lost=0.0, dtype=float):
    moving, u = np.isfinite(diagonal), np.zeros(len(rhs))
    H = metric @ np.eye(len(rhs))
    H = (H - lost * np.diag(H.diagonal()) + np.diag(diagonal))[np.ix_(moving, moving)]
    roots = np.sqrt(H.diagonal())
    scaled = (H / roots / roots[:, None]).astype(dtype), (rhs[moving] / roots).astype(dtype)
    u[moving] = np.linalg.solve(*scaled) / roots
    return u


def repaired(solve=densely, edit=lambda step: step):
    """Whatever its steps were, its answer is right."""

    def projection(metric, y, lower, upper, observer=lambda step: None):
        with np.errstate(all="ignore"):
            mehrotra(metric, y, lower, upper, solve=solve, observer=lambda s: observer(edit(s)))
        return pnkhb.Projection(x=pnkhb.project(metric, y, lower, upper).x)

    return projection


def failures(report):
    return [finding for finding in report.problems if finding.verdict == "fail"]


@each_kind
def test_a_right_method_passes_though_it_ends_inside_its_bounds(kind):
    report = audit(partial(mehrotra, solve=densely), kind)
    assert report.ok, str(report)
    assert {"interior_step", "interior_path"} <= {row.check for row in report.rows}
    assert report.interior.ok
    assert report.interior.gap[-1] < 1e-9 * report.interior.gap[0]


@each_kind
def test_a_wrong_solve_fails_though_the_answer_is_repaired(kind):
    report = audit(repaired(partial(densely, lost=-0.01)), kind)
    assert {"interior_step"} <= {f.check for f in failures(report)}
    assert "projection" not in {f.check for f in report.problems}
    assert "inner iteration 0, dual rows, worst at x[" in failures(report)[0].detail
    assert "Inner iterations of step" in str(report)


def test_a_woodbury_formula_that_forgets_the_shift_fails():
    def forgetful(metric, diagonal, rhs):
        return woodbury(metric, np.maximum(diagonal, 1e-3) - metric.shift, rhs)

    assert "dual rows" in failures(audit(repaired(forgetful)))[0].detail


@each_kind
def test_a_corrector_that_is_not_applied_fails(kind):
    report = audit(repaired(edit=lambda s: replace(s, correction=2 * s.correction)), kind)
    assert "complementarity rows" in failures(report)[0].detail


def test_a_failure_names_the_iteration_and_the_variable_among_all():
    def spoilt(metric, y, lower, upper, observer):
        def edit(step):
            seen.append(step)
            # x[1] is fixed, so the free variable in place 4 is x[5].
            observer(replace(step, dz=step.dz + 1e-3 * (len(seen) == 3) * (np.arange(19) == 4)))

        seen = []
        return mehrotra(metric, y, lower, upper, observer=edit)

    report = audit(spoilt, active_set="none", maxiter=2)
    assert "inner iteration 2, dual rows, worst at x[5]" in failures(report)[0].detail
    assert np.flatnonzero(report.interior.step_error > 1).tolist() == [2]


def test_a_method_may_reuse_its_arrays():
    def reusing(metric, y, lower, upper, observer):
        def report(step):
            buffer[:] = step.z
            observer(replace(step, z=buffer))

        buffer = np.empty(len(y))
        return mehrotra(metric, y, lower, upper, observer=report)

    assert audit(reusing).ok


@pytest.mark.parametrize("kind", ["pairs", "factor"])
@pytest.mark.parametrize("edit", [lambda s: replace(s, slack=s.slack[1:]), lambda s: s.z])
def test_a_malformed_record_fails(kind, edit):
    assert failures(audit(repaired(edit=edit), kind))


def single(metric, y, lower, upper, observer=None, lost=0.0):
    def report(step):
        arrays = ("z", "dz", "slack", "dslack", "multipliers", "dmultipliers", "correction")
        observer(replace(step, **{name: np.float32(getattr(step, name)) for name in arrays}))

    solve = partial(densely, dtype=np.float32, lost=lost)
    found = mehrotra(metric, y, lower, upper, solve=solve, tol=1e-6, observer=observer and report)
    return np.float32(found)


@each_kind
def test_single_precision_passes_only_the_accuracy_that_it_claims(kind):
    assert failures(audit(single, kind))
    report = audit(single, kind, accuracy=1e-4)
    assert report.ok, str(report)
    assert "claimed accuracy of 0.0001" in str(report)
    wrong = audit(partial(single, lost=-0.01), kind, accuracy=1e-4)
    assert "inner iteration" in failures(wrong)[0].detail


@pytest.mark.parametrize("accuracy", [0, 0.5, "high"])
def test_an_accuracy_that_checks_nothing_is_refused(accuracy):
    with pytest.raises(ValueError, match="accuracy must"):
        audit(mehrotra, accuracy=accuracy)


@pytest.mark.parametrize(
    ("function", "why"),
    [
        (lambda *problem: mehrotra(*problem), "has no keyword observer"),
        (lambda *problem, observer: mehrotra(*problem), "reported no"),
    ],
)
def test_a_report_says_that_it_did_not_look_inside(function, why):
    for report in audit(function), oracles.check_projector(function, examples=10):
        assert report.ok
        assert why in " ".join(str(report).partition("Not checked:")[2].split())


def test_every_check_is_either_made_or_listed():
    report = audit(mehrotra)
    assert {row.check for row in report.rows} | report.unchecked.keys() >= {"escape", "woodbury"}
    assert not report.unchecked.keys() & {"interior_step", "projection", "armijo"}
    assert "called for it" not in str(report)


@pytest.mark.parametrize("kind", ["low-rank", "factor", "matrix"])
def test_check_projector_looks_inside_too(kind):
    limits = {"metrics": kind, "examples": 30, "max_size": 3, "max_scale": 10}
    assert oracles.check_projector(repaired(), **limits)
    report = oracles.check_projector(repaired(partial(densely, lost=-0.01)), **limits)
    assert not report
    assert "inner iteration" in report.case.note
    assert not report.interior.ok


def test_the_example_is_a_test_suite():
    NAMES["test_every_step_of_a_run_is_right"]()
    NAMES["test_hard_projections_are_right"]()


def problem_file(path, old="", new=""):
    problem = "\np = Torsion(side=4)\nfun, x0, jac, bounds = p.fun, p.x0, p.jac, p.bounds\n"
    path.write_text(EXAMPLE.read_text("utf-8").replace(old, new) + problem, "utf-8")
    return str(path)


def test_regress_sees_a_slip_that_only_slows_the_method(tmp_path):
    file, baseline = problem_file(tmp_path / "mine.py"), tmp_path / "baseline.json"
    assert_no_regression(file, baseline, update=True)
    assert_no_regression(file, baseline)
    problem_file(tmp_path / "mine.py", "0.99 * reach", "0.6 * reach")
    with pytest.raises(AssertionError, match=r"projection_iterations|gap"):
        assert_no_regression(file, baseline)


def test_replay_runs_the_users_function(tmp_path, capsys):
    wrong = problem_file(tmp_path / "wrong.py", "newton(target - correction)", "newton(target)")
    case, page = str(tmp_path / "case.npz"), tmp_path / "page.html"
    assert _main(["audit", wrong, "--save", case, "--output", str(page)]) == 1
    assert "--projection FILE.py" in capsys.readouterr().out
    assert "Inside a projection" in page.read_text("utf-8")
    assert _main(["replay", case]) == 1
    assert "has not been run again" in capsys.readouterr().out
    assert _main(["replay", case, "--projection", wrong]) == 1
    assert "complementarity rows" in capsys.readouterr().out
    assert _main(["replay", case, "--projection", f"{EXAMPLE}:mehrotra"]) == 0
    assert _main(["replay", case, "--projection", f"{EXAMPLE}:missing"]) == 2
