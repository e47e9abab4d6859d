"""A change of units or of origin gives the same minimiser, or else no success."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, rosen, rosen_der

import pnkhb

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def plain_problem(random):
    """f, its gradient and its minimiser, in units of order 1."""
    size = random.integers(1, 6)
    best, factor = random.uniform(-1.5, 1.5, size), random.normal(size=(size, size))
    hessian = factor @ factor.T + np.eye(size)
    return [
        (lambda z: (z - best) @ hessian @ (z - best) / 2, lambda z: hessian @ (z - best), best),
        (rosen, rosen_der, np.ones(2 + size % 2)),
        (lambda z: np.sum(np.exp(z - best) - z), lambda z: np.exp(z - best) - 1, best),
        (
            lambda z: np.sum(np.hypot(1, z - best)) + np.sum(z - best) ** 2 / 10,
            lambda z: (z - best) / np.hypot(1, z - best) + np.sum(z - best) / 5,
            best,
        ),
    ][random.integers(4)]


class Disguised:
    """height·f((x − origin)/unit) + floor, with a random choice of the four in use."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self._fun, self._jac, self._best = plain_problem(random)
        size, used = len(self._best), random.random(4) < [0.7, 0.3, 0.4, 0.25]
        self.unit = 10 ** (used[0] * random.uniform(-9, 9, size))
        away = 10 ** random.uniform(0, 8, size) * random.choice([-1, 0, 1], size)
        self.origin = used[1] * self.unit * away
        self.height = 10 ** (used[2] * random.uniform(-12, 9))
        self.floor = used[3] * self.height * 10 ** random.uniform(0, 10)
        self.x0 = self.origin + self.unit * random.uniform(-2, 2, size) * (random.random() < 0.8)
        below, above = [(2, 2), (2, 2), (2, np.inf), (np.inf, np.inf)][random.integers(4)]
        self.bounds = Bounds(self.origin - below * self.unit, self.origin + above * self.unit)

    @np.errstate(all="ignore")
    def fun(self, x):
        return self.height * self._fun((x - self.origin) / self.unit) + self.floor

    @np.errstate(all="ignore")
    def jac(self, x):
        return self.height * self._jac((x - self.origin) / self.unit) / self.unit

    def error(self, x):
        return np.abs((x - self.origin) / self.unit - self._best).max()

    def optimality(self, x):
        return np.abs(np.clip(self.jac(x), x - self.bounds.ub, x - self.bounds.lb)).max()


@pytest.mark.parametrize("given", [True, False], ids=["jac", "f"])
def test_success_is_at_the_same_minimiser_in_any_units(given):
    successes = found = 0
    for seed in (*range(120), 444, 596, 1594):
        problem = Disguised(seed)
        jac = problem.jac if given else None
        result = pnkhb.minimize(problem.fun, problem.x0, jac=jac, bounds=problem.bounds)
        found += problem.error(result.x) < 1e-3
        if result.success:
            successes += 1
            assert problem.error(result.x) < 1e-3, seed
        if "is within gtol" in result.message:
            assert result.optimality <= 1e-6, seed
            assert problem.optimality(result.x) <= (1e-6 if given else 1e-4), seed
    # Giving up would pass the test above.
    assert found >= 121
    assert successes >= (113 if given else 98)


@pytest.mark.parametrize("budget", ["maxiter", "maxfev"])
def test_a_run_that_is_cut_short_succeeds_only_where_it_has_arrived(budget):
    for seed in range(60):
        problem = Disguised(seed)
        for count in (1, 3, 8):
            call = {"jac": problem.jac, "bounds": problem.bounds, budget: count}
            result = pnkhb.minimize(problem.fun, problem.x0, **call)
            assert not result.success or problem.error(result.x) < 1e-2, (seed, count)


def narrow_valley(unit, **options):
    return pnkhb.minimize(
        lambda x: rosen(x / unit),
        [-1.2 * unit, unit],
        jac=lambda x: rosen_der(x / unit) / unit,
        bounds=Bounds(-2 * unit, 2 * unit),
        **options,
    )


@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize("stop", [{"maxiter": 3}, {"maxfev": 9}, {"ftol": 0.5}, {"xtol": 1e-3}])
def test_a_box_narrower_than_gtol_does_not_turn_an_early_end_into_success(stop, preset):
    result = narrow_valley(1e-9, preset=preset, shift=None, **stop)
    assert result.optimality <= 1e-6
    assert not result.success
    assert "could not confirm" in result.message


@pytest.mark.parametrize("unit", [1e-7, 1e-9, 1e-15])
def test_a_box_narrower_than_gtol_is_solved(unit):
    result = narrow_valley(unit)
    assert result.success
    assert_allclose(result.x, unit, rtol=1e-6)


