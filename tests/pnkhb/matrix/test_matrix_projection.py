"""Projections in a matrix are optimal, or else say truly how far from it they are."""

import numpy as np
import pytest
from scipy import sparse

import oracles
import pnkhb
from pnkhb._metrics.matrix.metric import MatrixMetric
from pnkhb._projection.matrix import solve
from validation.problems import Composite, Plate


def awkward(seed):
    """Ill-conditioned, in unlike units, with infinite, huge, narrow and equal bounds."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 30)
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    units = 10.0 ** rng.uniform(-6, 6, size)
    matrix = (basis * 10.0 ** rng.uniform(-rng.integers(10), 0, size)) @ basis.T
    lower = rng.choice([-np.inf, -1e30, -1.0, 0.0], size)
    upper = rng.choice([np.inf, 1e30, 1.0, 1e-9, 0.0], size)
    y = rng.standard_normal(size) * 10.0 ** rng.uniform(-1, 3)
    return (matrix + matrix.T) * np.outer(units, units), y / units, lower / units, upper / units


def assert_optimal(matrix, y, lower, upper, found):
    x, below, above = found.x, found.lower_multipliers, found.upper_multipliers
    assert found.converged
    assert ((lower <= x) & (x <= upper) & (below >= 0) & (above >= 0)).all()
    assert not below[x != lower].any()
    assert not above[x != upper].any()
    roots = np.sqrt(matrix.diagonal())
    residual = (matrix @ (x - y) - below + above) / roots
    assert np.abs(residual).max() <= 1e-12 * (roots * (np.abs(x) + np.abs(y))).max()


@pytest.mark.parametrize("first_guess", [True, False])
def test_awkward_projections_meet_the_optimality_conditions(monkeypatch, first_guess):
    if not first_guess:
        whole = solve.minimise
        monkeypatch.setattr(
            "pnkhb._projection.matrix.nearest.minimise", lambda p, t, _: whole(p, t, None)
        )
    for seed in range(150):
        matrix, *rest = awkward(seed)
        assert_optimal(matrix, *rest, pnkhb.project(MatrixMetric(matrix), *rest))


def test_a_fourth_order_projection_agrees_with_osqp():
    plate = Plate(side=14)
    arguments = plate.hess(plate.x0), np.full(196, -1.0), plate.bounds.lb, plate.bounds.ub
    found = pnkhb.project(MatrixMetric(arguments[0]), *arguments[1:])
    assert oracles.check_projection(*arguments, found.x)


@pytest.mark.parametrize("problem", [Composite(side=40), Plate(side=32)], ids=lambda p: p.name)
def test_a_loose_projection_is_within_its_error_and_leads_down(library, problem):
    steps, bounds = [], problem.bounds
    given = {"jac": True, "hess": problem.hess, "bounds": bounds, "observer": steps.append}
    result = pnkhb.minimize(problem.fun_and_jac, problem.x0, curvature="hessian", **given)
    step, trial = steps[0], steps[0].trials[0]
    exact = pnkhb.project(step.metric, trial.y, bounds.lb, bounds.ub).x
    miss, move = trial.x - exact, trial.x - step.x
    square = move @ (step.metric @ move)
    assert not trial.projection.converged
    assert 0 < np.sqrt(miss @ (step.metric @ miss) / square) <= trial.projection.error <= 0.45
    assert step.gradient @ move <= -square * (1 - 1e-9)
    assert result.success
    assert result.unconverged_projections == 0
    np.testing.assert_array_equal(result.x == bounds.lb, exact == bounds.lb)


def test_a_projection_that_fails_still_leads_down_and_is_reported(monkeypatch):
    monkeypatch.setattr(solve, "_MOST_ITERATIONS", 0)
    monkeypatch.setattr(solve, "pivot", lambda *_: None)
    problem = Composite(side=8)
    given = {"jac": True, "hess": problem.hess, "bounds": problem.bounds, "maxiter": 3}
    result = pnkhb.minimize(problem.fun_and_jac, problem.x0, curvature="hessian", **given)
    assert (np.diff([row["fun"] for row in result.history]) < 0).all()
    assert result.unconverged_projections >= result.nit == 3


@pytest.mark.parametrize("side", [4, 15])
def test_the_metric_agrees_with_a_low_rank_one_of_full_rank(side):
    matrix = Composite(side=side).hess(None)
    metric, dense = MatrixMetric(matrix), matrix.toarray()
    vector, identity = np.cos(np.arange(len(dense))), np.eye(len(dense))
    np.testing.assert_allclose(metric @ identity, dense)
    solution = metric.solve(vector, vector**2)
    np.testing.assert_allclose(dense @ solution + vector**2 * solution, vector, atol=1e-9)
    copied = pnkhb.LowRankMetric(identity, dense, dense.diagonal().min())
    ours, theirs = (pnkhb.project(one, vector, 0.0, 0.5).x for one in (metric, copied))
    np.testing.assert_allclose(ours, theirs, atol=1e-8)
    steps = []
    watched = pnkhb.project(metric, vector, 0.0, 0.5, "ipm", observer=steps.append)
    np.testing.assert_allclose(watched.x, ours, atol=1e-8)
    for step in steps:  # Algorithm 1 aims at a tenth of the mean product, with no correction.
        assert step.target == pytest.approx(0.1 * np.mean(step.slack * step.multipliers))
    assert steps[0].correction is None


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.ones((2, 3)), "matrix must be square"),
        ([[1, 2], [2, 1]], "matrix must be positive definite"),
        (sparse.csr_array([[2, 1], [0, 2]]), "matrix is not symmetric"),
        ([[1, 0], [0, np.nan]], "matrix is not finite"),
    ],
)
def test_a_matrix_that_is_no_metric_is_refused(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        MatrixMetric(matrix)


def test_each_interior_step_solves_its_newton_equations():
    problem, steps = Plate(side=32), []
    given = {"jac": True, "hess": problem.hess, "bounds": problem.bounds, "observer": steps.append}
    pnkhb.minimize(
        problem.fun_and_jac, problem.x0, curvature="hessian", record_interior=True, **given
    )
    taken = [(step, inner) for step in steps for inner in step.trials[0].interior]
    assert 8 <= len(taken) <= 20
    for step, inner in taken:
        z, force = inner.z + inner.dz, inner.multipliers + inner.dmultipliers
        pull = step.metric @ (z - step.x) + step.gradient
        np.testing.assert_allclose(pull, force, atol=1e-7 * np.abs(force).max())
        np.testing.assert_allclose(z - step.lower, inner.slack + inner.dslack, atol=1e-12)
        linear = inner.slack * force + inner.multipliers * inner.dslack
        np.testing.assert_allclose(
            linear, inner.target - inner.correction, atol=1e-9 * inner.target + 1e-13
        )
