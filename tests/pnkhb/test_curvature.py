"""The metrics that the solver builds, and what each source of curvature is good for."""

import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import oracles
import pnkhb
from validation.problems import JournalBearing, SparseLeastSquares, Torsion


def quadratic(H, b):
    return {
        "fun": lambda x: x @ (H @ x) / 2 - b @ x,
        "x0": np.zeros(len(b)),
        "jac": lambda x: H @ x - b,
        "hessp": lambda x, v: H @ v,
    }


def keywords(problem):
    return {"fun": problem.fun, "x0": problem.x0, "jac": problem.jac, "bounds": problem.bounds}


def spd(size, condition, seed=0):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return (Q * np.geomspace(1, condition, size)) @ Q.T, rng.normal(size=size)


def test_lanczos_stops_at_an_invariant_subspace():
    H = np.diag(np.repeat([1.0, 4.0, 9.0], 10))
    result = pnkhb.minimize(**quadratic(H, np.ones(30)), preset="paper")
    assert (result.nit, result.nhev) == (1, 3)
    np.testing.assert_allclose(result.x, 1 / np.diag(H))


def test_lanczos_stays_orthonormal_where_the_plain_recurrence_does_not():
    H, b = spd(120, 1e8)
    steps = []
    pnkhb.minimize(**quadratic(H, b), preset="paper", rank=80, maxiter=1, observer=steps.append)
    V, T = steps[0].lanczos.basis, steps[0].lanczos.tridiagonal
    np.testing.assert_allclose(V.T @ V, np.eye(80), atol=1e-13)
    np.testing.assert_allclose(V.T @ H @ V, T, atol=1e-6)
    residual = np.linalg.norm(H @ steps[0].trials[0].y - b) / np.linalg.norm(b)
    assert steps[0].lanczos.residual == pytest.approx(residual, rel=1e-5)


@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize("diagonal", [[-2, -1, 3, 5], [0, 0, 1, 2], [0, 0, 0, 0]], ids=str)
def test_negative_and_zero_curvature_leave_the_metric_positive(preset, diagonal):
    report = oracles.audit(
        **quadratic(np.diag(np.array(diagonal, float)), np.ones(4)),
        bounds=Bounds(-2, 2),
        preset=preset,
        curvature="lanczos",
        referee="exact",
    )
    assert report.ok, report
    assert report.result.success
    np.testing.assert_allclose(
        report.result.x, [1 / d if d > 0 else 2 for d in diagonal], atol=1e-6
    )


@pytest.mark.parametrize("curvature", ["auto", "lanczos", "lbfgs"])
@pytest.mark.parametrize("form", ["vector", "matrix", "sparse", "operator", "function"])
def test_each_form_of_preconditioner_keeps_the_lemmas_and_saves_work(form, curvature):
    core, b = spd(40, 5)
    scales = np.geomspace(1, 1e3, 40)
    H = scales[:, None] * core * scales
    inverse = 1 / np.diag(H)
    given = {
        "vector": inverse,
        "matrix": np.diag(inverse),
        "sparse": sparse.diags_array(inverse),
        "operator": aslinearoperator(np.diag(inverse)),
        "function": lambda v: inverse * v,
    }[form]
    problem = quadratic(H, b * scales) | {"bounds": Bounds(0, np.inf), "rank": 8}
    problem |= {"curvature": curvature, "gtol": 1e-5}
    report = oracles.audit(**problem, precond=lambda x: given, referee="certificate")
    assert report.ok, report
    assert report.result.success
    plain = pnkhb.minimize(**problem, maxiter=report.result.nit)
    assert plain.optimality > 100 * report.result.optimality


@pytest.mark.parametrize("curvature", ["lanczos", "lbfgs"])
@pytest.mark.parametrize("given", [-np.ones(3), -np.eye(3), np.ones(2), np.eye(2), "text"], ids=str)
def test_a_bad_preconditioner_is_named(given, curvature):
    with pytest.raises(ValueError, match="precond"):
        pnkhb.minimize(
            **quadratic(np.eye(3), np.ones(3)), precond=lambda x: given, curvature=curvature
        )


def test_multigrid_makes_the_steps_nearly_independent_of_the_grid():
    steps = {}
    for side in (31, 127):
        problem = Torsion(side=side)
        result = pnkhb.minimize(
            **keywords(problem), hessp=problem.hessp, precond=problem.precond, gtol=1e-4 / side**2
        )
        assert result.success
        steps[side] = result.nit
    assert steps[127] <= 2 * steps[31]


def test_the_secant_metric_satisfies_the_latest_secant_equation():
    H, b = spd(60, 100)
    steps = []
    pnkhb.minimize(**quadratic(H, b), rank=5, maxiter=12, observer=steps.append)
    before, step = steps[-2:]
    assert step.metric.V.shape[1] <= 10
    image = step.scaling * (step.metric @ (step.scaling * (step.x - before.x)))
    np.testing.assert_allclose(image, step.gradient - before.gradient, atol=1e-10)


@pytest.mark.parametrize("projection", ["dual", "ipm"])
@pytest.mark.parametrize(("single", "error"), [(False, 1e-9), (True, 1e-5)])
def test_the_compact_form_takes_the_steps_of_the_general_projection(
    projection, single, error, monkeypatch
):
    if not single:
        monkeypatch.setattr("pnkhb._curvature.pairs._SINGLE_CONDITION", 0.0)
    problem = keywords(SparseLeastSquares(columns=20_000)) | {"maxiter": 10, "rank": 4}
    compact, general = pnkhb.minimize(**problem), pnkhb.minimize(**problem, projection=projection)
    assert sum(row["projection_iterations"] for row in compact.history) > 10
    np.testing.assert_allclose(compact.x, general.x, atol=error)


