"""Which of the installed libraries' own tests are run.

lmfit is not here because its tests are not in its wheel.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Suite:
    package: str
    files: tuple[str, ...]
    """Paths inside the package. One that the installed version lacks is skipped."""
    quick: tuple[tuple[str, ...], str]
    """The files and pytest's -k expression for --quick."""


_OPTIMIZE = "optimize/tests/test_{}.py"
_LINEAR = "linear_model/tests/test_{}.py"
_STATE_SPACE = "tsa/statespace/tests/test_{}.py"
_DISCRETE = "discrete/tests/test_{}.py"
_HOLT_WINTERS = "tsa/holtwinters/tests/test_holtwinters.py"


def _each(pattern: str, names: str) -> tuple[str, ...]:
    return tuple(map(pattern.format, names.split()))


SUITES = {
    "scipy": Suite(
        "scipy",
        _each(
            _OPTIMIZE,
            "optimize lbfgsb_hessinv lbfgsb_setulb minimize_constrained "
            "_basinhopping _dual_annealing _shgo _differential_evolution",
        ),
        (
            _each(_OPTIMIZE, "optimize lbfgsb_hessinv"),
            "lbfgsb or l_bfgs_b or l-bfgs-b",
        ),
    ),
    "scikit-learn": Suite(
        "sklearn",
        (
            *_each(_LINEAR, "logistic huber ridge"),
            "linear_model/_glm/tests/test_glm.py",
            *_each("gaussian_process/tests/test_{}.py", "gpr gpc"),
            "neural_network/tests/test_mlp.py",
        ),
        (
            ("linear_model/_glm/tests/test_glm.py", _LINEAR.format("huber")),
            "(unpenalized and lbfgs and wide) or huber_scaling or huber_warm_start",
        ),
    ),
    "statsmodels": Suite(
        "statsmodels",
        (
            "base/tests/test_optimize.py",
            _HOLT_WINTERS,
            *_each(
                _STATE_SPACE,
                "sarimax structural varmax dynamic_factor exponential_smoothing "
                "mlemodel fixed_params concentrated",
            ),
            *_each(_DISCRETE, "discrete count_model"),
        ),
        (("base/tests/test_optimize.py", _HOLT_WINTERS), "lbfgs or L-BFGS-B or basinhopping"),
    ),
}
