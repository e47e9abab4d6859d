"""The referees are right or say that they cannot tell, and the solver agrees with them."""

import itertools
import signal
import subprocess
import sys
from fractions import Fraction

import numpy as np
import osqp
import pytest
from scipy.optimize import rosen, rosen_der

import oracles
import pnkhb
from oracles._referees import choice, programmes
from oracles._referees.lifted import Attempt

SOLVERS = ["osqp", "highs", "exact"]


def drawn(size, rank, condition, scale=1.0, *, reach=1.0, soft=False, seed=0):
    """Ritz values from the shift up to `condition` times it, or down if `soft`."""
    rng = np.random.default_rng(seed)
    V = np.linalg.qr(rng.normal(size=(size, rank)))[0]
    values = scale * condition ** np.linspace(-1 if soft else 1, 0, rank)
    y = rng.normal(size=size) + reach * np.sqrt(size / rank) * V @ rng.normal(size=rank)
    upper = np.where(rng.random(size) < 0.1, np.inf if reach <= 1 else -1.0, 1.0)
    return pnkhb.LowRankMetric(V, np.diag(values), scale), y, -1.0, upper


def nudged(z, y, lower, upper, fraction=1e-6):
    inner = np.flatnonzero((z > lower + 0.1) & (z < upper - 0.1))
    z = z.copy()
    z[inner] += fraction * np.linalg.norm(z - y) / np.sqrt(inner.size)
    return z


@pytest.mark.parametrize("referee", SOLVERS)
def test_example_1(referee):
    problem = pnkhb.LowRankMetric(np.eye(2), [[1, 1], [1, 2]], 1e-3), [-1, 0], [-5, 3], [0, 8]
    answer = oracles.project(*problem, referee=referee)
    assert answer.conclusive
    np.testing.assert_allclose(answer.x, [-4, 3], rtol=1e-12)
    euclidean = oracles.check_projection(*problem, [-1, 3], referee=referee)
    assert (euclidean.verdict, euclidean.referee) == ("fail", referee)
    assert euclidean.value == pytest.approx(1)


@pytest.mark.parametrize("referee", SOLVERS)
@pytest.mark.parametrize(("scale", "unit"), [(1e-9, 1), (1e-6, 1e9), (1e9, 1e-9), (1e-150, 1e-150)])
def test_scale_does_not_fool_a_referee(referee, scale, unit):
    metric = pnkhb.LowRankMetric(np.eye(2), scale * np.array([[2, 1], [1, 2]]), scale)
    answer = oracles.project(metric, [2 * unit, 0.3 * unit], 0, unit, referee=referee)
    assert answer.conclusive
    np.testing.assert_allclose(answer.x, [unit, 0.8 * unit], rtol=1e-12)


@pytest.mark.parametrize("referee", ["osqp", "highs"])
@pytest.mark.parametrize("soft", [False, True])
def test_the_lifted_model_is_right_before_any_polishing(referee, soft):
    metric, y, lower, upper = drawn(20, 4, 100, soft=soft)
    solve = getattr(choice, f"by_{referee}")
    raw = solve(choice.Operator(metric), y, np.full(20, lower), upper).x
    exact = oracles.project(metric, y, lower, upper, referee="exact").x
    np.testing.assert_allclose(raw, exact, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_exact_arithmetic_matches_a_search_of_every_face(seed):
    metric, y, lower, _ = drawn(4, 2, 1e3, seed=seed, soft=seed % 2)
    H = np.array([metric @ axis for axis in np.eye(4)])
    candidates = []
    for face in itertools.product([-1.0, 0.0, 1.0], repeat=4):
        z, free = np.array(face), np.array(face) == 0
        z[free] -= np.linalg.solve(H[np.ix_(free, free)], (H @ (z - y))[free])
        if np.abs(z).max() <= 1:
            candidates.append(z)
    best = min(candidates, key=lambda z: (z - y) @ H @ (z - y))
    found = oracles.project(metric, y, lower, 1, referee="exact").x
    np.testing.assert_allclose(found, best, atol=1e-11)


def test_exact_arithmetic_rounds_once():
    metric = pnkhb.LowRankMetric(np.eye(2), [[2.0, 1.0], [1.0, 3.0]], 0.1)
    found = oracles.project(metric, [2.0, 0.3], None, [1, np.inf], referee="exact").x
    assert found.tolist() == [1.0, float(Fraction(0.3) + Fraction(1, 3))]


@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6, 1e8])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("soft", [False, True])
def test_both_methods_agree_with_an_independent_answer(condition, scale, soft):
    problem = drawn(300, 8, condition, scale, soft=soft)
    for method in ("ipm", "dual", "auto"):
        found = pnkhb.project(*problem, method=method)
        finding = oracles.check_projection(*problem, found.x, referee="certificate")
        assert found.converged
        assert finding.value <= 1e-8


