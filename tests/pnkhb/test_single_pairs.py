"""Above 2,000 variables the pairs are kept in single precision, for as long as that is harmless."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

import oracles
import pnkhb
from pnkhb._projection.compact_arc import CompactArc
from validation.problems import Torsion


def chain(size, height=1.0, stiffness=0.0):
    """A string under a load, with one `stiffness` along the sum of its variables."""
    load = np.random.default_rng(size).normal(size=size)

    def fun(x):
        gradient, pull, total = 0.1 * x - load, np.diff(x), x.sum() / size**0.5
        gradient[1:] += pull
        gradient[:-1] -= pull
        value = x @ (gradient - load) / 2 + stiffness * total**2 / 2
        return height * value, height * (gradient + stiffness * total / size**0.5)

    return {"fun": fun, "x0": np.full(size, 0.1), "jac": True, "bounds": Bounds(-3, 3)}


def in_double(monkeypatch, **problem):
    with monkeypatch.context() as patch:
        patch.setattr("pnkhb._curvature.pairs._SINGLE_CONDITION", 0.0)
        return pnkhb.minimize(**problem)


@pytest.mark.parametrize(("size", "dtype"), [(2000, "f8"), (2001, "f4"), (70_000, "f4")])
def test_the_answer_and_the_count_are_those_of_double_precision(monkeypatch, size, dtype):
    found, wanted = pnkhb.minimize(**chain(size)), in_double(monkeypatch, **chain(size))
    assert (found.state["steps"].dtype, wanted.state["steps"].dtype) == (dtype, "f8")
    assert found.success
    assert_allclose(found.x, wanted.x, atol=1e-4)
    assert found.nit <= wanted.nit + 3
    step, change = (found.state[name][-1].astype(float) for name in ("steps", "changes"))
    assert_allclose(found.hess_inv @ change, step, atol=1e-12)


@pytest.mark.parametrize("height", [1e-80, 1e80])
def test_pairs_beyond_its_range_are_kept_in_double(monkeypatch, height):
    problem = chain(3000, height) | {"gtol": 0, "maxiter": 30}
    found, wanted = pnkhb.minimize(**problem), in_double(monkeypatch, **problem)
    assert found.state["steps"].dtype == "f8"
    assert_allclose(found.x, wanted.x)


def test_a_stiff_problem_goes_on_in_double_and_reaches_its_answer():
    stiff = chain(3000, stiffness=1e8) | {"bounds": None, "hess_sparsity": False}
    found, softer = pnkhb.minimize(**stiff), chain(3000, stiffness=1e3) | {"bounds": None}
    assert found.state["steps"].dtype == "f8"
    assert_allclose(found.fun, pnkhb.minimize(**softer).fun, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_run_goes_on_in_the_precision_of_its_checkpoint(monkeypatch, dtype):
    def run(**options):
        problem = chain(3000) | options
        return pnkhb.minimize(**problem) if dtype == "f4" else in_double(monkeypatch, **problem)

    first = pickle.loads(pickle.dumps(run(maxiter=8)))
    second = pnkhb.minimize(**chain(3000) | {"x0": first.x}, resume=first, maxiter=8)
    assert second.state["steps"].dtype == dtype
    assert_allclose(second.x, run(maxiter=16).x, atol=1e-5)


@pytest.mark.parametrize("given", [{}, {"stiffness": 1e8}])
def test_the_audit_passes_every_step(given):
    report = oracles.audit(**chain(2500, **given), maxiter=25)
    assert report, str(report)


def test_a_face_that_was_foreseen_takes_one_pass_and_is_the_same(monkeypatch):
    torsion, passes = Torsion(side=200), []
    problem = {"fun": torsion.fun_and_jac, "x0": torsion.x0, "jac": True, "bounds": torsion.bounds}
    compact = CompactArc._compact

    def counting(arc, *given):
        form, descend = arc._form, arc._form.descend
        form.descend = lambda *arguments: passes.append(0) or descend(*arguments)
        reached, form.descend = compact(arc, *given), descend
        return reached

    monkeypatch.setattr(CompactArc, "_compact", counting)
    found, fewer = in_double(monkeypatch, **problem, maxiter=80), len(passes)
    monkeypatch.setattr("pnkhb._projection.compact._SPARSE", 0.0)
    assert_allclose(found.x, in_double(monkeypatch, **problem, maxiter=80).x, atol=1e-7)
    assert fewer < 0.9 * (len(passes) - fewer)
