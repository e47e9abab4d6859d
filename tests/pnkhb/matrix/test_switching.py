"""The default factorises when the pairs have cost as much, and only for as long as it pays."""

import json
from itertools import count, groupby
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import oracles
import pnkhb
from pnkhb._curvature import switching
from pnkhb._curvature.sources import metered_sources
from pnkhb._metrics.matrix.pattern import Pattern
from pnkhb._metrics.matrix.symmetric import Sparse
from pnkhb._problem.options import Options
from validation.problems import Composite, Plate, Smoother

ROSEN = {"fun": rosen, "x0": np.full(6, -0.5), "jac": rosen_der, "bounds": Bounds(-1, 0.8)}


def solve(problem, **options):
    given = {"x0": problem.x0, "jac": True, "hess": problem.hess, "bounds": problem.bounds}
    return pnkhb.minimize(problem.fun_and_jac, **(given | options))


def models(result):
    return [row["curvature"] for row in result.history[1:]]


def turns(result):
    return [model for model, _ in groupby(models(result))]


@pytest.mark.parametrize(
    "problem",
    [Plate(side=40), Composite(side=40, jump=1e5), Smoother(size=5000)],
    ids=lambda p: p.name,
)
def test_a_stiff_problem_moves_from_the_pairs_to_the_hessian(library, problem):
    result = solve(problem)
    assert result.success
    assert turns(result) == ["lbfgs", "hessian"]
    assert models(result).count("hessian") <= 6 < 10 < models(result).count("lbfgs") < 1500


def test_an_easy_problem_never_pays_for_an_analysis(monkeypatch):
    monkeypatch.setattr(Pattern, "__init__", None)
    result = solve(Smoother(size=5000, weight=0.1))
    assert result.success
    assert turns(result) == ["lbfgs"]


def test_a_small_problem_switches_at_once_and_passes_the_audit():
    report = oracles.audit(**ROSEN, hess=rosen_hess)
    assert report.ok, report
    assert models(report.result)[:2] == ["lbfgs", "hessian"]
    assert report.result.nfev < pnkhb.minimize(**ROSEN).nfev
    assert len(report.result.state["steps"]) > report.result.nit / 2


def test_fill_beyond_the_memory_limit_is_never_factorised(monkeypatch):
    monkeypatch.setattr(switching, "MEMORY_LIMIT", 100_000)
    monkeypatch.setattr(Sparse, "factorise", None)
    result = solve(Plate(side=40), maxiter=400)
    assert turns(result) == ["lbfgs"]
    assert "the factors of hess would take" in result.message


@pytest.mark.parametrize("size", [30, 3000])
def test_a_hessian_that_earns_nothing_gives_way_to_the_pairs(size):
    """The identity is a matrix that factorises, but its steps are those of steepest descent."""
    problem = Smoother(size=size, weight=100.0)
    alone = solve(problem, hess=None)
    result = solve(problem, hess=lambda x: 1600 * sparse.eye_array(size))
    assert result.success
    assert turns(result)[:3] == ["lbfgs", "hessian", "lbfgs"]
    assert result.nit < 3 * alone.nit


@pytest.mark.parametrize(
    "options",
    [{"rank": 5}, {"shift": 1.0}, {"projection": "dual"}, {"diagonal": False}, {"preset": "paper"}],
    ids=str,
)
def test_an_option_of_the_low_rank_metric_keeps_it(options):
    assert "hessian" not in models(pnkhb.minimize(**ROSEN, hess=rosen_hess, **options))


def test_an_operator_is_only_multiplied_by():
    result = pnkhb.minimize(**ROSEN, hess=lambda x: aslinearoperator(rosen_hess(x)))
    products = pnkhb.minimize(**ROSEN, hessp=rosen_hess_prod)
    assert (result.nit, result.message) == (products.nit, products.message)
    assert result.nhev <= products.nhev + 1  # The first call only shows what `hess` returns.


@pytest.mark.parametrize(
    ("spoil", "cause", "factorises"),
    [
        (lambda h, x: h + 1e-9 * np.triu(h), "within gtol.", True),
        (lambda h, x: h + 1e-3 * np.triu(h), "hess is not quite symmetric", True),
        (lambda h, x: h + np.triu(h, 1), "hess is not symmetric", False),
        (lambda h, x: h * (np.nan if x[0] > 0.3 else 1), "hess is not finite", True),
    ],
)
def test_a_flawed_hessian_still_gives_the_answer_and_is_named(spoil, cause, factorises):
    result = pnkhb.minimize(**ROSEN, hess=lambda x: spoil(rosen_hess(x), x))
    assert result.success
    assert result.fun == pytest.approx(pnkhb.minimize(**ROSEN).fun)
    assert cause in result.message
    assert ("hessian" in models(result)) == factorises


@pytest.mark.parametrize("size", [8, 200])
@pytest.mark.parametrize("half", [np.triu, np.tril, sparse.triu, sparse.tril])
def test_one_triangle_is_read_as_the_symmetric_matrix(size, half):
    given = ROSEN | {"x0": np.full(size, -0.5), "curvature": "hessian", "maxiter": 5}
    whole = pnkhb.minimize(**given, hess=rosen_hess)
    result = pnkhb.minimize(**given, hess=lambda x: half(rosen_hess(x)))
    np.testing.assert_allclose(result.x, whole.x, rtol=1e-12)


@pytest.mark.parametrize("allowed", [0, 2])
def test_a_factor_that_does_not_fit_leaves_the_run_to_the_pairs(monkeypatch, allowed):
    """The first factorisation makes the metric, and the third is within a projection."""
    factorise, calls = Sparse.factorise, count()

    def scarce(*arguments):
        if next(calls) >= allowed:
            raise MemoryError
        return factorise(*arguments)

    monkeypatch.setattr(Sparse, "factorise", scarce)
    result = solve(Smoother(size=1000, weight=1e3))
    assert result.success
    assert turns(result)[-1] == "lbfgs"
    assert "do not fit in memory" in result.message
    assert next(calls) == allowed + 1
    with pytest.raises(MemoryError):
        solve(Smoother(size=1000), curvature="hessian")


def test_short_runs_resumed_through_json_switch_as_one_long_run_does():
    problem, taken = Smoother(size=600), []
    result = solve(problem, maxiter=3)
    while not result.success and len(taken) < 500:
        taken += models(result)
        state = json.loads(json.dumps(result.state, default=np.ndarray.tolist))
        result = solve(problem, x0=result.x, resume={"state": state}, maxiter=3)
    assert result.success
    assert 6 < len(taken) < 2 * solve(problem).nit


def test_a_state_without_the_counts_of_operations_resumes():
    first = pnkhb.minimize(**ROSEN, maxiter=3)
    assert not [key for key in first.state if key.startswith("ledger")]
    result = pnkhb.minimize(**(ROSEN | {"x0": first.x}), hess=rosen_hess, resume=first)
    assert result.success
    assert "hessian" in models(result)


def test_shards_stay_with_the_pairs():
    shard, box = SimpleNamespace(distributed=True, max=float), SimpleNamespace(lower=np.zeros(500))
    assert not metered_sources(None, box, Options(), shard)
    assert not metered_sources(None, box, Options(hess_sparsity=False), shard)
    for options in Options(curvature="hessian"), Options(hess_sparsity=sparse.eye_array(500)):
        with pytest.raises(ValueError, match="takes no comm"):
            metered_sources(None, box, options, shard)
