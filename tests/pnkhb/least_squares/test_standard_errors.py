"""Standard errors are the textbook's, mark what they cannot cover, and survive a pickle."""

import copy
import pickle

import numpy as np
import pytest
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import LinearOperator

import pnkhb
from pnkhb._least_squares import result as stored

T = np.linspace(0, 5, 60)
DATA = 2 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(60)


def model(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def fit(parameters=lambda p: p, x0=(1, 1, 0.1), **options):
    return pnkhb.least_squares(lambda p: model(T, *parameters(p)) - DATA, x0, **options)


def test_the_covariance_is_curve_fits_and_is_computed_when_read():
    result, expected = fit(), optimize.curve_fit(model, T, DATA)[1]
    assert "covariance" in result
    assert "covariance" not in list(result)
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-4)
    np.testing.assert_allclose(result.get("standard_errors") ** 2, expected.diagonal(), rtol=1e-4)
    assert not hasattr(result, "unbounded_sol")


def test_a_parameter_on_a_bound_is_nan_and_counts_as_known():
    result = fit(bounds=(0, [9, 9, 0.4]))
    expected = np.full((3, 3), np.nan)
    expected[:2, :2] = optimize.curve_fit(lambda t, a, b: model(t, a, b, 0.4), T, DATA)[1]
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-3)
    np.testing.assert_allclose(result.standard_errors**2, expected.diagonal(), rtol=1e-3)


@pytest.mark.parametrize("jac", ["2-point", "cs"])
@pytest.mark.parametrize(
    ("parameters", "unknown"),
    [
        (lambda p: (p[0] * p[3], p[1], p[2]), [0, 3]),
        (lambda p: (p[0], p[1], p[2] + 1e6 * p[3]), [2, 3]),
        (lambda p: p[:3], [3]),
    ],
)
def test_unidentified_parameters_are_infinite_and_spoil_no_others(parameters, unknown, jac):
    result, expected = (
        fit(parameters, [1, 1, 1, 1e-6 if 2 in unknown else 3], jac=jac),
        np.append(fit().standard_errors, 0),
    )
    expected[unknown] = np.inf
    assert result.success
    np.testing.assert_allclose(result.standard_errors, expected, rtol=1e-4)
    np.testing.assert_allclose(result.covariance.diagonal(), expected**2, rtol=1e-4)
    assert np.isnan(result.covariance[1, 3])


def test_an_interpolation_has_no_finite_errors():
    result = pnkhb.lsq_linear(np.eye(2), [1, 2])
    assert np.isnan(result.standard_errors).all()
    assert "no degree of freedom" in result.error_notes[0]


def test_a_large_sparse_fit_has_the_errors_of_its_group_means():
    groups, rng = 1200, np.random.default_rng(0)
    design = sparse.kron(sparse.eye_array(groups), np.ones((4, 1))).tocsc()
    data = rng.standard_normal((groups, 4))
    result = pnkhb.lsq_linear(sparse.hstack([design, design[:, [0]]]), data.ravel())
    expected = np.full(groups + 1, np.sqrt(data.var(axis=1, ddof=1).mean() / 4))
    expected[[0, -1]] = np.inf
    np.testing.assert_allclose(result.standard_errors, expected, rtol=1e-6)
    np.testing.assert_allclose(result.covariance.diagonal(), expected**2, rtol=1e-6)


@pytest.mark.parametrize(("loss", "scale"), [("huber", 1.345), ("cauchy", 2.385)])
def test_robust_errors_show_the_known_efficiency(loss, scale):
    """At these scales, both estimators have 95% of the efficiency of a mean of normal data."""
    data = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    result = pnkhb.least_squares(lambda p: p - data, 1.0, loss=loss, f_scale=scale)
    assert 2000 * result.covariance[0, 0] == pytest.approx(1 / 0.95, rel=2e-3)


@pytest.mark.parametrize(
    "again", [lambda r: pickle.loads(pickle.dumps(r)), copy.copy, copy.deepcopy]
)
def test_a_copy_can_still_compute_its_errors(again):
    result = fit(loss="huber", f_scale=0.02)
    np.testing.assert_array_equal(again(result).covariance, result.covariance)
    assert again(result).pnkhb_status is pnkhb.Status.CONVERGED


def test_an_operator_that_cannot_be_pickled_is_left_out():
    twice = LinearOperator((1000, 500), lambda v: np.tile(v, 2), lambda w: w[:500] + w[500:])
    result = pnkhb.lsq_linear(twice, np.repeat([1.0, 3.0], 500))
    np.testing.assert_allclose(result.standard_errors, 1)
    loaded = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(loaded.standard_errors, 1)
    with pytest.raises(ValueError, match="covariance needs jac, which could not be pickled"):
        loaded["covariance"]


def test_a_newer_pickle_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stored, "_VERSION", 3)
        newer = pickle.dumps(fit())
    with pytest.raises(ValueError, match="format version 3"):
        pickle.loads(newer)
