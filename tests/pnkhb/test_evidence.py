"""What a success claims, what it costs, and what a result says of it."""

import copy
import pickle
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LbfgsInvHessProduct, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator

import oracles
import pnkhb
from pnkhb import Status, _solve

TIMES = np.linspace(0, 5, 60)
DATA = 2 * np.exp(-1.3 * TIMES) + 0.2 + np.random.default_rng(0).normal(0, 0.02, 60)


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] - DATA


def bowl(size, condition, **options):
    weights = np.geomspace(1, condition, size)
    turn = np.cos(np.arange(size))

    def fun(x):
        moved = x - 1 - 2 * turn * (turn @ (x - 1)) / (turn @ turn)
        pull = weights * moved
        return 1 + moved @ pull / 2, pull - 2 * turn * (turn @ pull) / (turn @ turn)

    return pnkhb.minimize(fun, np.zeros(size), jac=True, hess_sparsity=False, **options)


def test_the_judge_changes_nothing_and_evaluates_nothing(monkeypatch):
    judge, calls, verdicts = _solve.judge, [], set()

    def twice(point, look, progress, tolerances):
        before, count = copy.copy(vars(progress)), len(calls)
        verdict = judge(point, look, progress, tolerances)
        assert judge(point, look, progress, tolerances) == verdict
        assert (vars(progress), len(calls)) == (before, count)
        verdicts.add(getattr(verdict, "name", "END"))
        return verdict

    monkeypatch.setattr(_solve, "judge", twice)
    for fun in np.cos, lambda x: 1e-9 * (x - 1) ** 2, lambda x: np.abs(x - 1) + np.abs(x[0] - x):
        pnkhb.minimize(lambda x, fun=fun: calls.append(0) or fun(x).sum(), [0.0, 0.0, 0.0])
    pnkhb.minimize(lambda x: calls.append(0) or (x @ x, -2 * x), [1.0, 2.0], jac=True)
    assert verdicts == {"STEP", "ESCAPE", "LOOK", "REFINE", "RECOVER", "ADOPT", "END"}


@pytest.mark.parametrize(
    ("size", "condition", "words"),
    [
        (45, 1e3, "The whole Hessian shows"),
        (2000, 2, "Products with the Hessian show"),
        (2000, 1e3, "budget was spent"),
    ],
)
def test_the_message_says_how_the_look_ended(size, condition, words):
    result = bowl(size, condition)
    assert result.success
    assert words in result.message


@pytest.mark.parametrize("condition", [2, 1e2, 1e4])
@pytest.mark.parametrize("size", [300, 5000])
def test_the_evidence_costs_at_most_a_fifth_more_gradients_and_eighty(size, condition):
    result = bowl(size, condition)
    passed = next(row["njev"] for row in result.history if row["optimality"] <= 1e-6)
    assert result.success
    assert result.njev <= 1.2 * passed + 80


@pytest.mark.parametrize(("gtol", "most"), [(1e-4, 12), (1e-3, 5), (1e-1, 0)])
def test_a_loose_gtol_pays_less(gtol, most):
    result = bowl(5000, 1e2, gtol=gtol)
    assert result.success
    assert result.njev - result.history[-1]["njev"] <= most


@pytest.mark.parametrize("size", [10, 11, 49, 51, 1000])
def test_a_maximum_is_left_at_every_size(size):
    call = {"jac": lambda x: -np.sin(x), "bounds": Bounds(-4, 4)}
    result = pnkhb.minimize(lambda x: np.cos(x).sum(), np.zeros(size), **call)
    assert result.success
    assert result.fun == pytest.approx(-size)


def test_the_papers_method_does_not_leave_a_maximum_but_claims_no_success_there():
    call = {"jac": lambda x: -np.sin(x), "preset": "paper"}
    result = pnkhb.minimize(lambda x: np.cos(x).sum(), np.zeros(11), **call)
    assert (result.status, result.nit) == (Status.STALLED, 0)
    assert "lower nearby" in result.message


@pytest.mark.parametrize("size", [11, 60])
@pytest.mark.parametrize("name", ["hess", "hessp"])
def test_a_hessian_that_hides_a_saddle_is_not_believed(name, size):
    bends = np.r_[-2.0, np.linspace(0.5, 9, size - 1)]
    given = {"hess": lambda x: sparse.diags_array(abs(bends)), "hessp": lambda x, v: abs(bends) * v}
    result = pnkhb.minimize(
        lambda x: (bends @ x**2 / 2 + np.sum(x**4) / 4, bends * x + x**3),
        np.zeros(size),
        jac=True,
        **{name: given[name]},
    )
    assert result.fun == pytest.approx(-1)


