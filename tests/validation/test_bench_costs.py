"""The suites that measure a solver's own costs, and the conditions under which they do."""

import os
import sys
import threading
import time

import numba
import numpy as np
import pytest

import pnkhb
from validation._commands.bench import _evaluation, _whole_osqp
from validation._commands.bench._startup import STARTUP, Start
from validation._commands.bench._suite import Solver
from validation._runner import Turns, run_grid
from validation._runner.conditions import threads, warmed
from validation.problems._cheap import Cheap, even, rosenbrock, uneven


def test_a_run_that_compiles_a_kernel_is_measured_again():
    double, calls = numba.njit(lambda x: 2 * x), []

    def measure(x):
        calls.append(double(x))
        return len(calls)

    assert warmed(lambda: measure(1)) == 2
    assert warmed(lambda: measure(1)) == 3
    # A new signature imports nothing more, so only Numba's own event can show it.
    assert warmed(lambda: measure(1.5)) == 5


def test_a_run_that_imports_a_module_is_measured_again(monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    calls = []
    warmed(lambda: calls.append(__import__("colorsys")))
    assert len(calls) == 2


def test_one_thread_means_one_for_pnkhb_too(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    problem, earlier, seen = even(2**18), set(threading.enumerate()), set()
    with threads(1):
        pnkhb.minimize(
            problem.fun_and_jac,
            problem.x0,
            jac=True,
            bounds=problem.bounds,
            maxiter=1,
            callback=lambda x: seen.update(threading.enumerate()),
        )
    assert threading.current_thread() in seen
    assert seen <= earlier
    assert (os.environ["OMP_NUM_THREADS"], os.environ.get("MKL_NUM_THREADS")) == ("7", None)


def take_turns(times, turns):
    """The order of the runs and the last records. A time of None is a run that hit its cap."""
    order, left = [], {solver: iter(own) for solver, own in times.items()}

    def measure(solver):
        order.append(solver)
        seconds = next(left[solver])
        return {"outcome": "solved" if seconds else "time cap", "time": seconds or 99}

    ended = run_grid({"p": list(times), "unbuilt": []}, {"p": measure}.__getitem__, turns)
    records = {solver: record for _, solver, record in ended}
    return "".join(order), records


def test_solvers_take_turns_and_each_keeps_its_median_round():
    times = {"a": [3, 1, 2], "b": [9, 8, 7], "c": [None], "d": [1, None]}
    order, records = take_turns(times, Turns(rounds=3, seconds=1e9))
    assert order == "abcdabdab"
    assert [record["time"] for record in records.values()] == [2, 8, 99, 99]
    assert records["a"]["rounds"] == [3, 1, 2]
    assert len({record["turn"] for record in records.values()}) == 1


def test_no_round_starts_once_the_time_is_spent():
    assert take_turns({"a": [1], "b": [2]}, Turns(rounds=3, seconds=0))[0] == "ab"


@pytest.mark.parametrize("build", [even, uneven, rosenbrock])
@pytest.mark.parametrize("size", [2, 10, 100])
def test_a_cheap_problem_has_its_gradient_and_reaches_a_bound(build, size):
    problem = build(size)
    rng = np.random.default_rng(0)
    x, step = problem.x0 + 0.1 * rng.random(size), 1e-6 * rng.standard_normal(size)
    change = problem.fun_and_jac(x + step)[0] - problem.fun_and_jac(x - step)[0]
    assert change / 2 == pytest.approx(problem.fun_and_jac(x)[1] @ step, rel=1e-5)
    box = problem.bounds.lb, problem.bounds.ub
    assert not np.equal(problem.x0, box).any()
    # L-BFGS-B can stall far from the minimiser of even(2), at any tolerance, by luck of rounding.
    solved = pnkhb.minimize(problem.fun_and_jac, problem.x0, jac=True, bounds=problem.bounds)
    assert solved.optimality <= 1e-4
    assert np.equal(solved.x, box).any()


def test_overhead_counts_the_set_up_and_not_the_function(monkeypatch):
    clock, built = [0.0], even(2)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow(x):
        clock[0] += 100
        return built.fun_and_jac(x)

    def method(fun, x0, **_):
        clock[0] += 8
        for step in range(4):
            clock[0] += 1
            fun(x0 + step)

    record = _evaluation.measure(Cheap(slow, built.x0, built.bounds), Solver("", method), 60)
    assert (record["evaluations"], record["overhead"]) == (4, 3)


def test_start_up_is_measured_with_a_cache_of_its_own():
    start = Start("default", cached=True)
    ours, theirs = STARTUP.solvers.values()
    records = STARTUP.measure(start, ours, 60), STARTUP.measure(Start("fit"), theirs, 60)
    assert [record["outcome"] for record in records] == ["solved", "solved"]
    assert records[0]["kernels"] > records[1]["kernels"] == 0
    start.cache.cleanup()


@pytest.fixture
def projection():
    """Ritz values on both sides of the shift, with fixed variables and infinite bounds."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((60, 4)))[0]
    metric = pnkhb.LowRankMetric(basis, np.diag([0.05, 0.5, 8.0, 300.0]), 1.0)
    lower, upper = np.tile([-1.0, -np.inf, 0.5], 20), np.tile([1.0, 1.0, 0.5], 20)
    return metric, 3 * rng.standard_normal(60), lower, upper


def test_osqp_on_the_whole_problem_finds_the_projection(projection):
    found = _whole_osqp.project(*projection)
    assert found.converged
    np.testing.assert_allclose(found.x, pnkhb.project(*projection).x, atol=1e-9)


def test_a_wrong_face_is_not_called_optimal(projection, monkeypatch):
    monkeypatch.setattr(_whole_osqp, "_FACES", 1)
    metric, y, lower, upper = projection
    box = np.array([lower - y, upper - y])
    assert not _whole_osqp._polish(metric, box, np.zeros(box.shape, dtype=bool))[1]
