"""`project` and `LowRankMetric` on cases with known answers. tests/oracles draws the rest."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import pnkhb
from pnkhb._metrics.low_rank import Woodbury
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import make_box
from pnkhb._projection.project import Projector

METHODS = ["auto", "dual", "ipm"]


def random_case(size, ritz, shift=1.0, seed=0):
    rng = np.random.default_rng(seed)
    V = np.linalg.qr(rng.normal(size=(size, len(ritz))))[0]
    return pnkhb.LowRankMetric(V, np.diag(ritz), shift), 2 * rng.normal(size=size)


def dense(metric):
    return metric @ np.eye(len(metric.V))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1, 1e9, 1e30])
def test_the_answer_and_its_multiplier_follow_the_scale_of_the_metric(method, scale):
    metric = pnkhb.LowRankMetric(np.eye(2), scale * np.array([[2, 1], [1, 2]]), 1e-3 * scale)
    found = pnkhb.project(metric, [2, 0.3], 0, 1, method)
    assert found.converged
    assert found.x[0] == 1
    assert found.x[1] == pytest.approx(0.8, abs=1e-14)
    np.testing.assert_allclose(found.upper_multipliers, [1.5 * scale, 0], rtol=1e-12)
    assert not found.lower_multipliers.any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "ritz", [[5, 50, 500], [1, 1, 7], [0.01, 0.1], [1e-3, 1, 1e3], [4, 4, 4], []], ids=str
)
def test_ritz_values_may_lie_on_either_side_of_the_shift_or_on_it(method, ritz):
    metric, y = random_case(30, ritz)
    lower, upper = np.full(30, -1.0), np.full(30, 1.0)
    lower[:8], upper[5:12] = -np.inf, np.inf
    root = np.linalg.cholesky(dense(metric)).T
    expected = lsq_linear(root, root @ y, (lower, upper), method="bvls", tol=1e-15).x
    found = pnkhb.project(metric, y, lower, upper, method)
    assert found.converged
    np.testing.assert_allclose(found.x, expected, atol=1e-10)
    balance = found.lower_multipliers - found.upper_multipliers
    np.testing.assert_allclose(metric @ (found.x - y), balance, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_point_inside_stays_and_a_box_of_one_point_is_the_answer(method):
    metric, y = random_case(10, [3, 30])
    inside = pnkhb.project(metric, y, None, None, method)
    assert inside.iterations == 0
    np.testing.assert_array_equal(inside.x, y)
    pinned = pnkhb.project(metric, y, 0.25, 0.25, method)
    assert pinned.converged
    assert (pinned.x == 0.25).all()
    np.testing.assert_allclose(
        pinned.lower_multipliers - pinned.upper_multipliers, metric @ (0.25 - y)
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_box_narrower_than_the_rounding_of_the_move_is_left_on_the_right_side(method):
    metric = pnkhb.LowRankMetric([[1.0]], [[1.0]], 1.0)
    found = pnkhb.project(metric, [2e5], [-0.05], [-0.05 + 3e-15], method)
    assert found.x[0] == -0.05 + 3e-15
    assert found.upper_multipliers[0] == pytest.approx(2e5)


@pytest.mark.parametrize("method", METHODS)
def test_the_multipliers_are_accurate_when_every_variable_is_on_a_bound(method):
    metric = pnkhb.LowRankMetric(np.eye(4)[:, 1:], 100 * np.eye(3), 1.0)
    y = np.array([24347.9, -25582.3, 124019.0, 20314.1])
    found = pnkhb.project(metric, y, [None, 0, None, None], [0.2, None, 0.8, 0.8], method)
    balance = found.lower_multipliers - found.upper_multipliers
    np.testing.assert_allclose(balance, metric @ (found.x - y), rtol=1e-10)


def test_algorithm_one_goes_on_after_its_residuals_vanish():
    metric, y = random_case(200, np.geomspace(2, 100, 6))
    steps = []
    found = pnkhb.project(metric, y, -1, 1, "ipm", observer=steps.append)
    first_full = next(i for i, step in enumerate(steps) if step.length == 1)
    gaps = [step.slack @ step.multipliers for step in steps]
    assert len(steps) == found.iterations > first_full + 1
    assert gaps[-1] < 1e-6 * gaps[0]


def test_a_stiff_metric_with_few_free_variables_is_certified_by_the_fallback():
    metric, y = random_case(600, np.geomspace(1e11, 1e15, 40))
    found = pnkhb.project(metric, y, 0, 1)
    assert (found.method, found.converged) == ("mehrotra", True)
    assert np.count_nonzero((found.x > 0) & (found.x < 1)) <= 40
    np.testing.assert_allclose(found.x, pnkhb.project(metric, y, 0, 1, "ipm").x, atol=1e-7)


@pytest.mark.parametrize(("method", "used"), [("auto", "mehrotra"), ("ipm", "ipm")])
def test_recorded_steps_solve_their_complementarity_rows_and_change_nothing(method, used):
    metric, y = random_case(600, np.geomspace(1e11, 1e15, 40))
    projector = Projector(metric, method, SERIAL, record=True)
    found = projector(y, make_box(0, 1, 600))
    steps = projector.interior_steps(origin=3.0)
    assert found.method == used
    np.testing.assert_array_equal(found.x, pnkhb.project(metric, y, 0, 1, method).x)
    np.testing.assert_allclose(steps[-1].z, found.x + 3, atol=1e-3)
    for step in steps:
        assert (step.correction is None) == (used == "ipm")
        aim = step.target - (0 if step.correction is None else step.correction)
        terms = [
            step.slack * step.multipliers,
            step.slack * step.dmultipliers,
            step.dslack * step.multipliers,
        ]
        assert (np.abs(sum(terms) - aim) <= 1e-12 * np.abs(terms).sum(axis=0)).all()
    projector(found.x, make_box(0, 1, 600))
    assert projector.interior_steps() == ()


def test_ritz_values_below_the_shift_cost_a_mild_metric_no_extra_steps():
    metric, y = random_case(5000, [0.2, 0.8, 3, 30, 300])
    found = pnkhb.project(metric, y, -1, 1)
    assert found.converged
    assert found.iterations <= 5


@pytest.mark.parametrize("ritz", [[3, 300], [0.1, 30]], ids=str)
def test_a_projector_carries_nothing_of_one_box_over_to_the_next(ritz, monkeypatch):
    # Refinement would hide sums that are out of date, and a mild metric needs none.
    monkeypatch.delattr("pnkhb._projection.finish._FaceSolver._correct")
    metric, y = random_case(300, ritz)
    projector = Projector(metric, "dual", SERIAL)
    for scale, width in ((1, 2), (1.1, 2), (1.1, 0.5), (2, 3)):
        found = projector(scale * y, make_box(-1, width, 300), near=0.0)
        alone = pnkhb.project(metric, scale * y, -1, width)
        assert found.converged
        assert found.iterations <= alone.iterations + 2
        np.testing.assert_allclose(found.x, alone.x, atol=1e-9 * scale)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-310, 1e-150, 1e150, 1e305])
def test_the_answer_follows_the_scale_of_the_variables(method, scale):
    metric, y = random_case(20, [0.5, 30])
    found = pnkhb.project(metric, scale * y, -scale, scale, method)
    assert found.converged
    np.testing.assert_allclose(found.x / scale, pnkhb.project(metric, y, -1, 1).x, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_step_that_overflowed_is_never_certified(method, bad):
    metric, y = random_case(20, [0.5, 30])
    y[3] = bad
    found = Projector(metric, method, SERIAL)(y, make_box(-1, None, 20))
    assert (found.converged, found.error) == (False, np.inf)
    assert (np.delete(found.x, 3) >= -1).all()


def test_a_newton_step_that_breaks_down_leaves_the_face_to_the_finish(monkeypatch):
    metric, y = random_case(200, [3, 30])
    expected, steps = pnkhb.project(metric, y, -1, 1), []
    solve = Woodbury.solve

    def failing_once(system, rhs):
        if len(steps) != 6:
            return solve(system, rhs)
        steps.append(None)
        return np.nan * rhs

    monkeypatch.setattr(Woodbury, "solve", failing_once)
    found = pnkhb.project(metric, y, -1, 1, "ipm", observer=steps.append)
    assert (found.iterations, found.converged) == (6, True)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-9)


def test_a_used_metric_pickles_with_one_copy_of_its_basis():
    metric, y = random_case(2000, [3, 30])
    found = pnkhb.project(metric, y, -1, 1)
    stored = pickle.dumps(metric)
    assert len(stored) < 1.1 * metric.V.nbytes
    np.testing.assert_array_equal(pnkhb.project(pickle.loads(stored), y, -1, 1).x, found.x)


def test_dual_newton_needs_few_steps_and_a_few_vectors():
    metric, y = random_case(50_000, np.geomspace(2, 1e3, 20))
    tracemalloc.start()
    found = pnkhb.project(metric, y, -1, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.converged
    assert found.iterations <= 8
    assert peak < 20 * y.nbytes


@pytest.mark.parametrize("ritz", [[1, 1, 9], [1e-4, 1e4], []], ids=str)
def test_woodbury_solves_even_when_the_shift_is_a_ritz_value(ritz):
    metric, rhs = random_case(12, ritz)
    extra = np.geomspace(1e-6, 1e6, 12)
    expected = np.linalg.solve(dense(metric) + np.diag(extra), rhs)
    np.testing.assert_allclose(metric.solve(rhs, extra), expected, rtol=1e-9)


def test_a_metric_that_rounding_makes_singular_is_not_solved():
    with pytest.raises(ValueError, match="H is singular"):
        pnkhb.LowRankMetric(np.eye(3, 1), [[1e-17]], 1.0).solve([1, 2, 3])


@pytest.mark.parametrize(
    ("V", "T", "shift", "message"),
    [
        (np.ones((3, 2)), np.eye(2), 1, "V must have orthonormal columns"),
        (np.eye(2, 3), np.eye(3), 1, "V must have orthonormal columns"),
        (np.ones(3), np.eye(1), 1, "V must be an n×l matrix"),
        (np.full((3, 2), np.nan), np.eye(2), 1, "V must be finite"),
        (np.eye(3, 2), np.eye(3), 1, r"T must have shape \(2, 2\)"),
        (np.eye(3, 2), [[2e-9, 1e-9], [0, 2e-9]], 1, "T must be symmetric"),
        (np.eye(3, 2), [[1, 2], [2, 1]], 1, "T must be positive definite"),
        (np.eye(3, 2), np.diag([1, 0]), 1, "T must be positive definite"),
        (np.eye(3, 2), 1j * np.eye(2), 1, "T must hold real numbers"),
        (np.eye(3, 2), np.eye(2), 0, "shift must be one positive number"),
        (np.eye(3, 2), np.eye(2), np.inf, "shift must be finite"),
    ],
)
def test_a_bad_metric_is_named(V, T, shift, message):
    with pytest.raises(ValueError, match=message):
        pnkhb.LowRankMetric(V, T, shift)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"metric": np.eye(3)}, "metric must be a LowRankMetric"),
        ({"y": np.ones(2)}, r"y must have shape \(3,\)"),
        ({"y": [0, np.nan, 0]}, r"y\[1\] is NaN"),
        ({"lower": [0, 0]}, "lower must be a scalar or have shape"),
        ({"upper": [1, 1, np.nan]}, "upper is NaN at index 2"),
        ({"lower": [0, 2, 0]}, "lower > upper at index 1"),
        ({"lower": np.inf, "upper": np.inf}, "lower is inf"),
        ({"method": "osqp"}, "method must be one of"),
        ({"comm": 3}, "comm must be an mpi4py communicator"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    metric, y = random_case(3, [2])
    with pytest.raises(ValueError, match=message):
        pnkhb.project(**{"metric": metric, "y": y, "lower": 0, "upper": 1} | change)