@pytest.mark.parametrize("rows", [6, 30])
@pytest.mark.parametrize("lower", [-np.inf, 0])
def test_a_product_of_factors_leaves_zero(rows, lower):
    matrix = np.outer(*np.random.default_rng(0).uniform(1, 2, (2, rows)))
    result = pnkhb.least_squares(
        lambda x: (np.outer(x[:rows], x[rows:]) - matrix).ravel(),
        np.zeros(2 * rows),
        bounds=(lower, np.inf),
    )
    assert result.success
    assert result.cost < 1e-15


def large_regression():
    random = np.random.default_rng(1)
    A = 1e3 * random.random((200, 4))
    b = A @ [900, 1100, 400, 700] + 1e4 * random.standard_normal(200)
    problem = {"fun": lambda x: np.sum((A @ x - b) ** 2), "jac": lambda x: 2 * (A @ x - b) @ A}
    return A, b, problem | {"x0": np.zeros(4)}


def test_the_default_gtol_is_waived_at_a_minimiser_but_a_named_one_is_not():
    A, b, problem = large_regression()
    doors = (
        lambda **named: pnkhb.minimize(**problem, **named),
        lambda **named: pnkhb.least_squares(lambda x: A @ x - b, np.zeros(4), lambda x: A, **named),
        lambda gtol=None: pnkhb.lsq_linear(A, b, tol=gtol),
    )
    for solve in doors:
        default, named = solve(), solve(gtol=1e-9)
        assert (default.success, named.success) == (True, False)
        assert_allclose([default.x, named.x], [np.linalg.lstsq(A, b)[0]] * 2, rtol=1e-8)


def test_the_audit_accepts_that_only_from_a_run_that_has_stalled_at_a_minimiser():
    problem = large_regression()[2] | {"referee": "certificate"}

    def claims(**changes):
        def solver(*given, **options):
            result = pnkhb.minimize(*given, **options | changes)
            result.update(success=True, status=Status.CONVERGED)
            return result

        return solver

    def failed(**changes):
        return {f.check for f in oracles.audit(**problem | changes).problems if f.verdict == "fail"}

    assert oracles.audit(**problem).ok
    assert failed(solver=claims(), gtol=1e-9) == {"stationarity"}
    assert failed(solver=claims(maxiter=2)) == {"stationarity"}


@pytest.mark.parametrize("size", [1e-30, 1e-12, 1e12, 1e18, 1e30])
@pytest.mark.parametrize("given", [True, False])
def test_data_of_any_size_are_fitted_from_a_start_of_one(size, given):
    A = np.c_[np.ones(60), TIMES]
    b = size * (2 + TIMES + DATA)
    result = pnkhb.least_squares(lambda p: A @ p - b, [1, 1], (lambda p: A) if given else None)
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(A, b)[0], rtol=1e-5)


@pytest.mark.parametrize("size", [3, 200])
def test_a_plateau_is_named_with_its_variables(size):
    used = np.arange(size) != 1
    results = (
        pnkhb.minimize(lambda x: (used @ (x - 1) ** 2, 2 * used * (x - 1)), 0.0 * used, jac=True),
        pnkhb.least_squares(lambda x: np.r_[used * (x - 1), 1], 0.0 * used),
    )
    for result in results:
        assert result.success
        assert "plateau: f does not change with x[1]." in result.message
    assert "plateau" not in pnkhb.least_squares(decay, np.ones(3)).message


def test_a_step_strands_few_peaks_at_an_amplitude_of_zero():
    random, t, lost = np.random.default_rng(5), np.linspace(0, 40, 81), 0

    def peak(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]

    for _ in range(100):
        centre = random.uniform(12, 28)
        counts = random.poisson(peak([random.uniform(40, 100), centre, random.uniform(1, 2), 20]))
        result = pnkhb.least_squares(
            lambda p, counts=counts: (peak(p) - counts) / np.sqrt(counts),
            [counts.max() - 20, 20, 3, 20],
            bounds=([0, 0, 0.3, 0], [np.inf, 40, 10, np.inf]),
        )
        lost += result.x[0] == 0 or abs(result.x[1] - centre) > 1
    assert lost <= 6


