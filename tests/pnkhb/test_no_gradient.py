"""Differences fit each variable's scale and f's noise, and claim no more than they can prove."""

import math
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, linprog, rosen, rosen_der

import pnkhb
from pnkhb import Status

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BEST = np.array([1.0, 2.0])
BOX = Bounds(0, 5)


def bowl(x):
    return np.sum(np.cosh(x - BEST)) + (x[0] - 1) * (x[1] - 2) / 2


def bowl_slope(x):
    return np.sinh(x - BEST) + (x - BEST)[::-1] / 2


def decay(rate):
    times = np.linspace(0, 3 / rate, 30)
    return lambda p: np.sum((p[0] * np.exp(-p[1] * times) - 2 * np.exp(-rate * times)) ** 2)


def recorded(fun, points):
    return lambda x: points.append(x.copy()) or fun(x)


@pytest.mark.parametrize(("centre", "width"), [(1e4, 1e-3), (1e8, 1), (-1.7e9, 30), (3e12, 1e3)])
def test_a_narrow_feature_far_from_the_origin_is_found(centre, width):
    def fun(x):
        return -np.exp(-(((x[0] - centre) / width) ** 2) / 2)

    result = pnkhb.minimize(fun, [centre - 0.7 * width])
    assert result.success
    assert abs(result.x[0] - centre) < 1e-4 * width


@pytest.mark.parametrize("rate", [1e-9, 1e-5, 1e6])
@pytest.mark.parametrize("top", [100, np.inf])
def test_a_rate_in_any_unit_is_fitted(rate, top):
    result = pnkhb.minimize(decay(rate), [1, 3 * rate], bounds=Bounds(0, [10, top * rate]))
    assert_allclose(result.x, [2, rate], rtol=1e-5)
    assert result.nfev < 400


@pytest.mark.parametrize("start", [1e-12, 1e-16, 1e-300])
def test_a_tiny_start_is_not_taken_for_a_tiny_scale(start):
    result = pnkhb.minimize(bowl, [start, start], bounds=BOX)
    assert result.success
    assert_allclose(result.x, BEST, atol=1e-5)
    assert result.nfev < 200


@pytest.mark.parametrize("jac", [None, "3-point"])
@pytest.mark.parametrize("option", ["eps", "finite_diff_rel_step"])
def test_the_users_steps_are_the_only_ones_taken(option, jac):
    points, steps = [], np.array([1e-5, 3e-6])
    result = pnkhb.minimize(recorded(bowl, points), [0.3, 0.4], jac=jac, **{option: steps})
    assert result.success
    differences = 0
    for count, point in enumerate(points):
        bases = [base for base in points[:count] if np.count_nonzero(point - base) == 1]
        units = [steps * (1 if option == "eps" else base) for base in bases]
        multiples = [np.abs((point - b) / unit).max() for b, unit in zip(bases, units, strict=True)]
        assert not bases or {1, 2} & set(np.round(multiples, 6))
        differences += bool(bases)
    assert differences > result.nfev / 2


def test_a_step_that_is_lost_in_rounding_is_lengthened_with_a_note():
    result = pnkhb.minimize(lambda x: bowl(x) + 1e5, [0.3, 0.4], eps=1e-8)
    assert result.success
    assert np.abs(bowl_slope(result.x)).max() < 2e-6
    assert "eps" in result.message


def test_a_step_that_is_too_long_is_kept_and_named():
    result = pnkhb.minimize(decay(1e-3), [1, 2e-3], bounds=BOX, eps=2e-4)
    assert result.status is Status.STALLED
    assert "eps" in result.message


def jitter(x):
    """Noise of deviation 0.3 that is a function of x, as a simulator's is."""
    return math.sin(1e15 * x[0] + 3e14 * x[1]) * 43758.5 % 1 - 0.5


SPOILT = {
    "noise 1e-10": (lambda x: bowl(x) + 1e-10 * jitter(x), 1e-5),
    "noise 1e-6": (lambda x: bowl(x) + 1e-6 * jitter(x), 1e-3),
    "noise 1e-3": (lambda x: bowl(x) + 1e-3 * jitter(x), 1e-1),
    "relative noise": (lambda x: (bowl(x) - 2) * (1 + 1e-4 * jitter(x)), 1e-5),
    "3 decimals": (lambda x: round(bowl(x), 3), 1e-1),
    "7 digits": (lambda x: float(f"{bowl(x):.6e}"), 1e-2),
    "float32 inside": (lambda x: float(bowl(x.astype(np.float32)).astype(np.float32)), 1e-2),
    "rounded input": (lambda x: bowl(x.round(4)), 1e-2),
    "one rounded input": (lambda x: bowl(np.array([x[0], x[1].round(3)])), 1e-2),
    "constant 1e8": (lambda x: bowl(x) + 1e8, 1e-3),
    "constant 1e13": (lambda x: bowl(x) + 1e13, 2e-1),
    "cancellation": (lambda x: bowl(x) + 1e9 - 1e9, 1e-2),
}


@pytest.mark.parametrize("kind", SPOILT)
def test_noise_limits_the_accuracy_and_success_stands_up_to_the_true_gradient(kind):
    fun, accuracy = SPOILT[kind]
    for start in np.random.default_rng(0).uniform(0, 4, (6, 2)):
        result = pnkhb.minimize(fun, start, bounds=BOX)
        assert_allclose(result.x, BEST, atol=accuracy)
        assert result.nfev < 2000  # Rounding moves the count between about 100 and 1,200.
        if result.success:
            # A model that rounds its input is at its own minimum anywhere on the lowest tread.
            assert np.abs(bowl_slope(result.x)).max() <= (1e-3 if "input" in kind else 1e-4)
        else:
            assert result.status is Status.STALLED
            assert "f has noise" in result.message


