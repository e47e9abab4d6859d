"""The race without gradients judges each answer by the true gradient, whatever its solver says."""

import math

import numpy as np
import pytest

from validation._commands.bench import _no_gradient, _s2mpj

pytest.importorskip("optiprofiler")


@pytest.mark.parametrize("name", ["ALLINIT", "PALMER1B", "NCVXBQP1", "HS45"])
def test_the_value_alone_is_that_which_comes_with_the_gradient(name):
    problem = _s2mpj.Cutest(name)
    assert problem.value(problem.x0) == pytest.approx(problem.fun(problem.x0), rel=1e-13)
    assert _s2mpj.sizes()[name] == problem.x0.size


@pytest.mark.parametrize("solver", ["pnkhb", "lbfgsb", "lbfgsb-central", "bobyqa", "cobyqa"])
def test_each_solver_solves_a_problem_with_a_fixed_variable(solver):
    if solver == "bobyqa":
        pytest.importorskip("pybobyqa")
    record = _no_gradient.measure(_s2mpj.Cutest("ALLINIT"), solver, math.inf)
    assert record["outcome"] == "solved"
    assert record["fun"] == pytest.approx(16.70596843)


def test_false_claims_and_spent_budgets_are_counted(monkeypatch, tmp_path):
    def endless(fun, x0, bounds):
        while True:
            fun(x0)

    monkeypatch.setattr(_no_gradient, "GRADIENTS", 20)
    monkeypatch.setitem(_no_gradient._SOLVERS, "boastful", ("Boastful", lambda f, x, _: (x, True)))
    monkeypatch.setitem(_no_gradient._SOLVERS, "endless", ("Endless", endless))
    suite = _no_gradient.NoGradient(tmp_path, small=True)
    measure = suite.prepare("HS45")
    results = {solver: {"HS45": measure(solver)} for solver in ("pnkhb", "boastful", "endless")}
    assert results["endless"]["HS45"]["evaluations"] == 20 * 6
    assert np.array(suite.report(results)[0].rows)[:, :5].tolist() == [
        ["pnkhb", "1 of 1", "1", "1", "0"],
        ["Boastful", "0 of 1", "0", "0", "1"],
        ["Endless", "0 of 1", "0", "0", "0"],
    ]
