"""`least_squares` finds the fit in any units, from any form of Jacobian, and says what it found."""

import numpy as np
import pytest
from scipy import optimize, sparse, special
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pnkhb
from pnkhb import Status

T = np.linspace(0, 5, 60)
NOISE = np.random.default_rng(0).standard_normal(60)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
ONES = np.ones(3)


def model(p):
    return p[0] * np.exp(-p[1] * T) + p[2]


def decay(p):
    return model(p) - model([2, 1.3, 0.5]) - 0.02 * NOISE


def decay_jacobian(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(60)])


ANSWER = optimize.least_squares(decay, ONES, decay_jacobian, **TIGHT).x


def chain(x):
    return np.append(np.sinh(x) - np.cos(np.arange(x.size) / 9), 3 * np.diff(x))


def chain_jacobian(x):
    steps = sparse.diags_array([-3.0, 3.0], offsets=[0, 1], shape=(x.size - 1, x.size))
    return sparse.vstack([sparse.diags_array(np.cosh(x)), steps])


@pytest.mark.parametrize(
    "jac",
    [
        *("2-point", "3-point", "cs", decay_jacobian),
        lambda p: sparse.coo_matrix(decay_jacobian(p)),
        lambda p: aslinearoperator(decay_jacobian(p)),
    ],
)
def test_every_form_of_jacobian_gives_scipys_fields(jac):
    bounds = (0, [9, 9, 0.4])
    theirs = optimize.least_squares(decay, ONES / 4, decay_jacobian, bounds, **TIGHT)
    ours = pnkhb.least_squares(decay, ONES / 4, jac, bounds)
    assert (ours.success, ours.status, ours.pnkhb_status) == (True, 1, Status.CONVERGED)
    assert theirs.keys() <= ours.keys()
    assert ours.x[2] == 0.4
    for name in ("x", "cost", "fun", "grad", "active_mask", "optimality"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=2e-6, err_msg=name)
    np.testing.assert_allclose(ours.jac @ np.eye(3), theirs.jac, atol=1e-6)


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("units", [(1, 1, 1), (1e9, 1e-9, 1), (1e-9, 1, 1e9)])
def test_units_change_neither_the_answer_nor_its_success(units, size, given):
    jac = (lambda p: size * decay_jacobian(p / units) / units) if given else "2-point"
    result = pnkhb.least_squares(
        lambda p: size * decay(p / units), np.array([1, 1, 0]) * units, jac
    )
    assert result.success
    assert result.nfev < (30 if units[2] == 1 else 60)  # From 0, the steps must grow to 1e9.
    np.testing.assert_allclose(result.x / units, ANSWER, rtol=1e-6)


def test_a_start_that_is_the_answer_is_not_shared_with_the_result():
    x0 = np.array([1.0, 9.0, 2.0])[::2]
    result = pnkhb.least_squares(lambda x: x - [1, 2], x0)
    assert result.success
    assert not np.shares_memory(result.x, x0)


def test_differences_recover_from_a_start_on_a_plateau():
    def step(t, height, middle, width, level):
        return height * special.erf((t - middle) / width) + level

    t, truth = np.linspace(0, 5, 60), [2.5, 3.0, 0.6, 0.25]
    data = step(t, *truth) + 0.005 * np.random.default_rng(0).standard_normal(60)
    for middle in np.linspace(6.5, 9, 12):
        fit = pnkhb.least_squares(lambda p: step(t, *p) - data, [2, middle, 0.23, 0.5])
        assert fit.success or fit.cost > 0.01, middle


def test_a_narrow_line_far_from_the_origin_is_differenced_with_short_steps():
    def line(p, origin):
        return p[0] * np.exp(-(((T + origin - p[1]) / p[2]) ** 2))

    data, origin = line([3, 2.5, 0.5], 0), 1.7e9
    result = pnkhb.least_squares(lambda p: line(p, origin) - data, [1, origin + 2.2, 1])
    assert result.success
    np.testing.assert_allclose(result.x - [0, origin, 0], [3, 2.5, 0.5], atol=1e-4)


@pytest.mark.parametrize(
    "rough",
    [
        lambda p: decay(p).astype(np.float32),
        lambda p: (decay(p) + 3).astype(np.float32).astype(float) - 3,
        lambda p: decay(p) + 1e-8 * np.sin(1e15 * model(p)),
    ],
)
def test_differences_allow_for_single_precision_and_noise(rough):
    result = pnkhb.least_squares(rough, ONES)
    assert result.cost == pytest.approx(decay(ANSWER) @ decay(ANSWER) / 2, rel=1e-4)
    np.testing.assert_allclose(result.x, ANSWER, rtol=1e-3)


