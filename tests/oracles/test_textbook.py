"""The textbook solver is right with any constants, and its own file is all that a copy needs."""

import doctest
from functools import partial

import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod

import oracles
import pnkhb
from oracles import textbook

PROBLEM = {
    "fun": rosen,
    "x0": np.linspace(-1.5, 1, 6),
    "jac": rosen_der,
    "hessp": rosen_hess_prod,
    "bounds": Bounds([-1, -np.inf, -1, 0, -1, -1], [0.5, 2, np.inf, 0, 2, 0.3]),
}


@pytest.mark.parametrize(
    "constants",
    [
        {},
        {"centring": 0.3, "to_boundary": 0.9},
        {"backtrack": 0.3, "growth": 2.0, "armijo": 0.3},
        {"rank": 2, "shift": 10.0, "active_set": "none"},
        {"margin": 0.1, "active_set": "boundary", "maxls": 30},
    ],
)
def test_the_audit_passes_it_with_any_constants(constants):
    solver = partial(textbook.minimize, **constants)
    report = oracles.audit(**PROBLEM, solver=solver, referee="certificate", maxiter=6)
    assert report.steps == 6
    assert [str(finding) for finding in report.problems] == []


@pytest.mark.parametrize(
    "call",
    [
        {"hess": rosen_hess, "hessp": None, "bounds": [(None, 0.5)] * 6},
        {"fun": lambda x: (rosen(x), rosen_der(x)), "jac": True, "bounds": None, "x0": [0.5] * 6},
        {
            "fun": lambda x, a: a * rosen(x),
            "jac": lambda x, a: a * rosen_der(x),
            "hessp": lambda x, v, a: a * rosen_hess_prod(x, v),
            "args": (2.0,),
        },
    ],
)
def test_it_takes_scipys_arguments_and_reaches_a_minimiser(call):
    result = textbook.minimize(**PROBLEM | call, tol=1e-5)
    assert result.success
    polished = pnkhb.minimize(**PROBLEM | call | {"x0": result.x}, gtol=1e-9)
    np.testing.assert_allclose(result.x, polished.x, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"maxiter": 1}, pnkhb.Status.MAXITER),
        ({"xtol": 0.5}, pnkhb.Status.XTOL),
        ({"jac": lambda x: -rosen_der(x)}, pnkhb.Status.STALLED),
        ({"fun": lambda x: np.nan}, pnkhb.Status.NOT_FINITE),
    ],
)
def test_only_a_small_gradient_is_a_success(change, status):
    result = textbook.minimize(**PROBLEM | change)
    assert (result.status, result.success) == (status, False)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"hessp": None}, "hessp"),
        ({"jac": None}, "jac"),
        ({"active_set": "all"}, "active_set"),
        ({"bounds": [(1, 0)] * 6}, "bounds"),
    ],
)
def test_bad_arguments_are_named(change, named):
    with pytest.raises(ValueError, match=named):
        textbook.minimize(**PROBLEM | change)


def test_the_examples_in_its_docstrings_hold():
    failed, tried = doctest.testmod(textbook, extraglobs={"oracles": oracles})
    assert (failed, tried > 0) == (0, True)
