"""The race without gradients judges each answer by the true gradient, whatever its solver says."""

import math

import pytest
from scipy.optimize import OptimizeResult

from validation._commands.bench import _cutest
from validation._commands.bench._comparison import Column
from validation._commands.bench._cutest import NO_GRADIENT
from validation._commands.bench._suite import Solver
from validation.problems import _s2mpj

pytest.importorskip("optiprofiler")


@pytest.mark.parametrize("name", ["ALLINIT", "PALMER1B", "NCVXBQP1", "HS45"])
def test_the_value_alone_is_that_which_comes_with_the_gradient(name):
    problem = _s2mpj.Cutest(name)
    assert problem.value(problem.x0) == pytest.approx(problem.fun(problem.x0), rel=1e-13)
    assert _s2mpj.sizes()[name] == problem.x0.size


@pytest.mark.parametrize("solver", NO_GRADIENT.solvers)
def test_each_solver_solves_a_problem_with_a_fixed_variable(solver):
    record = NO_GRADIENT.measure(_s2mpj.Cutest("ALLINIT"), NO_GRADIENT.solvers[solver], math.inf)
    assert record["outcome"] == "solved"
    assert record["fun"] == pytest.approx(16.70596843)


def test_false_claims_and_spent_budgets_are_counted(monkeypatch):
    def endless(referee, x0, gtol):
        while True:
            referee.value(x0)

    monkeypatch.setattr(_cutest, "GRADIENTS", 20)
    boastful = Solver("Boastful", lambda referee, x0, gtol: OptimizeResult(x=x0, success=True))
    problem = _s2mpj.Cutest("HS45")
    results = {
        solver.label: Column(solver.label, {"HS45": NO_GRADIENT.measure(problem, solver, 60)})
        for solver in (NO_GRADIENT.solvers["pnkhb"], boastful, Solver("Endless", endless))
    }
    assert results["Endless"].runs["HS45"]["evaluations"] == 20 * 6
    assert NO_GRADIENT.report(results)[0].rows[:4] == [
        ["Solved", "1 of 1", "0 of 1", "0 of 1"],
        ["False successes", "0", "1", "0"],
        ["g ≤ 1e-06", "1", "0", "0"],
        ["Lowest f", "1", "0", "0"],
    ]