def test_an_observer_does_not_change_the_run():
    problem = keywords(SparseLeastSquares(columns=300)) | {"maxiter": 30}
    watched = pnkhb.minimize(**problem, observer=lambda step: step.x.fill(np.nan))
    np.testing.assert_array_equal(watched.x, pnkhb.minimize(**problem).x)


def test_the_learnt_diagonal_beats_lbfgsb_on_badly_scaled_columns():
    problem = keywords(SparseLeastSquares(columns=3000))
    ours = pnkhb.minimize(**problem, maxfev=50)
    theirs = optimize.minimize(**problem, method="L-BFGS-B", options={"maxfun": 100, "ftol": 0})
    assert theirs.nfev >= 100
    assert ours.fun < theirs.fun


@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize(
    ("problem", "learns"), [(Torsion(side=60), False), (SparseLeastSquares(columns=3600), True)]
)
def test_the_diagonal_is_learnt_only_where_the_rows_are_uneven(problem, learns, second_order):
    steps = []
    hessp = problem.hessp if second_order else None
    result = pnkhb.minimize(**keywords(problem), hessp=hessp, maxiter=20, observer=steps.append)
    assert (np.ptp(steps[-1].scaling) > 0) == learns
    assert result.nhev == second_order * (1 if learns else 2)


def test_differenced_products_count_against_the_budget_through_scipy():
    calls = []

    def joint(x):
        calls.append(x)
        return rosen(x), rosen_der(x)

    options = {"curvature": "lanczos", "maxfev": 25}
    result = optimize.minimize(joint, np.zeros(8), jac=True, method=pnkhb.minimize, options=options)
    assert len(calls) == result.nfev == 25


def test_lanczos_takes_over_a_slow_small_problem():
    problem = {"fun": rosen, "x0": np.full(30, -1.2), "jac": rosen_der, "bounds": Bounds(-2, 2)}
    pairs_only = pnkhb.minimize(**problem, hessp=rosen_hess_prod, curvature="lbfgs")
    both = pnkhb.minimize(**problem, hessp=rosen_hess_prod)
    assert pairs_only.success
    assert both.success
    assert both.history[40]["nhev"] == 0 < both.history[-1]["nhev"]
    assert both.nfev < pairs_only.nfev


@pytest.mark.parametrize(
    "wrap", [np.asarray, sparse.csr_array, aslinearoperator, np.ndarray.tolist]
)
def test_each_form_of_hessian_gives_the_same_run(wrap):
    problem = {"fun": rosen, "x0": np.zeros(5), "jac": rosen_der, "curvature": "lanczos"}
    expected = pnkhb.minimize(**problem, hessp=rosen_hess_prod)
    result = pnkhb.minimize(**problem, hess=lambda x: wrap(rosen_hess(x)))
    assert result.nit == expected.nit
    np.testing.assert_allclose(result.x, expected.x, atol=1e-9)


@pytest.mark.parametrize("size", [2, 500])
@pytest.mark.parametrize("box", [(-2, 2), (0, 2), (-2, 0), (-np.inf, np.inf)], ids=str)
@pytest.mark.parametrize("others", [0.0, 0.5])
def test_a_saddle_is_left_for_a_minimum(size, box, others):
    curvatures = np.linspace(1, 3, size)
    curvatures[0] = -1
    x0 = np.full(size, others)
    x0[0] = 0
    report = oracles.audit(
        lambda x: curvatures @ x**2 / 2 + x[0] ** 4 / 4,
        x0,
        jac=lambda x: curvatures * x + np.eye(1, size)[0] * x[0] ** 3,
        hessp=lambda x, v: (curvatures + np.eye(1, size)[0] * 3 * x[0] ** 2) * v,
        bounds=Bounds(*box),
        referee="certificate",
    )
    assert report.ok, report
    assert report.result.success
    assert report.result.fun == pytest.approx(-0.25)


def test_negative_curvature_that_the_bounds_forbid_is_no_reason_to_go_on():
    problem = quadratic(np.array([[1.0, 3.0], [3.0, 1.0]]), np.zeros(2))
    result = pnkhb.minimize(**problem, bounds=Bounds(0, 1))
    assert result.success
    assert (result.nit, result.fun) == (0, 0)


def test_the_search_goes_on_where_changes_in_f_are_lost_in_rounding():
    H, b = spd(50, 1e3)
    problem = quadratic(H, b)
    result = pnkhb.minimize(
        lambda x: problem["fun"](x) + 1e12, problem["x0"], jac=problem["jac"], gtol=1e-10
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.solve(H, b), atol=1e-9)


@pytest.mark.parametrize("rank", [3, 10])
@pytest.mark.parametrize("uneven", [False, True])
def test_memory_stays_within_twice_the_rank_plus_twenty_vectors(rank, uneven):
    problem = JournalBearing(side=320, eccentricity=0.9) if uneven else Torsion(side=320)
    pnkhb.minimize(**keywords(Torsion(side=50)), rank=rank)  # Numba loads outside the count.
    tracemalloc.start()
    pnkhb.minimize(**keywords(problem), rank=rank, maxiter=40, gtol=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= (2 * rank + 20) * problem.x0.nbytes
