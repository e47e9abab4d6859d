"""NaN, noise and exceptions at random calls; determinism, global state and threads."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

import pnkhb
from pnkhb import Status

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NAMES = ("fun", "jac", "hessp")
SETUPS = {
    "f": (1, {}),
    "jac": (2, {}),
    "hessp": (3, {}),
    "lanczos": (3, {"curvature": "lanczos"}),
    "paper jac": (2, {"preset": "paper", "projection": "auto"}),
    "paper": (3, {"preset": "paper"}),
}
SEEDS = range(12)


class Problem:
    """A strongly convex quartic in a box with finite, infinite and equal bounds."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        size = random.integers(2, 9)
        factor = random.normal(size=(size, size))
        self.matrix, self.linear = factor @ factor.T + np.eye(size), 4 * random.normal(size=size)
        self.lower = random.choice([-np.inf, -1.0, 0.0], size)
        self.upper = random.choice([np.inf, 1.0, 0.5, 0.0], size)
        self.lower[0], self.upper[0] = -np.inf, np.inf
        self.x0 = 2 * random.normal(size=size)

    def fun(self, x):
        return x @ self.matrix @ x / 2 + self.linear @ x + np.sum(x**4) / 4

    def jac(self, x):
        return self.matrix @ x + self.linear + x**3

    def hessp(self, x, v):
        return self.matrix @ v + 3 * x**2 * v

    def optimality(self, x):
        return np.abs(x - np.clip(x - self.jac(x), self.lower, self.upper)).max()

    def solve(self, setup, fault=lambda name, count, value: value, **options):
        """Solve with each returned value passed through `fault`."""
        self.calls = dict.fromkeys(NAMES, 0)

        def faulty(name):
            def call(x, *rest):
                assert np.all((self.lower <= x) & (x <= self.upper))
                assert np.isfinite([x, *rest]).all()
                self.calls[name] += 1
                return fault(name, self.calls[name], getattr(self, name)(x, *rest))

            return call

        count, chosen = SETUPS[setup]
        functions = {name: faulty(name) for name in NAMES[:count]}
        bounds = Bounds(self.lower, self.upper)
        return pnkhb.minimize(x0=self.x0, bounds=bounds, **functions, **chosen, **options)


@pytest.mark.parametrize("setup", SETUPS)
def test_occasional_nan_and_infinity_do_not_change_the_answer(setup):
    for seed in SEEDS:
        problem = Problem(seed)
        starting = {"fun": len(problem.x0) + 1 if setup == "f" else 1, "jac": 1, "hessp": 0}

        def fault(name, count, value, random=problem.random, starting=starting):
            if count <= starting[name] or random.random() > 0.05:
                return value
            spoilt = np.array(value)
            spoilt.flat[random.integers(spoilt.size)] = random.choice([np.nan, np.inf, -np.inf])
            return spoilt

        result = problem.solve(setup, fault)
        assert result.fun == problem.fun(result.x), seed
        assert result.success, (seed, result.message)
        assert problem.optimality(result.x) <= 2e-6, seed


@pytest.mark.parametrize("setup", SETUPS)
def test_nan_from_some_call_onwards_ends_soon_at_a_real_point(setup):
    for seed in SEEDS:
        problem = Problem(seed)
        last = problem.random.integers(3) + (len(problem.x0) + 1 if setup == "f" else 1)

        def fault(name, count, value, last=last):
            return np.nan if name == "fun" and count > last else value

        result = problem.solve(setup, fault)
        assert result.status is Status.NOT_FINITE, (seed, result.message)
        assert result.fun == problem.fun(result.x), seed
        assert result.nfev < 200, seed


@pytest.mark.parametrize("setup", ["jac", "hessp", "lanczos", "paper"])
@pytest.mark.parametrize("noisy", [("fun",), NAMES], ids=["f", "all"])
@pytest.mark.parametrize("level", [1e-10, 1e-5])
def test_noise_limits_the_accuracy_and_the_status_is_honest(setup, noisy, level):
    for seed in SEEDS[:6]:
        problem = Problem(seed)

        def fault(name, count, value, random=problem.random):
            return value + (name in noisy) * level * random.uniform(-1, 1, np.shape(value))

        result, clean = problem.solve(setup, fault, maxiter=300), problem.solve(setup)
        assert result.status in (Status.CONVERGED, Status.STALLED), (seed, result.message)
        assert problem.fun(result.x) <= clean.fun + 100 * level, seed
        if result.success:
            assert problem.optimality(result.x) <= 1e-6 + level, seed


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("kind", [KeyboardInterrupt, ValueError, StopIteration, FloatingPointError])
def test_an_exception_comes_out_unchanged_with_a_result_that_resumes(setup, kind):
    for seed in SEEDS[:5]:
        problem, error = Problem(seed), kind("planted")
        clean = problem.solve(setup)
        culprit = problem.random.choice([name for name in NAMES if problem.calls[name] > 1])
        when = problem.random.integers(2, problem.calls[culprit] + 1)

        def fault(name, count, value, moment=(culprit, when), error=error):
            if (name, count) == moment:
                raise error
            return value

        with pytest.raises(kind) as caught:
            problem.solve(setup, fault)
        assert caught.value is error
        partial = error.result
        assert (partial.status, partial.success) == (Status.INTERRUPTED, False)
        assert partial.fun == problem.fun(partial.x)
        problem.x0 = partial.x
        assert_allclose(problem.solve(setup, resume=partial).x, clean.x, atol=1e-5)


def trace(result):
    return result.x.tobytes(), result.nfev, result.nhev, [row["fun"] for row in result.history]


def leave_saddle():
    """Finding the way down needs a probe vector, which must not come from a shared generator."""
    signs = np.array([1.0, 2.0, -1.0, 3.0])
    return pnkhb.minimize(
        lambda x: signs @ x**2,
        np.zeros(4),
        jac=lambda x: 2 * signs * x,
        hessp=lambda x, v: 2 * signs * v,
        bounds=Bounds(-1, 1),
    )


def test_runs_repeat_exactly_whatever_ran_between():
    def everything():
        return [trace(leave_saddle()), *(trace(Problem(3).solve(setup)) for setup in SETUPS)]

    assert leave_saddle().fun == -1
    assert everything() == everything()


def global_state():
    _, key, position, *_ = np.random.get_state()  # noqa: NPY002
    return key.tobytes(), position, np.geterr(), list(warnings.filters), np.get_printoptions()


@pytest.mark.parametrize("setup", SETUPS)
def test_global_state_is_untouched_during_and_after_a_run(setup):
    def unchanged(name, count, value):
        assert global_state() == before
        return value

    with np.errstate(divide="raise", over="raise", invalid="raise"):
        before = global_state()
        assert Problem(1).solve(setup, unchanged).success
        leave_saddle()
        assert global_state() == before


@pytest.mark.parametrize("setup", SETUPS)
def test_runs_interleaved_in_threads_match_runs_alone(setup):
    barrier = threading.Barrier(3, timeout=60)

    def in_step(name, count, value):
        if name == "fun" and count <= 4:
            barrier.wait()
        return value

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda seed: Problem(seed).solve(setup, in_step), range(3)))
    assert list(map(trace, together)) == [trace(Problem(seed).solve(setup)) for seed in range(3)]


@pytest.mark.parametrize("setup", SETUPS)
def test_a_run_inside_the_objective_does_not_disturb_the_outer_one(setup):
    def nested(name, count, value):
        if count == 3:
            Problem(0).solve(setup)
        return value

    assert_array_equal(Problem(0).solve(setup, nested).x, Problem(0).solve(setup).x)
