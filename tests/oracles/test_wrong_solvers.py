"""Solvers whose steps obey every lemma, and that are wrong all the same."""

from dataclasses import fields, replace
from functools import partial

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult, rosen, rosen_der, rosen_hess_prod

import oracles
import pnkhb
from pnkhb import Status

PROBLEM = {
    "fun": rosen,
    "x0": np.linspace(-1.5, 1, 6),
    "jac": rosen_der,
    "hessp": rosen_hess_prod,
    "bounds": Bounds(-1, [0.5, 2, 2, 0.0, 2, 0.3]),
    "referee": "certificate",
    "maxiter": 8,
}
MATRIX = np.eye(6) + 0.5
NEW_FIELDS = ("curvature", "pairs", "capacity", "diagonal_pairs", "preconditioned", "secant")


def failed(solver=None, **changes):
    report = oracles.audit(**PROBLEM | changes, solver=solver)
    return {finding.check for finding in report.problems if finding.verdict == "fail"}


def overriding(**changes):
    return lambda *given, **options: pnkhb.minimize(*given, **options | changes)


def recording(change, solver=pnkhb.minimize):
    def run(*given, observer, **options):
        return solver(*given, observer=lambda step: observer(change(step)), **options)

    return run


def reporting(change, **changes):
    def run(*given, **options):
        result = pnkhb.minimize(*given, **options | changes)
        result.update(change(result))
        return result

    return run


def unnamed(step):
    """The record of a solver that knows only the fields of the first release."""
    defaults = {field.name: field.default for field in fields(step) if field.name in NEW_FIELDS}
    trials = tuple(replace(trial, gradient=None, interior=()) for trial in step.trials)
    return replace(step, trials=trials, **defaults)


def without_pairs(fun, x0, *, observer, maxiter, **options):
    """Starts afresh at each step, and so is steepest descent."""
    for iteration in range(maxiter):
        result = pnkhb.minimize(
            fun,
            x0,
            maxiter=1,
            observer=lambda step, k=iteration: observer(replace(step, iteration=k)),
            **options,
        )
        x0 = result.x
    return OptimizeResult(x=x0, fun=result.fun, success=False)


@pytest.mark.parametrize(
    ("asked", "used", "check"),
    [
        ({"rank": 2}, {"rank": 5}, "model"),
        ({"rank": 5}, {"rank": 2}, "model"),
        ({"rank": 2, "curvature": "lanczos"}, {"rank": 4}, "model"),
        ({"rank": 4, "preset": "paper"}, {"rank": 2}, "model"),
        ({"shift": 3.0}, {"shift": None}, "model"),
        ({"active_set": "none"}, {"active_set": "augmented"}, "held"),
        ({"active_set": "augmented"}, {"active_set": "boundary"}, "held"),
        ({"margin": 0.0}, {"margin": 1.0}, "held"),
        ({"margin": 1.0}, {"margin": 0.0}, "held"),
        ({"active_set": "boundary"}, {"active_set": "augmented"}, "held"),
        ({"preset": "paper"}, {"preset": "auto"}, "model"),
        ({"armijo": 0.4}, {"armijo": None}, "search"),
        ({"maxls": 1, "shift": 1e-3}, {"maxls": None}, "search"),
        ({"projection": "ipm"}, {"projection": "dual"}, "model"),
        ({"projection": "euclidean"}, {"projection": "auto"}, "model"),
        ({"maxiter": 2}, {"maxiter": 3}, "counts"),
        ({"max_time": 1e-9}, {"max_time": None}, "status"),
        ({"ftol": 0.5}, {"ftol": None}, "status"),
        ({"xtol": 0.5}, {"xtol": None}, "status"),
        ({"diagonal": False}, {"diagonal": True}, "model"),
        ({"curvature": "lanczos"}, {"curvature": "lbfgs"}, "model"),
        ({}, {"projection": "euclidean"}, "model"),
        ({"precond": lambda x: 1 + x**2}, {"precond": None}, "model"),
        ({"preset": "paper", "hessp": None}, {"hessp": lambda x, v: MATRIX @ v}, "lanczos"),
        ({"maxfev": 4}, {"maxfev": None}, "counts"),
    ],
)
def test_a_run_is_held_to_its_options(asked, used, check):
    assert failed(**asked) == set()
    assert check in failed(overriding(**used), **asked)


@pytest.mark.parametrize("curvature", ["lbfgs", "lanczos"])
@pytest.mark.parametrize("made", [np.arange(1.0, 7), MATRIX], ids=["vector", "operator"])
def test_the_metric_is_tied_to_the_preconditioner(curvature, made):
    def squaring(*given, precond, **options):
        return pnkhb.minimize(*given, precond=lambda x: precond(x) ** 2, **options)

    options = {"curvature": curvature, "precond": lambda x: made}
    assert failed(**options) == failed(overriding(), **options) == set()
    assert failed(squaring, **options) & {"metric", "orthogonality"}