def test_heavy_noise_is_named_and_is_no_success():
    rng = np.random.default_rng(1)
    result = pnkhb.least_squares(lambda p: decay(p) + 1e-3 * rng.standard_normal(60), ONES)
    assert (result.success, result.status) == (False, -1)
    assert "noise" in result.message


@pytest.mark.parametrize(
    ("fun", "x0", "bounds"),
    [
        (lambda p: [p[0] * p[1] - 1, 0.1 * (p[0] - p[1])], [0, 0], None),
        (lambda p: p**2 - 1, 0, (0, 5)),
        (
            lambda p: np.exp(-p[0] * T) + np.exp(-p[1] * T) - np.exp(-T) - np.exp(-3 * T),
            [2, 2],
            None,
        ),
    ],
)
def test_a_saddle_that_gauss_newton_cannot_see_is_left(fun, x0, bounds):
    result = pnkhb.least_squares(fun, x0, bounds=bounds)
    assert result.success
    assert result.cost < 1e-15


def test_large_residuals_at_a_singular_jacobian_end_in_success():
    result = pnkhb.least_squares(lambda p: p**2 + 5, 3.3, lambda p: 2 * p)
    assert result.success
    assert abs(result.x[0]) < 1e-7


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    def spoilt(p):
        return decay(p) - 3 * (np.arange(60) % 7 == 3)

    call = {"fun": spoilt, "x0": [1.5, 1, 0.4], "jac": decay_jacobian, "loss": loss, "f_scale": 0.1}
    ours, theirs = pnkhb.least_squares(**call), optimize.least_squares(**call, **TIGHT)
    assert ours.success
    for name in ("x", "cost", "fun", "jac"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-5, err_msg=name)


def test_a_pattern_makes_differences_cost_a_few_calls_inside_the_box():
    calls = []
    x0, bounds = np.zeros(2000), (-0.5, 0.5)
    result = pnkhb.least_squares(
        lambda x: calls.append(abs(x).max()) or chain(x),
        x0,
        bounds=bounds,
        jac_sparsity=chain_jacobian(x0),
    )
    assert result.success
    assert len(calls) < 100
    assert max(calls) == 0.5
    assert abs(result.jac - chain_jacobian(result.x)).max() < 1e-7
    gradient = chain_jacobian(result.x).T @ chain(result.x)
    np.testing.assert_allclose(np.clip(result.x - gradient, *bounds), result.x, atol=1e-6)


@pytest.mark.parametrize("precond", [None, lambda x: 1 / (18 + np.cosh(x) ** 2)])
def test_an_adjoint_code_is_applied_only_at_its_last_forward_run(precond):
    state = {}

    def forward(x):
        state["jacobian"] = chain_jacobian(x).tocsr()
        state["x"] = x.copy()
        return chain(x)

    def adjoint(x):
        def current():
            assert np.array_equal(x, state["x"])
            return state["jacobian"]

        return LinearOperator((399, 200), lambda v: current() @ v, lambda w: w @ current())

    x0, bounds = np.zeros(200), (-0.5, 0.5)
    result = pnkhb.least_squares(forward, x0, adjoint, bounds, precond=precond)
    expected = pnkhb.least_squares(chain, x0, chain_jacobian, bounds)
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
    np.testing.assert_allclose(result.standard_errors, expected.standard_errors, rtol=1e-4)


def test_functions_may_reuse_their_buffers_and_change_x():
    values, matrix = np.empty(60), np.empty((60, 3))

    def fun(p, scale, *, shift):
        values[:], p[:] = scale * decay(p - shift), np.nan
        return values

    def jac(p, scale, *, shift):
        matrix[:], p[:] = scale * decay_jacobian(p - shift), np.nan
        return matrix

    for given in jac, "2-point":
        result = pnkhb.least_squares(fun, ONES + 1, given, args=[2], kwargs={"shift": 1})
        np.testing.assert_allclose(result.x - 1, ANSWER, rtol=1e-6)
        np.testing.assert_array_equal(result.fun, 2 * decay(result.x - 1))


