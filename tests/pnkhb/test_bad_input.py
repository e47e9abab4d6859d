"""Bad input to `minimize` gets a ValueError that names the argument and the cause."""

import numpy as np
import pytest
from scipy.optimize import Bounds

import pnkhb

GOOD = {"fun": lambda x: x @ x, "x0": [1.0, 2.0, 3.0], "jac": lambda x: 2 * x}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [1, np.nan, 3]}, r"x0\[1\] is NaN"),
        ({"x0": [1, np.inf, 3]}, r"x0\[1\] is inf"),
        ({"x0": np.ones((2, 2))}, "x0 must have one dimension"),
        ({"x0": ["a", "b"]}, "x0 must hold real numbers"),
        ({"x0": [1j, 2]}, "x0 must hold real numbers"),
        ({"bounds": [(0, 1)] * 2}, "x0 has 3 variables, but bounds has shape"),
        ({"bounds": [(0, 1, 2)] * 3}, "bounds must be"),
        ({"bounds": 5}, "bounds must be"),
        ({"bounds": Bounds([0, 0], [1, 1])}, "bounds: lower must be a scalar or have shape"),
        ({"bounds": [(0, 1), (np.nan, 1), (0, 1)]}, "bounds: lower is NaN at index 1"),
        ({"bounds": [(0, 1), (0, 1), (2, 1)]}, "bounds: lower > upper at index 2"),
        ({"bounds": Bounds(-np.inf, -np.inf)}, "bounds: upper is -inf"),
        ({"fun": None}, "fun must be callable"),
        ({"fun": lambda x: x}, r"fun must return one number, but returned shape \(3,\)"),
        ({"fun": lambda x: None}, "fun must return one number, but returned None"),
        ({"jac": True}, "with jac=True, fun must return the pair"),
        ({"jac": "exact"}, "jac must be callable"),
        ({"jac": lambda x: x[:2]}, r"jac must give an array of shape \(3,\)"),
        ({"hess": np.eye(3)}, "hess must be callable"),
        ({"hess": lambda x: np.eye(2)}, r"hess must have shape \(3, 3\)"),
        ({"hessp": lambda x, v: v[:1]}, r"hessp must give an array of shape \(3,\)"),
        ({"callback": 3}, "callback must be callable"),
        ({"precond": np.ones(3)}, "precond must be callable"),
        ({"preset": "fast"}, "preset must be one of"),
        ({"active_set": None, "projection": "osqp"}, "projection must be one of"),
        ({"rank": 0}, "rank must be a whole number ≥ 1"),
        ({"maxiter": 2.5}, "maxiter must be a whole number"),
        ({"shift": 0}, "shift must be positive"),
        ({"armijo": 1}, "armijo must lie strictly between"),
        ({"gtol": np.nan}, "gtol must be a number ≥ 0"),
        ({"tol": -1}, "tol must be a number ≥ 0"),
        ({"jac": None, "eps": [1e-8, 1e-8]}, "eps must be a scalar or have x0's shape"),
        ({"jac": None, "workers": 0}, "workers must be a number of processes"),
        ({"jac": None, "workers": lambda f, points: []}, "workers must work like map"),
        ({"comm": "world"}, "comm must be an mpi4py communicator"),
    ],
)
def test_the_error_names_the_argument(change, message):
    with pytest.raises(ValueError, match=message):
        pnkhb.minimize(**GOOD | change)
