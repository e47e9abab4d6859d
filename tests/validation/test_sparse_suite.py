"""The problems of the `sparse` benchmark are what they claim, and its race is fair."""

import json

import numpy as np
import pytest

import pnkhb
from validation import problems
from validation.__main__ import _main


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
        problems.MinimalSurface(side=7),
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


def test_piqp_reaches_the_gap_on_a_quadratic_and_is_given_nothing_else(tmp_path):
    pytest.importorskip("piqp")
    command = ["bench", "sparse", "--small", "--output", str(tmp_path), "--solvers", "piqp"]
    assert _main([*command, "--problems", "composite", "phase-field"]) == 0
    runs = json.loads((tmp_path / "sparse-small" / "piqp.json").read_bytes())["records"]
    assert list(runs) == ["composite"]
    assert -1e-9 < runs["composite"]["gap"] <= 1e-6
