"""Faults that users of other bound-constrained solvers have met, each with its whole kind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod

import pnkhb
from pnkhb import Status

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

INF = np.inf
ROSEN = (rosen, rosen_der, rosen_hess_prod)
SPHERE = (lambda x: x @ x, lambda x: 2 * x, lambda x, v: 2 * v)
VALLEY_START = [-1.2, 1.0, -1.2, 1.0]


class Solver:
    """One preset with the first `order` derivatives. Each call is checked to be in the box."""

    def __init__(self, preset, order):
        self.preset, self.order = preset, order
        self.values = []

    def __call__(self, functions, x0, lower=-INF, upper=INF, **options):
        def watched(function):
            def call(x, *rest):
                assert np.all((lower <= x) & (x <= upper)), f"{x} is outside the box"
                with np.errstate(all="ignore"):
                    value = function(x, *rest)
                if function is functions[0]:
                    self.values.append(value)
                return value

            return call

        self.values = []
        given = dict(zip(("fun", "jac", "hessp"), map(watched, functions), strict=True))
        given = dict(list(given.items())[: self.order + 1])
        bounds = Bounds(lower, upper)
        return pnkhb.minimize(x0=x0, bounds=bounds, preset=self.preset, **given, **options)


@pytest.fixture(params=["auto", "paper"])
def preset(request):
    return request.param


@pytest.fixture(params=[0, 1, 2], ids=["f", "jac", "hessp"])
def solve(request, preset):
    return Solver(preset, request.param)


@pytest.fixture(params=[1, 2], ids=["jac", "hessp"])
def solve_with_gradient(request, preset):
    return Solver(preset, request.param)


def assert_solved(result, x, atol=1e-5):
    assert result.status is Status.CONVERGED, result.message
    assert result.success
    assert_allclose(result.x, x, rtol=0, atol=atol)
    assert np.isfinite(result.jac).all()


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("x0", [0.1, 0.1 + 1e-12, 1.0, 50.0])
def test_a_function_undefined_beyond_its_bound_is_solved_on_it(solve, x0, side):
    functions = (
        lambda x: side * x[0] + (side * x[0] - 0.1) ** 1.5,
        lambda x: side * (1 + 1.5 * (side * x - 0.1) ** 0.5),
        lambda x, v: 0.75 * (side * x - 0.1) ** -0.5 * v,
    )
    box = (0.1, INF) if side > 0 else (-INF, -0.1)
    assert_solved(solve(functions, [side * x0], *box), [side * 0.1], atol=0)


def test_an_infinite_slope_on_the_bound_is_solved(solve):
    functions = (
        lambda x: np.sqrt(x[0]) + (x[1] - 1) ** 2,
        lambda x: np.array([0.5 / np.sqrt(x[0]), 2 * (x[1] - 1)]),
        lambda x, v: np.array([-0.25 * x[0] ** -1.5, 2]) * v,
    )
    assert_solved(solve(functions, [1.0, 3.0], 0.0), [0, 1])


@pytest.mark.parametrize("width", [1e-15, 1e-9, 1e-5])
def test_differences_stay_in_a_box_narrower_than_their_step(solve, width):
    assert_solved(solve(SPHERE, [1 + width, 2], [1, -5], [1 + width, 5]), [1, 0], atol=1e-6)


@pytest.mark.parametrize("x0", [[1, -2, -1], [4, 2, -4], [-9, 9, 9], [1e300, -1e300, 0]])
def test_a_start_on_or_outside_the_box_is_clipped_and_solved(solve, x0):
    assert_solved(solve(SPHERE, x0, [1, -2, -4], [4, 2, -1]), [1, 0, -1])


def test_fixed_variables_stay_and_the_others_are_solved(solve):
    result = solve(ROSEN, [0.5, 0.5, 0.5, 0.5], [1, 0, 1, 0], [1, 2, 1, 2])
    assert_solved(result, np.ones(4))
    assert result.x[0] == result.x[2] == 1


def test_a_box_of_one_point_is_its_own_answer(solve):
    result = solve(ROSEN, [0, 0], [2, 3], [2, 3])
    assert_solved(result, [2, 3], atol=0)
    assert (result.fun, result.nit, result.nfev) == (101, 0, 1)


@pytest.mark.parametrize("lower", [0.0, -INF])
@pytest.mark.parametrize("x0", [5.0, 1e-3, 300.0])
def test_a_trial_where_the_logarithm_fails_shortens_the_step(solve, x0, lower):
    functions = (lambda x: x[0] - np.log(x[0]), lambda x: 1 - 1 / x, lambda x, v: v / x**2)
    result = solve(functions, [x0], lower)
    assert_solved(result, [1])
    assert result.nit <= 40


@pytest.mark.parametrize("bad", [np.nan, INF, -INF])
def test_a_region_without_values_is_stepped_around(solve, bad):
    functions = (
        lambda x: np.hypot(1, x[0]) if x[0] > -0.25 else bad,
        lambda x: x / np.hypot(1, x),
        lambda x, v: v / np.hypot(1, x) ** 3,
    )
    assert_solved(solve(functions, [6.0]), [0])


def test_entropy_is_solved_though_it_is_nan_on_the_bound(solve):
    cost = np.array([0.0, 1.0, 3.0, 5.0])
    functions = (
        lambda x: x @ (np.log(x) + cost),
        lambda x: np.log(x) + 1 + cost,
        lambda x, v: v / x,
    )
    assert_solved(solve(functions, np.ones(4), 0.0), np.exp(-1 - cost))


@pytest.mark.parametrize("bad", [np.nan, INF, -INF])
def test_a_start_without_a_value_is_an_error(solve, bad):
    with pytest.raises(ValueError, match=r"fun is NaN or infinite at x0"):
        solve((lambda x: bad, *SPHERE[1:]), [1.0, 2.0])


@pytest.mark.parametrize("bad", [np.nan, INF, -INF])
def test_a_start_without_a_gradient_is_an_error(solve_with_gradient, bad):
    with pytest.raises(ValueError, match=r"gradient.*NaN or infinite at x0"):
        solve_with_gradient((SPHERE[0], lambda x: np.array([0, bad]), SPHERE[2]), [0.0, 0.0])


def test_a_start_whose_neighbours_have_no_value_is_an_error():
    with pytest.raises(ValueError, match="NaN or infinite at x0"):
        pnkhb.minimize(lambda x: 1.0 if x[0] == 1 else np.nan, [1.0])


RAMP = (lambda x: -x[0], lambda x: np.array([-1.0, 0.0]), lambda x, v: 0 * v)


@pytest.mark.parametrize("upper", [1.0, 1e4])
def test_a_linear_function_goes_to_its_bound(solve, upper):
    assert_solved(solve(RAMP, [0.0, 0.5], -1, upper), [upper, 0.5], atol=0)


def test_a_concave_function_goes_to_a_corner(solve):
    dome = (lambda x: -x @ x, lambda x: -2 * x, lambda x, v: -2 * v)
    assert_solved(solve(dome, [0.1, -0.2], -1, 2), [2, -1], atol=0)


@pytest.mark.parametrize(
    "functions",
    [
        RAMP,
        (lambda x: -x @ x, lambda x: -2 * x, lambda x, v: -2 * v),
        (lambda x: x[1] ** 2 - x[0], lambda x: [-1, 2 * x[1]], lambda x, v: [0, 2 * v[1]]),
        (lambda x: -np.exp(x).sum(), lambda x: -np.exp(x), lambda x, v: -np.exp(x) * v),
    ],
    ids=["linear", "concave", "trough", "exponential"],
)
def test_a_function_without_a_floor_is_called_unbounded(solve, functions):
    result = solve(functions, [0.5, 0.5], -1, maxiter=100)
    if solve.preset == "paper" and result.status in (Status.MAXITER, Status.STALLED):
        # With μ ≤ 1, a step along a flat direction is as long as the shift or rounding makes it.
        assert result.fun < -1e4
        return
    assert result.status is Status.UNBOUNDED
    assert not result.success
    assert "unbounded" in result.message
    assert np.isfinite(result.x).all()


def test_a_step_blocked_by_two_bounds_still_moves_the_third_variable(solve):
    result = solve(SPHERE, [3, 2, -3], [1, -INF, -INF], [INF, INF, -1])
    assert_solved(result, [1, 0, -1], atol=1e-6)
    assert_array_equal(result.active, [-1, 0, 1])
    assert_allclose(result.lower_multipliers, [2, 0, 0], atol=1e-5)
    assert_allclose(result.upper_multipliers, [0, 0, 2], atol=1e-5)


def test_a_stall_on_a_kink_is_not_called_convergence(solve_with_gradient):
    kink = (lambda x: abs(x[0] - 0.3), lambda x: np.where(x < 0.3, -1, 1), lambda x, v: 0 * v)
    result = solve_with_gradient(kink, [2.0], -5, 5)
    assert not result.success
    assert result.optimality == 1


def test_clipping_that_stalls_is_not_called_convergence():
    hessian, linear = np.array([[1.0, 1.0], [1.0, 2.0]]), np.ones(2)
    functions = (
        lambda x: x @ hessian @ x / 2 + linear @ x,
        lambda x: hessian @ x + linear,
        lambda x, v: hessian @ v,
    )
    solve = Solver("paper", 2)
    problem = (functions, [-3, 7], [-5, 3], [0, 8])
    assert not solve(*problem, active_set="none", projection="euclidean").success
    assert_solved(solve(*problem, active_set="none"), [-4, 3])


@pytest.mark.parametrize("scale", [1e-20, 1e20, 1e-100, 1e100])
def test_the_scale_of_f_changes_neither_the_answer_nor_the_effort(solve, scale):
    def run(scale):
        scaled = [lambda *given, f=f: scale * f(*given) for f in ROSEN]
        # The paper's fixed shift has the units of f, so the solver chooses it here.
        return solve(scaled, VALLEY_START, -2, 0.8, gtol=1e-6 * scale, shift=None)

    plain, result = run(1.0), run(scale)
    assert_solved(result, plain.x)
    assert abs(result.nit - plain.nit) <= 3 + plain.nit // 4


@pytest.mark.parametrize(("functions", "x0"), [(SPHERE, [1.0, 2.0]), (ROSEN, VALLEY_START)])
@pytest.mark.parametrize("box", [(-INF, INF), (-3, 3)])
def test_a_gradient_of_the_wrong_sign_points_to_the_checker(
    solve_with_gradient, functions, x0, box
):
    fun, jac, hessp = functions
    result = solve_with_gradient((fun, lambda x: -jac(x), hessp), x0, *box)
    assert result.status is Status.BAD_GRADIENT
    assert "check_derivatives" in result.message
    assert result.nfev <= 100
    assert result.fun <= fun(np.array(x0))


def test_one_wrong_entry_of_the_gradient_points_to_the_checker(solve_with_gradient):
    result = solve_with_gradient((SPHERE[0], lambda x: [2, 2, -2] * x, SPHERE[2]), [3, 2, 0.5])
    assert not result.success
    assert "check_derivatives" in result.message
    assert result.nfev <= 300


def assert_best_point_kept(result, solve):
    assert not result.success
    assert result.fun == rosen(result.x)
    assert result.fun == min(row["fun"] for row in [*result.history, result])
    if solve.order:
        assert result.fun == min(solve.values)
        assert_array_equal(result.jac, rosen_der(result.x))


@pytest.mark.parametrize("budget", [1, 2, 3, 6, 11, 17])
def test_the_best_point_is_kept_when_evaluations_run_out(solve, budget):
    result = solve(ROSEN, VALLEY_START, -2, 2, maxfev=budget)
    assert result.status is Status.MAXFEV
    assert result.nfev == len(solve.values) == budget
    assert_best_point_kept(result, solve)


@pytest.mark.parametrize("budget", [0, 1, 5])
def test_the_best_point_is_kept_when_iterations_run_out(solve, budget):
    result = solve(ROSEN, VALLEY_START, -2, 2, maxiter=budget)
    assert (result.status, result.nit) == (Status.MAXITER, budget)
    assert_best_point_kept(result, solve)


def test_the_best_point_is_kept_when_time_runs_out(solve):
    result = solve(ROSEN, VALLEY_START, -2, 2, max_time=0)
    assert result.status is Status.MAX_TIME
    assert_best_point_kept(result, solve)


def test_the_best_point_is_kept_when_the_callback_stops(solve):
    def stop(intermediate_result):
        if intermediate_result.nit == 4:
            raise StopIteration

    result = solve(ROSEN, VALLEY_START, -2, 2, callback=stop)
    assert (result.status, result.nit) == (Status.CALLBACK, 4)
    assert_best_point_kept(result, solve)


@pytest.mark.parametrize("calls", [1, 3, 9, 14])
def test_ctrl_c_interrupts_and_the_best_point_is_reachable(solve, calls):
    def fun(x):
        if len(solve.values) == calls:
            raise KeyboardInterrupt
        return rosen(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        solve((fun, *ROSEN[1:]), VALLEY_START, -2, 2)
    assert caught.value.result.status is Status.INTERRUPTED
    assert_best_point_kept(caught.value.result, solve)


def careless(function, shape):
    """Spoils its arguments, and returns the same buffer each time."""
    buffer = np.empty(shape)

    def call(*arrays):
        buffer[...] = function(*arrays)
        for array in arrays:
            array.fill(np.nan)
        return buffer

    return call


def assert_same_run(result, clean):
    assert_array_equal(result.x, clean.x)
    assert_array_equal(result.jac, clean.jac)
    assert (result.fun, result.nit, result.nfev) == (clean.fun, clean.nit, clean.nfev)


def test_spoilt_arguments_and_reused_buffers_change_nothing(solve):
    functions = [careless(f, shape) for f, shape in zip(ROSEN, [(), 4, 4], strict=True)]
    result = solve(functions, VALLEY_START, -2, 0.8)
    functions[1](np.zeros(4))
    assert_same_run(result, solve(ROSEN, VALLEY_START, -2, 0.8))


def test_careless_pairs_matrices_and_preconditioners_change_nothing(preset):
    def run(wrap):
        jac = wrap(rosen_der, 4)
        return pnkhb.minimize(
            lambda x: (rosen(x), jac(x)),
            VALLEY_START,
            jac=True,
            hess=wrap(rosen_hess, (4, 4)),
            precond=wrap(lambda x: 1 / (1 + x**2), 4),
            bounds=Bounds(-2, 0.8),
            preset=preset,
        )

    assert_same_run(run(careless), run(lambda function, shape: function))


@pytest.mark.parametrize("gtol", [1e-4, 1e-12])
def test_a_float32_gradient_is_solved_as_far_as_it_allows(solve_with_gradient, gtol):
    def jac(x):
        return rosen_der(x.astype(np.float32))

    result = solve_with_gradient((rosen, jac, ROSEN[2]), VALLEY_START, -2, 0.8, gtol=gtol)
    exact = solve_with_gradient(ROSEN, VALLEY_START, -2, 0.8)
    assert_allclose(result.x, exact.x, atol=1e-5)
    assert result.status is (Status.CONVERGED if result.optimality <= gtol else Status.STALLED)
    assert result.success == (gtol == 1e-4)
    assert result.nfev < 500


def test_a_float32_objective_is_solved_as_far_as_it_allows(solve):
    single = [lambda *given, f=f: f(*(a.astype(np.float32) for a in given)) for f in ROSEN]
    result = solve(single, VALLEY_START, -2, 0.8)
    assert_allclose(result.x, solve(ROSEN, VALLEY_START, -2, 0.8).x, atol=5e-3)
    assert result.success if solve.order else result.status in (Status.CONVERGED, Status.STALLED)
    assert result.nfev < 3000


@pytest.mark.parametrize("shape", [(), (1,), (1, 1)])
def test_f_may_be_an_array_of_one_element(solve, shape):
    result = solve((lambda x: np.full(shape, rosen(x)), *ROSEN[1:]), VALLEY_START, -2, 0.8)
    assert isinstance(result.fun, float)
    assert_same_run(result, solve(ROSEN, VALLEY_START, -2, 0.8))
