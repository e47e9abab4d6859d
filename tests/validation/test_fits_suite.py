"""The least-squares race has true Jacobians, and stops a peer at the gap or at the cap."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from validation._commands.bench import _fit_problems, _fits
from validation.problems import Resistivity, SpectralCT


@pytest.mark.parametrize(
    ("library", "build", "constant"),
    [
        ("discretize", lambda: Resistivity(cells=(6, 6, 3), sources_per_side=2), 0),
        ("xraydb", lambda: SpectralCT(pixels=4, angles=6, photons=1e3), 1e3),
    ],
)
def test_the_residuals_and_their_jacobian_give_the_papers_problem(library, build, constant):
    pytest.importorskip(library)
    problem, rng = build(), np.random.default_rng(0)
    x, v = problem.x0 + 1e-4 * rng.random(problem.x0.size), rng.random(problem.x0.size)
    ahead, behind = problem._residuals(x + 1e-6 * v), problem._residuals(x - 1e-6 * v)
    residuals, jacobian = problem._residuals(x), problem._jacobian(x)
    assert residuals @ residuals / 2 == pytest.approx(problem.fun(x) + constant, rel=1e-12)
    np.testing.assert_allclose(jacobian.rmatvec(residuals), problem.jac(x), rtol=1e-7)
    np.testing.assert_allclose(jacobian @ v, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-7)


def test_the_lines_have_their_jacobian():
    residuals, jacobian, x0, _ = _fit_problems.lines(5)
    v = np.random.default_rng(0).random(15)
    change = (residuals(x0 + 1e-6 * v) - residuals(x0 - 1e-6 * v)) / 2e-6
    np.testing.assert_allclose(aslinearoperator(jacobian(x0)) @ v, change, atol=1e-7)


def test_a_peer_is_solved_only_at_our_cost_and_is_stopped_at_its_cap(tmp_path):
    suite = _fits.Fits(tmp_path, small=True, max_time=60)
    cells = {"pnkhb": ["dense", "lines"], "nnls": ["dense"], "trf": ["lines"]}
    results = {
        solver: {name: suite.prepare(name)(solver) for name in cells[solver]} for solver in cells
    }
    assert {run["outcome"] for runs in results.values() for run in runs.values()} == {"solved"}
    assert "over 2 large problems" in suite.report(results)[1]
    unreachable = results["pnkhb"]["dense"]["cost"] * (1 - 1e-5)
    assert (
        _fits._peer_linear(_fit_problems.random_dense(60), "bvls", unreachable, 60)["outcome"]
        == "stopped"
    )
    assert _fits._peer_linear(_fit_problems.splines(3000), "trf", 0.0, 0.1)["outcome"] == "time cap"
