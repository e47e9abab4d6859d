"""One call plots a result's history."""

import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds, minimize, rosen, rosen_der

import pnkhb
from validation import plot_history

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(autouse=True)
def off_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize(("against", "column"), [("work", "nfev"), ("time", "time")])
def test_the_lines_are_the_history(against, column):
    result = pnkhb.minimize(rosen, np.zeros(5), jac=rosen_der, bounds=Bounds(-1, 0.8))
    figure = plot_history(result, against=against)
    for axes, name in zip(figure.axes, ["fun", "optimality", "step_size", "held"], strict=True):
        assert_array_equal(
            axes.lines[0].get_xydata(), [[r[column], r[name]] for r in result.history]
        )
    assert figure.axes[1].get_yscale() == "log"


@pytest.mark.parametrize("options", [{}, {"maxiter": 0}, {"maxfev": 1}], ids=str)
def test_negative_values_exact_zeros_and_runs_without_steps_stay_in_view(options):
    result = pnkhb.minimize(lambda x: -x @ x, [0.01, 0.02], bounds=Bounds(0, 50), **options)
    figure = plot_history(result)
    figure.savefig(io.BytesIO(), format="svg")
    for axes in figure.axes[:2]:
        low, high = axes.get_ylim()
        assert all(low <= value <= high for value in axes.lines[0].get_ydata())


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="no history"):
        plot_history(minimize(rosen, [0, 0]))
    with pytest.raises(ValueError, match="against must be one of"):
        plot_history(pnkhb.minimize(rosen, [0, 0]), against="steps")


def test_importing_the_package_loads_no_plotting_library():
    script = "import sys, validation; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0
