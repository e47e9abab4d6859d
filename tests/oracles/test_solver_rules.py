"""A solver that breaks one of its own rules is caught, though each of its steps leads down."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess
from scipy.special import xlogy

import oracles
import pnkhb

VALLEY = {"fun": rosen, "x0": np.linspace(-1.5, 1, 6), "jac": rosen_der, "maxiter": 14}
SADDLE = {
    "fun": lambda x: x[0] ** 2 + np.cos(x[1]),
    "x0": np.array([1.0, 0.0]),
    "jac": lambda x: np.array([2 * x[0], -np.sin(x[1])]),
    "hessp": lambda x, v: np.array([2, -np.cos(x[1])]) * v,
}
ENTROPY = {
    "fun": lambda x: xlogy(x, x).sum() + [3.0, 50.0] @ x,
    "x0": np.full(2, 0.5),
    "jac": lambda x: np.log(x) + np.array([4.0, 51.0]),
    "bounds": Bounds(0, np.inf),
}


def obstacle(side=44):
    """Large enough for its projections to be solved loosely."""
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    A = scipy.sparse.kronsum(line, line, format="csr") * side**2
    return {
        "fun": lambda x: x @ (A @ x) / 2 - 8 * x.sum(),
        "x0": np.zeros(side**2),
        "jac": lambda x: A @ x - 8,
        "hess": lambda x: A,
        "bounds": Bounds(0, 0.2),
        "curvature": "hessian",
        "maxiter": 2,
    }


def failed(problem, change=None, **used):
    def solver(*given, observer, **options):
        def observe(step):
            observer(step if change is None else change(step))

        return pnkhb.minimize(*given, observer=observe, **options | used)

    with np.errstate(all="ignore"):
        report = oracles.audit(**problem, solver=solver, referee="certificate")
    assert report.ok or change or used
    return {finding.check for finding in report.problems if finding.verdict == "fail"}


def each_trial(change):
    return lambda step: replace(step, trials=tuple(map(change, step.trials)))


def test_a_search_is_replayed():
    assert failed(VALLEY) == set()
    assert "search" in failed(VALLEY, lambda step: replace(step, trials=step.trials[-1:]))
    assert "search" in failed(VALLEY, lambda step: replace(step, noise=2 * step.noise))
    assert "search" in failed(VALLEY, maxls=1)


def test_a_trial_with_a_value_cannot_be_called_infinite():
    def hide(trial):
        return trial if trial.accepted else replace(trial, fun=np.inf, gradient=None)

    assert "halving" not in failed(VALLEY | {"preset": "paper"})
    assert "search" in failed(VALLEY | {"preset": "paper"}, each_trial(hide))


@pytest.mark.parametrize("option", [{"ftol": 0.3}, {"xtol": 0.1}])
def test_a_run_must_end_when_its_test_holds(option):
    assert failed(VALLEY | option) == set()
    assert failed(VALLEY | option, **dict.fromkeys(option, 0.0)) == {"status"}


def test_a_call_that_serves_nothing_is_noticed():
    def solver(fun, x0, *, observer, **options):
        def observe(step):
            observer(step)
            fun(step.x + 1)

        return pnkhb.minimize(fun, x0, observer=observe, **options)

    report = oracles.audit(**VALLEY, solver=solver, referee="certificate")
    assert any("no purpose" in finding.detail for finding in report.problems)


def test_success_at_a_saddle_is_noticed():
    assert failed(SADDLE) == set()
    assert "status" in failed(SADDLE, hessp=lambda x, v: v)


def test_an_escape_must_follow_the_least_curvature():
    def turn(step):
        turned = each_trial(lambda trial: replace(trial, y=trial.y + np.array([0.5, 0])))
        return turned(step) if step.escape else step

    assert "escape" in failed(SADDLE, turn)


def test_a_margin_is_held_to_its_width():
    lowers = []
    assert failed(ENTROPY, lambda step: lowers.append(step.lower.max()) or step) == set()
    assert 0 < lowers[-1] <= 1e-12
    assert "records" in failed(ENTROPY, lambda step: replace(step, lower=1e3 * step.lower))


def test_a_measured_diagonal_is_tied_to_its_probes():
    units = np.array([1e-4, 1, 1e4, 1, 1, 1])
    scaled = {"fun": lambda x: rosen(x / units), "jac": lambda x: rosen_der(x / units) / units}
    problem = VALLEY | scaled | {"x0": VALLEY["x0"] * units, "maxiter": 5}

    def stretch(step):
        return replace(step, scaling=step.scaling * (1 + 0.01 * step.preconditioned))

    assert failed(problem) == set()
    assert "metric" in failed(problem, stretch)


@pytest.mark.parametrize("shifted", [False, True])
def test_a_matrix_metric_is_tied_to_hess(shifted):
    problem = VALLEY | {"hess": rosen_hess, "curvature": "hessian", "maxiter": 4}

    def stiffen(step):
        extra = 100 * np.abs(step.metric.matrix.diagonal())
        matrix, added = step.metric.matrix + np.diag(extra), step.metric.added + shifted * extra
        return replace(step, metric=SimpleNamespace(matrix=matrix, added=added))

    assert failed(problem) == set()
    assert "metric" in failed(problem, stiffen)
    assert "metric" in failed(problem, hess=lambda x: 1.001 * rosen_hess(x))


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (lambda s: replace(s, dz=1.001 * s.dz), "interior_step"),
        (lambda s: replace(s, length=0.8 * s.length), "interior_path"),
        (
            lambda s: replace(s, target=2 * s.target, correction=s.correction + 2 * s.target),
            "interior_path",
        ),
    ],
)
def test_the_interior_point_method_in_a_matrix_is_followed(change, check):
    def first(trial):
        return replace(trial, interior=(change(trial.interior[0]), *trial.interior[1:]))

    found = failed(obstacle() | {"maxiter": 1}, each_trial(first))
    assert check in found
    assert "projection" not in found


def test_a_loose_projection_is_held_to_its_claim():
    claims = []

    def boast(trial):
        claims.append(trial.projection.converged)
        return replace(trial, projection=replace(trial.projection, error=1e-3))

    assert failed(obstacle()) == set()
    assert {"projection", "records"} <= failed(obstacle() | {"maxiter": 1}, each_trial(boast))
    assert claims == [False]
