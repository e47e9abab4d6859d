"""`pnkhb.compat` keeps L-BFGS-B's contract. The installed L-BFGS-B is the referee."""

import inspect
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, fmin_l_bfgs_b, minimize, rosen, rosen_der
from scipy.optimize._lbfgsb_py import _minimize_lbfgsb

import pnkhb
from pnkhb import Status, compat

START = [-1.2, 1.0, 0.4]
NAN, INF = np.nan, np.inf


def inside_a_block(*args, **call):
    with compat.patched():
        return minimize(*args, method="L-BFGS-B", **call)


def by_method(*args, **call):
    return minimize(*args, method=compat.lbfgsb, **call)


def by_scipy(*args, **call):
    return minimize(*args, method="L-BFGS-B", **call)


@pytest.fixture(params=[by_method, inside_a_block])
def ours(request):
    return request.param


def bowl(x):
    return ((x - 2) ** 2 * [1, 2, 3]).sum()


def bowl_slope(x):
    return 2 * (x - 2) * [1, 2, 3]


def halt(x):
    raise StopIteration


CALLS = {
    "gradient": {"jac": bowl_slope},
    "paired": {"fun": lambda x: (bowl(x), bowl_slope(x), "extra"), "jac": True},
    "args": {"fun": lambda x, c: bowl(x) + c, "args": 3.0, "tol": 1e-3},
    "array value": {"fun": lambda x: np.array([[bowl(x)]]), "jac": bowl_slope},
    "pairs": {"jac": bowl_slope, "bounds": [(0, 1), (None, 3), (NAN, 0.5)]},
    "Bounds": {"jac": bowl_slope, "bounds": Bounds(0, 1)},
    "one fixed": {"bounds": [(0, 1), (5, 5), (0, 1)]},
    "one fixed, gradient": {"jac": bowl_slope, "bounds": [(0, 1), (5, 5), (0, 1)]},
    "solved at the start": {"x0": [2, 2, 2], "jac": bowl_slope, "options": {"maxiter": 0}},
    "maxiter 0": {"fun": rosen, "options": {"maxiter": 0}},
    "maxiter 2.5": {"fun": rosen, "options": {"maxiter": 2.5}},
    "maxiter inf": {"jac": bowl_slope, "options": {"maxiter": INF, "maxfun": 1e5}},
    "maxfun": {"fun": rosen, "options": {"maxfun": 5}},
    "ftol": {"fun": rosen, "jac": rosen_der, "options": {"gtol": 0, "ftol": 1e-12}},
    "negative ftol": {"options": {"ftol": -1}},
    "no pairs": {"options": {"maxcor": 0}},
    "callback": {"fun": rosen, "callback": halt},
    "wrong gradient": {"jac": lambda x: -bowl_slope(x)},
    "NaN": {"fun": lambda x: NAN},
    "NaN gradient": {"jac": lambda x: x * NAN},
    "NaN in x0": {"x0": [NAN, 0, 0]},
    "NaN at x0 alone": {"fun": lambda x: NAN if x[0] == -1.2 else bowl(x), "jac": bowl_slope},
    "infinite and level": {"fun": lambda x: (INF, 0 * x), "jac": True},
    "hess": {"jac": bowl_slope, "hess": lambda x: 1 / 0, "hessp": lambda x, v: 1 / 0},
    "constraints": {"jac": bowl_slope, "constraints": {"type": "eq", "fun": sum}},
    "unknown option": {"jac": bowl_slope, "options": {"maxfev": 1, "return_all": True}},
    "deprecated options": {"jac": bowl_slope, "options": {"disp": False, "iprint": -1}},
}


def with_warnings(solver, call):
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        result = solver(**{"fun": bowl, "x0": START} | call)
    return result, [(each.category, str(each.message)) for each in caught]


@pytest.mark.parametrize("name", CALLS)
def test_the_ending_the_fields_and_the_warnings_are_scipys(ours, name):
    (expected, told), (result, warned) = (with_warnings(s, CALLS[name]) for s in (by_scipy, ours))
    assert warned == told
    assert result.keys() == expected.keys() | {"pnkhb_status", "optimality"}
    for field in ("success", "status", "message"):
        assert result[field] == expected[field]
    for field in expected.keys() - {"fun"}:
        assert type(result[field]) is type(expected[field]), field
    assert isinstance(result.fun, float)
    assert_array_equal(np.isnan(result.jac), np.isnan(expected.jac))
    if expected.success or not expected.nit:
        assert_allclose(result.x, expected.x, atol=2e-3)
    else:
        assert result.nit == expected.nit
    assert pickle.loads(pickle.dumps(result)).pnkhb_status is result.pnkhb_status