@pytest.mark.parametrize("curvature", ["lbfgs", "lanczos"])
@pytest.mark.parametrize("which", [0, -1])
@pytest.mark.parametrize("style", [lambda step: step, unnamed], ids=["named", "unnamed"])
def test_one_eigenvalue_that_is_slightly_off_is_noticed(curvature, which, style):
    def stiffen(step):
        values, vectors = np.linalg.eigh(step.metric.T)
        values[[which] * bool(values.size)] *= 1 + 1e-4
        metric = pnkhb.LowRankMetric(step.metric.V, vectors * values @ vectors.T, step.metric.shift)
        return style(replace(step, metric=metric))

    assert failed(recording(style), curvature=curvature) == set()
    assert "metric" in failed(recording(stiffen), curvature=curvature)


def test_steepest_descent_is_right_unless_it_claims_to_be_bfgs():
    assert failed(recording(unnamed, without_pairs)) == set()
    assert failed(without_pairs) == {"metric"}


@pytest.mark.parametrize(
    "change",
    [
        lambda pairs: replace(pairs, changes=pairs.changes * (1 + 1e-9)),
        lambda pairs: replace(pairs, steps=pairs.steps[::-1]),
        lambda pairs: replace(pairs, steps=pairs.steps[1:], changes=pairs.changes[1:]),
    ],
    ids=["not the run's", "mismatched", "not the metric's"],
)
def test_the_stated_pairs_are_traced_to_the_run_and_to_the_metric(change):
    assert failed(recording(lambda step: replace(step, secant=change(step.secant)))) == {"metric"}


@pytest.mark.parametrize(
    ("x0", "success", "verdict"),
    [([0.0, 0.0], False, "inconclusive"), ([0.0, 0.0], True, "fail"), ([1.0, 1.0], True, "pass")],
)
def test_a_run_with_no_step_passes_only_by_a_true_success(x0, success, verdict):
    def idle(fun, x0, **_):
        return OptimizeResult(x=x0, fun=fun(x0), success=success)

    report = oracles.audit(rosen, np.array(x0), jac=rosen_der, solver=idle)
    assert report.verdict == verdict
    assert ("No step was taken" in str(report)) == success


def test_the_options_of_a_partial_function_count_as_asked_for():
    assert failed(partial(pnkhb.minimize, preset="paper", rank=2)) == set()


def test_a_solver_with_a_closed_signature_is_given_no_new_option():
    def solver(fun, x0, args, jac, hess, hessp, bounds, tol, callback, observer, maxiter, preset):
        given = fun, x0, args, jac, hess, hessp, bounds, tol, callback
        return pnkhb.minimize(*given, observer=observer, maxiter=maxiter, preset=preset)

    report = oracles.audit(**PROBLEM, preset="paper", solver=solver)
    assert report.ok
    assert "iterates were not recorded" in str(report)


@pytest.mark.parametrize("status", sorted(set(Status) - {Status.CONVERGED, Status.INTERRUPTED}))
def test_a_false_status_is_noticed(status):
    assert failed(reporting(lambda _: {"status": status}, maxiter=3)) == {"status"}


def test_a_search_that_evaluates_nothing_is_no_stall():
    def blind(step):
        trial = replace(step.trials[0], fun=np.inf, gradient=None)
        return replace(step, trials=(trial, trial, trial))

    solver = reporting(lambda result: {"history": None}, maxls=1, shift=1e-3)
    convex = {"fun": lambda x: x @ MATRIX @ x, "jac": lambda x: 2 * MATRIX @ x, "hessp": None}
    assert failed(recording(blind, solver), **convex, bounds=None) == {"status"}


def test_giving_up_after_one_trial_is_no_stall():
    solver = reporting(dict, maxls=1, shift=1e-3)
    assert solver(rosen, PROBLEM["x0"], jac=rosen_der).status is Status.STALLED
    assert "status" in failed(recording(unnamed, solver), hessp=None)


@pytest.mark.parametrize(
    ("name", "change", "check"),
    [
        ("jac", lambda jac: jac * (1 + 1e-9), "result"),
        ("optimality", lambda value: value / 2, "result"),
        ("active", np.abs, "result"),
        ("lower_multipliers", lambda values: values + 1e-9, "result"),
        ("upper_multipliers", np.negative, "result"),
        ("state", lambda state: state | {"changes": state["changes"][::-1]}, "result"),
        *((name, lambda count: count + 1, "counts") for name in ("nit", "nfev", "njev", "nhev")),
        ("unconverged_projections", lambda count: count + 1, "counts"),
        ("history", lambda rows: [row | {"held": 5} for row in rows], "counts"),
    ],
)
def test_each_field_of_the_result_is_checked(name, change, check):
    def fun(x):
        return rosen(x) + 500 * x[0]

    def jac(x):
        return rosen_der(x) + 500 * np.eye(6)[0]

    solver = reporting(lambda result: {name: change(result[name])})
    assert failed(solver, fun=fun, jac=jac) == {check}


@pytest.mark.parametrize("maxiter", [3, 200])
def test_a_solver_that_reports_no_step_is_wrong(maxiter):
    def bare(*given, **options):
        result = pnkhb.minimize(*given, **options | {"observer": None})
        return OptimizeResult(x=result.x, fun=result.fun, success=result.success)

    assert "result" in failed(bare, maxiter=maxiter)


