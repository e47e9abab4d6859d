"""`check_derivatives` tells right derivatives from wrong ones, inside the box."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod

import oracles
from oracles import strategies

X0 = np.array([-1.2, 1.0, 0.0, 0.5])
SKEW = np.triu(np.ones((4, 4)), 1)


def check(**changes):
    problem = {"fun": rosen, "x0": X0, "jac": rosen_der, "hessp": rosen_hess_prod}
    return oracles.check_derivatives(**problem | changes)


def failed(report):
    return {finding.check for finding in report.problems if finding.verdict == "fail"}


@settings(max_examples=60)
@given(strategies.objectives())
def test_right_derivatives_never_fail(objective):
    report = oracles.check_derivatives(
        objective.fun,
        objective.x0,
        jac=objective.jac,
        hessp=objective.hessp,
        bounds=objective.bounds,
    )
    assert not failed(report), str(report)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"x0": np.ones(4)},
        {"x0": [0, 0, 0, 0]},
        {"hessp": None, "hess": rosen_hess},
        {
            "fun": lambda x, s: (s * rosen(x), s * rosen_der(x)),
            "jac": True,
            "hessp": None,
            "args": 1e-20,
        },
        {"fun": lambda x: np.float32(rosen(x)), "jac": lambda x: np.float32(rosen_der(x))},
        {"fun": lambda x: rosen(x) + 1e8 - 1e8},
        {"bounds": Bounds(X0, X0)},
        {"fun": np.sum, "jac": np.ones_like, "hessp": lambda x, v: 0 * v},
    ],
)
def test_right_derivatives_pass(changes):
    report = check(**changes)
    assert report.ok, str(report)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"jac": lambda x: -rosen_der(x), "hessp": None}, {"gradient"}),
        ({"jac": lambda x: rosen_der(x) * (1 + 1e-5), "hessp": None}, {"gradient"}),
        ({"jac": lambda x: rosen_der(x) + x, "x0": np.zeros(4), "hessp": None}, {"gradient"}),
        ({"jac": lambda x: np.full(4, np.nan), "hessp": None}, {"gradient"}),
        ({"jac": np.zeros_like, "hessp": None}, {"gradient"}),
        ({"hessp": lambda x, v: rosen_hess_prod(x, v) + 0.01 * v}, {"hessian"}),
        ({"hessp": lambda x, v: rosen_hess_prod(x, v) + SKEW @ v}, {"hessian", "symmetry"}),
        ({"hessp": lambda x, v: v, "gauss_newton": True}, set()),
        ({"hessp": lambda x, v: v + SKEW @ v, "gauss_newton": True}, {"symmetry"}),
        ({"hessp": lambda x, v: v * [9, 5, 1, -1e-3], "gauss_newton": True}, {"semidefinite"}),
    ],
)
def test_each_mistake_fails_its_own_check(changes, expected):
    assert failed(check(**changes)) == expected


def test_a_wrong_gradient_shows_first_order():
    assert "order 1.0, not 2" in str(check(jac=lambda x: 2 * rosen_der(x)))


def test_one_wrong_entry_among_many_is_found():
    wrong = np.ones(100_000)
    wrong[777] = 1.01
    report = check(
        fun=lambda x: x @ x / 2,
        x0=np.ones(wrong.size),
        jac=lambda x: x,
        hessp=lambda x, v: wrong * v,
    )
    assert "entry 777" in str(report)
    assert failed(check(fun=lambda x: x @ x / 2, x0=wrong, jac=lambda x: wrong * x, hessp=None))


def test_no_call_leaves_the_box():
    lower, upper = np.array([-1.2, 0.0, 0.2, 0.5]), np.array([np.inf, 1.0, 0.2, 0.5 + 1e-9])
    visited = []

    def watched(function):
        return lambda x, *rest: (visited.append(x), function(x, *rest))[1]

    functions = {"fun": rosen, "jac": rosen_der, "hessp": rosen_hess_prod}
    assert check(**{k: watched(f) for k, f in functions.items()}, bounds=Bounds(lower, upper)).ok
    assert len(visited) > 20
    assert ((lower <= visited) & (visited <= upper)).all()


def test_noise_is_inconclusive():
    rng = np.random.default_rng(0)
    assert check(fun=lambda x: rosen(x) + rng.normal(), hessp=None).verdict == "inconclusive"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jac": None}, "jac must be callable or True"),
        ({"jac": lambda x: x[:2]}, r"jac must return shape \(4,\)"),
        ({"jac": True}, "must return the pair"),
        ({"fun": lambda x: np.nan}, "finite at x0"),
        ({"hessp": np.eye(4)}, "hessp must be callable"),
        ({"bounds": [(0, 1, 2)] * 4}, "bounds must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        check(**changes)