def test_with_every_variable_fixed_scipy_answers(ours):
    result = ours(bowl, START, bounds=[(1, 1)] * 3)
    assert result.message == by_scipy(bowl, START, bounds=[(1, 1)] * 3).message
    assert (result.fun, result.nfev, result.success) == (6, 1, True)


@pytest.mark.parametrize(
    "call",
    [
        {"bounds": [(1, 0)] * 3},
        {"bounds": [(0, 1)] * 2},
        {"fun": lambda x: x},
        {"options": {"maxls": 0}},
    ],
)
def test_bad_input_is_refused_in_scipys_words(ours, call):
    messages = []
    for solver in (by_scipy, ours):
        with pytest.raises(ValueError, match=r"\w") as caught:
            solver(**{"fun": bowl, "x0": START} | call)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_warning_points_at_the_callers_line(ours):
    with pytest.warns(UserWarning, match="Unknown solver options: size") as caught:
        ours(bowl, START, options={"size": 1})
    assert caught[0].filename == __file__


def test_the_extra_fields_tell_a_level_f_from_a_small_gradient():
    level = compat.lbfgsb(rosen, START, jac=rosen_der, gtol=0, ftol=1e-6)
    assert (level.success, level.pnkhb_status) == (True, Status.FTOL)
    assert level.optimality == np.abs(rosen_der(level.x)).max() > 0
    assert compat.lbfgsb(bowl, START).pnkhb_status is Status.CONVERGED
    assert compat.lbfgsb(lambda x: (INF, 0 * x), START, jac=True).pnkhb_status is Status.NOT_FINITE


@pytest.mark.parametrize(
    "call",
    [
        {},
        {"options": {"eps": [1e-3, -1e-4, 1e-2]}},
        {"options": {"eps": 0.1}, "bounds": [(-2, -1.2), (0.99, 1.02), (0, 1)]},
        {"x0": [1e12, 0, 0]},
        {"x0": np.float32(START)},
        {"jac": "2-point", "options": {"finite_diff_rel_step": 1e-3}},
        {"jac": "3-point", "bounds": [(-2, -1.2), (None, None), (0.4, 0.4)]},
        {"jac": "cs"},
    ],
)
def test_differences_take_scipys_points(call):
    def first_gradient(solver):
        def fun(x):
            points.append((x.dtype, *x))
            return bowl(x)

        points = []
        options = call.get("options", {}) | {"gtol": INF}
        result = solver(fun, **{"x0": START} | call | {"options": options})
        assert (result.nfev, result.njev) == (len(points), 1)
        return points, result.jac

    (points, slope), (expected, expected_slope) = map(first_gradient, (inside_a_block, by_scipy))
    assert points == expected
    assert_allclose(slope, expected_slope, rtol=1e-6)


@pytest.mark.skipif(
    "workers" not in inspect.signature(_minimize_lbfgsb).parameters, reason="new in SciPy 1.16"
)
def test_workers_take_the_differences(ours):
    def workers(fun, points):
        batches.append(list(map(pickle.loads(pickle.dumps(fun)), points)))
        return batches[-1]

    batches = []
    result = ours(rosen, START, options={"workers": workers})
    assert len(batches) == result.njev
    assert_allclose(result.x, ours(rosen, START).x, atol=1e-5)


def test_a_rejected_trial_costs_no_differences_and_the_end_costs_nothing():
    values = []
    result = compat.lbfgsb(lambda x: values.append(rosen(x)) or values[-1], START)
    assert result.nfev == len(values) < 4 * result.njev + result.nit
    assert result.nfev > 4 * result.njev
    assert values[-4] == result.fun


def test_callbacks_of_both_styles_see_every_step(ours):
    def modern(intermediate_result):
        values.append(intermediate_result.fun)
        intermediate_result.x[:] = NAN

    points, values = [], []
    result = ours(rosen, START, callback=points.append)
    assert len(points) == result.nit
    assert_array_equal(points[-1], result.x)
    assert ours(rosen, START, callback=modern).fun == values[-1] == result.fun


def test_hess_inv_has_at_most_maxcor_pairs_and_inverts_the_hessian():
    assert compat.lbfgsb(rosen, START, jac=rosen_der).hess_inv.n_corrs == 10
    assert compat.lbfgsb(rosen, START, jac=rosen_der, maxcor=3).hess_inv.n_corrs == 3
    inverse = compat.lbfgsb(bowl, START, jac=bowl_slope, tol=1e-12).hess_inv.todense()
    assert_allclose(inverse, np.diag([1 / 2, 1 / 4, 1 / 6]), atol=0.05)


