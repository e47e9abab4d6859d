"""A user's curvature, projection and search: what they get, and what becomes of wrong ones."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.optimize import BFGS, SR1, Bounds, lsq_linear
from scipy.optimize import minimize as scipy_minimize

import pnkhb
from pnkhb import FactorMetric, LowRankMetric, MatrixMetric, Status

N = 12
RANDOM = np.random.default_rng(0)
DIAGONAL, FACTORS = np.geomspace(0.5, 20, N), RANDOM.normal(size=(N, 3))
LINEAR, START = 8 * RANDOM.normal(size=N), RANDOM.normal(size=N)
MATRIX = np.diag(DIAGONAL) + FACTORS @ FACTORS.T
LOWER = np.resize([-0.5, -np.inf, 0, -np.inf, 0.2], N)
UPPER = np.resize([0.5, np.inf, np.inf, 0.1, 0.2], N)


def fun(x):
    return x @ (MATRIX @ x / 2 + x**3 / 4 - LINEAR)


def jac(x):
    return MATRIX @ x + x**3 - LINEAR


def hess(x):
    return MATRIX + np.diag(3 * x**2)


def solve(**options):
    return pnkhb.minimize(fun, START, **{"jac": jac, "bounds": Bounds(LOWER, UPPER)} | options)


def dense(metric):
    return metric @ np.eye(metric.shape[0])


def leading_directions(x, gradient):
    values, vectors = np.linalg.eigh(hess(x))
    return LowRankMetric(vectors[:, -5:], np.diag(values[-5:]), shift=values[-6])


def backtrack(arc):
    trial = arc(1.0)
    while trial.fun > arc.fun + 1e-4 * trial.slope + arc.noise:
        trial = arc(trial.step_size / 2)
    return trial.step_size


CURVATURES = {
    "low rank": leading_directions,
    "factor": lambda x, g: FactorMetric(DIAGONAL + 3 * x**2, FACTORS),
    "diagonal": lambda x, g: FactorMetric(hess(x).diagonal()),
    "matrix metric": lambda x, g: MatrixMetric(hess(x)),
    "array": lambda x, g: hess(x),
    "lists": lambda x, g: hess(x).tolist(),
    "sparse": lambda x, g: sparse.coo_matrix(hess(x)),
}


@pytest.fixture(scope="module")
def answer():
    return solve(hess=hess, gtol=1e-10).x


@pytest.mark.parametrize("search", ["auto", "halving", backtrack])
@pytest.mark.parametrize("projection", ["auto", "ipm", pnkhb.project])
@pytest.mark.parametrize("curvature", [*CURVATURES, "BFGS", "lbfgs", "lanczos", "hessian"])
def test_every_combination_of_parts_reaches_the_answer(answer, curvature, projection, search):
    part = BFGS() if curvature == "BFGS" else CURVATURES.get(curvature, curvature)
    result = solve(hess=hess, curvature=part, projection=projection, search=search)
    assert result.success
    assert_allclose(result.x, answer, atol=1e-5)


@pytest.mark.parametrize("name", CURVATURES)
def test_each_step_is_in_the_users_metric_on_the_free_variables(name):
    steps, seen = [], []

    def projection(metric, y, lower, upper):
        seen.append((dense(metric), y, lower, upper))
        return pnkhb.project(metric, y, lower, upper).x

    solve(curvature=CURVATURES[name], projection=projection, observer=steps.append, maxiter=3)
    trials = [(step, trial) for step in steps for trial in step.trials]
    assert len(steps) == 3
    for (step, trial), (matrix, y, lower, upper) in zip(trials, seen, strict=True):
        free, made = ~step.held, CURVATURES[name](step.x, step.gradient)
        whole = np.array(made) if isinstance(made, list) else made @ np.eye(N)
        block = whole[np.ix_(free, free)]
        recorded = dense(step.metric) * np.outer(step.scaling, step.scaling)
        assert (step.curvature, trial.projection.method) == ("user", "user")
        assert_allclose([recorded, matrix], [block, block], atol=1e-10)
        assert_allclose(
            block @ (step.x[free] - y), trial.step_size * step.gradient[free], atol=1e-9
        )
        assert_array_equal([lower, upper], [LOWER[free], UPPER[free]])
        assert trial.projection.residual < 1e-8


@pytest.mark.parametrize("curvature", ["lbfgs", "lanczos", "hessian"])
def test_our_projection_as_a_part_takes_our_steps(curvature):
    calls = []

    def projection(*given):
        calls.append(None)
        return pnkhb.project(*given)

    runs = [solve(hess=hess, curvature=curvature, projection=p) for p in ("dual", projection)]
    assert len(calls) >= 4
    assert_allclose(*([row["fun"] for row in run.history[:5]] for run in runs), rtol=1e-9)


def test_an_object_learns_of_every_step_and_may_spoil_what_it_is_given():
    points, pairs = [START.clip(LOWER, UPPER)], []

    class Learner:
        def __call__(self, x, gradient):
            metric = hess(x)
            x[:] = gradient[:] = np.nan
            return metric

        def update(self, step, gradient_change):
            pairs.append((step, gradient_change))

    assert solve(curvature=Learner(), callback=points.append).success
    expected = [(b - a, jac(b) - jac(a)) for a, b in itertools.pairwise(points)]
    assert_array_equal(pairs[:3], expected[:3])


def test_scipys_bfgs_starts_afresh_in_a_new_run_and_goes_on_in_a_resumed_one():
    part = BFGS()
    whole = solve(curvature=part, maxiter=8)
    first = solve(curvature=part, maxiter=4)
    given = {"jac": jac, "bounds": Bounds(LOWER, UPPER), "method": pnkhb.minimize}
    rest = scipy_minimize(
        fun, first.x, **given, options={"curvature": part, "maxiter": 4, "resume": first}
    )
    assert_array_equal(rest.x, whole.x)


@pytest.mark.parametrize("gradient", ["separate", "paired", "differenced"])
def test_a_search_may_return_an_earlier_trial_and_derivatives_still_follow_fun(answer, gradient):
    latest = []

    def value(x):
        latest[:] = x
        return (fun(x), jac(x)) if gradient == "paired" else fun(x)

    def at_latest(function):
        return lambda x, *_: function(x) if np.array_equal(x, latest) else None

    def best_of_three(arc):
        trials = [arc(step_size) for step_size in (1.0, 0.5, 3.0, 1.0)]
        assert trials[0] is trials[3]
        for trial in trials[::-1]:
            move = trial.x - arc.x
            assert (trial.fun, trial.slope) == (fun(trial.x), pytest.approx(arc.gradient @ move))
            assert trial.end_slope == pytest.approx(trial.gradient @ move)
            assert_allclose((trial.gradient - jac(trial.x))[LOWER < UPPER], 0, atol=1e-2)
        return min(trials, key=lambda trial: trial.fun).step_size

    result = pnkhb.minimize(
        value,
        START,
        jac={"separate": at_latest(jac), "paired": True}.get(gradient),
        bounds=Bounds(LOWER, UPPER),
        curvature=at_latest(hess),
        search=best_of_three,
    )
    assert_allclose(result.x, answer, atol=1e-5)


def test_a_search_may_climb_and_need_not_try_its_step(answer):
    result = solve(curvature=lambda x, g: hess(x), search=lambda arc: 1)
    assert result.success
    assert_allclose(result.x, answer, atol=1e-6)
    climbing = solve(curvature=lambda x, g: 1e-2 * hess(x), search=lambda arc: 1, maxiter=1)
    assert climbing.history[1]["fun"] > climbing.history[0]["fun"] >= climbing.fun


def test_a_search_that_never_ends_is_stopped_at_maxls():
    def endless(arc):
        for count in itertools.count():
            arc(1 + count)

    steps = []
    assert not solve(search=endless, maxls=7, maxiter=5, observer=steps.append).success
    assert len(steps[0].trials) == 7


def test_a_finite_f_is_not_blamed_for_trials_that_were_never_evaluated():
    def uphill(metric, y, lower, upper):
        return np.full(2, 2.0)

    parts = {"curvature": lambda x, g: np.eye(2), "projection": uphill}
    result = pnkhb.minimize(lambda x: x @ x, [1, 1], jac=lambda x: 2 * x, **parts)
    assert result.status is Status.STALLED


@pytest.mark.parametrize("lower", [1e-300, 1e-17])
def test_x_log_x_converges_on_a_bound_that_stands_for_zero(lower):
    matrix, data = np.random.default_rng(0).normal(size=(2, 30, 30))
    data = 10 * data[0]
    result = pnkhb.minimize(
        lambda x: np.sum((matrix @ x - data) ** 2) + x @ np.log(x),
        np.ones(30),
        jac=lambda x: 2 * (matrix @ x - data) @ matrix + np.log(x) + 1,
        bounds=Bounds(lower, np.inf),
        maxfev=300,
    )
    assert result.success


def test_a_fixed_step_still_finds_an_unbounded_problem():
    parts = {"curvature": lambda x, g: np.eye(2), "search": lambda arc: 1.0}
    assert pnkhb.minimize(sum, [0, 0], jac=np.ones_like, **parts).status is Status.UNBOUNDED


@pytest.mark.parametrize(
    ("name", "part", "cause"),
    [
        ("curvature", lambda x, g: None, "not NoneType"),
        ("curvature", lambda x, g: 2.0, "not float"),
        ("curvature", lambda x, g: np.ones(N), r"square.*FactorMetric\(d\)"),
        ("curvature", lambda x, g: np.eye(N - 1), "all 12 variables"),
        ("curvature", lambda x, g: FactorMetric(np.ones(3)), "all 12 variables"),
        ("curvature", lambda x, g: -hess(x), "positive definite"),
        ("curvature", lambda x, g: np.nan * hess(x), "not finite"),
        ("curvature", lambda x, g: hess(x) + np.tri(N), "not symmetric"),
        ("curvature", lambda x, g: 1j * hess(x), "real numbers"),
        ("curvature", lambda x, g: (FACTORS, DIAGONAL, 1.0), "invalid metric"),
        ("curvature", lambda x, g: MatrixMetric(-hess(x)), "positive definite"),
        ("curvature", lambda x, g: FactorMetric(-DIAGONAL, FACTORS), "diagonal must be positive"),
        ("curvature", lambda x, g: LowRankMetric(FACTORS, np.eye(3), 1), "orthonormal"),
        ("curvature", lambda x, g: LowRankMetric(np.eye(N, 1), [[-1]], 1), "positive definite"),
        ("curvature", BFGS, "not the class BFGS"),
        ("curvature", np.eye(N), r"function of \(x, gradient\)"),
        ("hess", lambda x: FactorMetric(np.ones(3)), "all 12 variables"),
        ("hess", lambda x: FactorMetric(0 * x, FACTORS), "diagonal must be positive"),
        ("projection", lambda metric, y, lower, upper: None, "returned None"),
        ("projection", lambda metric, y, lower, upper: y[1:], "shape"),
        ("projection", lambda metric, y, lower, upper: y * np.nan, "NaN"),
        ("projection", lambda metric, y, lower, upper: y + 100, "outside the box"),
        ("projection", "clip", r"function of \(metric, y, lower, upper\)"),
        ("search", lambda arc: -1.0, "return a finite step size"),
        ("search", lambda arc: True, "return a finite step size"),
        ("search", lambda arc: arc(1.0), "not a trial"),
        ("search", lambda arc: arc(np.nan), "try a finite step size"),
        ("search", "wolfe", "function of the arc"),
    ],
)
def test_an_error_names_the_part_and_the_cause(name, part, cause):
    with pytest.raises(ValueError, match=f"^{name} .*{cause}"):
        solve(**{name: part})


def test_a_metric_that_turns_indefinite_loses_none_of_the_run():
    with pytest.raises(ValueError, match=r"^curvature .*positive definite") as caught:
        pnkhb.minimize(
            lambda x: np.cos(x[0]),
            [0.1],
            jac=lambda x: -np.sin(x),
            curvature=SR1(),
            search=lambda arc: 1.0,
        )
    assert caught.value.result.fun < np.cos(0.1)


def test_precond_is_refused_beside_a_users_curvature():
    with pytest.raises(ValueError, match=r"precond .* curvature"):
        solve(curvature=BFGS(), precond=np.ones_like)


@pytest.mark.parametrize(
    "parts",
    [
        {"curvature": lambda x, g: 1e30 * np.eye(N), "search": lambda arc: 1.0},
        {"curvature": lambda x, g: 1e-300 * np.eye(N)},
        {"curvature": lambda x, g: FactorMetric(np.where(np.arange(N) % 2, 1e25, 1))},
        {"projection": lambda metric, y, lower, upper: np.clip(0, lower, upper)},
        {"projection": lambda metric, y, lower, upper: np.clip(-y, lower, upper)},
        {"search": lambda arc: None},
        {"search": lambda arc: 0},
        {"search": lambda arc: 1e-12},
        {"search": lambda arc: 1e200},
    ],
)
def test_a_wrong_part_gives_no_false_success(answer, parts):
    with np.errstate(all="ignore"):
        result = solve(maxiter=40, **parts)
    assert result.fun == fun(result.x) <= fun(START.clip(LOWER, UPPER))
    assert not result.success or np.allclose(result.x, answer, atol=1e-5)


def factor_case(kind):
    random = np.random.default_rng(1)
    factors = random.normal(size=(40, 6))
    factors = {
        "plain": factors,
        "uneven": factors * np.geomspace(1e-6, 1e3, 6),
        "nearly dependent": factors[:, :1] + 1e-4 * factors,
        "dependent": np.column_stack([factors, factors[:, 0], np.zeros(40)]),
        "wide": random.normal(size=(40, 55)),
        "zero": 0 * factors,
        "none": factors[:, :0],
    }[kind]
    return 10 ** random.uniform(-2, 2, 40), factors, 3 * random.normal(size=40)


@pytest.mark.parametrize("method", ["auto", "ipm"])
@pytest.mark.parametrize(
    "kind", ["plain", "uneven", "nearly dependent", "dependent", "wide", "zero", "none"]
)
def test_a_factor_metric_is_its_matrix(kind, method):
    diagonal, factors, y = factor_case(kind)
    metric, matrix = FactorMetric(diagonal, factors), np.diag(diagonal) + factors @ factors.T
    assert_allclose(dense(metric), matrix, atol=1e-9)
    assert_allclose((matrix + np.diag(y**2)) @ metric.solve(y, y**2), y, atol=1e-6)
    found = pnkhb.project(pickle.loads(pickle.dumps(metric)), y, -0.3, 0.7, method)
    root = np.vstack([np.diag(diagonal**0.5), factors.T])
    exact = lsq_linear(root, root @ y, (-0.3, 0.7), "bvls", tol=1e-14)
    assert found.converged
    assert_allclose(found.x, exact.x, atol=1e-6)
    assert_array_equal((found.x == 0.7) * 1 - (found.x == -0.3), exact.active_mask)
    pushes = found.lower_multipliers - found.upper_multipliers
    assert_allclose(matrix @ (found.x - y), pushes, atol=1e-6 * np.abs(pushes).max())


def test_interior_steps_in_a_factor_metric_are_in_the_callers_units():
    diagonal, factors, y = factor_case("plain")
    metric, steps = FactorMetric(diagonal, factors), []
    pnkhb.project(metric, y, -0.3, 0.7, "ipm", observer=steps.append)
    step = steps[0]
    z, multipliers = step.z + step.dz, step.multipliers + step.dmultipliers
    assert_allclose(metric @ (z - y), multipliers[:40] - multipliers[40:], atol=1e-8)
    assert_allclose(step.slack + step.dslack, np.append(z + 0.3, 0.7 - z), atol=1e-10)


@pytest.mark.parametrize(
    ("diagonal", "factors", "cause"),
    [
        ([1, 0], None, r"diagonal\[1\] is 0"),
        (1.0, None, "diagonal must be a vector"),
        ([1, np.nan], None, "diagonal must be finite"),
        ([1, 1], [1, 1], "factors must be an n×k matrix"),
        ([1, 1], np.ones((3, 2)), "a row for each entry"),
        (np.eye(2), np.ones((2, 1)), "a row for each entry"),
    ],
)
def test_a_bad_factor_metric_is_refused(diagonal, factors, cause):
    with pytest.raises(ValueError, match=cause):
        FactorMetric(diagonal, factors)


@pytest.mark.parametrize("options", [{}, {"curvature": "hessian"}])
def test_a_factor_metric_from_hess_solves_a_quadratic_in_one_step(options):
    diagonal, factors, linear = factor_case("plain")
    metric = FactorMetric(diagonal, factors)
    result = pnkhb.minimize(
        lambda x: (x @ (metric @ x / 2 - linear), metric @ x - linear),
        np.zeros(40),
        jac=True,
        hess=lambda x: metric,
        bounds=Bounds(0, np.inf),
        **options,
    )
    assert (result.success, result.nit) == (True, 1)
    assert 0 < np.count_nonzero(result.x) < 40


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"curvature": "lbfgs"}, {"rank": 3}])
def test_a_factor_metric_from_hess_serves_every_method(answer, options):
    result = solve(hess=lambda x: FactorMetric(DIAGONAL + 3 * x**2, FACTORS), **options)
    assert result.success
    assert_allclose(result.x, answer, atol=1e-5)
    assert (result.history[1]["curvature"] == "hessian") == (not options)


def test_the_default_goes_on_with_pairs_when_the_metric_from_hess_finds_no_way_down(answer):
    with np.errstate(over="ignore"):
        result = solve(hess=lambda x: FactorMetric(1e-300 * DIAGONAL))
    assert_allclose(result.x, answer, atol=1e-5)


def test_metrics_pickled_under_their_earlier_names_still_open():
    metric = leading_directions(START, None)
    earlier = pickle.dumps(metric, 0).replace(b"pnkhb._metrics.low_rank", b"pnkhb._metric")
    assert b"pnkhb._metric\nSpectrum" in earlier
    assert_array_equal(dense(pickle.loads(earlier)), dense(metric))
    assert_allclose(pickle.loads(pickle.dumps(MatrixMetric(MATRIX))).solve(MATRIX @ START), START)


def test_any_update_strategy_keeps_its_matrix_through_resume():
    class Own(optimize.HessianUpdateStrategy):
        starts = 0

        def initialize(self, n, approx_type):
            self.starts, inner = self.starts + 1, optimize.BFGS()
            inner.initialize(n, approx_type)
            self.update, self.get_matrix = inner.update, inner.get_matrix

    call = {"jac": optimize.rosen_der, "curvature": (own := Own()), "maxiter": 8}
    first = pnkhb.minimize(optimize.rosen, np.zeros(6), **call)
    assert pnkhb.minimize(optimize.rosen, first.x, resume=first, **call).fun < first.fun
    assert own.starts == 1
