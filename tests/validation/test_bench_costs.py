"""The suites that measure a solver's own costs, and the conditions under which they do."""

import os
import sys
import threading
import time

import numba
import numpy as np
import pytest
from scipy.optimize import OptimizeResult

import pnkhb
from validation._commands.bench import _evaluation, _threads, _whole_osqp
from validation._commands.bench._cheap_problems import Cheap, even, rosenbrock, uneven
from validation._commands.bench._conditions import threads, warmed
from validation._commands.bench._many_bounds import ManyBounds
from validation._commands.bench._repeats import best_of
from validation._commands.bench._startup import Startup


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


def test_repeats_take_turns_and_each_keeps_its_best():
    order, times = [], iter([3, 9, 1, 8, 2, 7])

    def run(name):
        return lambda: order.append(name) or {"time": next(times)}

    best = best_of({"a": run("a"), "b": run("b")}, "time", rounds=3, max_time=60)
    assert ("".join(order), best) == ("ababab", {"a": {"time": 1}, "b": {"time": 7}})


@pytest.mark.parametrize("build", [even, uneven, rosenbrock])
@pytest.mark.parametrize("size", [2, 10, 100])
def test_a_cheap_problem_has_its_gradient_and_reaches_a_bound(build, size):
    problem = build(size)
    rng = np.random.default_rng(0)
    x, step = problem.x0 + 0.1 * rng.random(size), 1e-6 * rng.standard_normal(size)
    change = problem.fun_and_jac(x + step)[0] - problem.fun_and_jac(x - step)[0]
    assert change / 2 == pytest.approx(problem.fun_and_jac(x)[1] @ step, rel=1e-5)
    assert problem.count_on_bounds(problem.x0) == 0
    # L-BFGS-B can stall far from the minimiser of even(2), at any tolerance, by luck of rounding.
    solved = pnkhb.minimize(problem.fun_and_jac, problem.x0, jac=True, bounds=problem.bounds)
    assert solved.optimality <= 1e-4
    assert problem.count_on_bounds(solved.x) > 0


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
        return OptimizeResult(x=x0, success=False)

    record = _evaluation.solve(Cheap(slow, built.x0, built.bounds), method)
    assert (record["evaluations"], record["overhead"]) == (4, 3)


@pytest.mark.parametrize("form", ["pairs", "half-open"])
def test_both_solvers_find_the_nearest_point_of_the_box(tmp_path, form):
    record = ManyBounds(tmp_path, small=True).prepare(form)("pnkhb")
    assert max(record["error"], record["peer_error"]) < 1e-6


def test_a_second_thread_that_changed_one_bit_would_be_an_error(tmp_path, monkeypatch):
    def minimize(fun, x0, **_):
        changed = os.environ["OMP_NUM_THREADS"] == "2"
        x = np.nextafter(x0, 1) if changed else x0
        return OptimizeResult(x=x, jac=fun(x0)[1], success=True)

    monkeypatch.setattr(pnkhb, "minimize", minimize)
    record = _threads.Threads(tmp_path, small=True).prepare("even")("pnkhb")
    assert (record["outcome"], record["same_bits"]) == ("error", False)


def test_start_up_is_measured_from_an_empty_cache_which_the_import_leaves_empty(tmp_path):
    suite = Startup(tmp_path, small=True)
    record = suite.prepare("default")("pnkhb")
    assert record["outcome"] == "solved"
    assert record["kernels_at_import"] == 0 < record["kernels"]
    assert record["warm"]["kernels_at_import"] == record["warm"]["kernels"] == record["kernels"]
    (table,) = suite.report({"pnkhb": {"default": record}})
    assert [(row[0], len(row)) for row in table.rows] == [
        (name, len(table.header)) for name in ("pnkhb", "L-BFGS-B")
    ]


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
    assert found.conclusive
    np.testing.assert_allclose(found.x, pnkhb.project(*projection).x, atol=1e-9)


def test_a_wrong_face_is_not_called_optimal(projection, monkeypatch):
    monkeypatch.setattr(_whole_osqp, "_FACES", 1)
    metric, y, lower, upper = projection
    box = np.array([lower - y, upper - y])
    assert not _whole_osqp._polish(metric, box, np.zeros(box.shape, dtype=bool))[1]
