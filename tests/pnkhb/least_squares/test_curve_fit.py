"""`curve_fit` gives what SciPy's does, and says what it cannot estimate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import pnkhb

T, RANDOM = np.linspace(0, 5, 40), np.random.default_rng(0)
SIGMA = RANDOM.uniform(0.02, 0.06, 40)
DATA = 2 * np.exp(-1.3 * T) + 0.5 + SIGMA * RANDOM.normal(size=40)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(range(40), range(40)))


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


def slopes(t, a, k, c):
    return np.c_[np.exp(-k * t), -a * t * np.exp(-k * t), np.ones(len(t))]


@pytest.mark.parametrize("sigma", [None, 0.04, SIGMA, CORRELATED])
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    "more", [{}, {"jac": slopes, "maxfev": 500}, {"bounds": (0, [9, np.inf, 4])}]
)
def test_it_agrees_with_scipy(sigma, absolute, more):
    call = {"sigma": sigma, "absolute_sigma": absolute} | more
    ours = pnkhb.curve_fit(model, list(T), list(DATA), **call)
    theirs = optimize.curve_fit(model, T, DATA, **call | {"jac": None})
    assert_allclose(ours[0], theirs[0], rtol=1e-5)
    assert_allclose(ours[1], theirs[1], rtol=1e-3)


@pytest.mark.parametrize("sigma", [SIGMA, CORRELATED])
def test_points_with_nan_can_be_left_out(sigma):
    t, data, kept = T.copy(), DATA.copy(), ~np.isin(range(40), [3, 7])
    t[3] = data[7] = np.nan
    fewer = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
    found = pnkhb.curve_fit(model, t, data, sigma=sigma, nan_policy="omit")
    assert_allclose(found[1], pnkhb.curve_fit(model, T[kept], DATA[kept], sigma=fewer)[1])
    for policy in None, "raise":
        with pytest.raises(ValueError, match="xdata"):
            pnkhb.curve_fit(model, t, data, nan_policy=policy)


def test_full_output_has_scipys_entries():
    _, covariance, info, message, status = pnkhb.curve_fit(model, T, DATA, full_output=True)
    assert info.keys() >= optimize.curve_fit(model, T, DATA, full_output=True)[2].keys()
    assert (status, message) == (1, info["result"].message)
    root = np.triu(info["fjac"].T[:3]) @ np.eye(3)[info["ipvt"]]
    assert_allclose(np.linalg.inv(root.T @ root) * np.sum(info["fvec"] ** 2) / 37, covariance)


def test_a_warning_says_why_an_error_is_missing():
    with pytest.warns(optimize.OptimizeWarning, match=r"On a bound.*x\[2\]"):
        covariance = pnkhb.curve_fit(model, T, DATA, bounds=([0, 0, 0.6], 9))[1]
    assert np.isnan(covariance.diagonal()).tolist() == [False, False, True]
    with pytest.warns(optimize.OptimizeWarning, match="no degree of freedom"):
        assert np.isinf(pnkhb.curve_fit(lambda t, a, b: a + b * t, [0, 1], [1, 3])[1]).all()


def test_a_failed_fit_raises_with_its_best_point():
    with pytest.raises(RuntimeError, match="Optimal parameters not found") as raised:
        pnkhb.curve_fit(model, T, DATA, maxfev=3)
    assert raised.value.result.nfev <= 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"f": lambda t, *p: t}, "give p0"),
        ({"sigma": SIGMA[1:]}, "`sigma` has incorrect shape"),
        ({"sigma": 0 * SIGMA}, "sigma must not be 0"),
        ({"sigma": -CORRELATED}, "positive definite"),
        ({"ydata": []}, "`ydata` must not be empty"),
        ({"nan_policy": "propagate"}, "not supported"),
        ({"p0": [1, 1, 5], "bounds": (0, 2)}, r"p0\[2\] is 5"),
        ({"args": (1,)}, "args is not"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        pnkhb.curve_fit(**{"f": model, "xdata": T, "ydata": DATA} | change)
