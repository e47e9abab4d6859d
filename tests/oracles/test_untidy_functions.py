"""Users' real code passes, and a wrong solver is still caught under it."""

import io
import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import LinearOperator

import oracles
import pnkhb

X0, BOX = np.zeros(6), [(-2, 0.8)] * 6
INVERSE = np.linalg.inv(rosen_hess(np.ones(6))).astype("f4")


class Adjoint:
    """Derivatives belong to the last forward run, and products need its backward run too."""

    def fun(self, x):
        self.x, self.backward = x.copy(), None
        return rosen(x)

    def jac(self, x):
        self.backward = self.x
        return rosen_der(self.x)

    def hessp(self, x, v):
        return rosen_hess_prod(self.x, v)

    def strict_hessp(self, x, v):
        return rosen_hess_prod(self.backward, v)

    def hess(self, x):
        return LinearOperator((6, 6), lambda v: self.hessp(x, v), dtype=float)

    def precond(self, x):
        return lambda v: v / (200 + 1200 * self.x**2)


def single(matrix):
    return lambda v: (matrix.astype("f4") @ v.astype("f4")).astype("f8")


def adjoint(*names, **options):
    model = Adjoint()
    return {name: getattr(model, name) for name in ("fun", "jac", *names)} | options


UNTIDY = {
    "adjoint": lambda: adjoint(),
    "adjoint products": lambda: adjoint("hessp", preset="paper"),
    "adjoint operator": lambda: adjoint("hess", "precond"),
    "adjoint differences": lambda: adjoint(curvature="lanczos"),
    "single precond": lambda: {"hessp": rosen_hess_prod, "precond": lambda x: single(INVERSE)},
    "single precond, pairs": lambda: {"precond": lambda x: single(INVERSE)},
    "single products": lambda: {"hessp": lambda x, v: single(rosen_hess(x))(v), "preset": "paper"},
    "huge bounds": lambda: {"bounds": [(-1e15, 0.8), (0, 1e15)] * 3, "projection": "ipm"},
    "iterator": lambda: {"bounds": zip([-2] * 6, [0.8] * 6, strict=True)},
    "image-shaped gradient": lambda: {"jac": lambda x: rosen_der(x).reshape(2, 3)},
    "complex with rounding": lambda: {"jac": lambda x: rosen_der(x) + 1e-17j},
}


def arguments(name):
    return {"fun": rosen, "x0": X0, "jac": rosen_der, "bounds": BOX, "maxiter": 10} | UNTIDY[name]()


def failed(report):
    return {finding.check for finding in report.problems if finding.verdict == "fail"}


@pytest.mark.parametrize("name", UNTIDY)
def test_a_right_run_passes_and_is_not_changed(name):
    report = oracles.audit(**arguments(name), referee="certificate")
    assert report.ok, str(report)
    plain = pnkhb.minimize(**arguments(name))
    np.testing.assert_array_equal(report.result.x, plain.x)
    assert report.result.nfev == plain.nfev


@pytest.mark.parametrize("name", UNTIDY)
def test_a_wrong_metric_is_still_caught(name):
    def solver(*given, observer, **options):
        def stiffen(step):
            metric = step.metric
            observer(replace(step, metric=type(metric)(metric.V, 1.01 * metric.T, metric.shift)))

        return pnkhb.minimize(*given, observer=stiffen, **options)

    report = oracles.audit(**arguments(name) | {"maxiter": 4}, referee="certificate", solver=solver)
    assert {"metric", "newton_equation"} <= failed(report)


def test_the_users_code_is_left_where_the_solver_left_it():
    def run(solve, **options):
        model, seen = Adjoint(), []

        def note(_):
            seen.append((model.x.tolist(), model.backward is None))

        given = {"jac": model.jac, "hessp": model.hessp, "bounds": BOX, "preset": "paper"}
        solve(model.fun, X0, **given, maxiter=6, observer=note, callback=note, **options)
        note(None)
        return seen

    assert run(oracles.audit, referee="certificate") == run(pnkhb.minimize)


def test_a_preconditioner_with_memory_is_not_called_again():
    calls = []

    def precond(x):
        calls.append(x)
        return np.full(6, 1 / (100 + len(calls)))

    report = oracles.audit(**arguments("adjoint"), precond=precond, referee="certificate")
    assert report.ok
    assert len(calls) == report.steps


def test_a_function_that_raises_off_the_solvers_path_is_no_fault():
    def fun(x):
        if x[1] != 0:
            raise RuntimeError("the mesh is tangled")
        return (x[0] - 3) ** 4

    report = oracles.audit(
        fun, [0.0, 0.0], jac=lambda x: np.array([4 * (x[0] - 3) ** 3, 0]), maxiter=2
    )
    assert [(f.check, f.verdict) for f in report.problems] == [("gradient", "inconclusive")]


def test_workers_in_other_processes_get_the_users_own_function():
    def workers(function, points):
        return list(map(pickle.loads(pickle.dumps(function)), points))

    report = oracles.audit(rosen, X0[:3], bounds=Bounds(-2, 0.8), workers=workers, maxiter=8)
    assert report.ok, str(report)


@pytest.mark.parametrize("error", [0, 0.01])
def test_derivatives_of_an_adjoint_code(error):
    model = Adjoint()
    report = oracles.check_derivatives(
        model.fun,
        X0 + 0.3,
        jac=model.jac,
        hessp=lambda x, v: (1 + error) * model.strict_hessp(x, v),
        bounds=iter(BOX),
    )
    assert (report.ok, failed(report)) == ((False, {"hessian"}) if error else (True, set()))


@pytest.mark.parametrize("error", [0, 0.01])
def test_derivatives_with_a_product_in_single_precision(error):
    def hessp(x, v):
        return (1 + error) * single(rosen_hess(x))(v)

    report = oracles.check_derivatives(rosen, X0 + 0.3, jac=rosen_der, hessp=hessp)
    assert (report.ok, failed(report)) == ((False, {"hessian"}) if error else (True, set()))


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_report_prints_on_a_narrow_console(monkeypatch, encoding):
    report = oracles.audit(**arguments("adjoint products"), referee="certificate")
    console = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    monkeypatch.setattr(sys, "stdout", console)
    print(report, report.rows, report.findings, *report.findings, flush=True)
    assert b"H(y - x)" in console.buffer.getvalue()
