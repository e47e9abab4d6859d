"""Nothing passes that was not checked."""

import numpy as np
import pytest
from scipy.optimize import Bounds

import oracles
import pnkhb
from validation.__main__ import _main

METRIC, ONES = pnkhb.LowRankMetric(np.eye(3)[:, :1], [[4.0]], 0.5), np.ones(3)


@pytest.mark.parametrize(
    "check",
    [
        lambda answer: oracles.check_woodbury(METRIC, ONES, ONES, answer),
        lambda answer: oracles.check_projection(METRIC, ONES, 0, 2, answer),
        lambda answer: oracles.check_kkt(METRIC, ONES, 0, 2, answer),
        lambda answer: oracles.check_feasible(answer, 0, 2),
        lambda answer: oracles.check_newton_equation(METRIC, ONES, ONES, answer, 1.0),
        lambda answer: oracles.check_solution(np.sum, answer),
    ],
)
def test_an_answer_of_none_is_an_error(check):
    with pytest.raises(ValueError, match="None"):
        check(None)


@pytest.mark.parametrize("change", [{"shift": 1.0}, {"rank": 25}, {"margin": 0.21}])
def test_a_preset_binds_as_its_options_do(change):
    random = np.random.default_rng(1)
    A, b = random.normal(size=(45, 30)), 6 * random.normal(size=45)
    problem = {"jac": lambda x: (A @ x - b) @ A, "hessp": lambda x, v: (A @ v) @ A, "maxiter": 6}
    problem |= {"bounds": Bounds(-0.2, 0.25), "preset": "paper", "referee": "certificate"}
    call = (lambda x: np.sum((A @ x - b) ** 2) / 2), np.zeros(30)
    assert oracles.audit(*call, **problem | change).ok
    assert not oracles.audit(
        *call, **problem, solver=lambda *a, **k: pnkhb.minimize(*a, **k | change)
    )


@pytest.mark.parametrize("command", ["audit", "solution"])
@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("constraints = [LinearConstraint([1, 1], 1, 1)]", 2),
        ("cons = ({'type': 'eq', 'fun': sum},)", 2),
        ("budget = LinearConstraint([1, 1], 1, 1)", 2),
        ("options = {'constraints': {'type': 'eq', 'fun': sum}}", 2),
        ("constraints = ()", 0),
    ],
)
def test_a_file_with_constraints_is_refused(tmp_path, monkeypatch, capsys, command, line, status):
    monkeypatch.chdir(tmp_path)
    start = "from scipy.optimize import LinearConstraint\nfun, x0 = lambda x: 1 + x @ x, [1.0, 2.0]"
    (tmp_path / "problem.py").write_text(f"{start}\n{line}\n")
    (tmp_path / "x.txt").write_text("0.0\n0.0\n")
    assert _main([command, "problem.py", *["x.txt"] * (command == "solution")]) == status
    assert ("constraints" in capsys.readouterr().err) == bool(status)


@pytest.mark.parametrize("size", [150, 250, 5000])
@pytest.mark.parametrize("tiny", [1e-5, 1e-9])
@pytest.mark.parametrize("count", [1, 40])
def test_a_variable_in_tiny_units_is_judged_by_its_own_size(size, tiny, count):
    unit = np.where(np.arange(size) < count, tiny, 1.0)
    answer, weights = np.linspace(1, 2, size) * unit, 1e-4 / unit**2

    def fun(x):
        return 1e-9 + weights @ (x - answer) ** 2, 2 * weights * (x - answer)

    assert oracles.check_solution(fun, answer * (1 + 1e-7), jac=True).ok
    assert not oracles.check_solution(fun, answer * np.r_[1.05, np.ones(size - 1)], jac=True).ok


@pytest.mark.parametrize(("low", "degree"), [(10, 6), (3, 7), (100, 4), (2000, 3)])
def test_a_truncated_solve_of_an_ill_conditioned_fit_does_not_pass(low, degree):
    t = np.linspace(low, low + 1, 200)
    A = np.vander(t, degree + 1)
    y = np.sin(7 * (t - low)) + 1e-3 * np.random.default_rng(0).standard_normal(200)
    norms = np.linalg.norm(A, axis=0)
    left, values, right = np.linalg.svd(A / norms, full_matrices=False)
    best, short = (right[:k].T @ (left[:, :k].T @ y / values[:k]) / norms for k in (9, -1))
    fit = {"jac": lambda p: A, "residuals": True}
    assert oracles.check_solution(lambda p: A @ p - y, short, **fit).verdict == "fail"
    assert oracles.check_solution(lambda p: A @ p - y, best, **fit).verdict != "fail"
    for jac in (lambda p: (A @ p - y) @ A), None:
        assert not oracles.check_solution(lambda p: np.sum((A @ p - y) ** 2) / 2, short, jac=jac)


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("size", [3, 30])
def test_a_kink_is_named_and_a_convex_f_is_not_called_otherwise(size, given):
    centre = np.linspace(-3, 3, size)
    best = np.sign(centre) * np.maximum(np.abs(centre) - 1, 0)

    def judged(x):
        return oracles.check_solution(
            lambda x: np.sum((x - centre) ** 2) / 2 + np.abs(x).sum(),
            x,
            jac=(lambda x: x - centre + np.sign(x)) if given else None,
            convex=True,
        )

    for x in best, best + 1e-9:
        found = judged(x)
        assert found.verdict == "inconclusive"
        assert "kink" in str(found)
        assert "not convex" not in str(found)
    assert not judged(best * 1.1).ok


def test_every_report_lists_what_it_left_out():
    call = (lambda x: x @ x), [0.0, 0.0]
    reports = (oracles.audit, oracles.check_derivatives, oracles.check_solution)
    for report in (check(*call, jac=lambda x: 2 * x) for check in reports):
        assert report.unchecked
        assert all(name in str(report).partition("Not checked:")[2] for name in report.unchecked)
