"""The referees are right, or say that they cannot tell, when the metric is a matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import oracles
from oracles import strategies
from oracles._inputs.matrix import MatrixOperator
from oracles._referees.model_step import check_model_step

EPS = np.finfo(float).eps
EXAMPLE_1 = np.array([[1, 1], [1, 2]]), [-1, 0], [-5, 3], [0, 8]
FORMATS = ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"]
CONTAINERS = [np.array, np.float32, np.ndarray.tolist]
CONTAINERS += [getattr(sp, f"{name}_{kind}") for name in FORMATS for kind in ("array", "matrix")]


def share(percent):
    return settings(max_examples=round(settings().max_examples * percent / 100))


def obstacle(side, order=1):
    """A membrane, or with order 2 a plate, pressed against a ceiling."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    H = sp.csc_array(sp.linalg.matrix_power(sp.kronsum(line, line), order))
    y = spsolve(H, np.ones(side**2))
    return H, y, np.full(y.size, -np.inf), np.full(y.size, y.max() / 2)


@pytest.mark.parametrize("container", CONTAINERS)
def test_example_1_in_every_container(container):
    problem = container(EXAMPLE_1[0]), *EXAMPLE_1[1:]
    answer = oracles.project(*problem)
    assert (answer.conclusive, answer.status) == (True, "optimal")
    np.testing.assert_allclose(answer.x, [-4, 3], rtol=1e-12)
    for check in oracles.check_kkt, oracles.check_variational_inequality, oracles.check_projection:
        assert check(*problem, answer.x)
        assert check(*problem, [-1, 3]).verdict == "fail"


@pytest.mark.parametrize("referee", ["osqp", "highs", "exact"])
def test_the_variables_units_do_not_fool_a_referee(referee):
    H, y, lower, upper = EXAMPLE_1
    units = np.array([1e-9, 1e9])
    scaled = H / np.outer(units, units), y * units, lower * units, upper * units
    answer = oracles.project(*scaled, referee=referee)
    assert answer.conclusive
    np.testing.assert_allclose(answer.x / units, [-4, 3], rtol=1e-12)


@pytest.mark.parametrize(("side", "order"), [(8, 1), (40, 1), (24, 2)])
@pytest.mark.parametrize("referee", ["osqp", "certificate"])
def test_an_error_of_1e_minus_6_is_measured_on_a_stiff_grid(side, order, referee):
    problem = _, y, _, upper = obstacle(side, order)
    z = oracles.project(*problem).x
    error = np.where(z < 0.9 * upper, 1.0, 0.0)
    wrong = z + 1e-6 * np.linalg.norm(z - y) / np.linalg.norm(error) * error
    assert oracles.check_projection(*problem, z, referee=referee)
    finding = oracles.check_projection(*problem, wrong, referee=referee)
    assert (finding.verdict, finding.value) == ("fail", pytest.approx(1e-6, rel=0.01))


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
@pytest.mark.parametrize("H", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[0, 1], [1, 0]], [[0, 0]] * 2])
@pytest.mark.parametrize("referee", ["osqp", "highs", "exact"])
def test_a_matrix_that_is_not_positive_definite_is_never_certified(container, H, referee):
    answer = oracles.project(container(H), [2, 0], -1, 1, referee=referee)
    assert (answer.conclusive, answer.status) == (False, "the metric is not positive definite")
    assert not oracles.check_projection(container(H), [2, 0], -1, 1, [1, 0])


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("H", "message"),
    [
        ([[2, 1], [0, 2]], r"symmetric, but metric\[0, 1\] is 1 and metric\[1, 0\] is 0"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
        ([[1, 0], [0, np.nan]], "finite"),
        ([[1j, 0], [0, 1]], "real"),
        (np.eye(3), r"y must have shape \(3,\)"),
    ],
)
def test_a_bad_matrix_is_named(container, H, message):
    with pytest.raises(ValueError, match=message):
        oracles.project(container(H), [2, 0], -1, 1)


@share(6)
@given(st.integers(1, 12).flatmap(lambda n: strategies.matrices(n, max_condition=1e10)))
def test_the_spectrum_lies_within_its_proven_bounds(matrix):
    H = MatrixOperator(matrix)
    values = np.linalg.eigvalsh(H.dense())
    assert 0 < H.least <= values[0] * (1 + 1e-4)
    assert values[-1] <= min(H.largest * (1 + 1e-12), 1.01e10 * values[0])


@share(8)
@given(strategies.matrix_projections())
def test_osqp_agrees_with_exact_arithmetic(case):
    problem = case.metric, case.y, case.lower, case.upper
    exact, found = oracles.project(*problem, referee="exact").x, oracles.project(*problem)
    assert found.conclusive
    allowed = found.error * np.linalg.norm(exact - case.y) + 4 * EPS * np.linalg.norm(exact)
    assert np.linalg.norm(found.x - exact) <= allowed
    assert oracles.check_kkt(*problem, exact)


@pytest.mark.parametrize("referee", ["auto", "certificate", "exact"])
def test_a_model_step_is_judged_by_its_own_length_however_far_the_newton_point(referee):
    H = MatrixOperator([[1, 1], [1, 1 + 1e-12]])
    problem = H, np.zeros(2), np.array([0.5, 1.0]), (np.full(2, -1.0), np.ones(2))
    assert check_model_step(*problem, np.array([0.5, -1.0]), referee=referee)
    wrong = check_model_step(*problem, np.array([0.5 + 1e-6, -1.0]), referee=referee)
    assert wrong.verdict == "fail"


@pytest.mark.parametrize("referee", ["auto", "certificate"])
def test_a_loose_model_step_is_held_to_its_claimed_error(referee):
    H, y, *box = obstacle(12)
    exact = oracles.project(H, y, *box).x
    multipliers = np.zeros(y.size), np.maximum(H @ (y - exact), 0)

    def check(claimed):
        problem = MatrixOperator(H), np.zeros(y.size), -(H @ y), box
        loose = claimed, *multipliers
        return check_model_step(*problem, 0.9 * exact, referee=referee, loose=loose).verdict

    assert [check(claimed) for claimed in (0.9, 0.112, 0.109)] == ["pass", "pass", "fail"]
