"""SciPy's own tests of `least_squares` and `lsq_linear`, run against ours.

They change with SciPy, and some compare to the last bit, so pytest collects this file only when it
is named. docs/benchmarks.md has the counts, and the command, which allows SciPy's markers.
"""

import pytest
from scipy.optimize.tests import test_least_squares as nonlinear
from scipy.optimize.tests import test_lsq_linear as linear
from scipy.optimize.tests import test_minpack as curves

import pnkhb

DIFFERENCES = {
    "it expects the refusal of a call that works here": """
        test_exact_tr_solver test_x_scale_jac_scale test_inconsistent_shape
        test_bounds_not_supported test_m_less_n_not_supported test_sparse_not_supported
        test_LinearOperator_not_supported test_loss test_rosenbrock_cropped[lm]
        test_jac_sparsity_not_supported test_bounds[] test_data_point_number_validation
    """,
    "it expects a check of an argument that has no effect": """
        test_error_raised_when_all_tolerances_below_eps test_small_tolerances_for_lm
        test_wrong_parameters test_option_lsmr_tol test_option_lsmr_maxiter
    """,
    "it expects MINPACK's njev, None": "test_full_result[lm]",
    "it expects an infinite error for a parameter that is identified": "test_pcov",
    "it expects a covariance at MINPACK's last point, to 2e-7": "test_gh4555b",
    "it expects an inexact answer": "test_sparse_ill_conditioned",
    "it expects exactly 0, and gets 2e-16": "test_x_scale_options",
    "it expects a first step that happens to land on the minimiser of x² + 5": """
        test_basic[] test_options[trf] test_options[dogbox]
        test_full_result[trf] test_full_result[dogbox]
    """,
    "it expects a refusal, and a cost of 1e-20 at the default gtol": "test_linear_operator",
}


@pytest.fixture(autouse=True)
def ours(monkeypatch, request):
    monkeypatch.setattr(nonlinear, "least_squares", pnkhb.least_squares)
    monkeypatch.setattr(curves, "curve_fit", pnkhb.curve_fit)
    monkeypatch.setattr(linear, "lsq_linear", pnkhb.lsq_linear)
    name, method = request.node.name, getattr(request.cls, "method", "")
    method = "linear" if request.function.__module__ == linear.__name__ else method
    for reason, names in DIFFERENCES.items():
        if {name, f"{name}[{method}]"} & set(names.split()):
            request.applymarker(pytest.mark.xfail(reason=reason, strict=True))


for prefix, module in ("", nonlinear), ("Linear", linear):
    for name, test in vars(module).items():
        if name.startswith(("test_", "Test")):
            globals()[name + prefix] = test
del test
TestCurveFit = curves.TestCurveFit
