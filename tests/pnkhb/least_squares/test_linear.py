"""`lsq_linear` is as exact as `nnls`, however ill conditioned A is, and keeps A's sparsity."""

import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pnkhb

POSITIVE = (0, np.inf)


def matrices(rng):
    rows, columns = rng.integers(20, 90, 2)
    times, places = np.linspace(0, 1, rows)[:, None], np.linspace(0, 1, columns)
    yield rng.standard_normal((rows, columns)) * 10 ** rng.uniform(-6, 6, columns)
    yield np.exp(-(1000 ** (times - places)))
    yield np.exp(-(((times - places) / 0.1) ** 2))
    yield rng.integers(0, 3, (rows + columns, columns))[:, rng.integers(0, columns, columns)] * 1.0
    yield times ** np.arange(12)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix, aslinearoperator])
@pytest.mark.parametrize("seed", range(4))
def test_the_cost_is_that_of_nnls_from_any_start(seed, form):
    rng = np.random.default_rng(seed)
    for matrix in matrices(rng):
        clean = matrix @ np.maximum(rng.standard_normal(matrix.shape[1]), 0)
        target = clean + 1e-5 * abs(clean).max() * rng.standard_normal(clean.size)
        target *= 1e9 ** (seed % 3 - 1)
        x, distance = optimize.nnls(matrix, target, maxiter=10_000)
        for x0 in None, x * rng.uniform(0, 2, x.size) + x.min():
            result = pnkhb.lsq_linear(form(matrix), target, POSITIVE, x0=x0)
            assert result.success
            assert result.x.min() >= 0
            cost = np.sum((matrix @ result.x - target) ** 2) / 2
            assert cost <= (1 + 1e-9) * distance**2 / 2 + 1e-26 * (target @ target)


@pytest.mark.parametrize("seed", range(3))
def test_two_sided_and_equal_bounds_meet_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    for matrix in matrices(rng):
        lengths = np.linalg.norm(matrix, axis=0)
        target, upper = rng.standard_normal(len(matrix)), rng.integers(0, 4, lengths.size) / lengths
        result = pnkhb.lsq_linear(matrix, target, (-upper, upper))
        slopes = (matrix @ result.x - target) @ matrix / lengths
        assert result.success
        assert (abs(result.x) <= upper).all()
        assert slopes[result.x > -upper].max() < 1e-10
        assert slopes[result.x < upper].min() > -1e-10


@pytest.mark.parametrize("shape", [(3, 8), (10, 900)])
def test_an_underdetermined_system_gets_the_answer_of_least_norm(shape):
    rng = np.random.default_rng(0)
    matrix, target = rng.random(shape) * rng.uniform(1, 9, shape[1]), rng.random(shape[0])
    result = pnkhb.lsq_linear(matrix, target)
    np.testing.assert_allclose(result.x, np.linalg.pinv(matrix) @ target, atol=1e-12)
    np.testing.assert_allclose(result.unbounded_sol[0], result.x, atol=1e-12)


def scattered(columns, rng):
    where = rng.integers(2 * columns, size=8 * columns), np.arange(8 * columns) // 8
    return sparse.csr_array((rng.random(8 * columns), where), (2 * columns, columns))


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_a_start_near_the_answer_saves_steps(form):
    rng = np.random.default_rng(0)
    matrix, target = scattered(2000, rng), rng.random(4000)
    cold = pnkhb.lsq_linear(form(matrix), target, POSITIVE)
    warm = pnkhb.lsq_linear(form(matrix), target * (1 + 1e-5), POSITIVE, x0=cold.x)
    gradient = (matrix @ cold.x - target) @ matrix
    assert cold.success
    assert abs(np.minimum(cold.x, gradient)).max() <= 1e-6
    assert warm.success
    assert warm.nit < cold.nit / 2


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(("decades", "size"), [(6, 1.0), (0, 1e-9), (0, 1e9)])
def test_units_do_not_matter_to_a_large_problem(decades, size, form):
    rng = np.random.default_rng(0)
    matrix, target = scattered(1500, rng), rng.random(3000)
    units = sparse.diags_array(10 ** rng.uniform(-decades, decades, 1500))
    result = pnkhb.lsq_linear(form(matrix @ units), size * target, POSITIVE, max_iter=300)
    assert result.success
    assert result.cost / size**2 == pytest.approx(pnkhb.lsq_linear(matrix, target, POSITIVE).cost)


@pytest.mark.parametrize("size", [1.0, 1e9])
def test_a_sparse_matrix_whose_square_is_singular_is_refined(size):
    """So stiff a penalty on bending leaves a straight line."""
    places = np.linspace(0, 1, 1500)
    data = size * (2 + places + np.sin(40 * places))
    bends = sparse.diags_array([1e9, -2e9, 1e9], offsets=[0, 1, 2], shape=(1498, 1500))
    matrix = sparse.vstack([sparse.eye_array(1500), bends])
    result = pnkhb.lsq_linear(matrix, np.append(data, np.zeros(1498)), POSITIVE, max_iter=300)
    assert result.success
    np.testing.assert_allclose(result.x, np.polyval(np.polyfit(places, data, 1), places), rtol=1e-4)


@pytest.mark.parametrize("kind", ["full row", "wide"])
def test_a_gram_matrix_far_denser_than_a_is_never_formed(kind):
    rng, columns = np.random.default_rng(0), 4000
    tall = sparse.vstack([scattered(columns, rng), np.full((1, columns), 0.01)]).tocsr()
    matrix = tall if kind == "full row" else rng.standard_normal((20, columns))
    target = rng.random(matrix.shape[0])
    pnkhb.lsq_linear(matrix, target, POSITIVE)  # Loads the kernels.
    tracemalloc.start()
    try:
        result = pnkhb.lsq_linear(matrix, target, POSITIVE)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success
    assert peak < columns**2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2], [np.nan, 4]]}, r"A must be finite, but entry \[1, 0\] is NaN"),
        ({"A": np.eye(2) * 1e200}, "A must be small enough to be squared"),
        ({"A": np.eye(2) * 1j}, "A must hold real numbers"),
        ({"A": np.ones((2, 2, 2))}, "A must be a matrix"),
        ({"A": LinearOperator((2, 500), lambda v: v[:2])}, "A: a LinearOperator needs rmatvec"),
        ({"b": [1, 2, 3]}, r"b must have shape \(2,\)"),
        ({"b": [1, np.inf]}, r"b\[1\] is inf"),
        ({"b": [1, 1e200]}, "b must be small enough to be squared"),
        ({"x0": [1]}, "x0 must have one entry for each of A's 2 columns"),
        ({"bounds": (1, 0)}, "bounds: lower > upper"),
        ({"tol": -1}, "^tol must be a number"),
        ({"max_iter": 1.5}, "max_iter must be a whole number"),
        ({"verbose": 3}, "verbose must be one of"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        pnkhb.lsq_linear(**{"A": np.eye(2), "b": [1, 2]} | change)