def test_an_amplitude_that_belongs_at_zero_gets_there_and_passes_the_audit():
    def residuals(p):
        return p[0] * np.exp(-p[1] * TIMES) + DATA

    bounds = Bounds([0, 0], [9, 2])
    report = oracles.audit(residuals, [1.0, 1.0], bounds=bounds, residuals=True)
    assert report.result.success
    assert report.result.x[0] == 0
    assert "x[1]" in report.result.message or report.result.active_mask[1]
    assert not [finding for finding in report.problems if finding.verdict == "fail"]


@pytest.mark.parametrize("wall", [1.4, 1.5])
def test_a_fit_slides_along_a_region_without_values(wall):
    result = pnkhb.least_squares(lambda p: decay(p) + (0 if p[1] < wall else np.nan), [0.5, 1, 1])
    assert result.success
    assert_allclose(result.x, pnkhb.least_squares(decay, np.ones(3)).x, rtol=1e-5)


@pytest.mark.parametrize("given", [True, False])
def test_hess_inv_is_the_inverse_hessian_of_the_free_variables(given):
    random = np.random.default_rng(0)
    X = np.c_[np.ones(2000), random.standard_normal((2000, 2)), 30 * random.random(2000)]
    counts = random.poisson(np.exp(X @ [1, 0.3, -0.2, 0.02]))
    result = pnkhb.minimize(
        lambda b: np.sum(np.exp(X @ b) - counts * (X @ b)),
        np.zeros(4),
        jac=(lambda b: (np.exp(X @ b) - counts) @ X) if given else None,
        bounds=Bounds(0, 2),
    )
    free = np.ix_(*2 * [result.active == 0])
    wanted = np.linalg.inv((X.T * np.exp(X @ result.x) @ X)[free])
    assert result.active.tolist() == [0, 0, -1, 0]
    for inverse in result.hess_inv, pickle.loads(pickle.dumps(result)).hess_inv:
        assert isinstance(inverse, LbfgsInvHessProduct)
        assert_allclose(inverse.todense()[free], wanted, rtol=0.01, atol=1e-3 * abs(wanted).min())
        assert_allclose(inverse @ X[0], inverse.todense() @ X[0], rtol=1e-9)


@pytest.mark.parametrize("curvature", ["auto", "lanczos"])
@pytest.mark.parametrize("height", [1e-6, 1e6])
def test_hess_inv_of_a_large_problem_has_its_scale(height, curvature):
    weights = height * np.linspace(1, 4, 3000)
    result = pnkhb.minimize(
        lambda x: (weights @ (x - 1) ** 2 / 2, weights * (x - 1)),
        np.zeros(3000),
        jac=True,
        curvature=curvature,
    )
    vector = np.cos(np.arange(3000) ** 2)
    assert 0.2 < vector @ (result.hess_inv @ vector) / (vector @ (vector / weights)) < 5


def test_a_spent_budget_returns_the_lowest_point_though_it_has_no_gradient_yet():
    bare = 0
    for budget in range(8, 120, 3):
        seen = []
        result = pnkhb.minimize(
            lambda x, seen=seen: seen.append(rosen(x)) or seen[-1], np.zeros(6), maxfev=budget
        )
        assert result.fun == rosen(result.x) <= 1.001 * min(seen)
        assert np.isnan(result.jac).all() or np.allclose(result.jac, rosen_der(result.x), atol=0.01)
        bare += np.isnan(result.optimality)
    assert bare


@pytest.mark.parametrize("piece", [5, 12, 25, 45, 120])
@pytest.mark.parametrize("fun", [rosen, lambda x: np.cosh(x - 0.3).sum()], ids=["valley", "bowl"])
def test_pieces_of_any_length_come_to_an_end_without_a_gradient(fun, piece):
    result = pnkhb.minimize(fun, np.zeros(3), maxfev=piece)
    for _ in range(150):
        if result.status is Status.MAXFEV:
            result = pnkhb.minimize(fun, result.x, resume=result, maxfev=piece)
    assert result.success or (piece < 45 and "Raise maxfev" in result.message)