def test_fmin_has_scipys_signature_and_triple():
    assert inspect.signature(compat.fmin_l_bfgs_b) == inspect.signature(fmin_l_bfgs_b)
    assert pickle.loads(pickle.dumps(compat.fmin_l_bfgs_b)) is compat.fmin_l_bfgs_b
    for call in (
        {"func": lambda x: (rosen(x), rosen_der(x))},
        {"func": rosen, "fprime": rosen_der, "maxiter": 3},
        {"func": lambda x, c: c * bowl(x), "args": [2], "approx_grad": 1, "bounds": [(0, 1)] * 3},
    ):
        (x, f, d), (_, _, expected) = (
            s(x0=START, **call) for s in (compat.fmin_l_bfgs_b, fmin_l_bfgs_b)
        )
        with compat.patched():
            same = fmin_l_bfgs_b(x0=START, **call)
        assert (f, x.tolist()) == (same[1], same[0].tolist())
        assert {key: type(d[key]) for key in d} == {key: type(expected[key]) for key in expected}
        assert d["warnflag"] == expected["warnflag"]


def test_fmin_differences_around_a_fixed_variable():
    x, _, d = compat.fmin_l_bfgs_b(bowl, START, approx_grad=True, bounds=[(1, 1), (0, 9), (0, 9)])
    assert_allclose(x, [1, 2, 2], atol=1e-5)
    assert d["warnflag"] == 0


@pytest.mark.parametrize(
    ("fun", "jac", "x0", "least"),
    [
        (lambda x: 1e10 + rosen(x), rosen_der, START, 1e10),
        (lambda x: 1e10 + bowl(x / 30), lambda x: bowl_slope(x / 30) / 30, START, 1e10),
        # L-BFGS-B's first trial meets the wall, and it takes the step of length 0 for a success.
        (lambda x: INF if x[0] > 2.1 else bowl(x), bowl_slope, [1.5, 2, 2], 0),
    ],
)
def test_a_short_step_is_not_taken_for_success(fun, jac, x0, least):
    assert by_scipy(fun, x0, jac=jac).fun > least + 0.1
    result = by_method(fun, x0, jac=jac)
    assert result.success
    assert result.fun < least + 0.1


def test_a_start_that_differences_cannot_better_is_a_success():
    result = by_method(lambda x: 1e6 * bowl(x), [2, 2, 2])
    assert (result.success, result.fun) == (True, 0)
    assert by_method(lambda x: 1e6 * bowl(x), [2, 2, 2], options={"eps": 1e-4}).success


def test_forward_differences_that_point_uphill_give_way_to_central_ones():
    call = {"x0": [1.9, 1.9, 1.9], "options": {"eps": 1.0}}
    assert not by_scipy(bowl, **call).success
    result = by_method(bowl, **call)
    assert result.success
    assert_allclose(result.x, 2, atol=1e-5)


def test_a_limit_that_only_our_caution_has_reached_is_no_failure():
    call = {"fun": lambda x: 1e12 + rosen(x), "x0": START, "jac": rosen_der}
    limit = by_scipy(**call).nit + 2
    result = by_method(**call, options={"maxiter": limit})
    assert (result.nit, result.success, result.pnkhb_status) == (limit, True, Status.FTOL)


def test_an_unbounded_f_is_no_success():
    assert not by_method(lambda x: -x[0], [0.0], jac=lambda x: [-1]).success


@pytest.mark.parametrize("size", [30, 3000])
@pytest.mark.parametrize("link", ["linear", "logistic"])
def test_an_underdetermined_fit_keeps_the_answer_of_least_norm(size, link):
    random = np.random.default_rng(0)
    design = random.normal(size=(8, size)) * np.geomspace(0.1, 10, size) / np.sqrt(size)
    target = random.normal(size=8)

    def fit(x):
        z = design @ x
        if link == "linear":
            return (z - target) @ (z - target) / 2, design.T @ (z - target)
        share = 1 / (1 + np.exp(-target))
        return np.logaddexp(0, z).sum() - share @ z, design.T @ (1 / (1 + np.exp(-z)) - share)

    least, x0 = np.linalg.pinv(design) @ target, np.zeros(size)
    given = {"jac": True, "bounds": Bounds(-1e3, 1e3), "gtol": 1e-9}
    assert_allclose(compat.lbfgsb(fit, x0, ftol=0, **given).x, least, atol=1e-6)
    assert_allclose(pnkhb.minimize(fit, x0, diagonal=False, **given).x, least, atol=1e-6)
    if size < 100:
        assert np.abs(pnkhb.minimize(fit, x0, **given).x - least).max() > 1e-3
        for result in (
            compat.lbfgsb(lambda x: fit(x)[0], x0, ftol=0, gtol=1e-6),
            pnkhb.minimize(lambda x: fit(x)[0], x0, diagonal=False),
            pnkhb.minimize(fit, x0, diagonal=False, curvature="lanczos", **given),
        ):
            assert_allclose(result.x, least, atol=1e-4)
