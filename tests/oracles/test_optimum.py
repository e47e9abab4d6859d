"""`check_optimum` is not blinded by a constant, a huge variable or a bound that means none."""

import cvxpy as cp
import numpy as np
import pytest

import oracles

TARGET = np.array([1.0, -2.0, 3.0])


def distance(x):
    return cp.sum_squares(x - TARGET)


@pytest.mark.parametrize("offset", [0, 1e7, -1e7])
def test_a_constant_does_not_widen_the_tolerance(offset):
    def check(x):
        return oracles.check_optimum(lambda v: cp.sum_squares(v - 1) + offset, x).verdict

    assert [check(np.full(3, x)) for x in (0, 0.99, 1)] == ["fail", "fail", "pass"]


def test_a_residual_that_nothing_can_fit_does_not_widen_it_either():
    def objective(v):
        return cp.sum_squares(np.array([[1.0], [1.0]]) @ v - [3001, -2999])

    assert oracles.check_optimum(objective, [0.0]).verdict == "fail"
    assert oracles.check_optimum(objective, [1.0])


def test_a_huge_variable_excuses_only_its_own_error():
    def check(x):
        return oracles.check_optimum(lambda v: cp.sum_squares(v - [1e6, 1]), x).verdict

    assert [check([1e6, 0]), check([1e6 + 1e-2, 1])] == ["fail", "pass"]


@pytest.mark.parametrize(
    ("offset", "rtol", "why"), [(1e20, 1e-6, "rounding of f"), (100, 10, "rtol is so wide")]
)
def test_a_check_that_could_not_have_failed_is_inconclusive(offset, rtol, why):
    finding = oracles.check_optimum(lambda v: distance(v) + offset, np.zeros(3), rtol=rtol)
    assert (finding.verdict, why in finding.detail) == ("inconclusive", True)


@pytest.mark.parametrize("none", [1e9, 1e15, 1e20, 1e308])
def test_a_huge_bound_means_none(none):
    def check(x):
        return oracles.check_optimum(distance, x, zip([0] * 3, [none] * 3, strict=True)).verdict

    assert [check([1, 0, 3]), check([1, 0, 2.9])] == ["pass", "fail"]


def test_a_far_bound_that_matters_still_refutes():
    finding = oracles.check_optimum(lambda v: -cp.sum(v), [0.0], [(0, 1e15)])
    assert (finding.verdict, finding.detail) == ("fail", "")
