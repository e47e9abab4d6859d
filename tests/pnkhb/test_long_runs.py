"""The table, going on from an earlier result, and each way a run can end."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess_prod

import pnkhb
from pnkhb import Status

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

START = np.tile([-1.2, 1.0], 6)


def solve(x0=START, **options):
    given = {"fun": rosen, "jac": rosen_der, "bounds": Bounds(-2, 2)} | options
    return pnkhb.minimize(x0=x0, **given)


def values(result):
    return [row["fun"] for row in result.history]


def test_the_table_has_an_aligned_row_for_each_step_and_ends_with_the_message(capsys):
    result = solve(disp=True)
    *table, last = capsys.readouterr().out.splitlines()
    assert last == result.message
    assert len({len(line) for line in table}) == 1
    assert len(table[0]) <= 100
    assert table[0].split()[:3] == ["iteration", "fun", "optimality"]
    rows = [line.split() for line in table if line != table[0]]
    assert [int(row[0]) for row in rows] == list(range(result.nit + 1))
    assert_allclose([float(row[1]) for row in rows], values(result), rtol=1e-7)
    assert "nan" not in "".join(table)


def test_the_table_is_printed_as_the_run_goes(capsys):
    printed = []
    solve(disp=True, maxiter=3, callback=lambda x: printed.append(capsys.readouterr().out))
    assert [text.splitlines()[-1].split()[0] for text in printed] == ["1", "2", "3"]


def test_the_table_says_why_a_run_ended_before_its_first_step(capsys):
    result = solve(jac=None, disp=True, maxfev=2)
    assert result.message in capsys.readouterr().out


def test_the_history_adds_up_to_the_result():
    result = solve(hessp=rosen_hess_prod, curvature="lanczos")
    assert [row["iteration"] for row in result.history] == list(range(result.nit + 1))
    assert (values(result)[0], values(result)[-1]) == (rosen(START), result.fun)
    for name in ("nfev", "njev", "nhev", "time"):
        column = [row[name] for row in result.history]
        assert column == sorted(column)
        assert column[-1] <= result.get(name, np.inf)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rank": 3},
        {"bounds": Bounds(-2, 0.9)},
        {"hessp": rosen_hess_prod},
        {"hessp": rosen_hess_prod, "preset": "paper"},
    ],
    ids=["default", "few pairs", "active bounds", "hessp", "paper"],
)
@pytest.mark.parametrize("store", [lambda result: result, lambda r: pickle.loads(pickle.dumps(r))])
def test_a_resumed_run_takes_the_steps_of_an_unbroken_one(options, store):
    whole, first = solve(**options), store(solve(maxiter=10, **options))
    rest = solve(first.x, resume=first, **options)
    assert rest.success
    assert_allclose(values(rest)[:5], values(whole)[10:15], rtol=1e-6)
    # Rounding parts the two paths later on, so their lengths agree only roughly.
    assert first.nit + rest.nit <= 2 + 1.25 * whole.nit


def test_resuming_in_short_runs_beats_restarting():
    def steps(resume):
        result, total = solve(maxiter=5), 5
        while not result.success and total < 400:
            result = solve(result.x, maxiter=5, resume=result if resume else None)
            total += result.nit
        return total

    assert steps(resume=True) <= 1.2 * solve().nit < steps(resume=False)


def test_a_result_can_be_resumed_twice_and_through_scipy():
    first = solve(maxiter=10)
    before = pickle.dumps(first)
    direct = solve(first.x, resume=first)
    arguments = {"jac": rosen_der, "bounds": Bounds(-2, 2), "options": {"resume": first}}
    again = optimize.minimize(rosen, first.x, method=pnkhb.minimize, **arguments)
    assert_array_equal(again.x, direct.x)
    assert pickle.dumps(first) == before


@pytest.mark.parametrize(
    "change",
    [
        {"rank": 2},
        {"preset": "paper"},
        {"bounds": Bounds(-0.5, 0.5)},
        {"precond": lambda x: np.full(len(x), 1e-3)},
        {"fun": lambda x: x @ x, "jac": lambda x: 2 * x},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_run_may_resume_with_other_settings(change):
    first = solve(maxiter=15)
    assert solve(first.x, resume=first, **change).success


def test_a_pickled_result_names_nothing_private():
    assert b"pnkhb._" not in pickle.dumps(solve(maxiter=3))


def test_a_run_resumes_after_ctrl_c_with_its_curvature():
    def interrupt(intermediate_result):
        if intermediate_result.nit == 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(callback=interrupt)
    saved = pickle.loads(pickle.dumps(caught.value.result))
    assert_allclose(values(solve(saved.x, resume=saved))[:5], values(solve())[10:15], rtol=1e-6)


def test_a_run_that_ended_before_its_first_gradient_resumes():
    first = solve(jac=None, maxfev=2)
    assert solve(first.x, resume=first).success


def test_what_cannot_be_resumed_is_a_clear_error():
    first = solve(maxiter=3)
    with pytest.raises(ValueError, match="resume has 12 variables, but x0 has 4"):
        solve(START[:4], resume=first)
    for foreign in (first.x, True, optimize.minimize(rosen, START[:2], method="L-BFGS-B")):
        with pytest.raises(ValueError, match="resume must be a result of pnkhb"):
            solve(resume=foreign)
    first.state["version"] += 1
    with pytest.raises(ValueError, match="upgrade pnkhb"):
        solve(resume=first)


def raising(kind):
    def callback(x):
        raise kind

    return callback


ENDINGS = {
    Status.CONVERGED: ({}, "gtol"),
    Status.MAXITER: ({"maxiter": 2}, "maxiter"),
    Status.MAXFEV: ({"maxfev": 5}, "maxfev"),
    Status.MAX_TIME: ({"max_time": 0}, "max_time"),
    Status.FTOL: ({"ftol": 0.1}, "ftol"),
    Status.XTOL: ({"xtol": 0.1}, "xtol"),
    Status.STALLED: ({"gtol": 0, "bounds": Bounds(-2, 0.7)}, "raise gtol"),
    Status.UNBOUNDED: ({"fun": np.sum, "jac": np.ones_like, "bounds": None}, "unbounded"),
    Status.BAD_GRADIENT: ({"jac": lambda x: -rosen_der(x)}, "check_derivatives"),
    Status.NOT_FINITE: ({"fun": lambda x: 1.0 if (x == START).all() else np.nan}, "NaN"),
    Status.CALLBACK: ({"callback": raising(StopIteration)}, "callback"),
    Status.INTERRUPTED: ({"callback": raising(KeyboardInterrupt)}, "resume"),
}


@pytest.mark.parametrize("status", Status, ids=lambda status: status.name)
def test_each_status_is_reached_and_says_what_to_do(status):
    options, advice = ENDINGS[status]
    try:
        result = solve(**options)
    except KeyboardInterrupt as error:
        result = error.result
    assert result.status is status
    assert result.success is (status is Status.CONVERGED)
    assert advice in result.message
    assert result.fun == options.get("fun", rosen)(result.x)
