"""The audit follows a least-squares fit, and checks a Hessian found by differences."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import oracles
import pnkhb

T = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-0.7 * T) + 0.3 + 0.02 * np.sin(40 * T)


def residuals(p, scale=1.0):
    return scale * (p[0] * np.exp(-p[1] * T) + p[2] - DATA)


def jacobian(p, scale=1.0):
    return scale * np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), T**0])


def audit_fit(**changes):
    given = {"fun": residuals, "x0": [1.0, 1.5, 0.0], "jac": jacobian}
    given["bounds"] = [(0, 1.9), (0, None), (None, None)]
    return oracles.audit(**given | changes, residuals=True, referee="certificate")


def failed(report):
    return {finding.check for finding in report.problems if finding.verdict == "fail"}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"jac": None},
        {"jac": "3-point", "loss": "cauchy", "f_scale": 0.01},
        {"jac": lambda p: scipy.sparse.csr_array(jacobian(p)), "loss": "huber", "f_scale": 0.01},
        {"jac": lambda p: aslinearoperator(jacobian(p))},
        {"args": (1e8,)},
        {"kwargs": {"scale": 1e-8}, "jac": None},
        {"max_nfev": 3},
    ],
)
def test_a_right_fit_passes(changes):
    report = audit_fit(**changes)
    assert report.ok, str(report)
    assert report.steps > 0
    assert report.result.success == ("max_nfev" not in changes)


def test_a_wrong_jacobian_is_noticed():
    assert "gradient" in failed(audit_fit(jac=lambda p: jacobian(p) * [1, 1.01, 1]))


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (lambda r: {"cost": r.cost * (1 + 1e-9)}, "result"),
        (lambda r: {"fun": -r.fun}, "result"),
        (lambda r: {"success": True, "pnkhb_status": pnkhb.Status.CONVERGED}, "stationarity"),
    ],
)
def test_a_fits_result_is_not_trusted(monkeypatch, change, check):
    def solver(*given, solve=pnkhb.least_squares, **options):
        result = solve(*given, **options)
        result.update(change(result))
        return result

    monkeypatch.setattr(pnkhb, "least_squares", solver)
    assert failed(audit_fit(max_nfev=3)) == {check}


def test_a_fit_takes_no_hessian():
    with pytest.raises(ValueError, match="no meaning with residuals=True"):
        audit_fit(hessp=rosen_hess_prod)


@pytest.mark.parametrize("hessp", [None, rosen_hess_prod])
@pytest.mark.parametrize("factor", [1.0, 1.3])
def test_a_found_hessian_is_held_to_a_product_of_the_audits_own(hessp, factor):
    claims = []

    def solver(*given, observer, **options):
        def observe(step):
            if 0 < step.matrix_error < np.inf:
                claims.append(step.matrix_error)
                made = SimpleNamespace(matrix=factor * step.metric.matrix, added=step.metric.added)
                step = replace(step, metric=made)
            observer(step)

        return pnkhb.minimize(*given, observer=observe, **options)

    band = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(40, 40))
    report = oracles.audit(
        rosen,
        np.linspace(0.5, 0.8, 40),
        jac=rosen_der,
        hessp=hessp,
        bounds=Bounds(0, 0.8),
        hess_sparsity=band,
        curvature="hessian",
        maxiter=4,
        solver=solver,
        referee="certificate",
    )
    assert claims
    assert report.ok if factor == 1 else "metric" in failed(report)
