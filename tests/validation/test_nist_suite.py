"""NIST's regressions are NIST's, and their suite judges by the certified values."""

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

from validation._commands.bench._comparison import Column
from validation._commands.bench._nist import NIST
from validation._commands.bench._suite import Solver
from validation.problems._nist import NAMES, Regression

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


def test_right_answers_false_successes_and_crashes_are_told_apart():
    def ending(point, success):
        return lambda referee, x0: OptimizeResult(x=point(referee.problem), success=success)

    solvers = {
        "right": ending(lambda fit: fit.certified * (1 + 5e-5), True),
        "modest": ending(lambda fit: fit.certified, False),
        "boastful": ending(lambda fit: fit.x0, True),
        "mirrored": ending(lambda fit: fit.certified * [-1, -1, 1], True),
        "pnkhb-broken": lambda *_: 1 / 0,
    }
    fit = Regression("Eckerle4-2")
    results = {
        name: Column(name, {fit.name: NIST.measure(fit, Solver(name, solve), 60)})
        for name, solve in solvers.items()
    }
    scores, _, failures = NIST.report(results)
    assert scores.rows[:4] == [
        ["Solved", "1 of 1", "1 of 1", "0 of 1", "0 of 1", "0 of 1"],
        ["False successes", "0", "0", "1", "0", "0"],
        ["Other successes", "0", "0", "0", "1", "0"],
        ["Solved, not claimed", "0", "1", "0", "0", "0"],
    ]
    assert failures.rows[0][-1].startswith("error")


@pytest.mark.parametrize("solver", ["pnkhb-fit", "pnkhb-fit-values", "trf-tight"])
@pytest.mark.parametrize("name", ["Bennett5-2", "Hahn1-2", "Lanczos2-2", "Misra1b-2", "Nelson-2"])
def test_a_fit_gets_the_certified_values_and_errors(name, solver):
    record = NIST.measure(Regression(name), NIST.solvers[solver], 60)
    assert record["claimed"]
    assert min(record["digits"], record["error_digits"]) >= 4
