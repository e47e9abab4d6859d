"""NIST's regressions are NIST's, and their suite judges by the certified values."""

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

from validation._commands.bench import _nist
from validation._commands.bench._nist_problems import NAMES, Regression

pytest.importorskip("optiprofiler")


@pytest.mark.parametrize("name", NAMES[::2])
def test_the_data_and_the_model_give_the_certified_figures(name):
    fit = Regression(name)
    residuals, jacobian = fit.residuals(fit.certified), fit.jacobian(fit.certified)
    assert residuals @ residuals == pytest.approx(fit.sum_of_squares, rel=1e-9, abs=1e-20)
    lengths = np.linalg.norm(jacobian, axis=0)
    inverse = np.linalg.pinv(jacobian / lengths) / lengths[:, None]
    assert fit.digits(fit.certified - inverse @ residuals) > 7
    deviation = np.sqrt(fit.sum_of_squares / (residuals.size - fit.x0.size))
    errors = deviation * np.linalg.norm(inverse, axis=1)
    np.testing.assert_allclose(errors, fit.standard_errors, rtol=1e-7)


def test_right_answers_false_successes_and_crashes_are_told_apart(monkeypatch, tmp_path):
    def ending(point, success):
        return lambda fit: OptimizeResult(x=point(fit), success=success, message="Done.")

    solvers = {
        "right": ending(lambda fit: fit.certified * (1 + 5e-5), True),
        "modest": ending(lambda fit: fit.certified, False),
        "boastful": ending(lambda fit: fit.x0, True),
        "mirrored": ending(lambda fit: fit.certified * [-1, -1, 1], True),
        "pnkhb-broken": lambda fit: 1 / 0,
    }
    monkeypatch.setattr(_nist, "_SOLVERS", {name: (name, run) for name, run in solvers.items()})
    suite = _nist.Nist(tmp_path)
    measure = suite.prepare("Eckerle4-2")
    summary, failures = suite.report({name: {"Eckerle4-2": measure(name)} for name in solvers})
    assert [row[1:5] for row in summary.rows] == [
        ["1 of 1", "1", "0", "0"],
        ["1 of 1", "0", "0", "0"],
        ["0 of 1", "0", "1", "0"],
        ["0 of 1", "0", "0", "1"],
        ["0 of 1", "0", "0", "0"],
    ]
    assert "ZeroDivisionError" in failures.rows[0][2]


@pytest.mark.parametrize("solver", ["pnkhb-fit", "pnkhb-fit-values"])
@pytest.mark.parametrize("name", ["Bennett5-2", "Hahn1-2", "Lanczos2-2", "Misra1b-2", "Nelson-2"])
def test_least_squares_gets_the_certified_values_and_errors(name, solver):
    record = _nist.measure(name, solver)
    assert record["claimed"]
    assert min(record["digits"], record["error_digits"]) >= 4
