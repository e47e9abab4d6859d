"""Cliffs, singular bounds and false minima, on which a plain projected search goes wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint
from scipy.optimize import Bounds
from scipy.special import wrightomega, xlogy

import pnkhb
from pnkhb import Status

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("penalty", [1e4, 1e10, 1e300, np.inf])
@pytest.mark.parametrize("given", [True, False], ids=["jac", "f"])
def test_a_penalty_beyond_a_hidden_wall_costs_few_evaluations(penalty, given):
    def fun(x):
        return penalty if x[0] >= 1 else -10 * x[0] - np.log(1 - x[0])

    def jac(x):
        return 0 * x if x[0] >= 1 else 1 / (1 - x) - 10

    result = pnkhb.minimize(fun, [0.2], jac=jac if given else None, bounds=[(-200, 5)])
    assert result.success
    assert_allclose(result.x, 0.9, atol=1e-6)
    assert result.nfev <= 60


def test_a_steep_fit_of_a_differential_equation_costs_few_evaluations():
    def simulate(p):
        def rates(y, t):
            return y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])

        return odeint(rates, [3, 1], np.linspace(0, 10, 25))

    right = [0.8, 0.4, 0.6, 0.3]
    data = simulate(right)
    result = pnkhb.minimize(
        lambda p: np.sum((simulate(p) - data) ** 2), [0.7, 0.5, 0.7, 0.35], bounds=Bounds(0.01, 3)
    )
    assert_allclose(result.x, right, rtol=1e-5)
    assert result.nfev <= 300


class Entropy:
    """‖Ax − y‖² + Σ x log x, about half of whose minimiser is below 1e-12."""

    def __init__(self, seed, size):
        random = np.random.default_rng(seed)
        self.matrix = random.normal(size=(3 * size, size))
        self.data = self.matrix @ random.normal(size=size)
        # Each coordinate's minimiser has a closed form.
        hessian, pull, x = (
            2 * self.matrix.T @ self.matrix,
            2 * self.data @ self.matrix,
            np.ones(size),
        )
        for _ in range(60):
            for i, own in enumerate(hessian.diagonal()):
                x[i] = wrightomega(np.log(own) + pull[i] - hessian[i] @ x + own * x[i] - 1) / own
        self.least = self.fun(x)

    def fun(self, x):
        return np.sum((self.matrix @ x - self.data) ** 2) + xlogy(x, x).sum()

    @np.errstate(all="ignore")
    def naive(self, x):
        return np.sum((self.matrix @ x - self.data) ** 2) + x @ np.log(x)

    @np.errstate(all="ignore")
    def jac(self, x):
        return 2 * (self.matrix @ x - self.data) @ self.matrix + np.log(x) + 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["fun", "naive"])
@pytest.mark.parametrize("side", [1, -1])
def test_x_log_x_is_solved_beside_its_bound(seed, form, side):
    problem = Entropy(seed, 20)
    result = pnkhb.minimize(
        lambda x: getattr(problem, form)(side * x + 0.0),
        np.full(20, side),
        jac=lambda x: side * problem.jac(side * x + 0.0),
        bounds=Bounds(*sorted([0, side * np.inf])),
    )
    x = side * result.x
    assert result.success
    assert np.abs(np.minimum(problem.jac(x), x)).max() == pytest.approx(result.optimality)
    assert result.fun == pytest.approx(problem.least, rel=1e-10)
    assert result.nfev < 300


@pytest.mark.parametrize("lower", [1e-300, 1e-20, 1e-12])
def test_x_log_x_is_solved_on_a_bound_that_stands_for_zero(lower):
    problem = Entropy(0, 20)
    bounds = Bounds(lower, np.inf)
    result = pnkhb.minimize(problem.fun, np.ones(20), jac=problem.jac, bounds=bounds, maxfev=500)
    assert result.fun == pytest.approx(problem.least, rel=1e-6)


def test_a_regular_variable_beside_x_log_x_lands_on_its_bound():
    problem = Entropy(0, 10)
    result = pnkhb.minimize(
        lambda x: problem.naive(x[1:]) + 50 * x[0],
        np.ones(11),
        jac=lambda x: np.append(50, problem.jac(x[1:])),
        bounds=Bounds(0, np.inf),
    )
    assert result.success
    assert (result.x[0], result.lower_multipliers[0]) == (0, 50)


def deviance(sd):
    """A balanced one-way layout, profiled, whose estimate of the groups' deviation is sd."""
    ratio = (1 + 5 * sd**2) / 4

    def fun(t):
        v = 1 + 5 * t**2
        return np.sum(12 * np.log(v) + 60 * np.log(1 + ratio / v))

    def jac(t):
        v = 1 + 5 * t**2
        return 120 * t / v * (1 - 5 * ratio / (v + ratio))

    return fun, jac


@pytest.mark.parametrize("given", [True, False], ids=["jac", "f"])
@pytest.mark.parametrize("lower", [0, 1e-10])
@pytest.mark.parametrize(("sd", "start"), [([0.4], 1), ([0.05], 1), ([0.4, 0.0, 2], 0)], ids=str)
def test_a_deviation_that_lands_on_a_maximum_at_zero_leaves_it(given, lower, sd, start):
    fun, jac = deviance(np.array(sd))
    call = {"jac": jac if given else None, "bounds": Bounds(lower, np.inf)}
    result = pnkhb.minimize(fun, np.full(len(sd), start), **call)
    assert result.success
    assert_allclose(result.x, sd, atol=5e-3)


def test_a_maximum_on_an_upper_bound_is_left_too():
    fun, jac = deviance(0.4)
    assert_allclose(pnkhb.minimize(fun, [0.0], jac=jac, bounds=[(None, 0)]).x, -0.4, atol=1e-6)


@pytest.mark.parametrize("value", [0.0, 1.0, -1e6])
@pytest.mark.parametrize("slope", [1e-3, 1, 1e6])
def test_a_constant_with_a_gradient_is_a_bad_gradient(value, slope):
    result = pnkhb.minimize(lambda x: value, np.zeros(2), jac=lambda x: np.full(2, slope))
    assert result.status is Status.BAD_GRADIENT
    assert result.nfev < 60


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["hessp", "hess"])
def test_a_broken_hessian_is_named_and_the_saddle_is_left_without_it(name, bad):
    broken = {"hessp": lambda x, v: np.full(2, bad), "hess": lambda x: np.diag([2, bad])}
    result = pnkhb.minimize(
        lambda x: x[0] ** 2 + np.cos(x[1]),
        [1.0, 0.0],
        jac=lambda x: np.array([2 * x[0], -np.sin(x[1])]),
        bounds=Bounds(-4, 4),
        **{name: broken[name]},
    )
    assert result.fun == pytest.approx(-1)
    assert f"from {name} was NaN or infinite" in result.message