def test_a_fixed_variable_and_an_infinite_slope_on_a_bound_do_no_harm():
    def jac(p):
        with np.errstate(divide="ignore"):
            return np.column_stack([(T + 1) / (2 * np.sqrt(p[0])), np.ones(60), T * np.nan])

    def fun(p):
        return np.sqrt(p[0]) * (T + 1) + p[1] + p[2] * T

    for start in np.random.default_rng(0).uniform(0, 4, (10, 2)):
        result = pnkhb.least_squares(fun, [*start, 1], jac, ([0, -9, 1], [9, 9, 1]))
        assert result.success
        np.testing.assert_allclose(result.x, [0, -2.5, 1], atol=1e-4)


def test_a_failed_run_returns_its_best_point_and_says_why():
    costs = []

    def fun(p):
        costs.append(decay(p) @ decay(p) / 2)
        return decay(p)

    short = pnkhb.least_squares(fun, [9, 9, 9], decay_jacobian, max_nfev=3)
    assert (short.status, short.nfev, len(costs), short.cost) == (0, 3, 3, min(costs))
    assert "max_nfev" in short.message
    np.testing.assert_array_equal(short.jac, decay_jacobian(short.x))
    wrong = pnkhb.least_squares(decay, ONES, lambda p: -decay_jacobian(p))
    assert (wrong.status, wrong.pnkhb_status) == (-1, Status.BAD_GRADIENT)
    assert "Jacobian" in wrong.message


def test_a_callback_sees_scipys_fields_and_an_exception_carries_the_fit():
    def stop(intermediate_result):
        np.testing.assert_array_equal(intermediate_result.fun, decay(intermediate_result.x))
        assert intermediate_result.cost == pytest.approx(sum(intermediate_result.fun**2) / 2)
        raise StopIteration

    stopped = pnkhb.least_squares(decay, ONES, callback=stop)
    assert (stopped.status, stopped.nit) == (-2, 1)
    with pytest.raises(ZeroDivisionError) as caught:
        pnkhb.least_squares(decay, ONES, callback=lambda x: 1 / 0)
    assert caught.value.result.pnkhb_status is Status.INTERRUPTED
    np.testing.assert_array_equal(caught.value.result.fun, stopped.fun)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": 3}, "fun must be callable"),
        ({"fun": lambda p: None}, "fun must return a vector of residuals, but returned None"),
        ({"fun": lambda p: np.ones((2, 2))}, r"fun must return a vector .* shape \(2, 2\)"),
        ({"fun": lambda p: [1, np.nan]}, r"fun\(x0\)\[1\] is NaN"),
        ({"fun": lambda p: p * 1j}, "fun must return real residuals"),
        ({"fun": lambda p: np.ones(4 + (p[0] != 1))}, "fun returned 4 residuals at x0, and then 5"),
        ({"fun": lambda p: p.real, "jac": "cs"}, 'jac="cs" needs fun to return complex'),
        ({"jac": lambda p: decay_jacobian(p).T}, r"jac must return shape \(60, 3\).*not \(3, 60\)"),
        ({"jac": lambda p: np.full((60, 3), [1, np.inf, 1])}, r"jac\(x0\) .* \[0, 1\] is inf"),
        ({"jac": lambda p: sparse.eye_array(60, 3) * np.nan}, r"jac\(x0\) .* \[0, 0\] is NaN"),
        ({"jac": lambda p: None}, "jac must be an array"),
        ({"jac": True}, "jac must be callable or one of"),
        ({"jac_sparsity": np.ones((59, 3))}, r"jac_sparsity must have shape \(60, 3\)"),
        ({"x0": [1, np.nan, 1]}, r"x0\[1\] is NaN"),
        ({"bounds": (2, 3)}, r"x0\[0\] is 1.0, outside its bounds"),
        ({"bounds": [(0, 2)] * 3}, r"bounds must be .* the pair \(lower, upper\)"),
        ({"loss": "hinge"}, "loss must be one of"),
        ({"loss": lambda z: z}, r"loss must return shape \(3, 60\)"),
        ({"f_scale": 0, "loss": "huber"}, "f_scale must be a positive number"),
        ({"x_scale": [1, 2]}, r"x_scale must be a number or have shape \(3,\)"),
        ({"diff_step": -1}, "diff_step must be positive"),
        ({"max_nfev": 0}, "max_nfev must be a whole number"),
        ({"method": "bvls"}, "method must be one of"),
        ({"args": 3}, "args must be a tuple"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        pnkhb.least_squares(**{"fun": decay, "x0": ONES} | change)
