"""`check_solution` passes minimisers, refutes other points, and says when it cannot tell."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from scipy.optimize import (
    Bounds,
    least_squares,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator

import oracles
from oracles import strategies

DERIVATIVES = pytest.mark.parametrize("order", [2, 1, 0], ids=["hessp", "jac", "values"])


def judged(problem, x, order=2, **options):
    fun, jac, hessp = problem
    given = {"jac": jac if order else None, "hessp": hessp if order > 1 else None}
    return oracles.check_solution(fun, x, **given, **options)


def quadratic(H, centre, offset=0.0):
    H = sp.diags_array(np.array(H, dtype=float)) if np.ndim(H) == 1 else H
    return (
        lambda x: (x - centre) @ (H @ (x - centre)) / 2 + offset,
        lambda x: H @ (x - centre),
        lambda x, v: H @ v,
    )


ROSEN = rosen, rosen_der, rosen_hess_prod
SOFT = quadratic([2, 2e-8], np.array([1.0, 50]))


@DERIVATIVES
def test_a_small_gradient_is_not_enough(order):
    found = judged(SOFT, [1, 2], order)
    assert oracles.check_stationarity([1, 2], SOFT[1](found.x), None, None, gtol=1e-6)
    assert (found.verdict, found.located) == ("fail", True)
    assert found.distance == pytest.approx(48, rel=1e-2)
    assert found.gain == pytest.approx(1e-8 * 48**2, rel=1e-2)
    assert found.least_curvature == pytest.approx(2e-8, rel=1e-2)
    np.testing.assert_allclose(np.abs(found.flat_directions), [[0, 1]], atol=1e-4)
    assert "about 48 away" in str(found)
    assert "nearly flat along x[1]" in str(found)
    assert judged(SOFT, [1, 50], order)


@pytest.mark.parametrize(("order", "size"), [(2, 3), (1, 3), (0, 3), (2, 250), (1, 250)])
def test_a_soft_direction_is_found_when_it_is_no_axis(order, size):
    soft = np.full(size, size**-0.5)
    problem = quadratic(np.eye(size) - (1 - 1e-8) * np.outer(soft, soft), np.ones(size))
    found = judged(problem, 1 + 48 * soft + 1e-7 * np.arange(size) / size, order)
    assert (found.verdict, found.distance) == ("fail", pytest.approx(48, rel=0.02))
    assert abs(found.flat_directions[0] @ soft) == pytest.approx(1, abs=1e-3)


@DERIVATIVES
@pytest.mark.parametrize("method", ["L-BFGS-B", "SLSQP"])
def test_other_solvers_results_are_judged(order, method):
    call = {"jac": rosen_der, "bounds": [(-2, 0.8)] * 6, "method": method}
    good = minimize(rosen, np.zeros(6), tol=1e-14, **call)
    found = judged(ROSEN, good, order, bounds=call["bounds"])
    assert found, str(found)
    assert found.active.tolist() == [1, 0, 0, 0, 0, 0]
    assert found.upper_multipliers[0] == pytest.approx(-rosen_der(good.x)[0], rel=1e-5)
    least = np.linalg.eigvalsh(rosen_hess(good.x)[1:, 1:])[0]
    assert found.least_curvature == pytest.approx(least, rel=1e-2)
    early = minimize(rosen, np.zeros(6), tol=0.1, **call)
    found = judged(ROSEN, early, order, bounds=call["bounds"])
    assert found.verdict == "fail"
    assert found.distance == pytest.approx(np.linalg.norm(early.x - good.x), rel=0.02)
    assert found.gain == pytest.approx(early.fun - good.fun, rel=0.02)
    assert "The solver reported success." in found.notes


@DERIVATIVES
@pytest.mark.parametrize("size", [3, 300])
@pytest.mark.parametrize("offset", [1e-9, -1e-8], ids=["inside", "relaxed"])
def test_an_interior_point_answer_counts_as_on_its_bounds(order, size, offset):
    centre = np.resize([-1.0, 0.5, 3.0], size)
    x = np.clip(centre, offset, 1 - offset)
    found = judged(quadratic(np.ones(size), centre), (x, {"status": 0}), order, bounds=Bounds(0, 1))
    assert found, str(found)
    assert found.active[:3].tolist() == [-1, 0, 1]
    np.testing.assert_allclose(found.lower_multipliers[:3], [1, 0, 0], atol=1e-4)
    np.testing.assert_allclose(found.upper_multipliers[:3], [0, 0, 2], atol=1e-4)


@DERIVATIVES
@pytest.mark.parametrize("size", [2, 220])
@pytest.mark.parametrize("lower", [-2, 0], ids=["saddle", "maximum on a bound"])
def test_a_stationary_point_that_is_no_minimiser_fails(order, size, lower):
    bend = np.where(np.arange(size) == 1, -1.0, 1.0)
    problem = (
        lambda x: bend @ x**2 / 2 + x[1] ** 4 / 4,
        lambda x: bend * x + (bend < 0) * x**3,
        lambda x, v: (bend + 3 * (bend < 0) * x**2) * v,
    )
    found = judged(problem, np.zeros(size), order, bounds=Bounds(np.where(bend < 0, lower, -2), 2))
    assert found.verdict == "fail"
    assert (found.distance, found.gain) == pytest.approx((1, 0.25), rel=0.02)
    assert (found.negative_direction is not None) == (lower < 0)


def one(f, g):
    return lambda x: f(x).sum(), g, None


@pytest.mark.parametrize("order", [1, 0])
@pytest.mark.parametrize(
    ("problem", "x", "bounds", "distance"),
    [
        (one(lambda x: x**4, lambda x: 4 * x**3), [3e-3], None, 3e-3),
        (one(lambda x: x**3, lambda x: 3 * x**2), [0.0], [(-1, 1)], 1),
        (one(lambda x: 1e-10 * x, lambda x: 1e-10 + 0 * x), [0.5], [(0, 1)], 0.5),
        (one(lambda x: x * np.log(x + 1e-300), lambda x: np.log(x) + 1), [0], [(0, 1)], 1 / np.e),
        (
            one(lambda x: np.cosh(1e9 * x - 5), lambda x: 1e9 * np.sinh(1e9 * x - 5)),
            2e-9,
            None,
            3e-9,
        ),
        (quadratic([2], 1.0, offset=1e7), [0.0], None, 1),
        (quadratic([2], 1.0), [1.5], [(0, 1.2)], 0.5),
    ],
    ids=["quartic", "inflection", "gentle slope", "entropy", "nanometres", "offset", "infeasible"],
)
def test_the_distance_is_right_where_one_newton_step_is_not(order, problem, x, bounds, distance):
    found = judged(problem, x, order, bounds=bounds)
    assert (found.verdict, found.distance) == ("fail", pytest.approx(distance, rel=0.05))


def valley(x):
    return (x[0] * x[1] - 1) ** 2


@pytest.mark.parametrize("order", [1, 0])
@pytest.mark.parametrize(
    ("problem", "x", "bounds", "flat"),
    [
        ((valley, lambda x: 2 * (x[0] * x[1] - 1) * x[::-1], None), [2, 0.5 - 1e-8], None, 1),
        (quadratic(np.ones((3, 3)), np.array([0.1, 0.2, 0.3])), [1.7, -0.4, -0.7], None, 2),
        (quadratic([1, 0], 0.0), [1e-9, 7], None, 1),
        (quadratic(np.array([[0, 1], [1, 0]]), 0.0), [0, 0], Bounds(0, 1), 0),
        (one(np.sqrt, lambda x: 0.5 / np.sqrt(x)), [0], [(0, 1)], 0),
        (one(lambda x: x, np.ones_like), [0, 0], [(0, 1e15)] * 2, 0),
        (quadratic([1e18, 1e-18], np.array([2e-9, 3e9])), [2e-9, 3e9 + 1], None, 1),
        (SOFT, [3, 4], [(3, 3), (4, 4)], 0),
    ],
    ids=["valley", "plane", "unused", "corner", "root", "linear", "units", "fixed"],
)
def test_untidy_minimisers_pass(order, problem, x, bounds, flat):
    found = judged(problem, x, order, bounds=bounds)
    assert found, str(found)
    assert len(found.flat_directions) == flat


TIMES = np.linspace(0.1, 10, 20)
FITS = {
    "diode": (lambda p: p[0] * np.exp((12 + 1.5 * TIMES) / p[1]), [1e-12, 1.3]),
    "saturation": (lambda p: p[0] * TIMES**2 / ((1e3 * p[1]) ** 2 + TIMES**2) * 1e9, [2e-9, 3e-3]),
    "no offset": (lambda p: p[0] * np.exp(-p[1] * TIMES) + p[2], [4, 0.5, 0]),
    "curved valley": (lambda p: p[0] * (p[1] + 7 + TIMES / 2) ** (-1 / p[2]), [-2500, 46, 0.93]),
}


@pytest.mark.parametrize("order", [1, 0])
@pytest.mark.parametrize(
    ("units", "factor"), [([1], 1), ([1e-9], 1e-12), ([1e9], 1e12), ([1e9, 1e-9], 1e-12)]
)
@pytest.mark.parametrize("name", FITS)
def test_an_exact_fit_is_told_from_a_point_along_its_valley_in_any_units(
    name, units, factor, order
):
    model, best = FITS[name]
    best, units = np.array(best), np.resize(units, len(best))

    def jacobian(x):
        moved = x / units + 1e-60j * np.eye(best.size)
        return factor**0.5 * np.array([model(p).imag * 1e60 for p in moved]).T / units

    def verdict(p):
        return oracles.check_solution(
            lambda x: factor**0.5 * (model(x / units) - model(best)),
            p * units,
            jac=jacobian if order else None,
            residuals=True,
        ).verdict

    sizes = np.abs(best) + (best == 0)
    softest = np.linalg.svd(jacobian(best * units) * units * sizes)[2][-1]
    assert verdict(best) == verdict(best + 1e-11 * sizes) == "pass"
    assert verdict(best + 0.02 * sizes * softest) == "fail"


@pytest.mark.parametrize("order", [1, 0])
@pytest.mark.parametrize("size", [2, 250])
def test_a_tiny_x_is_in_tiny_units_unless_the_minimiser_is_zero(order, size):
    x = np.full(size, 2.1e-9)
    assert judged(quadratic(np.ones(size), 0.0), x, order)
    assert judged(quadratic(np.ones(size), 2e-9), x, order).verdict == "fail"
    assert judged(quadratic(np.ones(size), 2e-9), x, order, scale=1)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_saddle_at_a_corner_fails_in_any_units(unit):
    def misfit(x):
        return x[0] / unit * -np.expm1(-x[1] / unit * TIMES) + 4 * np.expm1(-TIMES / 2)

    found = oracles.check_solution(misfit, [0, 0], bounds=Bounds(0, np.inf), residuals=True)
    assert found.verdict == "fail"


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator, None])
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_a_fit_is_judged_by_its_own_loss(loss, form):
    design, data = np.c_[np.ones(20), TIMES], 1 + TIMES + np.sin(TIMES**2) + 9 * (TIMES > 9)
    call = {"fun": lambda x, y: design @ x - y, "args": (data,), "loss": loss, "f_scale": 2.0}
    result = least_squares(x0=[1, 1], ftol=1e-15, xtol=1e-15, **call)
    call["jac"] = form and (lambda x, y: form(design))
    found = oracles.check_solution(x=result, residuals=True, **call)
    assert (found.verdict, found.fun) == ("pass", pytest.approx(result.cost))
    other = call | {"loss": "huber" if loss == "linear" else "linear"}
    found = oracles.check_solution(x=result, residuals=True, **other)
    assert found.verdict == "fail"
    assert "not what fun gives" in " ".join(found.notes)


@pytest.mark.parametrize("size", [1, 300])
def test_a_function_with_no_minimum_fails(size):
    falling = judged(one(lambda x: 1e-9 * x, lambda x: 1e-9 + 0 * x), np.ones(size), 1)
    assert (falling.verdict, falling.located) == ("fail", False)
    assert "without limit" in falling.problems[0].detail
    fading = judged(one(lambda x: np.exp(-x), lambda x: -np.exp(-x)), np.full(size, 30.0), 1)
    assert fading.verdict == "fail"


def test_noise_that_hides_the_answer_is_inconclusive():
    found = oracles.check_solution(lambda x: rosen(x) + 1e20, [0.5, 0.5])
    assert found.verdict == "inconclusive"
    assert "noise" in found.problems[0].detail
    assert oracles.check_solution(lambda x: rosen(x) + 1e12, [0.5, 0.5]).verdict == "fail"


def test_wrong_derivatives_do_not_decide():
    shifted = oracles.check_solution(rosen, [1.1, 1.1], jac=lambda x: rosen_der(x - 0.1))
    assert shifted.verdict == "fail"
    assert "jac is not the gradient" in str(shifted)
    stiff = judged((*SOFT[:2], lambda x, v: 1e3 * v), [1, 2])
    assert stiff.distance == pytest.approx(48, rel=1e-2)


@pytest.mark.parametrize("spelling", ["hessp", "hess", "sparse", "paired", "jac"])
def test_derivatives_are_taken_only_where_fun_last_was_and_inside_the_box(spelling):
    seen = []

    def fun(x, weight):
        assert (np.abs(x) <= 0.8).all()
        seen[:] = [x.copy()]
        return (
            (weight * rosen(x), weight * rosen_der(x))
            if spelling == "paired"
            else weight * rosen(x)
        )

    def taped(function):
        def call(x, *rest):
            np.testing.assert_array_equal(x, seen[0])
            return rest[-1] * function(x, *rest[:-1])

        return call

    call = {"jac": taped(rosen_der)} | {
        "hessp": {"hessp": taped(rosen_hess_prod)},
        "hess": {"hess": taped(rosen_hess)},
        "sparse": {"hess": taped(lambda x: sp.csr_array(rosen_hess(x)))},
        "paired": {"jac": True},
        "jac": {"hess": "2-point"},
    }[spelling]
    box = zip([-0.8] * 2, [0.8] * 2, strict=True)
    found = oracles.check_solution(fun, [0.7, 0.5], args=(3.0,), bounds=box, **call)
    np.testing.assert_allclose(found.minimiser, [0.8, 0.64], atol=1e-4)


@DERIVATIVES
def test_the_convex_gap_is_a_true_bound_where_the_box_allows_one(order):
    found = judged(SOFT, [1.01, 2], order, bounds=Bounds(0, 100), convex=True)
    assert SOFT[0](found.x) <= found.gap_bound <= 1.05 * SOFT[0](found.x)
    slope = one(lambda x: np.exp(-x), lambda x: -np.exp(-x))
    for upper in np.inf, 1e20:
        open_ = judged(slope, [0.0], min(order, 1), bounds=[(0, upper)], convex=True, maxfun=200)
        assert open_.gap_bound == np.inf
    saddle = judged(quadratic([1, -1], 0.0), [0, 0], order, bounds=Bounds(-1, 1), convex=True)
    assert saddle.gap_bound is None
    assert "not convex" in str(saddle)


@settings(max_examples=settings().max_examples // 25, phases=[Phase.generate])
@given(strategies.objectives())
def test_a_reported_gain_is_real_and_leads_to_a_pass(objective):
    problem = objective.fun, objective.jac, objective.hessp
    found = judged(problem, objective.x0, bounds=objective.bounds, convex=objective.convex)
    fall = objective.fun(objective.x0) - objective.fun(found.minimiser)
    assert found.gain == pytest.approx(fall, rel=0.02, abs=1e-12 * objective.scale)
    assert not objective.convex or found.gap_bound >= fall - 1e-12 * objective.scale
    assert found.located, str(found)
    again = judged(problem, found.minimiser, bounds=objective.bounds)
    assert again.gain <= 0.02 * found.gain + 1e-12 * objective.scale


@DERIVATIVES
def test_one_soft_variable_among_many_is_found_in_the_memory_of_a_few_vectors(order):
    size = 20_000
    weights, centre = np.linspace(1, 3, size), np.linspace(-1, 2, size)
    weights[12_345], centre[12_345] = 2e-8 if order else 1.0, 50
    problem, bounds = quadratic(weights, centre), Bounds(0, 100)
    x = np.clip(centre, 0, 100)
    right = judged(problem, x, order, bounds=bounds, maxfun=2000)
    assert right.verdict == ("pass" if order else "inconclusive")
    x[12_345] = 2
    tracemalloc.start()
    wrong = judged(problem, x, order, bounds=bounds, maxfun=2000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (wrong.verdict, wrong.distance) == ("fail", pytest.approx(48, rel=0.01))
    assert peak < 70 * x.nbytes
    assert wrong.calls <= 2000


def test_a_budget_too_small_to_tell_is_inconclusive():
    size = 400
    H = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    problem = quadratic(H, np.ones(size))
    x = 1 + 1e-8 * np.random.default_rng(0).normal(size=size)
    short = judged(problem, x, maxfun=100)
    assert (short.verdict, short.curvature_settled) == ("inconclusive", False)
    assert "maxfun" in short.problems[0].detail
    assert judged(problem, x)
    assert (
        judged(problem, x + 1e-2 * np.sin(np.linspace(0, np.pi, size + 2))[1:-1]).verdict == "fail"
    )


@pytest.mark.parametrize(
    ("fun", "x", "words"),
    [(rosen, [1, np.nan], "x[1] is nan"), (lambda x: np.nan, [1, 1], "f is nan at x")],
)
def test_an_answer_that_is_not_finite_fails(fun, x, words):
    found = oracles.check_solution(fun, x)
    assert (found.verdict, words in str(found)) == ("fail", True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": 3}, "fun must be callable"),
        ({"jac": np.ones(2)}, "jac must be callable"),
        ({"x": {"fun": 0.0}}, "holds one as 'x'"),
        ({"x": []}, "at least one number"),
        ({"bounds": [(0, 1)] * 3}, r"shape \(2,\)"),
        ({"xtol": 0}, "xtol must be a positive"),
        ({"scale": [1, 2, 3]}, "scale must be"),
        ({"loss": "huber"}, "need residuals=True"),
        ({"residuals": True, "loss": "l1"}, "loss must be"),
        ({"residuals": True, "hess": rosen_hess}, "hess and hessp have no meaning"),
        ({"residuals": True, "jac": lambda x: np.eye(2)}, r"Jacobian must have shape \(1, 2\)"),
        ({"maxfun": -1}, "maxfun must be a positive"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        oracles.check_solution(**{"fun": rosen, "x": [1, 1]} | change)
