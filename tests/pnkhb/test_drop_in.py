"""Changing `method="L-BFGS-B"` to `method=pnkhb.minimize` is the only change needed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import Bounds, OptimizeWarning, rosen, rosen_der

import pnkhb

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CENTRE = np.array([-1.0, 0.25, 3.0])
COUPLING = np.array([[3.0, 1.0, 0.0], [1.0, 2.0, 0.5], [0.0, 0.5, 1.0]])
START = [0.5, 0.5, 0.5]
VALLEY = {"x0": [-1.2, 1.0, -1.2, 1.0], "bounds": [(-2, 0.8)] * 4}


def bowl(x, centre=CENTRE, floor=0.0):
    return (x - centre) @ COUPLING @ (x - centre) / 2 + floor


def slope(x, centre=CENTRE, floor=0.0):
    return COUPLING @ (x - centre)


def ours(fun, x0, **arguments):
    return optimize.minimize(fun, x0, method=pnkhb.minimize, **arguments)


def same_answer(fun, x0, atol=1e-4, **arguments):
    theirs = optimize.minimize(fun, x0, method="L-BFGS-B", **arguments)
    result = ours(fun, x0, **arguments)
    assert theirs.success
    assert result.success, result.message
    assert_allclose(result.x, theirs.x, atol=atol)
    assert result.fun <= theirs.fun + 1e-9
    return result, theirs


BOUNDS = {
    "none": None,
    "tuples": [(0, 1), (0, 1), (0, 1)],
    "lists": [[0, 1], [0.0, 1.0], [0, 1]],
    "tuple of tuples": ((0, 1),) * 3,
    "one pair for all": [(0, 1)],
    "None ends": [(0, None), (None, None), (None, 1)],
    "infinite ends": [(0, np.inf), (-np.inf, np.inf), (-np.inf, 1)],
    "integer array": np.array([[0, 1]] * 3),
    "float32 array": np.array([[0, 1]] * 3, dtype=np.float32),
    "object array": np.array([[0, None], [None, 1], [0, 1]]),
    "rows": [np.array([0.0, 1.0])] * 3,
    "ends of one element": [(np.array([0.0]), np.array([1.0]))] * 3,
    "fixed": [(0, 1), (0.5, 0.5), (0, 1)],
    "Bounds of scalars": Bounds(0, 1),
    "Bounds of vectors": Bounds([0, -1, 0], [1, 1, 2]),
    "Bounds of one side": Bounds(lb=0),
    "Bounds kept feasible": Bounds(0, [1, 1, 2], keep_feasible=True),
    "Bounds of nothing": Bounds(),
}


@pytest.mark.parametrize("jac", [slope, None])
@pytest.mark.parametrize("spelling", BOUNDS)
def test_bounds_mean_the_same_in_each_spelling(spelling, jac):
    same_answer(bowl, START, jac=jac, bounds=BOUNDS[spelling], atol=1e-3)


def test_bounds_may_be_an_iterator():
    result = ours(bowl, START, jac=slope, bounds=zip([0, 0, 0], [1, 1, 1], strict=True))
    assert_array_equal(result.x, ours(bowl, START, jac=slope, bounds=Bounds(0, 1)).x)


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
def test_each_way_to_give_no_gradient_works(jac):
    result, _ = same_answer(rosen, jac=jac, atol=1e-3, **VALLEY)
    assert_allclose(pnkhb.minimize(rosen, jac=jac, **VALLEY).x, result.x, atol=1e-5)


def test_a_paired_gradient_costs_one_call_a_point():
    calls = []

    def paired(x):
        calls.append(x.tobytes())
        return rosen(x), rosen_der(x)

    same_answer(paired, jac=True, **VALLEY)
    calls.clear()
    result = ours(paired, jac=True, **VALLEY)
    assert len(calls) == len(set(calls)) == result.nfev


@pytest.mark.parametrize("args", [(-CENTRE, 2.0), (-CENTRE,), -CENTRE])
@pytest.mark.parametrize("jac", [slope, None])
def test_args_reach_each_function(args, jac):
    same_answer(bowl, START, args=args, jac=jac, bounds=Bounds(-1, 0.75), atol=1e-3)


@pytest.mark.parametrize(
    "x0", [[1, 0, 1], (1.0, 0.0, 1.0), np.array([1, 0, 1]), np.array([1, 0, 1], np.float32)]
)
@pytest.mark.parametrize("jac", [slope, lambda x: list(slope(x)), None])
def test_lists_integers_and_float32_work_and_are_left_alone(x0, jac):
    result = ours(bowl, x0, jac=jac, bounds=Bounds(0, 1))
    assert result.success
    assert_allclose(result.x, [0, 0.25, 1], atol=1e-5)
    assert_array_equal(x0, [1, 0, 1])


def test_a_scalar_start_and_a_scalar_gradient_work():
    result, _ = same_answer(lambda x: (x[0] - 2) ** 2, 0, jac=lambda x: 2 * (x[0] - 2))
    assert result.x.shape == (1,)


def test_the_result_has_every_field_of_lbfgsb():
    result, theirs = same_answer(bowl, START, jac=slope, bounds=Bounds(0, 1))
    for name, value in theirs.items():
        assert isinstance(result[name], float if name == "fun" else type(value)), name
        assert np.shape(result[name]) == np.shape(value), name
    assert result.status == theirs.status == 0
    assert_array_equal(result.jac, slope(result.x))


def test_hess_inv_approximates_the_inverse_hessian():
    result = ours(bowl, START, jac=slope, tol=1e-10)
    assert_allclose(result.hess_inv.todense() @ COUPLING, np.eye(3), atol=0.5)


def test_printing_a_result_fits_on_a_screen():
    result = ours(rosen, np.zeros(30), jac=rosen_der)
    assert result.nit > 50
    assert len(repr(result)) < 3000
    assert len(repr(result).splitlines()) < 50


def test_a_result_does_not_share_the_start():
    x0 = CENTRE.copy()
    assert not np.shares_memory(ours(bowl, x0, jac=slope).x, x0)


def test_a_plain_callback_gets_its_own_copy_of_each_iterate():
    seen = []
    result = ours(rosen, jac=rosen_der, callback=seen.append, **VALLEY)
    assert [rosen(x) for x in seen] == [row["fun"] for row in result.history[1:]]
    assert len(seen) == result.nit
    spoilt = ours(rosen, jac=rosen_der, callback=lambda xk: xk.fill(np.nan) or True, **VALLEY)
    assert_array_equal(spoilt.x, result.x)


def test_a_callback_that_names_intermediate_result_gets_one():
    seen = []

    def callback(*, intermediate_result):
        seen.append(intermediate_result)

    result = ours(rosen, jac=rosen_der, callback=callback, **VALLEY)
    assert len(seen) == result.nit
    assert all(step.fun == rosen(step.x) for step in seen)


def test_a_stopping_callback_gives_the_status_of_lbfgsb():
    def stop(x):
        raise StopIteration

    arguments = {"jac": rosen_der, "callback": stop, **VALLEY}
    result, theirs = ours(rosen, **arguments), optimize.minimize(rosen, **arguments)
    assert (result.status, result.success, result.nit) == (theirs.status, False, 1)


@pytest.mark.parametrize("tol", [1e-2, 1e-10])
def test_tol_sets_the_accuracy(tol):
    result = ours(rosen, jac=rosen_der, tol=tol, **VALLEY)
    assert result.success
    assert result.optimality <= tol
    overridden = ours(rosen, jac=rosen_der, tol=1.0, options={"gtol": tol}, **VALLEY)
    assert_array_equal(overridden.x, result.x)


@pytest.mark.parametrize(
    "options",
    [
        {"maxcor": 3},
        {"maxcor": np.int64(12)},
        {"maxfun": 1e5, "maxiter": 1e4},
        {"maxls": 5},
        {"gtol": 1e-7, "ftol": 0},
        {"eps": 1e-7},
        {"eps": np.full(4, 1e-7)},
        {"finite_diff_rel_step": 1e-7},
        {"finite_diff_rel_step": None, "workers": None},
        {"maxcor": 10, "gtol": 1e-5, "eps": 1e-8, "maxfun": 15000, "maxiter": 15000, "maxls": 20},
    ],
    ids=lambda options: " ".join(options),
)
@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.filterwarnings("error", "ignore:Unknown solver options. workers")  # In SciPy 1.15.
def test_the_options_of_lbfgsb_are_known(options, jac):
    same_answer(rosen, jac=jac, options=options, atol=1e-3, **VALLEY)


@pytest.mark.parametrize("options", [{"disp": False}, {"disp": None}, {"disp": 0}, {"iprint": -1}])
def test_the_ways_to_ask_for_silence_are_silent(options, capsys):
    ours(bowl, START, options=options)
    assert capsys.readouterr() == ("", "")


def test_the_options_of_lbfgsb_take_effect():
    def run(**options):
        return ours(rosen, jac=rosen_der, options=options, **VALLEY)

    assert max(row["rank"] for row in run(maxcor=1).history) <= 2
    searches = []
    run(maxls=1, observer=searches.append)
    assert max(len(search.trials) for search in searches) == 1
    assert run(maxfun=7).nfev == 7
    assert (run(maxiter=3).nit, run(maxiter=3).status) == (3, 1)
    assert run(ftol=0.5).nit < run().nit

    points = []
    ours(lambda x: points.append(x[0]) or x[0] ** 2, [1.0], options={"eps": 0.125, "maxiter": 0})
    assert points[:2] == [1.0, 1.125]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("maxitr", "maxiter"), ("max_iter", "maxiter"), ("GTOL", "gtol"), ("pgtol", "gtol")],
)
def test_a_misspelt_option_is_ignored_with_a_suggestion(typed, meant):
    with pytest.warns(OptimizeWarning, match=f"{typed}.*Did you mean '{meant}'"):
        assert ours(bowl, START, options={typed: 1}).success


@pytest.mark.parametrize(
    "constraints",
    [{"type": "eq", "fun": sum}, [{"type": "eq", "fun": sum}], optimize.LinearConstraint(START)],
)
def test_constraints_are_refused(constraints):
    with pytest.raises(ValueError, match="constraints"):
        ours(bowl, START, constraints=constraints)


def ripples(x):
    return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0] + (x[1] + 0.2) * x[1]


def ripples_with_gradient(x):
    return ripples(x), 2 * x + 0.2 - [14.5 * np.sin(14.5 * x[0] - 0.3), 0]


@pytest.mark.parametrize("options", [{}, {"ftol": 1e-9, "maxcor": 5}], ids=["defaults", "ftol"])
@pytest.mark.parametrize(("fun", "jac"), [(ripples, None), (ripples_with_gradient, True)])
def test_basinhopping_finds_the_same_global_minimum(fun, jac, options):
    def hop(method):
        local = {"method": method, "jac": jac, "bounds": [(-2, 2), (0, 2)], "options": options}
        return optimize.basinhopping(fun, [1.0, 1.0], niter=40, minimizer_kwargs=local, rng=1)

    result, theirs = hop(pnkhb.minimize), hop("L-BFGS-B")
    assert_allclose(result.x, [-0.19506755, 0], atol=1e-6)
    assert_allclose(result.x, theirs.x, atol=1e-5)
    # Basin hopping throws away each local run that does not report success.
    assert result.minimization_failures <= theirs.minimization_failures


def test_dual_annealing_takes_it_as_the_local_solver():
    bounds = [(-2, 2), (0, 2)]

    def anneal(method):
        local = {"method": method, "bounds": bounds}
        return optimize.dual_annealing(ripples, bounds, maxiter=30, minimizer_kwargs=local, rng=1)

    assert_allclose(anneal(pnkhb.minimize).x, anneal("L-BFGS-B").x, atol=1e-6)


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_the_default_ftol_of_lbfgsb_still_ends_in_success(jac):
    arguments = {"jac": jac, "bounds": Bounds(-2, 0.8), "options": {"ftol": 2.2e-9}}
    for x0 in np.random.default_rng(0).uniform(-2, 2, (4, 6)):
        assert ours(lambda x: rosen(x) + 10, x0, **arguments).success


@pytest.mark.parametrize("jac", [slope, None])
@pytest.mark.parametrize("floor", [1e2, 1e4, 1e6])
def test_a_large_minimum_value_is_no_obstacle(floor, jac):
    result = ours(bowl, START, args=(CENTRE, floor), jac=jac, bounds=Bounds(-2, 2))
    assert_allclose(result.x, ours(bowl, START, jac=slope, bounds=Bounds(-2, 2)).x, atol=1e-3)
    assert result.success or (jac is None and floor > 1e4)
