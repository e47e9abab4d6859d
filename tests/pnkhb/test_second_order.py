"""The look that ends a run: valleys, tiny sums of squares, saddles and kinks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, least_squares, rosen

import oracles
import pnkhb
from pnkhb import Status

TIMES = np.linspace(0.05, 1, 25)
MODELS = [
    (lambda p: p[0] * np.exp(-p[1] * TIMES) + p[2], [2, 3, 0.5]),
    (lambda p: p[0] * TIMES / (p[1] + TIMES), [1, 0.3]),
    (lambda p: p[0] * np.exp(8 * TIMES / p[1]), [1e-3, 1.3]),
    (lambda p: p[0] * np.exp(-p[1] * TIMES) + p[2] * np.exp(-p[3] * TIMES), [1, 1, 2, 6]),
    (lambda p: p[0] / (1 + np.exp((p[1] - TIMES) / p[2])), [3, 0.5, 0.1]),
    (lambda p: p[0] * np.exp(-(((TIMES - p[1]) / p[2]) ** 2)) + p[3], [2, 0.5, 0.2, 0.3]),
    (lambda p: p[0] * (p[1] + TIMES) ** -p[2], [3, 1, 0.8]),
    (lambda p: p[0] * TIMES**2 / (p[1] ** 2 + TIMES**2), [2, 0.3]),
]


class Fit:
    """A seeded curve fit, with f multiplied by `height` and the parameters by `unit`."""

    def __init__(self, seed, height=1.0, unit=1.0):
        random = np.random.default_rng(seed)
        self.model, right = MODELS[seed % len(MODELS)]
        noise = random.choice([0, 1e-6, 1e-3, 1e-2]) * random.normal(size=len(TIMES))
        self.data, self.height = self.model(np.array(right)) + noise, height
        self.unit = np.where(np.arange(len(right)) == random.integers(len(right)), unit, 1.0)
        self.x0 = self.unit * right * 2 ** random.uniform(-1, 1, len(right))
        self.bounds = Bounds(1e-9 * self.unit, random.choice([np.inf, 100]) * self.unit)

    @np.errstate(all="ignore")
    def residuals(self, x):
        return self.model(x / self.unit) - self.data

    def jacobian(self, x):
        steps = 1e-30 * self.unit
        return np.array([self.residuals(x + 1j * step).imag for step in np.diag(steps)]).T / steps

    @np.errstate(all="ignore")
    def fun(self, x):
        return self.height * np.sum(self.residuals(x) ** 2)

    @np.errstate(all="ignore")
    def jac(self, x):
        return 2 * self.height * self.residuals(x) @ self.jacobian(x)

    def hess(self, x):
        return 2 * self.height * self.jacobian(x).T @ self.jacobian(x)

    def solve(self, order, **options):
        given = dict(list({"jac": self.jac, "hess": self.hess}.items())[:order])
        return pnkhb.minimize(self.fun, self.x0, bounds=self.bounds, **given | options)

    def is_minimised(self, x):
        """SciPy gains next to nothing from x, within half of each parameter's value."""
        if not np.isfinite(self.jacobian(x)).all():
            return False
        box = np.maximum(x / 2, self.bounds.lb), np.minimum(1.5 * x, self.bounds.ub)
        tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": None, "x_scale": x}
        lowest = least_squares(self.residuals, x, self.jacobian, box, **tight)
        return 2 * lowest.cost >= 0.999 * self.fun(x) / self.height - 1e-12


UNITS = [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-9), (1, 1e9), (1e-12, 1e9)]


@pytest.mark.parametrize(("height", "unit"), UNITS)
@pytest.mark.parametrize("order", [0, 1, 2], ids=["f", "jac", "gauss-newton"])
def test_no_change_of_units_makes_a_false_success(order, height, unit):
    found = claimed = 0
    for seed in range(16):
        fit = Fit(seed, height, unit)
        result = fit.solve(order)
        right = fit.is_minimised(result.x)
        assert right or not result.success, seed
        found, claimed = found + right, claimed + result.success
    # Giving up would pass the test above. Only rounding may keep a gradient from gtol.
    assert found >= 15
    assert claimed >= 15 or height > 1 or unit < 1


@pytest.mark.parametrize("height", [1, 1e-12])
def test_check_solution_refutes_no_success(height):
    for seed in range(16, 32):
        fit = Fit(seed, height)
        result = fit.solve(1)
        judged = oracles.check_solution(fit.fun, result.x, jac=fit.jac, bounds=fit.bounds)
        assert result.success, seed
        assert judged.verdict is not oracles.Verdict.FAIL, (seed, str(judged))


@pytest.mark.parametrize("constant", [1.0, 1e3])
def test_a_constant_in_f_does_not_loosen_the_test(constant):
    for seed in (3, 6, 11, 14):
        fit = Fit(seed, 1e-6)
        call = {"jac": fit.jac, "bounds": fit.bounds}
        result = pnkhb.minimize(lambda x, fit=fit: fit.fun(x) + 1e-6 * constant, fit.x0, **call)
        assert result.success, seed
        assert_allclose(result.x, fit.solve(1).x, rtol=1e-4)


