"""`patched` and `compared` take every call, and leave nothing behind."""

import inspect
import io
import multiprocessing
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import optimize
from scipy.optimize import fmin_l_bfgs_b, minimize, rosen, rosen_der
from scipy.optimize._lbfgsb_py import _minimize_lbfgsb

from pnkhb import compat

START, BOX = np.array([-1.2, 1.0]), [(-2, 2)] * 2


def is_ours(_=None):
    return "pnkhb_status" in minimize(rosen, START, jac=rosen_der, bounds=BOX)


ROUTES = {
    "by name": lambda: minimize(rosen, START, method="l-BFGS-b"),
    "by default": lambda: minimize(rosen, START, bounds=BOX),
    "fmin": lambda: fmin_l_bfgs_b(rosen, START, rosen_der),
    "private": lambda: _minimize_lbfgsb(rosen, START, (), rosen_der, BOX, maxcor=5),
    "private, by keyword": lambda: _minimize_lbfgsb(fun=rosen, x0=START),
    "basinhopping": lambda: optimize.basinhopping(
        rosen, START, 1, minimizer_kwargs={"bounds": BOX}
    ),
    "dual_annealing": lambda: optimize.dual_annealing(rosen, BOX, maxiter=9, rng=0),
    "polish": lambda: optimize.differential_evolution(rosen, BOX, maxiter=1, rng=0),
    "shgo": lambda: optimize.shgo(rosen, BOX, minimizer_kwargs={"method": "L-BFGS-B"}),
}


@pytest.mark.parametrize("route", ROUTES)
def test_no_route_reaches_scipys_compiled_solver(route, monkeypatch):
    monkeypatch.delattr(optimize._lbfgsb, "setulb")
    with compat.patched() as block:
        ROUTES[route]()
    assert block.calls > 0
    with pytest.raises(AttributeError, match="setulb"):
        ROUTES[route]()


def test_only_calls_of_lbfgsb_are_taken_and_blocks_nest():
    with compat.patched() as outer:
        assert "pnkhb_status" not in minimize(rosen, START)
        with compat.patched() as inner:
            assert is_ours()
        with compat.compared(io.StringIO()) as both:
            assert not is_ours()
        assert is_ours()
    assert not is_ours()
    assert (outer.calls, inner.calls, both.calls) == (2, 1, 1)


@pytest.mark.parametrize("block", [compat.patched, compat.compared])
def test_scipy_is_as_it_was_after_any_exit(block):
    def interrupt(x):
        raise KeyboardInterrupt

    def run():
        with block():
            assert inspect.signature(_minimize_lbfgsb) == signature
            minimize(interrupt, START, bounds=BOX)

    code, signature = _minimize_lbfgsb.__code__, inspect.signature(_minimize_lbfgsb)
    with pytest.raises(KeyboardInterrupt):
        run()
    assert _minimize_lbfgsb.__code__ is code
    assert not vars(_minimize_lbfgsb)


def test_a_block_covers_other_threads_and_may_outlive_an_older_one():
    def hold():
        with compat.patched():
            entered.set()
            release.wait(60)

    entered, release = threading.Event(), threading.Event()
    with ThreadPoolExecutor(3) as pool:
        with compat.patched() as block:
            assert all(pool.map(is_ours, range(12)))
            pool.submit(hold)
            entered.wait(60)
        still = is_ours()
        release.set()
    assert (block.calls, still, is_ours()) == (12, True, False)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_worker_forked_in_the_block_is_patched_but_not_counted():
    with compat.patched() as block, multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(is_ours).get(120)
    assert block.calls == 0


@pytest.mark.parametrize("paired", [False, True])
def test_a_comparison_changes_neither_the_answer_nor_the_model_nor_the_generators(paired):
    def program():
        def fun(x):
            model["x"] = x
            value = rosen(x) + 1e-14 * (np.random.rand() + random.random())  # noqa: NPY002
            return (value, rosen_der(x)) if paired else value

        model, steps = {}, []
        np.random.seed(0)  # noqa: NPY002
        random.seed(0)
        result = minimize(fun, START, jac=paired, bounds=BOX, callback=steps.append)
        draws = np.random.rand(), random.random()  # noqa: NPY002
        return [*result.x, result.fun, result.nfev, *model["x"], len(steps), *draws]

    expected = program()
    with compat.compared(io.StringIO()) as block:
        assert_array_equal(program(), expected)
    assert block.rows[0].lbfgsb[:2] == tuple(expected[2:4])


def test_the_table_gives_each_solvers_figures(capsys):
    def offset(x):
        return 1e3 + rosen(x)

    call = {"jac": rosen_der, "options": {"ftol": 1e-4}}
    with compat.compared() as block:
        theirs = [minimize(offset, START, method="L-BFGS-B", **call) for _ in range(22)][-1]
    ours = minimize(offset, START, method=compat.lbfgsb, **call)
    table = capsys.readouterr().out
    assert table.isascii()
    cells = table.splitlines()[2].split()
    assert cells[3:5] == [f"{theirs.fun:.9g}", str(theirs.nfev)]
    assert cells[8:10] == [f"{ours.fun:.9g}", str(ours.nfev)]
    assert "and 2 more" in table
    assert f"pnkhb in {22 * (ours.fun < theirs.fun - 0.1)} calls, L-BFGS-B in 0" in table
    assert block.calls == len(block.rows) == 22


def test_an_exception_in_our_run_is_only_noted(capsys):
    def fragile(x):
        budget.pop()
        return rosen(x)

    expected = minimize(rosen, START, bounds=BOX)
    budget = [None] * (expected.nfev + 3)
    with compat.compared():
        assert minimize(fragile, START, bounds=BOX).fun == expected.fun
    assert "An exception ended 1 of pnkhb's runs, first \"IndexError" in capsys.readouterr().out


def test_an_objective_that_calls_lbfgsb_is_one_function_for_both_solvers():
    def outer(x):
        assert not is_ours()
        return (x[0] - 1) ** 2

    with compat.compared(io.StringIO()) as block:
        minimize(outer, [0.0], method="L-BFGS-B")
    assert [row.pnkhb.error for row in block.rows] == [""]


def test_a_block_without_calls_says_so(capsys):
    with compat.compared():
        minimize(rosen, START, method="BFGS")
    assert "no call of L-BFGS-B" in capsys.readouterr().out