@pytest.mark.parametrize(
    "wrong",
    [
        lambda x: 1.001 * rosen_der(x),
        lambda x: rosen_der(x) * [1, 1, 0, 1, 1, 1],
        lambda x: rosen_der(x) + 20 * (x[0] > -0.9) * x,
    ],
    ids=["scaled", "an entry is missing", "right at the start"],
)
@pytest.mark.parametrize("constant", [0, 1e9])
def test_a_wrong_gradient_is_noticed(wrong, constant):
    assert "gradient" in failed(fun=lambda x: rosen(x) + constant, jac=wrong)


def test_a_wrong_slope_of_a_tiny_variable_is_noticed():
    units = np.array([1e-9, 1e3])
    problem = {"fun": lambda x: np.sum((x / units - 3) ** 2), "x0": units, "bounds": None}
    for factors in [1, 1], [1.01, 1], [1, 1.01]:
        found = failed(
            **problem, jac=lambda x, k=factors: 2 * (x / units - 3) / units * k, hessp=None
        )
        assert ("gradient" in found) == (factors != [1, 1])


def test_a_gauss_newton_product_is_no_fault():
    def hessp(x, v):
        J = np.vstack([20 * x[:-1, None] * np.eye(5, 6) - 10 * np.eye(5, 6, 1), np.eye(5, 6)])
        return 2 * J.T @ (J @ v)

    assert oracles.audit(**PROBLEM | {"hessp": hessp}, curvature="lanczos").ok


def test_derivatives_out_of_order_are_noticed():
    def solver(fun, x0, *, jac, **options):
        def late(x):
            fun(np.zeros(6))
            return jac(x)

        return pnkhb.minimize(fun, x0, jac=late, **options)

    assert "calls" in failed(solver)


@pytest.mark.parametrize(
    ("change", "checks"),
    [
        (lambda s: replace(s, dz=s.dz * (1 + 1e-5)), {"interior_step", "woodbury"}),
        (lambda s: replace(s, dmultipliers=s.dmultipliers * (1 + 1e-9)), {"interior_step"}),
        (lambda s: replace(s, length=0.9 * s.length), {"interior_path"}),
        (lambda s: replace(s, target=2 * s.target), {"interior_step"}),
    ],
)
@pytest.mark.parametrize("huge", [False, True])
def test_a_wrong_interior_step_is_noticed_though_the_answer_is_right(change, checks, huge):
    def third(step):
        def altered(steps):
            return (*steps[:2], *map(change, steps[2:3]), *steps[3:])

        trials = tuple(replace(trial, interior=altered(trial.interior)) for trial in step.trials)
        return replace(step, trials=trials)

    bounds = Bounds(-1e15 if huge else -1, PROBLEM["bounds"].ub)
    options = {"preset": "paper", "shift": None, "maxiter": 3, "active_set": "none"}
    assert failed(bounds=bounds, **options) == set()
    found = failed(recording(third), bounds=bounds, **options)
    assert checks <= found
    assert "projection" not in found


def test_success_that_values_of_f_cannot_show_is_not_a_pass():
    def claim(fun, x0, **_):
        return OptimizeResult(x=x0, fun=fun(x0), jac=0 * x0, success=True)

    def verdict(x0):
        report = oracles.audit(lambda x: rosen(x) + 1e12, np.array(x0), solver=claim)
        return next(row.worst for row in report.rows if row.check == "stationarity")

    assert verdict([0.5, 0.25, 0.07]).verdict == "fail"
    assert verdict([1.0, 1.0, 1.0]).verdict == "inconclusive"
    assert "noise" in verdict([1.0, 1.0, 1.0]).detail


def test_a_newton_equation_that_allows_half_of_the_gradient_is_inconclusive():
    metric = pnkhb.LowRankMetric(np.eye(2)[:, :1], [[1e15]], 1.0)

    def check(y):
        return oracles.check_newton_equation(metric, [0, 0], [1, 1], y, 1.0)

    assert check([-1e-15, -1])
    assert check([-1e-15, -1]).tolerance <= 0.01
    assert check([0, -1]).verdict == "inconclusive"
    assert "ill-conditioned" in check([0, -1]).detail


@pytest.mark.parametrize("where", ["fun", "observer"])
def test_a_solver_that_swallows_ctrl_c_does_not_pass(where):
    calls = iter(range(1000))

    def interrupt(x):
        if next(calls) == 0:
            return rosen(PROBLEM["x0"])
        raise KeyboardInterrupt

    def swallowing(*given, **options):
        try:
            return pnkhb.minimize(*given, **options)
        except KeyboardInterrupt as error:
            return error.result

    with pytest.raises(KeyboardInterrupt):
        failed(swallowing, **{where: interrupt})
    report = oracles.audit(**PROBLEM, solver=reporting(lambda _: {"status": Status.INTERRUPTED}))
    assert report.verdict == "inconclusive"
