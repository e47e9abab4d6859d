import math
import sys
import time

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult

from validation._commands.bench import _cutest, _reference, _s2mpj, _solvers
from validation._commands.bench._comparison import better, losses, mean_ratio
from validation._commands.bench._memory import PeakMemory
from validation._commands.bench._referee import Referee, optimality
from validation._commands.bench._solvers import race
from validation._output.profiles import profile_ratios
from validation.problems import Problem, Torsion


class Parabola(Problem):
    name = "parabola"
    x0 = np.array([3.0])
    bounds = Bounds([1.0], [np.inf])

    def fun(self, x):
        return float(x @ x)

    def jac(self, x):
        return 2 * x

    def hessp(self, x, v):
        return 2 * v


def never(*_):
    return False


@pytest.fixture
def enter(monkeypatch):
    """Stands a function of the referee in for the solver `pnkhb`."""
    return lambda solve: monkeypatch.setitem(
        _solvers.SOLVERS, "pnkhb", ("", lambda referee, x0, **_: solve(referee))
    )


@pytest.mark.parametrize("solver", ["pnkhb", "pnkhb-gradient", "pnkhb-precond", "lbfgsb", "tnc"])
def test_every_solver_is_stopped_at_its_first_passing_point(solver):
    values = []

    def passes(x, value, gradient):
        values.append(value)
        return value < -0.4

    record = race(Torsion(side=10), solver, passes, max_time=60)[0]
    assert record["outcome"] == "solved"
    assert values[-1] < -0.4 <= min(values[:-1])
    assert record["evaluations"] == len(values)
    assert record["work"] == len(values) + record["products"]


def test_a_point_outside_the_box_never_counts():
    referee = Referee(Parabola(), lambda *_: True, max_time=60)
    referee.fun_and_jac(np.array([0.0]))
    assert referee.finish is None
    assert referee.lowest == math.inf


def test_the_stop_test_is_off_the_clock(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "process_time", lambda: clock[0])
    referee = Referee(Parabola(), lambda *_: clock.insert(0, clock[0] + 100), max_time=60)
    for _ in range(2):
        referee.fun_and_jac(Parabola.x0)
    assert (clock[0], referee.reading()["time"]) == (200, 0)


def test_caps_and_crashes_are_reported_as_such(enter):
    problem = Torsion(side=10)
    record = race(problem, "lbfgsb", never, max_time=60, max_evaluations=4)[0]
    assert (record["outcome"], record["evaluations"]) == ("evaluation cap", 4)
    assert race(problem, "lbfgsb", never, max_time=-1)[0]["outcome"] == "time cap"
    enter(lambda referee: 1 / 0)
    assert race(problem, "pnkhb", never, max_time=60)[0]["message"].startswith("ZeroDivisionError")


@pytest.mark.parametrize(
    ("x", "claim", "outcome", "false_success"),
    [
        (1.0, True, "solved", False),
        (2.0, True, "stopped", True),
        (1 - 1e-9, True, "stopped", True),
        (2.0, False, "stopped", False),
    ],
)
def test_a_claim_of_success_is_checked(enter, x, claim, outcome, false_success):
    enter(lambda referee: OptimizeResult(x=np.array([x]), success=claim, message=""))
    record = _cutest.measure(Parabola(), "pnkhb", 60)
    assert (record["outcome"], record["false_success"]) == (outcome, false_success)


def test_a_huge_point_does_not_hide_its_gradient():
    assert optimality(Parabola(), np.array([1e20]), np.array([-1.0])) == 1


def test_the_reference_is_computed_once_and_again_when_the_problem_changes(tmp_path, capsys):
    # One node: f = 2v² − twist·v/4, with v ≤ 1/2.
    for twist, optimum, computed in [(4, -1 / 8, True), (4, -1 / 8, False), (16, -3 / 2, True)]:
        known = _reference.reference(tmp_path, "bar", Torsion(side=1, twist=twist), convex=True)
        assert known["optimum"] == pytest.approx(optimum)
        assert ("computing" in capsys.readouterr().err) == computed


def runs(*entries):
    return {f"p{i}": {"outcome": end, "time": cost} for i, (end, cost) in enumerate(entries)}


def test_unfinished_runs_make_a_mean_a_bound_or_stay_out_of_it():
    ours = runs(("solved", 1), ("solved", 1), ("solved", 1), ("time cap", 9))
    peer = runs(("solved", 2), ("time cap", 8), ("stopped", 100), ("time cap", 9))
    assert mean_ratio(peer, ours, "time") == ("≥ 4.00×", 2)
    assert mean_ratio(ours, peer, "time") == ("≤ 0.250×", 2)
    assert losses(peer, ours, "time") == "none"
    assert losses(ours, peer, "time") == "p0 (2.00×), p1 (unsolved), p2 (unsolved)"


def test_the_better_of_two_peers_is_chosen_on_each_problem():
    first = runs(("solved", 1), ("solved", 5), ("stopped", 1), ("stopped", 1), ("solved", 1))
    second = runs(("solved", 2), ("solved", 4), ("solved", 9), ("time cap", 9))
    expected = runs(("solved", 1), ("solved", 4), ("solved", 9), ("time cap", 9))
    assert better(first, second, "time") == better(second, first, "time") == expected


def test_a_profile_measures_against_the_best_solver_of_each_problem():
    ratios = profile_ratios({"a": [1, 6, math.inf], "b": [2, 2, math.inf]})
    assert ratios == {"a": [1, 3, math.inf], "b": [1, 2, math.inf]}


@pytest.mark.skipif(sys.platform != "linux", reason="measured on Linux only")
def test_peak_memory_sees_a_freed_array_and_forgets_earlier_peaks():
    np.ones(20_000_000)
    memory = PeakMemory()
    np.ones(5_000_000)
    assert memory.bytes() == pytest.approx(40e6, rel=0.2)


@pytest.mark.parametrize(
    "name", ["ALLINIT", "BQPGABIM", "CHEBYQAD", "DIAGIQB", "HS25", "LMINSURF", "PALMER1", "n3PK"]
)
def test_cutest_values_are_those_of_the_collections_own_evaluator(name):
    pytest.importorskip("optiprofiler")
    problem = _s2mpj.Cutest(name)
    noise = 0.01 * np.random.default_rng(0).standard_normal(problem.x0.size)
    x = np.clip(problem.x0 + noise, problem.bounds.lb, problem.bounds.ub)
    value, gradient, hessian = _s2mpj.native(name).fgHx(x)
    ours = *problem.fun_and_jac(x), problem.hess(x)
    for found, expected in zip(ours, (value, gradient.ravel(), hessian.toarray()), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


def test_the_cutest_suite_has_all_its_problems():
    pytest.importorskip("optiprofiler")
    assert len(_s2mpj.bound_constrained()) == 157


def test_fides_solves_a_problem_with_fixed_variables():
    pytest.importorskip("optiprofiler")
    pytest.importorskip("fides")
    problem = _s2mpj.Cutest("ALLINIT")
    assert (problem.bounds.lb == problem.bounds.ub).any()
    assert _cutest.measure(problem, "fides", 60)["outcome"] == "solved"
