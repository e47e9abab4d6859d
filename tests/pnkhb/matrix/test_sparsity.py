"""A sparse Hessian is found from gradients or products, within its budget, and checked."""

import json
from itertools import groupby

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator

import oracles
import pnkhb
from pnkhb._derivatives.sparsity.colouring import Colouring, read_pattern
from pnkhb._derivatives.sparsity.source import SparseHessian
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import read_bounds
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from validation.problems import PhaseField, Plate, Smoother

SIZE = 1200
SMOOTHER = Smoother(size=SIZE)
BAND = SMOOTHER.hess(SMOOTHER.x0)
smooth = SMOOTHER.fun_and_jac


def solve(fun=smooth, **options):
    given = {"x0": SMOOTHER.x0, "jac": True, "bounds": SMOOTHER.bounds, "maxfev": 1500}
    return pnkhb.minimize(fun, **(given | options))


def phases(result):
    return [model for model, _ in groupby(row["curvature"] for row in result.history[1:])]


def same_entries(pattern, matrix):
    return not (pattern != (matrix != 0)).nnz


@pytest.fixture(scope="module")
def least():
    return solve(hess=SMOOTHER.hess).fun


@pytest.mark.parametrize(
    "problem",
    [Plate(side=50), Plate(side=45, mesh=True), PhaseField(side=45, jump=1e4, mesh=True)],
    ids=["plate", "plate-mesh", "phase-field-mesh"],
)
def test_a_stiff_problem_gives_its_pattern_away(problem):
    given = {"x0": problem.x0, "bounds": problem.bounds}
    result = solve(problem.fun_and_jac, **given)
    assert result.success
    assert result.nfev < 700
    assert result.fun == pytest.approx(solve(problem.fun_and_jac, hess=problem.hess, **given).fun)
    hessian = problem.hess(result.x)
    scale = sparse.diags_array(hessian.diagonal() ** -0.5)
    assert abs(scale @ (hessian - hessian * result.hess_sparsity) @ scale).max() < 1e-4
    assert result.hess_sparsity.nnz <= hessian.nnz


def test_neither_the_order_nor_the_units_of_the_variables_matter(least):
    rng = np.random.default_rng(0)
    order, units = rng.permutation(SIZE), 10 ** rng.uniform(-6, 6, SIZE)
    places = np.argsort(order)

    def fun(x):
        value, gradient = smooth((x / units)[places])
        return value, gradient[order] / units

    result = solve(fun, x0=units / 2, bounds=Bounds(0, units), maxfev=400)
    assert result.fun == pytest.approx(least, rel=1e-10)
    assert same_entries(result.hess_sparsity, BAND[order][:, order])


def test_a_global_parameter_does_not_make_the_hessian_dense():
    def fun(x):
        (value, gradient), offsets = smooth(x[1:]), x[1:] - x[0]
        return value + offsets @ offsets / 2, np.append(-offsets.sum(), gradient + offsets)

    result = solve(fun, x0=np.full(SIZE + 1, 0.5), bounds=Bounds(0, 1))
    assert result.success
    assert result.hess_sparsity.nnz == BAND.nnz + 2 * SIZE + 1
    assert Colouring(result.hess_sparsity).count <= 6


def test_a_gradient_in_single_precision_gives_the_pattern():
    problem = Smoother(size=SIZE, weight=1e4)

    def fun(x):
        value, gradient = problem.fun_and_jac(x.astype(np.float32).astype(float))
        return value, gradient.astype(np.float32)

    assert same_entries(solve(fun, maxfev=300).hess_sparsity, BAND)


def test_a_dense_hessian_costs_two_gradients_once():
    def fun(x):
        (value, gradient), mean = smooth(x), x.mean()
        return value + SIZE * mean**2 / 2, gradient + mean

    result, without = solve(fun, maxiter=300), solve(fun, maxiter=300, hess_sparsity=False)
    assert result.nfev == without.nfev + 2
    assert result.hess_sparsity is None
    assert result.message == without.message
    assert solve(fun, x0=result.x, resume=result, maxiter=300).state["sparsity_searching"] == 2


@pytest.mark.parametrize(
    "options",
    [{"hess_sparsity": False}, {"preset": "paper"}, {"curvature": "lbfgs"}, {"rank": 5}],
    ids=str,
)
def test_a_run_that_asks_for_another_metric_makes_no_search(monkeypatch, options):
    monkeypatch.setattr(SparseHessian, "entries", None)
    assert solve(maxfev=200, **options).hess_sparsity is None


def test_the_search_costs_less_than_the_steps_before_it():
    state = solve().state
    assert 20 < state["sparsity_searching"] < state["sparsity_stepping"]
    assert solve(Smoother(size=SIZE, weight=0.1).fun_and_jac).state["sparsity_searching"] == 0


@pytest.mark.parametrize(
    "pattern",
    [BAND, sparse.triu(BAND), BAND.toarray() != 0, 0 * BAND],
    ids=["sparse", "triangle", "dense", "stored zeros"],
)
def test_a_given_pattern_needs_no_search(pattern, least):
    result = solve(hess_sparsity=pattern)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-12)
    assert result.state["sparsity_searching"] == 0
    assert result.nfev < 100
    assert same_entries(result.hess_sparsity, BAND)