@pytest.mark.parametrize("condition", [1e10, 1e13, 1e16])
@pytest.mark.parametrize("reach", [1, 30])
def test_beyond_that_neither_is_wrong_and_converged(condition, reach):
    problem = drawn(16, 5, condition, reach=reach)
    exact = oracles.project(*problem, referee="exact").x
    for method in ("ipm", "dual", "auto"):
        found = pnkhb.project(*problem, method=method)
        right = np.linalg.norm(found.x - exact) <= 1e-8 * np.linalg.norm(exact - problem[1])
        assert right or not found.converged


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs an extended long double")
@pytest.mark.parametrize(("reach", "near_a_vertex"), [(0.3, False), (1.5, True)])
def test_the_certificate_decides_at_condition_1e15(reach, near_a_vertex):
    metric, y, lower, upper = drawn(24, 6, 1e15, reach=reach)
    metric = pnkhb.LowRankMetric(metric.V, np.diag(np.geomspace(1e15, 1e11, 6)), 1.0)
    z = oracles.project(metric, y, lower, upper, referee="exact").x
    assert (0 < ((lower < z) & (z < upper)).sum() <= 6) == near_a_vertex
    right = oracles.check_projection(metric, y, lower, upper, z)
    wrong = oracles.check_projection(metric, y, lower, upper, nudged(z, y, lower, upper))
    assert (right.verdict, wrong.verdict, wrong.referee) == ("pass", "fail", "certificate")
    assert wrong.value == pytest.approx(1e-6, rel=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_the_certificate_measures_the_error_of_a_point_on_the_wrong_face(seed):
    metric, y, lower, upper = drawn(24, 5, 1e2, reach=1, seed=seed)
    problem = pnkhb.LowRankMetric(metric.V, metric.T, 1e-5), y, lower, upper
    clipped, exact = np.clip(y, lower, upper), oracles.project(*problem, referee="exact").x
    finding = oracles.check_projection(*problem, clipped, referee="certificate")
    error = np.linalg.norm(clipped - exact) / np.linalg.norm(clipped - y)
    assert (finding.verdict, finding.value) == ("fail", pytest.approx(error))


def test_the_certificate_decides_at_a_million_variables():
    problem = drawn(1_000_000, 3, 1e4)
    z = pnkhb.project(*problem).x
    right = oracles.check_projection(*problem, z)
    wrong = oracles.check_projection(*problem, nudged(z, *problem[1:]))
    assert (right.verdict, right.referee, wrong.verdict) == ("pass", "certificate", "fail")


@pytest.mark.parametrize("point", [None, np.zeros(200)])
def test_a_solver_that_is_wrong_or_gives_up_is_inconclusive(monkeypatch, point):
    monkeypatch.setattr(choice, "by_osqp", lambda *_: Attempt(point, "optimal", 0.0))
    problem = drawn(200, 10, 1e8, reach=30)
    z = pnkhb.project(*problem).x
    assert not oracles.project(*problem).conclusive
    alone = oracles.check_projection(*problem, z, referee="osqp")
    assert alone.verdict == "inconclusive"
    assert not alone
    fallen_back = oracles.check_projection(*problem, z)
    assert (fallen_back.verdict, fallen_back.referee) == ("pass", "certificate")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"metric": "identity"}, "metric must be a LowRankMetric"),
        ({"y": [1.0]}, r"y must have shape \(2,\)"),
        ({"y": [0, np.nan]}, r"y\[1\] is nan"),
        ({"y": ["a", "b"]}, "y must hold real numbers"),
        ({"lower": [0, np.nan]}, "lower must not hold NaN"),
        ({"lower": [0, 2]}, r"lower\[1\] = 2.0 is above"),
        ({"upper": np.ones(3)}, "upper must have shape"),
        ({"referee": "gurobi"}, "referee must be one of"),
    ],
)
def test_bad_input_is_named(change, message):
    metric = pnkhb.LowRankMetric(np.eye(2), np.eye(2), 1.0)
    with pytest.raises(ValueError, match=message):
        oracles.project(**{"metric": metric, "y": [2, 0], "lower": 0, "upper": 1} | change)


