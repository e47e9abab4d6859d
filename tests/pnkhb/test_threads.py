"""Threads change no bit of a run, keep to the user's limit, and leave forked workers safe."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import threadpoolctl
from scipy.optimize import Bounds

import pnkhb
from pnkhb._parallel import threads

SIZE = 6 * threads.SPAN + 77


def solve(size=SIZE):
    rng = np.random.default_rng(0)
    scale, centre, names = rng.lognormal(0, 1, size), rng.normal(size=size), set()

    def misfit(x):
        names.update(thread.name for thread in threading.enumerate())
        pull = scale * (x - centre) + x.mean()
        return (scale * (x - centre) ** 2).sum() / 2 + size * x.mean() ** 2 / 2, pull

    result = pnkhb.minimize(misfit, np.zeros(size), jac=True, bounds=Bounds(-0.5, 1), maxiter=6)
    return result, sum(name.startswith("pnkhb") for name in names)


def bits(size=SIZE):
    return solve(size)[0].x.tobytes()


def test_the_bits_do_not_depend_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_limit", lambda: 1)
    alone, _ = solve()
    monkeypatch.setattr(threads, "thread_limit", lambda: 3)
    shared, helpers = solve()
    assert helpers >= 1
    assert sum(row["projection_iterations"] for row in shared.history) > 0
    assert shared.x.tobytes() == alone.x.tobytes()


def test_spans_give_the_answer_of_one_pass(monkeypatch):
    size = 2 * threads.SPAN + 5
    split = solve(size)[0]
    monkeypatch.setattr(threads, "SPAN", size)
    whole = solve(size)[0]
    np.testing.assert_allclose(split.x, whole.x, atol=1e-9)
    assert split.optimality == pytest.approx(whole.optimality)


def test_a_nan_in_any_span_reaches_a_maximum():
    spans = threads.Spans(3 * threads.SPAN)
    for bad in range(3):

        def kernel(start, stop, bad=bad):
            return 1, np.nan if start == bad * threads.SPAN else 5.0

        np.testing.assert_array_equal(spans.bind(kernel, sums=1)(), (3, np.nan))


@pytest.fixture
def four_cores(monkeypatch):
    for name in threads._LIMITS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(4), raising=False)
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)


@pytest.mark.parametrize("name", ["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"])
def test_a_limit_in_the_environment_is_kept(four_cores, monkeypatch, name):
    monkeypatch.delitem(sys.modules, "threadpoolctl")
    assert threads.thread_limit() == 4
    monkeypatch.setenv(name, "2,1")
    assert threads.thread_limit() == 2


@pytest.mark.parametrize("limit", [1, 2])
def test_a_limit_set_with_threadpoolctl_is_kept(four_cores, limit):
    with threadpoolctl.threadpool_limits(limit):
        assert threads.thread_limit() <= limit


def test_a_blas_built_without_threads_is_no_limit(four_cores, monkeypatch):
    pools = [
        {"num_threads": 3, "threading_layer": "pthreads"},
        {"num_threads": 1, "threading_layer": "disabled"},
        {"num_threads": 4},
    ]
    monkeypatch.setattr(threadpoolctl, "threadpool_info", lambda: pools)
    assert threads.thread_limit() == 3


def test_a_thread_that_outlives_the_main_one_finishes_its_passes():
    code = """
import threading
from pnkhb._parallel import threads
threads.thread_limit = lambda: 2
used, fresh = threads.Spans(4 * threads.SPAN), threads.Spans(4 * threads.SPAN)
def length(start, stop):
    return stop - start
def work():
    threading.main_thread().join()
    print(used.bind(length)(), fresh.bind(length)())
used.bind(length)()
threading.Thread(target=work).start()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == [str(4 * threads.SPAN)] * 2, done.stderr


@pytest.mark.parametrize("granted", [0, 1])
def test_a_pass_is_whole_when_the_system_refuses_a_thread(monkeypatch, granted):
    start, tickets = threading.Thread.start, list(range(granted))

    def start_or_refuse(thread):
        if not tickets:
            raise RuntimeError("can't start new thread")
        tickets.pop()
        start(thread)

    monkeypatch.setattr(threads, "thread_limit", lambda: 3)
    monkeypatch.setattr(threading.Thread, "start", start_or_refuse)
    spans = threads.Spans(6 * threads.SPAN)
    for _ in range(2):
        assert spans.each(lambda number, *_: time.sleep(0.005) or number) == list(range(6))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_worker_forked_after_a_threaded_run_solves_too(monkeypatch):
    monkeypatch.setattr(threads, "thread_limit", lambda: 2)
    expected, context = bits(), multiprocessing.get_context("fork")
    worker = context.Process(target=lambda: os._exit(bits() != expected))
    worker.start()
    worker.join(120)
    worker.kill()
    assert worker.exitcode == 0