def test_a_gtol_above_the_error_gives_success_through_noise():
    result = pnkhb.minimize(SPOILT["3 decimals"][0], [0.3, 0.3], bounds=BOX, gtol=1e-2)
    assert result.success
    assert_allclose(result.x, BEST, atol=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_ridge_of_absolute_values_is_no_success_short_of_its_lowest_point(seed):
    random = np.random.default_rng(seed)
    matrix, data = random.normal(size=(15, 2)), random.normal(size=15)
    rows = np.block([[matrix, -np.eye(15)], [-matrix, -np.eye(15)]])
    least = linprog([0, 0] + [1] * 15, rows, np.r_[data, -data], bounds=(None, None)).fun
    result = pnkhb.minimize(lambda x: np.abs(matrix @ x - data).sum(), [0, 0])
    assert result.fun <= least + 1e-6 if result.success else "kink" in result.message


@pytest.mark.parametrize("height", [1e3, 1e4])
def test_a_run_stops_soon_at_the_noise_floor(height):
    """Holt's smoothing of a series with large values, whose squared errors add to 1e8 or more."""

    def errors(p, series):
        level, trend, total = p[2], p[3], 0.0
        for value in series:
            miss = value - level - trend
            level, trend = level + trend + p[0] * miss, trend + p[0] * p[1] * miss
            total += miss * miss
        return total

    def costs(seed):
        series = (height * (10 + np.random.default_rng(seed).normal(0.1, 1, 100).cumsum())).tolist()
        x0, bounds = [0.5, 0.1, series[0], 0], [(0, 1), (0, 1), (None, None), (None, None)]
        result = pnkhb.minimize(lambda p: errors(p.tolist(), series), x0, bounds=bounds)
        reached = next(row for row in result.history if row["fun"] < result.fun * (1 + 1e-13))
        return result.nfev, result.nfev - reached["nfev"]

    # Rounding can double the count of any one run. Both figures include the closing look.
    assert (np.median([costs(seed) for seed in range(7)], axis=0) < [400, 200]).all()


def test_complex_steps_are_exact_where_differences_are_lost():
    points = []
    fun = recorded(lambda x: rosen(x) + 1e12, points)
    result = pnkhb.minimize(fun, np.zeros(3), jac="cs", bounds=Bounds(-2, 2))
    assert result.success
    assert_allclose(result.jac, rosen_der(result.x), atol=1e-12)
    assert np.abs(rosen_der(result.x)).max() <= 1e-6
    assert sum(map(np.iscomplexobj, points)) > len(points) / 3


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.linalg.norm(x - BEST) ** 2,
        lambda x: math.cosh(x[0] - 1) + math.cosh(x[1] - 2),
        lambda x: np.sum(np.hypot(1, x - BEST)),
        lambda x: (x[0] - 1) ** 2 + np.abs(x[1] - 2) ** 2,
    ],
    ids=["real result", "math", "refused", "abs in one term"],
)
def test_a_function_that_spoils_complex_steps_gets_real_ones(fun):
    result = pnkhb.minimize(fun, [0.3, 0.3], jac="cs")
    assert result.success
    assert_allclose(result.x, BEST, atol=1e-5)
    assert 'jac="cs"' in result.message


VALLEY = {"x0": np.zeros(4), "bounds": Bounds(-2, 2)}


@pytest.mark.parametrize("jac", [None, "3-point", "cs"])
def test_workers_get_whole_gradients_and_change_no_bit(jac):
    batches = []
    with ThreadPoolExecutor(2) as pool:

        def workers(function, points):
            batches.append(len(points))
            return pool.map(function, points)

        result = pnkhb.minimize(rosen, jac=jac, workers=workers, **VALLEY)
    serial = pnkhb.minimize(rosen, jac=jac, **VALLEY)
    assert_array_equal(result.x, serial.x)
    assert result.nfev == serial.nfev
    assert np.median(batches) >= 4
    assert sum(batches) > 0.7 * result.nfev


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("picklable", [True, False])
def test_a_number_of_workers_starts_processes_that_end_with_the_run(picklable):
    before = set(multiprocessing.active_children())
    during = []
    result = pnkhb.minimize(
        bowl if picklable else lambda x: bowl(x),
        [0.3, 0.3],
        workers=2,
        callback=lambda x: during.append(len(set(multiprocessing.active_children()) - before)),
    )
    assert_array_equal(result.x, pnkhb.minimize(bowl, [0.3, 0.3]).x)
    assert ("cannot be pickled" in result.message) != picklable
    assert set(during) == {2 * picklable}
    assert set(multiprocessing.active_children()) <= before


def test_workers_never_exceed_maxfev():
    points = []
    result = pnkhb.minimize(recorded(rosen, points), workers=map, maxfev=18, **VALLEY)
    assert result.status is Status.MAXFEV
    assert 14 < result.nfev == len(points) <= 18


@pytest.mark.parametrize("width", [1e-6, 1e-7])
def test_a_dip_beside_a_bound_is_not_hidden_by_a_step_across_it(width):
    def fun(x):
        return (1 / (1 + x[0] / width) - 0.99) ** 2 + (x[1] - 1) ** 2

    result = pnkhb.minimize(fun, [0, 0.5], bounds=Bounds(0, 5), jac="3-point")
    assert result.fun < 1e-10 or not result.success
