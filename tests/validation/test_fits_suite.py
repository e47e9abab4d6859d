"""The races of fits have true Jacobians, and a solver wins only at the least f."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from validation._commands.bench._fits import FITS, LEAST_SQUARES, large_task, small_task
from validation._commands.bench._suite import Solver
from validation.problems import SpectralCT, _fits


def test_the_residuals_and_their_jacobian_give_the_papers_problem():
    pytest.importorskip("xraydb")
    problem, rng = SpectralCT(pixels=4, angles=6, photons=1e3), np.random.default_rng(0)
    x, v = problem.x0 + 1e-4 * rng.random(problem.x0.size), rng.random(problem.x0.size)
    ahead, behind = problem._residuals(x + 1e-6 * v), problem._residuals(x - 1e-6 * v)
    residuals, jacobian = problem._residuals(x), problem._jacobian(x)
    assert residuals @ residuals / 2 == pytest.approx(problem.fun(x) + 1e3, rel=1e-12)
    np.testing.assert_allclose(jacobian.rmatvec(residuals), problem.jac(x), rtol=1e-7)
    np.testing.assert_allclose(jacobian @ v, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-7)


def test_the_lines_have_their_jacobian():
    lines = _fits.lines(5)
    residuals, jacobian, x0 = lines.residuals, lines.jacobian, lines.x0
    v = np.random.default_rng(0).random(15)
    change = (residuals(x0 + 1e-6 * v) - residuals(x0 - 1e-6 * v)) / 2e-6
    np.testing.assert_allclose(aslinearoperator(jacobian(x0)) @ v, change, atol=1e-7)


@pytest.mark.parametrize("build", [_fits.decay, _fits.peak])
def test_a_curve_has_its_jacobian(build):
    curves = build(1)
    for step, column in zip(
        1e-6 * np.eye(curves.x0.size), curves.slopes(curves.t, *curves.x0[0]).T, strict=True
    ):
        up, down = (curves.model(curves.t, *curves.x0[0] + h) for h in (step, -step))
        np.testing.assert_allclose(column, (up - down) / 2e-6, atol=1e-8)


@pytest.mark.parametrize("solver", LEAST_SQUARES.solvers.values(), ids=LEAST_SQUARES.solvers)
def test_a_linear_problem_is_solved_only_at_its_least_f(solver):
    task = large_task(_fits.random_dense, 20)
    assert LEAST_SQUARES.measure(task, solver, 60)["outcome"] == "solved"
    unreachable = replace(task, goal=task.goal * (1 - 1e-5))
    assert LEAST_SQUARES.measure(unreachable, solver, 60)["outcome"] == "stopped"


def test_a_fit_that_stops_early_has_not_solved_its_curves():
    task, scipy = small_task(_fits.decay, "least_squares", jacobian=True), FITS.solvers["scipy"]
    hasty = Solver("", partial(scipy.solve, max_nfev=2))
    assert [FITS.measure(task, s, 60)["outcome"] for s in (scipy, hasty)] == ["solved", "stopped"]
