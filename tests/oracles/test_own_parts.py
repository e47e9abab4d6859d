"""A user's own curvature, projection or search passes if it is right, and is named if it is not."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import BFGS, Bounds, rosen, rosen_der, rosen_hess_prod

import oracles
import pnkhb

RNG = np.random.default_rng(0)
FACTORS, DIAGONAL = RNG.normal(size=(6, 2)) * 20, np.geomspace(100, 900, 6)
MATRIX = np.diag(DIAGONAL) + FACTORS @ FACTORS.T
PROBLEM = {
    "fun": rosen,
    "x0": np.linspace(-0.9, 0.2, 6),
    "jac": rosen_der,
    "bounds": Bounds(-1, [0.5, 2, 2, 0.0, 2, 0.3]),
    "referee": "certificate",
    "maxiter": 6,
}
METRICS = {
    "factor": pnkhb.FactorMetric(DIAGONAL, FACTORS),
    "diagonal": pnkhb.FactorMetric(DIAGONAL),
    "low rank": pnkhb.LowRankMetric(np.linalg.qr(FACTORS)[0], np.diag([900.0, 50]), 300.0),
    "dense": MATRIX,
    "sparse": scipy.sparse.csr_array(MATRIX),
}


def audit(**changes):
    return oracles.audit(**PROBLEM | changes)


def overriding(**changes):
    return lambda *given, **options: pnkhb.minimize(*given, **options | changes)


def backtrack(arc):
    sizes = 0.3 ** np.arange(20)
    return next((mu for mu in sizes if arc(mu).fun <= arc.fun + 1e-4 * arc(mu).slope), None)


@pytest.mark.parametrize("projection", ["auto", pnkhb.project])
@pytest.mark.parametrize("kind", METRICS)
def test_right_parts_pass(kind, projection):
    report = audit(curvature=lambda x, g: METRICS[kind], projection=projection, search=backtrack)
    assert report.ok, str(report)
    assert report.result.nit == 6


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_right_projection_passes_in_our_own_metrics(preset):
    report = audit(projection=lambda *a: pnkhb.project(*a).x, preset=preset)
    assert report.ok, str(report)


def test_a_curvature_with_a_state_is_called_by_the_solver_alone():
    class Random:
        def __init__(self):
            self.rng, self.updates = np.random.default_rng(1), 0

        def __call__(self, x, gradient):
            return pnkhb.FactorMetric(DIAGONAL, self.rng.normal(size=(6, 1)))

        def update(self, step, change):
            self.updates += 1

    report = audit(curvature=(part := Random()))
    plain = {name: value for name, value in PROBLEM.items() if name != "referee"}
    assert report.ok
    assert part.updates == 6
    np.testing.assert_array_equal(report.result.x, pnkhb.minimize(**plain, curvature=Random()).x)
    assert audit(curvature=BFGS()).ok


@pytest.mark.parametrize("kind", METRICS)
def test_the_metric_is_tied_to_what_the_user_gave(kind):
    def altered(*given, curvature, **options):
        def scaled(x, g):
            return 1.001 * (curvature(x, g) @ np.eye(6))

        return pnkhb.minimize(*given, curvature=scaled, **options)

    report = audit(curvature=lambda x, g: METRICS[kind], solver=altered)
    assert {finding.check for finding in report.problems} == {"metric"}


@pytest.mark.parametrize("kind", ["factor", "low rank"])
def test_hess_may_give_a_metric(kind):
    report = audit(hess=lambda x: METRICS[kind])
    assert report.ok, str(report)
    other = overriding(hess=lambda x: METRICS["diagonal"])
    assert "metric" in {f.check for f in audit(hess=lambda x: METRICS[kind], solver=other).problems}


@pytest.mark.parametrize(
    ("part", "wrong", "check"),
    [
        ("projection", lambda metric, y, lower, upper: np.clip(y, lower, upper), "projection"),
        ("projection", lambda metric, y, lower, upper: y, "projection"),
        ("search", lambda arc: 1e3, "armijo"),
        ("search", lambda arc: backtrack(arc) and None, "rejection"),
        ("curvature", lambda x, g: -MATRIX, "spectrum"),
        ("curvature", lambda x, g: np.eye(2), "spectrum"),
    ],
)
def test_a_wrong_part_is_named_with_its_step(part, wrong, check):
    report = audit(**{"curvature": lambda x, g: MATRIX / 9, part: wrong}, active_set="none")
    finding = next(finding for finding in report.problems if finding.check == check)
    assert (report.verdict, finding.step is None) == ("fail", False)
    assert f"your {part}" in str(finding)


@pytest.mark.parametrize(
    "part", [{"curvature": lambda x, g: MATRIX}, {"projection": pnkhb.project}]
)
def test_an_ignored_part_is_noticed(part):
    report = audit(**part, solver=overriding(**dict.fromkeys(part, "auto")))
    assert "model" in {finding.check for finding in report.problems}


def test_an_error_in_a_part_arrives_unchanged():
    def broken(arc):
        raise ValueError("my own mistake")

    with pytest.raises(ValueError, match="my own mistake"):
        audit(search=broken, hessp=rosen_hess_prod)