def test_a_constant_hessian_is_differenced_once(monkeypatch):
    matrix, calls = Colouring.matrix, []
    monkeypatch.setattr(Colouring, "matrix", lambda *given: calls.append(0) or matrix(*given))
    result = solve(hess_sparsity=BAND, curvature="hessian", gtol=0, maxiter=2)
    assert phases(result) == ["hessian"]
    assert len(calls) == 1 < result.nit


def without_one_entry():
    pattern = sparse.lil_array(BAND)
    pattern[600, 602] = pattern[602, 600] = 0
    return pattern


@pytest.mark.parametrize("curvature", ["auto", "hessian"])
@pytest.mark.parametrize("pattern", [sparse.eye_array(SIZE), without_one_entry()])
def test_a_pattern_that_lacks_entries_is_completed_and_named(pattern, curvature, least):
    result = solve(hess_sparsity=pattern, curvature=curvature)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-12)
    assert "hess_sparsity lacked entries" in result.message
    assert same_entries(result.hess_sparsity, BAND)


def test_a_pattern_that_changes_is_followed():
    def fun(x):
        (value, gradient), excess = smooth(x), np.maximum(x[:-200] - x[200:] - 0.3, 0)
        gradient[:-200] += 10 * excess
        gradient[200:] -= 10 * excess
        return value + 5 * excess @ excess, gradient

    result = solve(fun, maxfev=3000)
    whole = solve(fun, hess_sparsity=BAND + sparse.eye_array(SIZE, k=200))
    assert result.success
    assert result.fun == pytest.approx(whole.fun, rel=1e-10)
    assert BAND.nnz < result.hess_sparsity.nnz < whole.hess_sparsity.nnz


@pytest.mark.parametrize(
    "second", [{"hessp": SMOOTHER.hessp}, {"hess": lambda x: aslinearoperator(BAND)}], ids=list
)
def test_products_take_the_place_of_differences(second):
    result = solve(**second)
    assert result.success
    assert result.nfev < result.nit + 25 < result.nit + result.nhev
    assert same_entries(result.hess_sparsity, BAND)


def test_probes_keep_to_the_box_the_calling_order_and_the_budget():
    lower, upper, seen = np.zeros(SIZE), np.ones(SIZE), []
    lower[::300] = upper[::300] = 0.5
    upper[7::310] = 1e-9

    def fun(x):
        assert ((lower <= x) & (x <= upper)).all()
        seen.append(x.copy())
        return SMOOTHER.fun(x)

    def jac(x):
        np.testing.assert_array_equal(x, seen[-1])
        return SMOOTHER.jac(x)

    whole = solve(fun, jac=jac, bounds=Bounds(lower, upper))
    assert whole.success
    assert whole.nfev == len(seen)
    seen.clear()
    cut = solve(fun, jac=jac, bounds=Bounds(lower, upper), maxfev=whole.nfev - 45)
    assert cut.status is pnkhb.Status.MAXFEV
    assert len(seen) == whole.nfev - 45


def test_short_runs_find_the_pattern_and_keep_it_through_json(least):
    result = solve(maxiter=10)
    for _ in range(20):
        result = solve(x0=result.x, resume=result, maxiter=10)
    assert result.fun == pytest.approx(least, rel=1e-12)
    state = json.loads(json.dumps(result.state, default=np.ndarray.tolist))
    assert same_entries(solve(resume={"state": state}, maxiter=1).hess_sparsity, BAND)


def test_runs_that_are_too_short_for_a_search_still_take_steps():
    result, steps = solve(maxfev=30), 0
    for _ in range(25):
        result = solve(x0=result.x, resume=result, maxfev=30)
        steps += result.nit
    assert steps > 25 * 30 / 2


def test_a_damaged_pattern_in_a_state_is_refused():
    state = solve(hess_sparsity=BAND, maxiter=1).state
    with pytest.raises(ValueError, match="damaged sparsity pattern"):
        solve(resume={"state": state | {"sparsity_columns": state["sparsity_columns"] + 1}})


@pytest.mark.parametrize("pattern", [np.eye(3), "banded", 2, np.ones(SIZE), sparse.eye_array(3)])
def test_a_bad_pattern_is_refused_by_name(pattern):
    with pytest.raises(ValueError, match="hess_sparsity must"):
        solve(hess_sparsity=pattern)


@pytest.mark.parametrize("seed", range(5))
def test_the_colouring_recovers_any_symmetric_matrix(seed):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(40, 40)) * (rng.random((40, 40)) < 0.02 * 2**seed)
    matrix, box = half + half.T, read_bounds(Bounds(0, 1), 40)

    def fun(x):
        return x @ matrix @ x / 2, matrix @ x

    evaluator = Evaluator(fun, (), True, None, None, box, Options(), SERIAL)
    evaluator.remember(point := evaluator.at(rng.random(40).round()))
    source = SparseHessian(evaluator, box, read_pattern(matrix, 40))
    np.testing.assert_allclose(source.at(point, box.fixed).toarray(), matrix, atol=1e-9)
    assert source.verified


def test_the_audit_confirms_the_found_matrices():
    problem = PhaseField(side=15, jump=1e5)
    report = oracles.audit(problem.fun_and_jac, problem.x0, jac=True, bounds=problem.bounds)
    assert report.ok, report
    assert "hessian" in phases(report.result)
