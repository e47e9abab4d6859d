"""From Python 3.14, an annotation may name a type that is never imported."""

import sys

import pytest
from scipy.optimize import rosen, rosen_der

import oracles
import pnkhb
from validation.__main__ import _main

pytestmark = pytest.mark.skipif(sys.version_info < (3, 14), reason="needs lazy annotations")


def test_a_callback_gets_its_result():
    values = []

    def callback(intermediate_result: Missing):  # noqa: F821
        values.append(intermediate_result.fun)

    result = pnkhb.minimize(rosen, [0.0, 0.0], jac=rosen_der, callback=callback)
    assert result.success
    assert len(values) == result.nit


def test_a_solver_is_audited():
    def solver(fun: Missing, x0, **options):  # noqa: F821
        return pnkhb.minimize(fun, x0, **options)

    assert oracles.audit(rosen, [0.0, 0.0], jac=rosen_der, solver=solver, maxiter=3).ok


def test_a_problem_file_is_read(tmp_path):
    (tmp_path / "x.txt").write_text("2.0\n")
    (tmp_path / "problem.py").write_text(
        "args = {'verbose': True}\ndef fun(x: Missing):\n    return (x[0] - 2) ** 2\n"
    )
    assert _main(["solution", str(tmp_path / "problem.py"), str(tmp_path / "x.txt")]) == 0