def test_exact_arithmetic_states_its_limit():
    with pytest.raises(ValueError, match="at most 60 variables"):
        oracles.project(*drawn(61, 2, 10), referee="exact")


def test_importing_the_oracles_loads_no_optional_or_slow_library():
    code = "import sys, oracles; print({'cvxpy', 'pyomo', 'hypothesis'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("referee", [*SOLVERS, "certificate"])
@pytest.mark.parametrize("none", [1e15, 1e20, 1e308])
def test_a_huge_bound_is_as_good_as_none(referee, none):
    metric, y, lower, _ = drawn(12, 3, 1e3)
    z = oracles.project(metric, y, lower, None, referee="exact").x
    for scale in 1e-6, 1, 1e6:
        problem = metric, scale * y, scale * lower, none
        assert oracles.check_projection(*problem, scale * z, referee=referee)
        assert oracles.check_kkt(*problem, scale * z)
        assert oracles.check_variational_inequality(*problem, scale * z)


@pytest.fixture
def solves(monkeypatch):
    """The record of each solve that CVXPY asks of OSQP."""
    records, solve = [], osqp.OSQP.solve

    def recording(self, *args, **kwargs):
        records.append(solve(self, *args, **kwargs))
        return records[-1]

    monkeypatch.setattr(osqp.OSQP, "solve", recording)
    return records


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("outside", [5, 300])
def test_osqp_gets_only_the_bounds_that_matter_and_needs_few_iterations(solves, soft, outside):
    metric, y, _, _ = drawn(5000, 10, 1e2 if soft else 1e9, soft=soft)
    problem = metric, y, None, np.sort(y)[-outside - 1]
    finding = oracles.check_projection(*problem, pnkhb.project(*problem).x)
    assert (finding.verdict, finding.referee, len(solves)) == ("pass", "osqp", 1)
    assert solves[0].x.size <= 2 * outside
    assert solves[0].info.iter <= 200
    assert solves[0].info.status_polish == 0


@pytest.mark.parametrize("size", [12, 400])
def test_osqp_owes_nothing_to_the_answer_under_test(size):
    metric, y, lower, upper = drawn(size, 4, 1e3, reach=1)
    right = pnkhb.project(metric, y, lower, upper).x
    for z in np.zeros(size), np.full(size, lower), np.clip(y, lower, upper):
        finding = oracles.check_projection(metric, y, lower, upper, z, referee="osqp")
        error = np.linalg.norm(z - right) / np.linalg.norm(z - y)
        assert (finding.verdict, finding.value) == ("fail", pytest.approx(error))


def test_the_iteration_limit_keeps_osqps_point():
    outcome = programmes.least_norm_dense(np.array([[1.0, 0], [0.6, 0.8]]), np.ones(2), 2)
    assert outcome.status == "user_limit"
    assert outcome.x is not None


def test_ctrl_c_that_osqp_takes_ends_the_audit(monkeypatch):
    solve = osqp.OSQP.solve

    def interrupted(self, *args, **kwargs):
        record = solve(self, *args, **kwargs)
        record.info.status_val = osqp.SolverStatus.OSQP_SIGINT
        return record

    monkeypatch.setattr(osqp.OSQP, "solve", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            oracles.audit(rosen, np.zeros(4), jac=rosen_der, bounds=[(-1, 0.5)] * 4)
    finally:
        signal.signal(signal.SIGINT, previous)
