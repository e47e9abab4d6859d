import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

from validation.problems import (
    Deblurring,
    Factorisation,
    JournalBearing,
    Membrane,
    SparseLeastSquares,
    Torsion,
)
from validation.problems._multigrid import truncated_cycle

SMALL = {
    Torsion: {"side": 9},
    JournalBearing: {"side": 8},
    Deblurring: {"side": 15},
    SparseLeastSquares: {"columns": 60},
    Factorisation: {"rows": 12, "columns": 9, "rank": 3},
    Membrane: {"side": 7},
}
each_kind = pytest.mark.parametrize("kind", SMALL)


def solve(problem):
    options = {"ftol": 0, "gtol": 1e-10}
    return minimize(
        problem.fun_and_jac, problem.x0, jac=True, bounds=problem.bounds, options=options
    )


@each_kind
def test_derivatives_match_differences(kind):
    problem = kind(**SMALL[kind])
    rng = np.random.default_rng(0)
    x, v, h = rng.random(problem.x0.size), rng.standard_normal(problem.x0.size), 1e-5
    slope = (problem.fun(x + h * v) - problem.fun(x - h * v)) / (2 * h)
    change = (problem.jac(x + h * v) - problem.jac(x - h * v)) / (2 * h)
    assert problem.jac(x) @ v == pytest.approx(slope, rel=1e-6)
    np.testing.assert_allclose(problem.hessp(x, v), change, atol=1e-6)


@each_kind
def test_callers_may_overwrite_the_point_and_the_gradient(kind):
    problem = kind(**SMALL[kind])
    x = problem.x0.copy()
    problem.jac(x)[:] = np.nan
    assert np.isfinite(problem.jac(x)).all()
    x += 0.5
    assert problem.fun(x) == kind(**SMALL[kind]).fun(x)


@each_kind
def test_the_start_is_feasible_and_some_bounds_bind(kind):
    problem = kind(**SMALL[kind])
    assert min(np.min(slack) for slack in problem.bounds.residual(problem.x0)) >= 0
    x = solve(problem).x
    assert 0 < np.mean((x == problem.bounds.lb) | (x == problem.bounds.ub)) < 0.9


@each_kind
@pytest.mark.parametrize("size", [0, 2.5])
def test_a_bad_size_is_named(kind, size):
    name = next(iter(SMALL[kind]))
    with pytest.raises(ValueError, match=f"{name} must be a positive integer"):
        kind(**{name: size})


def test_torsion_has_the_optimum_of_its_cutest_twin():
    s2mpj = pytest.importorskip("validation.problems._s2mpj")
    pytest.importorskip("optiprofiler")
    # TORSIONB is the finite-element form on a 4 × 4 grid that includes the edge.
    assert solve(Torsion(side=2)).fun == pytest.approx(solve(s2mpj.Cutest("TORSIONB")).fun)


def test_the_bearing_nears_its_published_optimum():
    # CUTEst's JNLBRNG1, the same bearing, records −0.18057 on a 100 × 100 grid.
    assert solve(JournalBearing(side=60)).fun == pytest.approx(-0.18057, rel=2e-3)


def test_the_membrane_converges_to_the_exact_solution():
    coarse, fine = (
        np.abs(solve(p).x - p.truth).max() for p in (Membrane(side=s) for s in (15, 63))
    )
    assert fine < min(coarse / 8, 1e-3)


@pytest.mark.parametrize("side", [1, 2, 5, 8, 13])
@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_the_cycle_is_positive_definite_and_diagonal_on_bounds(side, share):
    pinned = np.random.default_rng(side).random(side**2) < share
    identity = np.eye(side**2)
    matrix = truncated_cycle(~pinned.reshape(side, side)) @ identity
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)
    np.testing.assert_array_equal(matrix[pinned], identity[pinned] / 4)
    assert np.linalg.eigvalsh(matrix)[0] > 0.1


@pytest.mark.parametrize("side", [30, 127, 300])
def test_conjugate_gradients_need_few_cycles_on_any_grid(side):
    problem = Torsion(side=side)
    rows, columns = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    free = ((np.hypot(rows, columns) < 0.6) | (abs(abs(rows) - abs(columns)) < 0.15)).ravel()
    cycle = truncated_cycle(free.reshape(side, side))
    face = LinearOperator(cycle.shape, lambda v: free * problem.hessp(v, free * v), dtype=float)
    assert cg(face, free * 1.0, M=cycle, rtol=1e-8, maxiter=12)[1] == 0


def test_the_preconditioner_holds_only_variables_pressed_against_a_bound():
    problem = Torsion(side=9)
    lower, upper, ones = problem.bounds.lb, problem.bounds.ub, np.ones(81)
    inside = problem.precond(problem.x0) @ ones
    assert inside.min() > 0.25
    # The twist lifts every node off the lower bound, and presses most against the upper.
    np.testing.assert_array_equal(problem.precond(lower) @ ones, inside)
    pressed = problem.jac(upper) < 0
    assert set((problem.precond(upper) @ ones)[pressed]) == {0.25}
