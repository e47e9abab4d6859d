import math
import signal
import sys
import time

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult

from validation._commands.bench import _cutest, _reference
from validation._commands.bench._comparison import Column, paired, ratio
from validation._commands.bench._memory import PeakMemory
from validation._commands.bench._races import LARGE
from validation._commands.bench._referee import Referee, optimality
from validation._commands.bench._report import costs, means
from validation._commands.bench._results import Folder
from validation._commands.bench._solvers import SOLVERS, lbfgsb
from validation._commands.bench._suite import Solver
from validation._output.profiles import profile_ratios
from validation.problems import Problem, Torsion, _s2mpj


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


@pytest.mark.parametrize("solver", LARGE.solvers)
def test_every_solver_is_stopped_at_its_first_passing_point(solver):
    values = []

    def passes(x, value, gradient):
        values.append(value)
        return value < -0.4

    record = Referee(Torsion(side=10), passes, max_time=60).race(SOLVERS[solver].solve)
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


def test_caps_and_crashes_are_reported_as_such():
    problem = Torsion(side=10)
    record = Referee(problem, max_time=60, max_evaluations=4).race(lbfgsb)
    assert (record["outcome"], record["evaluations"]) == ("evaluation cap", 4)
    assert Referee(problem, max_time=-1).race(lbfgsb)["outcome"] == "time cap"
    record = Referee(problem, max_time=60).race(lambda *_: 1 / 0)
    assert record["message"].startswith("ZeroDivisionError")


def test_a_solver_that_cannot_be_watched_pays_for_its_first_passing_attempt(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "process_time", lambda: clock[0])

    def solve(referee, x0):
        for seconds, x in (5, 2.0), (7, 0.0), (3, 1.0), (1, 1.0):
            referee.attempt(lambda s=seconds, x=x: clock.insert(0, clock[0] + s) or np.array([x]))

    record = Referee(Parabola(), lambda x, value, _: value <= 1, max_time=60).race(solve)
    assert (record["outcome"], record["time"], record["fun"]) == ("solved", 3, 1)


@pytest.mark.parametrize("handler", [signal.default_int_handler, signal.SIG_IGN])
def test_a_solver_that_cannot_be_watched_is_held_to_its_cap(handler):
    def long():
        end = time.process_time() + 30
        while time.process_time() < end:
            pass
        return np.ones(1)

    before = signal.signal(signal.SIGINT, handler)
    record = Referee(Parabola(), max_time=0.01).race(lambda referee, x0: referee.attempt(long))
    assert signal.signal(signal.SIGINT, before) is handler
    assert record["outcome"] == "time cap"


@pytest.mark.parametrize(
    ("x", "claim", "outcome", "false_success"),
    [
        (1.0, True, "solved", False),
        (2.0, True, "stopped", True),
        (1 - 1e-9, True, "stopped", True),
        (2.0, False, "stopped", False),
    ],
)
def test_a_claim_of_success_is_checked(x, claim, outcome, false_success):
    solver = Solver("", lambda *_, gtol: OptimizeResult(x=np.array([x]), success=claim))
    record = _cutest.measure(Parabola(), solver, 60)
    assert (record["outcome"], record["false_success"]) == (outcome, false_success)


def test_a_huge_point_does_not_hide_its_gradient():
    assert optimality(Parabola(), np.array([1e20]), np.array([-1.0])) == 1


def test_the_reference_is_computed_once_and_again_when_the_problem_changes(tmp_path, capsys):
    # One node: f = 2v² − twist·v/4, with v ≤ 1/2.
    for twist, optimum, computed in [(4, -1 / 8, True), (4, -1 / 8, False), (16, -3 / 2, True)]:
        problem = Torsion(side=1, twist=twist)
        known = _reference.reference(Folder(tmp_path, LARGE), "bar", problem, restart=False)
        assert known["optimum"] == pytest.approx(optimum)
        assert ("computing" in capsys.readouterr().err) == computed


def test_a_new_reference_voids_the_runs_on_the_old_one(tmp_path):
    folder = Folder(tmp_path, LARGE)
    folder.save("pnkhb", "bar", {"optimum": 1.0})
    for optimum, stands in (1.0, True), (2.0, False):
        folder.save("reference", "bar", {"optimum": optimum})
        assert bool(folder.results(LARGE.solvers, ["bar"])) == stands


def column(label, *entries):
    runs = {f"p{i}": {"outcome": end, "time": cost} for i, (end, cost) in enumerate(entries)}
    return Column(label, runs)


def test_unfinished_runs_make_a_mean_a_bound_or_stay_out_of_it():
    ours = column("pnkhb", ("solved", 1), ("solved", 1), ("solved", 1), ("time cap", 9))
    peer = column("Peer", ("solved", 2), ("time cap", 8), ("stopped", 100), ("time cap", 9))
    results = {"ours": ours, "peer": peer}
    (bound,), (plain,) = (means(results, ["time"], with_capped=c).rows for c in (True, False))
    assert bound == ["Peer / pnkhb", "2 of 4", "≥ 4.00×", "none"]
    assert plain == ["Peer / pnkhb", "1 of 4", "2.00×", "none"]
    swapped = {"ours": Column("pnkhb", peer.runs), "peer": Column("Peer", ours.runs)}
    assert means(swapped, ["time"], with_capped=True).rows[0][2:] == ["≤ 0.250×", "p1, p2"]


def test_each_peer_has_a_table_of_its_own_problems_and_no_run_is_hidden():
    ours, peer = column("pnkhb", ("solved", 1), ("solved", 5)), column("Peer", ("time cap", 8))
    both, alone = costs({"ours": ours, "peer": peer}, "", lambda run: str(run["time"]))
    assert both.rows == [["p0", "–", "1", "8, time cap", "≥ 8.00×"]]
    assert alone.rows == [["p1", "–", "5"]]


def test_a_ratio_of_times_is_from_the_same_rounds_or_is_marked():
    ours, peer = column("pnkhb", ("solved", 2)), column("Peer", ("solved", 3))
    ours.runs["p0"] |= {"rounds": [1, 2, 3], "turn": "a", "work": 10}
    peer.runs["p0"] |= {"rounds": [3, 2, 9], "turn": "a", "work": 40}
    pairs = paired(peer, ours, ["p0"])
    assert (ratio(pairs, "time"), ratio(pairs, "work")) == ("3.00×", "4.00×")
    peer.runs["p0"]["turn"] = "b"
    assert (ratio(pairs, "time"), ratio(pairs, "work")) == ("1.50× †", "4.00×")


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
    assert _cutest.measure(problem, SOLVERS["fides"], 60)["outcome"] == "solved"
