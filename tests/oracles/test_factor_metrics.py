"""The referees, checks and saved cases take diag(d) + FFᵀ, and are right about it."""

import numpy as np
import pytest
from hypothesis import given, settings

import oracles
import pnkhb
from oracles import strategies
from oracles._inputs.matrix import read_metric
from oracles._referees.certificate import certify
from validation.__main__ import _main


def portfolio(size, count=3):
    rng = np.random.default_rng(0)
    metric = pnkhb.FactorMetric(10 ** rng.uniform(-2, 1, size), rng.normal(size=(size, count)))
    return metric, rng.normal(size=size), np.zeros(size), np.full(size, 1.5)


@settings(max_examples=settings().max_examples // 10)
@given(strategies.factor_projections())
def test_the_certificate_encloses_the_exact_answer(case):
    problem = case.y, case.lower, case.upper
    exact = oracles.project(case.metric, *problem, referee="exact").x
    step, rounding = np.linalg.norm(exact - case.y), 4e-16 * np.linalg.norm(exact)
    for faces in 0, 1, 100:
        found = certify(read_metric(case.metric), *problem, case.y, 0.0, faces)
        assert np.linalg.norm(found.x - exact) <= found.radius * (1 + 1e-9) + rounding
    assert found.radius <= 1e-9 * step
    assert oracles.check_kkt(case.metric, *problem, exact)
    assert oracles.check_variational_inequality(case.metric, *problem, exact)


@pytest.mark.parametrize("referee", ["osqp", "highs", "exact"])
def test_each_referee_agrees_with_the_dense_matrix(referee):
    metric, *problem = portfolio(12)
    dense = np.diag(metric.diagonal) + metric.factors @ metric.factors.T
    found = oracles.project(metric, *problem, referee=referee)
    assert found.conclusive
    wanted = oracles.project(dense, *problem, referee="exact").x
    np.testing.assert_allclose(found.x, wanted, atol=1e-10)


@pytest.mark.parametrize("referee", ["auto", "certificate"])
def test_a_large_projection_passes_and_a_slightly_wrong_one_fails(referee):
    problem = portfolio(3000, 10)
    z = pnkhb.project(*problem).x
    assert oracles.check_projection(*problem, z, referee=referee)
    z[np.argmin(np.abs(z - 0.7))] += 1e-6 * np.linalg.norm(z - problem[1])
    assert oracles.check_projection(*problem, z, referee=referee).verdict == "fail"


def test_the_algebra_is_checked():
    metric, g, _, diagonal = portfolio(12)
    assert oracles.check_spectrum(metric)
    assert oracles.check_woodbury(metric, g, diagonal)
    assert not oracles.check_woodbury(metric, g, diagonal, metric.solve(g))
    assert oracles.check_newton_equation(metric, 0 * g, g, -metric.solve(g), 1.0)
    assert not oracles.check_newton_equation(metric, 0 * g, g, -g / metric.diagonal, 1.0)


def test_a_saved_case_opens_and_is_replayed(tmp_path, capsys):
    metric, y, lower, upper = portfolio(12)
    path = oracles.Case(metric, y, lower, upper, np.clip(y, lower, upper)).save(tmp_path / "c.npz")
    loaded = oracles.Case.load(path).metric
    np.testing.assert_array_equal(loaded.diagonal, metric.diagonal)
    np.testing.assert_array_equal(loaded.factors, metric.factors)
    assert _main(["replay", str(path), "--referee", "certificate"]) == 0
    assert _main(["replay", str(path), "--referee", "certificate", "--saved"]) == 1
    assert "FactorMetric(n=12" in capsys.readouterr().out
    with np.load(path) as file:
        stored = dict(file)
    for change, words in ({"version": 2}, "newer"), ({"diagonal": -y * y}, "no valid projection"):
        np.savez(path, **stored | change)
        with pytest.raises(ValueError, match=words):
            oracles.Case.load(path)