@pytest.mark.parametrize("given", [True, False], ids=["jac", "f"])
@pytest.mark.parametrize("start", [[1e-9, 1e9], [0, 0], [1e-9, 1]], ids=str)
@pytest.mark.parametrize("top", [10, np.inf])
def test_a_large_variable_moves_whatever_its_start(given, start, top):
    unit = np.array([1e-9, 1e9])
    result = pnkhb.minimize(
        lambda x: np.sum((x / unit - [2, 3]) ** 2),
        start,
        jac=(lambda x: 2 * (x / unit - [2, 3]) / unit) if given else None,
        bounds=Bounds(0, top * unit),
    )
    assert_allclose(result.x, unit * [2, 3], rtol=1e-5)
    assert result.success


def test_many_variables_in_two_units_are_all_solved():
    unit, best = np.tile([1.0, 1e8], 3000), np.linspace(1, 2, 6000)
    result = pnkhb.minimize(
        lambda x: np.sum(np.cosh(x / unit - best)),
        unit,
        jac=lambda x: np.sinh(x / unit - best) / unit,
        bounds=Bounds(0, 5 * unit),
    )
    assert result.success
    assert_allclose(result.x / unit, best, atol=1e-3)


def test_a_well_scaled_run_pays_one_gradient_a_free_variable_for_its_proof():
    result = pnkhb.minimize(rosen, [-1.2, 1, 0.5], jac=rosen_der, bounds=Bounds(-2, 0.8))
    assert result.success
    assert all(row["optimality"] > 1e-6 for row in result.history[:-2])
    assert result.nfev <= result.history[-1]["nfev"] + np.count_nonzero(result.active == 0)


@pytest.mark.parametrize("resumed", [True, False])
def test_a_start_at_the_answer_ends_at_once(resumed):
    # Without its past, the flat floor of a quartic cannot be told from a small f.
    power = 4 if resumed else 2
    call = {"fun": lambda x: np.sum(np.cosh(x - 3) - 1) ** (power / 2)}
    call["jac"] = lambda x: (
        power / 2 * np.sum(np.cosh(x - 3) - 1) ** (power / 2 - 1) * np.sinh(x - 3)
    )
    first = pnkhb.minimize(x0=[1.0, 2.5], **call)
    again = pnkhb.minimize(x0=first.x, resume=first if resumed else None, **call)
    assert again.success
    assert again.nit <= int(resumed)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x: np.sum(x**4), lambda x: 4 * x**3),
        (lambda x: np.sum(np.exp(-x)), lambda x: -np.exp(-x)),
        (lambda x: np.sum(np.maximum(x - 1, 0) ** 2), lambda x: 2 * np.maximum(x - 1, 0)),
        (lambda x: (x.sum() - 1) ** 2, lambda x: np.full(2, 2 * (x.sum() - 1))),
        (lambda x: (x[0] - 1) ** 2, lambda x: [2 * (x[0] - 1), 0]),
        (lambda x: 0.0, np.zeros_like),
    ],
    ids=["quartic", "asymptote", "plateau", "redundant", "unused", "constant"],
)
@pytest.mark.parametrize("given", [True, False], ids=["jac", "f"])
def test_a_minimum_without_curvature_is_still_a_success(fun, jac, given):
    result = pnkhb.minimize(lambda x: fun(x) + 1, [2.0, 3.0], jac=jac if given else None)
    assert result.success
    assert result.fun < 1 + 1e-8
    assert result.nit < 80


def test_a_loose_gtol_still_stops_a_run_early():
    call = {"fun": rosen, "x0": np.zeros(6), "jac": rosen_der}
    loose = pnkhb.minimize(gtol=1e-1, **call)
    assert loose.success
    assert all(row["optimality"] > 1e-1 for row in loose.history[:-1])


def test_a_rounded_f_in_any_units_claims_no_gradient_that_it_cannot_see():
    """Rounded values fall on a line or a parabola by chance, and are flat at the bottom."""
    for seed in (1060, 1252, 1438, *range(40)):
        problem = Disguised(seed)
        tread = problem.height * 10 ** np.random.default_rng(seed).uniform(-13, -3)

        def rounded(x, problem=problem, tread=tread):
            return np.round(problem.fun(x) / tread) * tread

        result = pnkhb.minimize(rounded, problem.x0, bounds=problem.bounds)
        assert not result.success or problem.error(result.x) < 1e-3, seed
        assert "is within gtol" not in result.message or problem.optimality(result.x) <= 1e-4, seed


def test_many_variables_in_unlike_units_are_rescaled():
    random = np.random.default_rng(0)
    unit, best = 10 ** random.uniform(-6, 9, 1000), random.uniform(0.5, 2, 1000)
    result = pnkhb.minimize(
        lambda x: np.sum(np.cosh(x / unit - best)),
        unit,
        jac=lambda x: np.sinh(x / unit - best) / unit,
        bounds=Bounds(0, 5 * unit),
        maxfev=200,
    )
    assert result.success
    assert_allclose(result.x / unit, best, atol=1e-3)