def test_a_hessian_that_is_far_too_large_gives_no_false_success():
    for seed in range(8):
        fit = Fit(seed, 1e-12)
        result = fit.solve(1, hess=lambda x, fit=fit: 1e12 * fit.hess(x))
        assert fit.is_minimised(result.x), seed


@pytest.mark.parametrize("height", [1, 1e-18])
@pytest.mark.parametrize("order", [0, 1, 2], ids=["f", "jac", "gauss-newton"])
@pytest.mark.parametrize(
    ("model", "right", "start"),
    [
        (lambda p: p[0] * (1 - np.exp(-5 * p[1] * TIMES)), [4, 1], [0, 0]),
        (MODELS[3][0], MODELS[3][1], [1, 1, 1, 1]),
        (MODELS[7][0], MODELS[7][1], [1, 0]),
    ],
    ids=["corner", "symmetric", "maximum on a bound"],
)
def test_a_saddle_of_a_fit_is_left(model, right, start, order, height):
    fit = Fit(0, height)
    fit.model, fit.data, fit.x0 = model, model(np.array(right)), np.array(start, float)
    fit.unit, fit.bounds = np.ones(len(start)), Bounds(0, np.inf)
    result = fit.solve(order)
    assert result.success
    assert result.fun < 1e-10 * height


@pytest.mark.parametrize("size", [3, 1000])
@pytest.mark.parametrize("unit", [1e-9, 1e-14])
def test_a_start_at_zero_is_not_taken_for_a_tiny_answer(size, unit):
    weights, best = np.linspace(1, 9, size), unit * np.linspace(1, 2, size)
    result = pnkhb.minimize(
        lambda x: (weights @ (x - best) ** 2 / 2, weights * (x - best)), np.zeros(size), jac=True
    )
    assert result.success
    assert_allclose(result.x, best, rtol=1e-2)


def test_many_maxima_on_bounds_are_left_without_a_hessian():
    signs = np.where(np.arange(1000) % 7, 1.0, -1.0)
    result = pnkhb.minimize(
        lambda x: (signs @ x**2 + np.sum(x**4), 2 * signs * x + 4 * x**3),
        np.zeros(1000),
        jac=True,
        bounds=Bounds(0, np.inf),
    )
    assert result.success
    assert_allclose(result.x, (signs < 0) / 2**0.5, atol=1e-5)


@pytest.mark.parametrize("given", [True, False], ids=["jac", "f"])
def test_a_kink_is_named_and_not_called_noise(given):
    def jac(x):
        return 2 * np.copysign(1, x[0] - x[1]) * np.array([1, -1]) + (x.sum() - 4) / 8

    result = pnkhb.minimize(
        lambda x: 2 * abs(x[0] - x[1]) + (x.sum() - 4) ** 2 / 16,
        [0.5, 0.5],
        jac=jac if given else None,
        bounds=Bounds(0, np.inf),
    )
    assert result.fun < 1e-6 or "kink" in result.message
    assert "f has noise" not in result.message


def test_a_minimiser_whose_rounding_exceeds_gtol_is_called_one():
    result, named = Fit(0, 1e20).solve(1), Fit(0, 1e20).solve(1, gtol=1e-6)
    assert (result.status, named.status) == (Status.CONVERGED, Status.STALLED)
    assert result.optimality > 1e-6
    assert "default gtol out of reach" in result.message
    assert "decrement is negligible" in named.message


@pytest.mark.parametrize(("size", "piece"), [(6, 100), (4, 60), (10, 150)])
def test_a_run_without_a_gradient_ends_when_it_is_resumed_in_pieces(size, piece):
    call = {"fun": rosen, "bounds": Bounds(-2, 2)}
    whole, result, spent = pnkhb.minimize(x0=-np.ones(size), **call), None, 0
    while (result is None or result.status is Status.MAXFEV) and spent < 3 * whole.nfev:
        start = -np.ones(size) if result is None else result.x
        result = pnkhb.minimize(x0=start, resume=result, maxfev=piece, **call)
        spent += result.nfev
    assert result.success
    assert_allclose(result.x, whole.x, atol=1e-5)


def test_a_resumed_run_measures_its_errors_again_if_f_has_changed():
    first = pnkhb.minimize(rosen, [0, 0])
    again = pnkhb.minimize(lambda x: rosen(x) + 1e13, first.x + 0.0, resume=first)
    assert first.success
    assert "f has noise" in again.message


@pytest.mark.parametrize("options", [{"rank": 5}, {"curvature": "lbfgs"}, {"diagonal": False}])
def test_a_named_metric_is_kept_and_its_success_is_true(options):
    for seed in range(8):
        fit = Fit(seed, 1e-12)
        result = fit.solve(1, maxiter=500, **options)
        assert {row["curvature"] for row in result.history} <= {None, "lbfgs"}
        assert fit.is_minimised(result.x) or not result.success, seed
