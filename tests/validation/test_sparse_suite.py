"""The problems of the `sparse` benchmark are what they claim, and its race is fair."""

import numpy as np
import pytest

import pnkhb
from validation import problems
from validation.__main__ import _main
from validation._commands.bench import _quadratic_peers, _results, _sparse
from validation._commands.bench._sparse_problems import (
    AssembledBearing,
    AssembledTorsion,
    CutestQuadratic,
    Shuffled,
)


@pytest.mark.parametrize(
    "problem",
    [
        problems.Composite(side=9),
        problems.Composite(side=4, dimensions=3),
        problems.Plate(side=7),
        problems.Smoother(size=30),
        problems.PhaseField(side=7),
        problems.PhaseField(side=7, mesh=True),
        problems.Plate(side=7, mesh=True),
        Shuffled(problems.PhaseField, side=7),
        problems.MinimalSurface(side=7),
        AssembledTorsion(side=7),
        AssembledBearing(side=7),
    ],
    ids=lambda problem: problem.name,
)
def test_the_derivatives_are_those_of_the_objective(problem):
    x, v = 0.3 * np.random.default_rng(0).standard_normal((2, problem.x0.size))
    (up, ahead), (down, behind) = (problem.fun_and_jac(x + h * v) for h in (1e-6, -1e-6))
    assert (up - down) / 2e-6 == pytest.approx(problem.jac(x) @ v, rel=1e-6)
    for product in problem.hess(x) @ v, problem.hess(x).T @ v, problem.hessp(x, v):
        np.testing.assert_allclose((ahead - behind) / 2e-6, product, atol=1e-6 * abs(product).max())
    np.testing.assert_array_equal(problem.x0, problem.x0.clip(problem.bounds.lb, problem.bounds.ub))


@pytest.mark.parametrize("build", [problems.Composite, problems.Plate, problems.PhaseField])
def test_a_mesh_approximates_the_same_energy_as_the_grid(build):
    def least(problem):
        given = {"jac": True, "hess": problem.hess, "bounds": problem.bounds}
        return pnkhb.minimize(problem.fun_and_jac, problem.x0, curvature="hessian", **given).fun

    sizes = {"side": 30} | ({} if build is problems.Plate else {"jump": 1.0})
    assert least(build(**sizes, mesh=True)) == pytest.approx(least(build(**sizes)), rel=0.03)


def test_the_phase_field_starts_where_it_is_not_convex():
    problem = problems.PhaseField(side=12)
    assert np.linalg.eigvalsh(problem.hess(problem.x0).toarray())[0] < 0


@pytest.mark.parametrize(
    "name", ["TORSION1", "TORSIONA", "OBSTCLAE", "OBSTCLBM", "JNLBRNG2", "JNLBRNGA", "NOBNDTOR"]
)
def test_an_assembled_problem_agrees_with_its_collections_own_evaluator(name):
    pytest.importorskip("optiprofiler")
    problem = CutestQuadratic(name, side=6)
    x = np.random.default_rng(0).random(36)
    value, gradient = problem.source.fgx(x)
    assert problem.fun(x) == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(problem.jac(x), np.ravel(gradient), atol=1e-12)


def test_the_suite_races_whichever_peers_are_installed(tmp_path, capsys):
    suite = _sparse.Sparse(tmp_path / "sparse-small", small=True)
    solvers = ["pnkhb", "pnkhb-hessian", "piqp", "clarabel", "ipopt", "tron"]
    command = ["bench", "sparse", "--small", "--output", str(tmp_path)]
    assert _main([*command, "--problems", "composite", "--solvers", *solvers]) == 0
    report = capsys.readouterr().out
    for solver in solvers:
        if reason := suite.absent(solver):
            assert reason in report
        else:
            run = _results.load(suite.folder, solver)["composite"]
            assert run["outcome"] == "solved"
            assert -1e-9 < run["gap"] <= 1e-6
    assert _main([*command, "--redraw"]) == 0
    assert "Best second-order peer" in capsys.readouterr().out


@pytest.mark.skipif(bool(_quadratic_peers.absent()), reason="needs fork")
def test_a_quadratic_peer_is_held_to_its_cap_and_to_the_gap():
    def endless(*_):
        while True:
            pass

    problem = problems.Composite(side=5)
    for method, outcome in (endless, "time cap"), (lambda *_: problem.x0, "stopped"):
        record = _quadratic_peers.measure(method, problem, problem.fun(problem.x0) - 1, 1e-6, 0.05)
        assert record["outcome"] == outcome
