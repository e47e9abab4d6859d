"""An audit passes correct runs of every kind, and notices records that lie."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod

import oracles
import pnkhb
from oracles._referees import choice
from oracles._referees.lifted import Attempt

UPPER = np.linspace(0.5, 2, 6)
PROBLEM = {
    "fun": rosen,
    "x0": np.linspace(-1.5, 1, 6),
    "jac": rosen_der,
    "hessp": rosen_hess_prod,
    "bounds": Bounds(-1, UPPER),
}
PRESETS = pytest.mark.parametrize("preset", ["auto", "paper"])


def audit(**changes):
    return oracles.audit(**PROBLEM | {"referee": "certificate", "maxiter": 60} | changes)


def failed(report):
    return {finding.check for finding in report.problems if finding.verdict == "fail"}


def tampering(change):
    def solver(*args, observer, **options):
        return pnkhb.minimize(*args, observer=lambda step: observer(change(step)), **options)

    return solver


def each_trial(change):
    return tampering(lambda step: replace(step, trials=tuple(map(change, step.trials))))


VARIANTS = {
    "plain": {},
    "to rounding level": {"gtol": 0},
    "no index": {"active_set": "none", "rank": 3, "maxiter": 15},
    "boundary index": {"active_set": "boundary", "maxiter": 15},
    "euclidean": {"projection": "euclidean"},
    "lanczos": {"curvature": "lanczos", "hessp": None, "hess": rosen_hess},
    "sparse hess": {"hessp": None, "hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
    "diagonal precond": {"precond": lambda x: 1 / (1 + 100 * x**2)},
    "matrix precond": {"precond": lambda x: np.eye(6) + 0.5, "rank": 2, "maxiter": 15},
    "gradient only": {"hessp": None},
    "no gradient": {"jac": None, "hessp": None},
    "coarse differences": {"jac": None, "hessp": None, "eps": 1e-4},
    "pairs and args": {
        "fun": lambda x, s: (s * rosen(x), s * rosen_der(x)),
        "jac": True,
        "hessp": None,
        "args": (2.0,),
        "bounds": [(None, 0.5), (0.3, 0.3), *[(-1, None)] * 4],
    },
    "no bounds": {"bounds": None, "maxiter": 15},
    "all fixed": {"bounds": Bounds(UPPER, UPPER)},
    "budget": {"maxfev": 7},
    "single precision": {
        "fun": lambda x: np.float32(rosen(x)),
        "jac": lambda x: rosen_der(x).astype(np.float32),
        "hessp": lambda x, v: rosen_hess_prod(x, v).astype(np.float32),
    },
    "tiny": {
        "fun": lambda x: 1e-20 * rosen(x),
        "jac": lambda x: 1e-20 * rosen_der(x),
        "hessp": None,
        "shift": None,
        "gtol": 1e-26,
    },
}


@PRESETS
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_correct_run_raises_no_alarm(preset, variant):
    report = audit(preset=preset, **VARIANTS[variant])
    assert report.ok, str(report)


@PRESETS
@pytest.mark.parametrize(
    "problem",
    [
        (lambda x: x[0] - np.log(x[0]), [5.0], lambda x: 1 - 1 / x, Bounds(0, np.inf)),
        (lambda x: -x[0], [0.0, 0.0], lambda x: np.array([-1.0, 0]), Bounds(-1, 1)),
        (lambda x: -x[0], [0.0], lambda x: -np.ones(1), Bounds(0, np.inf)),
        (lambda x: x[0] + (x[0] - 0.1) ** 1.5, [2.0], None, Bounds(0.1, np.inf)),
        (lambda x: x[0] ** 2 - x[1] ** 2, [1.0, 0.0], lambda x: 2 * x * [1, -1], Bounds(-1, 1)),
        (lambda x: 1e8 + x @ x - 1e8, [0.3, 0.7], lambda x: 2 * x + 1e-9, Bounds(-1, 1)),
    ],
    ids=["infinite trials", "linear", "unbounded", "rough", "saddle", "cancellation"],
)
def test_awkward_objectives_raise_no_alarm(preset, problem):
    arguments = dict(zip(("fun", "x0", "jac", "bounds"), problem, strict=True))
    saddle = arguments["x0"] == [1.0, 0.0]
    hessp = (lambda x, v: 2 * v * [1, -1]) if saddle else None
    with np.errstate(all="ignore"):
        report = audit(preset=preset, hessp=hessp, **arguments)
    assert report.ok, str(report)


def test_an_objective_that_does_not_repeat_itself_raises_no_alarm():
    rng = np.random.default_rng(0)
    report = audit(fun=lambda x: rosen(x) + 1e-11 * rng.normal())
    assert report.ok, str(report)


def test_the_audit_changes_nothing_and_calls_the_users_hooks(capsys):
    steps, points, shown = [], [], []
    report = audit(
        observer=steps.append, callback=points.append, progress=lambda *a: shown.append(a)
    )
    plain = pnkhb.minimize(**PROBLEM)
    np.testing.assert_array_equal(report.result.x, plain.x)
    assert report.result.nfev == plain.nfev
    assert len(steps) == len(shown) == report.steps >= len(points) == plain.nit
    assert capsys.readouterr().err == ""
    audit(progress=True, maxiter=3)
    assert capsys.readouterr().err.count("checks pass") == 3


def test_osqp_solves_rejected_trials_again_too():
    steps = []
    report = audit(
        preset="paper", active_set="none", rank=3, maxiter=12, referee="auto", observer=steps.append
    )
    trials = [trial for step in steps for trial in step.trials]
    outside = sum(((trial.y < -1) | (trial.y > UPPER)).any() for trial in trials)
    assert not all(trial.accepted for trial in trials)
    assert report.referees["osqp"] == outside
    assert sum(report.referees.values()) == len(trials)
    assert f"{outside} by osqp" in str(report)


def test_inconclusive_is_not_a_pass(monkeypatch):
    monkeypatch.setattr(choice, "by_osqp", lambda *_: Attempt(None, "user_limit", 0.0))
    report = audit(preset="paper", active_set="none", rank=3, maxiter=12, referee="osqp")
    assert (report.ok, bool(report), report.verdict, failed(report)) == (
        False,
        False,
        "inconclusive",
        set(),
    )
    assert "osqp" not in report.referees


def test_no_step_is_kept():
    kept = []
    report = audit(preset="paper", observer=lambda step: kept.append(weakref.ref(step.metric)))
    gc.collect()
    assert report.steps > 10
    assert sum(reference() is not None for reference in kept) <= 1


def test_a_failure_names_the_step_the_check_the_value_and_the_tolerance(tmp_path):
    solver = tampering(
        lambda step: replace(step, fun=1.5 * step.fun) if step.iteration == 2 else step
    )
    report = audit(solver=solver, save=tmp_path / "unused")
    assert "step 2, records: fail, value 0.5, tolerance 8.88e-16" in str(report)
    assert [(row.check, row.failed) for row in report.rows if row.verdict != "pass"] == [
        ("records", 1)
    ]
    assert report.saved is None


@pytest.mark.parametrize(
    ("solver", "check"),
    [
        (tampering(lambda step: replace(step, gradient=step.gradient * (1 + 1e-9))), "records"),
        (tampering(lambda step: replace(step, upper=step.upper + 1)), "records"),
        (tampering(lambda step: replace(step, held_scale=2 * step.held_scale)), "newton_equation"),
        (tampering(lambda step: replace(step, euclidean=True)), "clipped"),
        (each_trial(lambda trial: replace(trial, fun=trial.fun - 1e-6)), "records"),
        (each_trial(lambda trial: replace(trial, accepted=False)), "rejection"),
        (each_trial(lambda trial: replace(trial, accepted=True)), "monotone"),
        (
            each_trial(lambda trial: replace(trial, step_size=2 * trial.step_size)),
            "newton_equation",
        ),
    ],
)
def test_the_records_are_not_trusted(solver, check):
    bounds = Bounds(-1, np.where(np.arange(6) == 5, 0.0, UPPER))
    assert check in failed(audit(solver=solver, bounds=bounds, preset="paper", rank=3, maxiter=12))


def test_a_solver_cannot_excuse_a_rise_by_claiming_noise():
    def claim(step):
        trials = tuple(replace(trial, accepted=True, by_slope=True) for trial in step.trials)
        return replace(step, noise=1e30, trials=trials)

    report = audit(solver=tampering(claim), preset="paper", rank=3, maxiter=12)
    assert {"armijo", "monotone"} <= failed(report)


def test_wrong_differences_are_noticed():
    solver = tampering(lambda step: replace(step, gradient=1.001 * step.gradient))
    assert "records" in failed(audit(solver=solver, jac=None, hessp=None, maxiter=2))


@pytest.mark.parametrize("tolerance", [{}, {"gtol": 1e-5}, {"tol": 1e-5}])
@pytest.mark.parametrize("jac", [rosen_der, None])
def test_success_is_held_to_the_users_tolerance(tolerance, jac):
    def lax(*args, **options):
        return pnkhb.minimize(*args, **options | {"gtol": 0.3})

    assert failed(audit(solver=lax, jac=jac, hessp=None, **tolerance)) == {"stationarity"}


def test_a_euclidean_run_says_what_was_not_checked():
    report = audit(preset="paper", projection="euclidean")
    assert not {"projection", "descent"} & {row.check for row in report.rows}
    assert "PNCG" in str(report)


def test_a_file_that_cannot_be_saved_does_not_lose_the_report(tmp_path):
    (tmp_path / "file").touch()
    solver = each_trial(lambda trial: replace(trial, y=trial.y + 1e-3))
    report = audit(solver=solver, maxiter=2, save=tmp_path / "file" / "case.npz")
    assert "projection" in failed(report)
    assert "Could not save" in str(report)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"referee": "none"}, "referee must be one of"),
        ({"observer": 3}, "observer must be callable"),
        ({"save": "."}, "is a folder"),
        ({"x0": [np.nan] * 6}, "x0"),
        ({"bounds": Bounds(np.zeros(3), 1)}, "bounds|lower"),
        ({"fun": None}, "fun must be callable"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        audit(**change)


def test_a_margin_wider_than_the_box_raises_no_alarm():
    call = {"jac": lambda x: x - 1, "bounds": [(0, 1e-8)], "active_set": "augmented", "gtol": 0}
    report = oracles.audit(lambda x: (x[0] - 1) ** 2 / 2, [0.0], preset="paper", **call)
    assert report.ok, str(report)
