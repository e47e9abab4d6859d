"""A record that misstates its evidence is caught, though each of the run's steps leads down."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, OptimizeResult, rosen, rosen_der, rosen_hess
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


def test_a_solver_may_probe_anywhere_in_the_box():
    def solver(fun, x0, *, observer, **options):
        def observe(step):
            observer(step)
            fun(step.x + 1)

        result = pnkhb.minimize(fun, x0, observer=observe, **options)
        return OptimizeResult(x=result.x, fun=result.fun, success=False)

    assert oracles.audit(**VALLEY, solver=solver, referee="certificate").ok


def test_an_escape_must_lower_f():
    def level(step):
        return each_trial(lambda trial: replace(trial, fun=step.fun))(step) if step.escape else step

    assert failed(SADDLE) == set()
    assert "escape" in failed(SADDLE, level)


def test_a_margin_is_held_to_its_width():
    lowers = []
    assert failed(ENTROPY, lambda step: lowers.append(step.lower.max()) or step) == set()
    assert 0 < lowers[-1] <= 1e-12
    assert "records" in failed(ENTROPY, lambda step: replace(step, lower=1e9 * step.lower))


def test_a_matrix_metric_is_tied_to_hess():
    problem = VALLEY | {"hess": rosen_hess, "curvature": "hessian", "maxiter": 4}

    def stiffen(step):
        extra = 100 * np.abs(step.metric.matrix.diagonal())
        matrix, added = step.metric.matrix + np.diag(extra), step.metric.added
        return replace(step, metric=SimpleNamespace(matrix=matrix, added=added))

    assert failed(problem) == set()
    assert "metric" in failed(problem, stiffen)
    assert "metric" in failed(problem, hess=lambda x: 1.001 * rosen_hess(x))


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (lambda s: replace(s, dz=1.001 * s.dz), "interior_step"),
        (lambda s: replace(s, length=0.8 * s.length), "interior_path"),
        (lambda s: replace(s, target=2 * s.target + 1), "interior_step"),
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
    assert "projection" in failed(obstacle() | {"maxiter": 1}, each_trial(boast))
    assert claims == [False]
