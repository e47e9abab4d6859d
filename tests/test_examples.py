"""The example parts use public names only, pass the audit, and finish a race."""

import json
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess_prod

import oracles
import pnkhb
from validation.__main__ import _main
from validation._commands.bench import SUITES
from validation._commands.bench._suite import Case
from validation._output import html
from validation.problems import Torsion, _factor

EXAMPLES = sorted(Path(__file__).parents[1].glob("examples/*.py"))
each_example = pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)


def options_of(name, problem=None):
    options = runpy.run_path(EXAMPLES[0].with_stem(name))["options"]
    return options(problem) if callable(options) else options


@each_example
def test_an_example_names_nothing_private_and_passes_its_own_audit(path, capsys):
    assert not re.search(r"[. ]_[a-z]", path.read_text(encoding="utf-8"))
    runpy.run_path(path, run_name="__main__")
    assert "Verdict: PASS" in capsys.readouterr().out


@each_example
def test_an_example_passes_the_audit_where_f_is_not_convex(path):
    options = options_of(path.stem, SimpleNamespace(hessp=rosen_hess_prod))
    bounds = Bounds([-2, -2, 0.3, -np.inf], [0.5, 2, 2, 0.05])
    report = oracles.audit(
        rosen, [-1, 2, 1, 0], jac=rosen_der, bounds=bounds, maxiter=25, **options
    )
    assert report.ok, str(report)


def test_the_wolfe_search_meets_the_curvature_condition_where_one_is_too_short():
    problem, steps = Torsion(side=5), []
    stiff = pnkhb.FactorMetric(np.full(25, 1e3))
    pnkhb.minimize(
        problem.fun,
        problem.x0,
        jac=problem.jac,
        curvature=lambda x, gradient: stiff,
        maxiter=3,
        observer=steps.append,
        **options_of("wolfe_search"),
    )
    for step in steps[:3]:
        trial = next(trial for trial in step.trials if trial.accepted)
        move = trial.x - step.x
        assert trial.step_size > 1
        assert problem.jac(trial.x) @ move >= 0.9 * step.gradient @ move


def test_the_nystrom_metric_of_full_rank_is_the_hessian_plus_its_least_eigenvalue():
    hessian = np.diag([1.0, 4, 9]) + 0.5
    curvature = options_of("nystrom", SimpleNamespace(hessp=lambda x, v: hessian @ v))["curvature"]
    expected = hessian + np.linalg.eigvalsh(hessian)[0] * np.eye(3)
    np.testing.assert_allclose(curvature(np.ones(3), np.ones(3)) @ np.eye(3), expected)


def records(folder, solver):
    return json.loads((folder / f"{solver}.json").read_text(encoding="utf-8"))["records"]


def test_every_example_finishes_a_race(tmp_path, monkeypatch):
    monkeypatch.setattr(html, "_DPI", 20)
    monkeypatch.setitem(SUITES["large"].problems, "torsion", Case(Torsion, {}, {"side": 7}))
    words = ["bench", "large", "--small", "--problems", "torsion", "--solvers", "pnkhb", "--output"]
    assert _main([*words, str(tmp_path), "--variant", *map(str, EXAMPLES)]) == 0
    assert len(EXAMPLES) == 5
    for path in EXAMPLES:
        run = records(tmp_path / "large-small", f"pnkhb-variant-{path.stem}")["torsion"]
        assert run["outcome"] == "solved"


def test_the_factor_suite_is_won_in_one_step(tmp_path, monkeypatch):
    monkeypatch.setattr(html, "_DPI", 20)
    words = ["bench", "factor", "--small", "--solvers", "pnkhb", "--problems", "portfolio"]
    assert _main([*words, "--output", str(tmp_path)]) == 0
    run = records(tmp_path / "factor-small", "pnkhb")["portfolio"]
    assert (run["outcome"], run["evaluations"]) == ("solved", 2)


@pytest.mark.parametrize("build", [_factor.portfolio, _factor.svm])
def test_the_factor_problems_have_the_derivatives_of_their_f(build):
    problem = build(40)
    x = np.linspace(0.1, 1, 40)
    assert oracles.check_derivatives(problem.fun, x, jac=problem.jac, hessp=problem.hessp).ok
    np.testing.assert_allclose(problem.hess(x) @ x, problem.hessp(x, x))
