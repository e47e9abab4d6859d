"""A standard error is right, or it is marked and the result says why."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import pnkhb

T = np.linspace(0, 5, 60)
DATA = 2 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.03, 60)


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - DATA


def slopes(p):
    return np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(60)]


def coverage(loss, f_scale, form, count, points=200):
    """Whether each 95% interval that is given holds the truth, for noise of size 1."""
    design = np.c_[np.ones(points), np.linspace(-1, 1, points)]
    random, held = np.random.default_rng(1), []
    jac = {"dense": lambda p: design, "sparse": lambda p: sparse.csr_array(design)}.get(form)
    for _ in range(count):
        data = design @ [3, 5] + random.normal(size=points)
        call = (lambda p, data=data: design @ p - data), np.linalg.lstsq(design, data)[0] + 0.1, jac
        fit = pnkhb.least_squares(*call, loss=loss, f_scale=f_scale)
        assert bool(fit.error_notes) == np.isnan(fit.standard_errors).all()
        held += [] if fit.error_notes else list(abs(fit.x - [3, 5]) <= 1.96 * fit.standard_errors)
    return held


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_intervals_hold_the_truth_as_often_as_they_claim(loss):
    forms = ("dense", "sparse", "differenced")
    for k, f_scale in enumerate([0.01, 0.1, 0.3, 1, 3, 100][:: 5 if loss == "linear" else 1]):
        count = 100 if f_scale > 0.05 else 20
        held = coverage(loss, f_scale, forms[k % 3], count)
        assert len(held) == 200 or f_scale < 3
        assert held.count(False) <= 0.1 * 2 * count, f_scale
        assert len(held) < 100 or 0.9 <= np.mean(held) <= 0.99, f_scale


@pytest.mark.parametrize(("loss", "f_scale"), [("huber", 0.5), ("soft_l1", 0.7), ("cauchy", 1.4)])
def test_few_points_with_few_inliers_seldom_get_an_interval_that_misses(loss, f_scale):
    held = coverage(loss, f_scale, "dense", 200, points=20)
    assert held.count(True) > held.count(False)
    assert held.count(False) <= 0.1 * 2 * 200


def test_a_robust_fit_has_statsmodels_errors():
    models = pytest.importorskip("statsmodels.robust.robust_linear_model")
    random = np.random.default_rng(1)
    X, y = np.c_[np.ones(40), random.normal(size=(40, 2))], random.standard_t(2, 40)
    theirs = models.RLM(y, X).fit(tol=1e-14, maxiter=500, conv="coefs")
    robust = {"loss": "huber", "f_scale": 1.345 * theirs.scale}
    ours = pnkhb.least_squares(lambda b: X @ b - y, np.zeros(3), lambda b: X, **robust)
    assert_allclose(ours.standard_errors, theirs.bse, rtol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(ours)).covariance, theirs.cov_params(), rtol=1e-5)


def grid(side):
    line = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(side - 1, side))
    eye = sparse.eye_array(side)
    return sparse.vstack([sparse.kron(line, eye), sparse.kron(eye, line)])


def bends(size):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))


LARGE = {
    "grid": sparse.vstack([grid(33), 0.1 * sparse.eye_array(1089)]),
    "condition 1e6": sparse.vstack([bends(1100), 3e-6 * sparse.eye_array(1100)]),
    "singular": sparse.block_diag([grid(30), sparse.kron(sparse.eye_array(250), np.ones((3, 1)))]),
    "fill that cancels": sparse.kron(
        sparse.eye_array(400), [[1, 1, 1], [0, 1, 0], [0, 0, 1], [1, 1, 1], [0, 0, 0]]
    ),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_large_sparse_fit_has_the_errors_of_its_dense_copy(name):
    A = sparse.csr_array(LARGE[name])
    b = np.random.default_rng(0).normal(size=A.shape[0])
    found, wanted = (pnkhb.lsq_linear(form, b) for form in (A, A.toarray()))
    assert_allclose(found.standard_errors, wanted.standard_errors, rtol=5e-3)
    assert_allclose(np.sqrt(found.covariance.diagonal()), wanted.standard_errors, rtol=5e-3)
    assert found.error_notes == wanted.error_notes


def test_what_a_sparse_factorisation_cannot_resolve_is_unknown_and_not_infinite():
    A = sparse.csr_array(sparse.vstack([bends(1500), 3e-8 * sparse.eye_array(1500)]))
    fit = pnkhb.lsq_linear(A, np.random.default_rng(0).normal(size=A.shape[0]))
    assert np.isnan(fit.standard_errors).all()
    assert fit.error_notes


@pytest.mark.parametrize("weight", [1e3, 1e8, 1e10])
def test_a_heavy_row_acts_as_the_equation_that_it_enforces(weight):
    reduced = pnkhb.least_squares(lambda q: decay([q[0], q[1], 2.5 - q[0]]), [2, 1])
    fit = pnkhb.least_squares(lambda p: np.r_[decay(p), weight * (p[0] + p[2] - 2.5)], [1, 1, 1])
    assert_allclose(fit.standard_errors, reduced.standard_errors[[0, 1, 0]], rtol=1e-3)


def test_a_twin_on_its_bound_leaves_a_column_unidentified():
    random = np.random.default_rng(6)
    A = random.random((30, 3))
    b = A @ [1, 2, 3] + 0.01 * random.normal(size=30)
    fit = pnkhb.lsq_linear(np.c_[A, A[:, 0]], b, (0, np.inf), x0=[5, 0, 0, 0])
    assert not np.isfinite(fit.standard_errors[[0, 3]]).any()
    assert_allclose(fit.standard_errors[1:3], pnkhb.lsq_linear(A, b).standard_errors[1:])


def test_a_single_precision_jacobian_does_not_identify_a_redundant_parameter():
    def jac(p):
        columns = slopes([p[0] * np.exp(p[3]), p[1], 0]) * [np.exp(p[3]), 1, 1]
        return np.float32(np.c_[columns, columns[:, 0] * p[0]])

    fit = pnkhb.least_squares(lambda p: decay([p[0] * np.exp(p[3]), *p[1:3]]), [1, 1, 1, 0.4], jac)
    wanted = pnkhb.least_squares(decay, [1, 1, 1]).standard_errors
    assert_allclose(fit.standard_errors, [np.inf, *wanted[1:], np.inf], rtol=1e-3)
    assert fit.error_notes == ("Not identified by the data: x[0], x[3].",)


def test_a_run_that_fails_gives_no_errors():
    fit = pnkhb.least_squares(decay, [1, 1, 1], max_nfev=3)
    assert np.isnan(fit.standard_errors).all()
    assert "did not confirm" in fit.error_notes[0]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda J: J / 0.03,
        lambda J: J * np.random.default_rng(7).uniform(0.5, 2, (60, 1)),
        lambda J: J * [1, 1.2, 1],
        lambda J: J * (np.arange(60) != 3)[:, None],
    ],
)
def test_a_wrong_jacobian_gets_no_success(form, spoil):
    assert pnkhb.least_squares(decay, [1, 1, 1], lambda p: form(slopes(p))).success
    fit = pnkhb.least_squares(decay, [1, 1, 1], lambda p: form(spoil(slopes(p))))
    assert not fit.success
    assert "jac does not match fun" in fit.message
    assert np.isnan(fit.standard_errors).all()


def test_a_mismatch_is_named_and_its_test_is_counted():
    calls = []
    fit = pnkhb.least_squares(lambda p: calls.append(0) or decay(p) / 0.03, [1, 1, 1], slopes)
    assert (fit.pnkhb_status, fit.nfev) == (pnkhb.Status.BAD_GRADIENT, len(calls))
    assert "jac" in fit.message.lower()


@pytest.mark.parametrize("spoil", [np.float32, lambda r: r.round(6), lambda r: r + 1e8 - 1e8])
def test_noise_is_not_blamed_on_a_right_jacobian(spoil):
    assert "match" not in pnkhb.least_squares(lambda p: spoil(decay(p)), [1, 1, 1], slopes).message


def test_a_printed_fit_has_a_table():
    fit = pnkhb.least_squares(decay, [1, 1, 1], bounds=([0, 0, 0.6], 9))
    lines = [line.split() for line in str(fit).splitlines() if line.startswith("x[")]
    assert_allclose([float(line[1]) for line in lines], fit.x, rtol=1e-7)
    assert_allclose([float(line[2]) for line in lines[:2]], fit.standard_errors[:2], rtol=1e-2)
    assert lines[2][2:] == ["unknown", "lower"]
    fit.message = "<b>"
    assert "<td>lower</td>" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()
    large = pnkhb.lsq_linear(np.eye(70, 60), np.ones(70))
    assert "and 10 more" in str(large)
    assert "standard_errors" not in dict(large)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_ftol_and_xtol_end_a_run_early_and_tight_ones_cost_no_success(scale):
    def fit(**limits):
        return pnkhb.least_squares(lambda p: scale * decay(p), [1, 1, 1], **limits)

    assert fit(ftol=1e-8, xtol=1e-8).success
    early = fit(xtol=0.3)
    assert (early.status, early.success) == (3, False)
    assert early.nit < fit().nit
    assert scale < 1 or fit(ftol=0.5).status == 2


def test_scipys_rules_for_arguments_that_do_not_apply():
    assert pnkhb.least_squares(decay, [1, 1, 1], f_scale=None).success
    assert pnkhb.least_squares(decay, [1, 1, 1], diff_step=[1e-6, 0, 1e-6]).success


def test_a_wide_problem_without_bounds_gets_the_shortest_answer():
    random = np.random.default_rng(0)
    A, b = random.normal(size=(100, 600)) * np.logspace(0, 1, 600), random.normal(size=100)
    assert_allclose(pnkhb.lsq_linear(A, b).x, np.linalg.lstsq(A, b)[0], atol=1e-10)


def test_a_small_huber_fit_has_errors_though_rounding_makes_a_curvature_negative():
    random = np.random.default_rng(1)
    X, y = np.c_[np.ones(20), random.normal(size=(20, 2))], random.standard_t(2, 20)
    fit = pnkhb.least_squares(lambda b: X @ b - y, np.zeros(3), lambda b: X, loss="huber")
    assert np.isfinite(fit.standard_errors).all()


def test_a_trend_in_epoch_seconds_has_its_error_in_a_large_sparse_fit():
    random = np.random.default_rng(3)
    times, data = 5000 * random.random((900, 4)), random.normal(size=3600)
    levels = sparse.kron(sparse.eye_array(900), np.ones((4, 1)))
    raw, centred = (
        pnkhb.lsq_linear(sparse.hstack([levels, epoch + times.reshape(-1, 1)], format="csr"), data)
        for epoch in (1.7e9, 0.0)
    )
    assert_allclose(raw.standard_errors[-1], centred.standard_errors[-1], rtol=0.03)