def test_a_pattern_is_found_in_pieces_that_are_shorter_than_its_search_and_matrix():
    data = np.sin(np.arange(400) / 20) + np.random.default_rng(0).normal(0, 0.3, 400)
    bend = sparse.diags_array([1e3, -2e3, 1e3], offsets=[0, 1, 2], shape=(398, 400), format="csr")

    def fun(x):
        bent = bend @ x
        return (np.sum((x - data) ** 2) + bent @ bent) / 2, x - data + bent @ bend

    result, call = None, {"jac": True, "bounds": Bounds(0), "maxfev": 40}
    for _ in range(30):
        if result is None or not result.success:
            result = pnkhb.minimize(
                fun, data if result is None else result.x, resume=result, **call
            )
    assert result.success


def test_the_clock_is_read_during_differences_and_while_an_operator_is_read(monkeypatch):
    ticks, A = [], np.random.default_rng(0).standard_normal((500, 300))
    monkeypatch.setattr(time, "perf_counter", lambda: len(ticks))

    def ticking(function):
        return lambda x: ticks.append(0) or function(x)

    operator = LinearOperator(A.shape, ticking(A.dot), ticking(A.T.dot), dtype=float)
    for solve in (
        lambda: pnkhb.least_squares(ticking(np.cos), np.ones(300), max_time=20),
        lambda: pnkhb.lsq_linear(operator, np.ones(500), max_time=20),
    ):
        ticks.clear()
        result = solve()
        assert (result.pnkhb_status, len(ticks)) == (Status.MAX_TIME, 20)
        assert result.cost == pytest.approx(result.fun @ result.fun / 2)
        assert np.isnan(result.standard_errors).all()


def test_masked_data_are_refused_by_name():
    masked, A = np.ma.masked_equal([1.0, -999, 3], -999), np.eye(3)
    for call, name in (
        (lambda: pnkhb.lsq_linear(A, masked), r"b\[1\] is masked"),
        (lambda: pnkhb.lsq_linear(A * masked, np.ones(3)), "A must be finite"),
        (lambda: pnkhb.lsq_linear(A, np.ones(3), (masked, 9)), "lower is NaN at index 1"),
        (lambda: pnkhb.least_squares(lambda p: p - masked, np.ones(3)), r"\(x0\)\[1\] is masked"),
        (lambda: pnkhb.minimize(rosen, masked), r"x0\[1\] is masked"),
    ):
        with pytest.raises(ValueError, match=name):
            call()


def test_an_answer_at_the_origin_is_not_followed_into_underflow():
    result = pnkhb.minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0], jac=True)
    assert result.success
    assert result.nit <= 6


def test_a_root_needs_no_finer_differences():
    calls = []
    result = pnkhb.least_squares(lambda x: calls.append(x) or x * x - 2, np.linspace(1, 2, 30))
    assert result.success
    assert len(calls) < 25 * 30


@pytest.mark.parametrize("size", [10, 100])
def test_a_singular_minimum_of_zero_is_confirmed_from_values(size):
    result = pnkhb.minimize(lambda x: (x.sum() - 1) ** 2, np.linspace(1, 2, size))
    assert result.success
    assert result.nfev < 30_000


def test_the_rounding_of_a_steep_wall_is_not_taken_for_noise():
    """In a polynomial of the year, a move of 1e-11 raises f a billionfold."""
    A = np.vander(2000 + 4 * TIMES, 7)
    result = pnkhb.minimize(lambda x: np.sum((A @ x - DATA) ** 2), np.zeros(7), maxfev=20_000)
    values = [row["fun"] for row in result.history]
    assert np.diff(values).max() < 1e-7 * result.fun


@pytest.mark.parametrize("size", [5, 45])
def test_the_audit_confirms_a_success_in_single_precision(size):
    random = np.random.default_rng(size)
    A, b = (random.standard_normal(shape).astype("f4") for shape in ((200, size), 200))

    def fun(x):
        residuals = A @ x.astype("f4") - 10 * b
        return residuals @ residuals / 2, residuals @ A

    report = oracles.audit(fun, np.zeros(size), jac=True)
    assert report.result.success
    assert report.ok, report


def test_a_run_does_not_wander_in_the_rounding_of_an_exact_fit():
    random = np.random.default_rng(0)
    A = random.standard_normal((20, 40))
    b = A @ random.random(40)

    def fun(x):
        return np.sum((A @ x - b) ** 2) / 2, (A @ x - b) @ A

    result = pnkhb.minimize(fun, np.zeros(40), jac=True)
    assert result.success
    assert sum(row["fun"] < 1e-25 for row in result.history) <= 3
