"""Each named check passes on the truth, and fails when its statement is broken."""

from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import Bounds

import oracles
import pnkhb

# The paper's Example 1: f = xᵀHx/2 + (1, 1)ᵀx has its minimum over the box at (−4, 3).
H = np.array([[1.0, 1.0], [1.0, 2.0]])
METRIC = pnkhb.LowRankMetric(np.eye(2), H, 1.0)
BOX = np.array([-5.0, 3.0]), np.array([0.0, 8.0])
Y, BEST, CLIPPED = np.array([-1.0, 0.0]), np.array([-4.0, 3.0]), np.array([-1.0, 3.0])


def f(x):
    return x @ H @ x / 2 + x.sum()


def g(x):
    return H @ x + 1


def separates(right, wrong):
    assert (right.verdict, wrong.verdict) == ("pass", "fail")
    assert right.value <= right.tolerance
    assert not wrong.value <= wrong.tolerance


@pytest.mark.parametrize(
    "check", [oracles.check_projection, oracles.check_kkt, oracles.check_variational_inequality]
)
@pytest.mark.parametrize("wrong", [CLIPPED, BEST + np.array([1e-6, 0]), Y, [np.nan, 3]])
def test_characterisations_reject_a_wrong_projection(check, wrong):
    separates(check(METRIC, Y, *BOX, BEST), check(METRIC, Y, *BOX, wrong))


@pytest.mark.parametrize("wrong", [([0, 2], [0, 0]), ([0, 0], [0, -3]), ([1, 3], [1, 0])])
def test_multipliers_need_the_right_size_sign_and_place(wrong):
    right = [0, 3], [0, 0]
    separates(*(oracles.check_kkt(METRIC, Y, *BOX, BEST, multipliers=m) for m in (right, wrong)))


def test_one_unit_in_the_last_place_is_outside():
    separates(*(oracles.check_feasible([-4, z], *BOX) for z in (3, np.nextafter(3, 0))))


def test_clipping_expands_distances_in_the_metric():
    other = np.array([-2.0, 1.0])
    projected = pnkhb.project(METRIC, other, *BOX).x
    right = oracles.check_nonexpansive(METRIC, Y, BEST, other, projected)
    stiff = pnkhb.LowRankMetric(np.eye(2), [[1, 0.9], [0.9, 1]], 1.0)
    separates(right, oracles.check_nonexpansive(stiff, Y, CLIPPED, other, [-2, 3]))


def test_lemma_1_fails_for_the_euclidean_projection():
    x = np.array([-3.0, 3.0])
    separates(*(oracles.check_descent(METRIC, x, g(x), z, 1.0) for z in (BEST, CLIPPED)))


def test_lemma_2_needs_a_true_lipschitz_constant():
    x, soft = np.array([-3.0, 7.0]), pnkhb.LowRankMetric(np.zeros((2, 0)), np.zeros((0, 0)), 1.0)

    def check(size, lipschitz):
        z = x - size * g(x)
        values = {"before": f(x), "after": f(z)}
        return oracles.check_step_size(soft, x, g(x), z, size, **values, lipschitz=lipschitz)

    separates(check(0.7, 2.62), check(1.0, 1.0))
    assert check(1.0, 2.62).verdict == "inconclusive"


def test_lemma_3_in_both_directions():
    def stays(x):
        return oracles.check_stationary_if_fixed(METRIC, x, g(x), *BOX, x, 1.0)

    def moves(z):
        return oracles.check_fixed_if_stationary(METRIC, BEST, g(BEST), *BOX, z, 1.0)

    separates(stays(BEST), stays(CLIPPED))
    separates(moves(BEST), moves(CLIPPED))


def test_armijo_asks_for_its_share_of_the_slope():
    def check(after):
        return oracles.check_armijo([0], [-1], [1], before=1, after=after, armijo=0.25)

    separates(check(0.75), check(0.7501))
    assert check(np.nan).verdict == "fail"


def test_the_theorem():
    separates(oracles.check_monotone([3, 2, 2]), oracles.check_monotone([3, 1, 1 + 1e-12]))
    assert oracles.check_monotone([3, 1, 1 + 1e-12], noise=1e-11)
    assert not oracles.check_monotone([3, np.nan, 1])
    separates(*(oracles.check_vanishing_steps([3, 2, 1], [2, e], armijo=0.5) for e in (2, 2.1)))


def test_a_large_x_does_not_hide_a_gradient():
    separates(*(oracles.check_stationarity([1e20], [s], 0, None, gtol=1e-6) for s in (1e-7, 1)))


def test_the_newton_equation():
    x = np.array([-3.0, 7.0])
    separates(*(oracles.check_newton_equation(METRIC, x, g(x), y, 1) for y in (Y, Y + 1e-10)))


def test_the_spectrum():
    class Unshifted(SimpleNamespace):
        def __matmul__(self, v):
            return self.V @ self.T @ self.V.T @ v

    numbers = {"V": np.eye(3)[:, :2], "T": H, "shift": 1e-3}
    right = oracles.check_spectrum(pnkhb.LowRankMetric(**numbers))
    separates(right, oracles.check_spectrum(Unshifted(**numbers)))
    separates(right, oracles.check_spectrum(Unshifted(V=np.eye(2), T=H - 1.5, shift=1.0)))


def test_woodbury():
    exact = np.linalg.solve(H + np.diag([0, 5]), [1, 2])
    separates(*(oracles.check_woodbury(METRIC, [1, 2], [0, 5], x) for x in (exact, exact + 1e-10)))
    assert oracles.check_woodbury(METRIC, [1, 2], [0, 5])
    hopeless = pnkhb.LowRankMetric(np.eye(2), np.diag([1e15, 1]), 1.0)
    assert oracles.check_woodbury(hopeless, [1, 2]).verdict == "inconclusive"


@pytest.mark.parametrize("name", ["dz", "dslack", "dmultipliers", "target", "length"])
def test_an_interior_step_is_held_to_every_block(name):
    steps = []
    pnkhb.project(METRIC, Y, *BOX, method="ipm", observer=steps.append)
    factor = 1e3 if name == "length" else 1 + 1e-6
    wrong = replace(steps[0], **{name: getattr(steps[0], name) * factor})
    separates(*(oracles.check_interior_step(METRIC, Y, *BOX, s) for s in (steps[0], wrong)))


def test_a_box_lost_in_rounding_is_no_fault_in_an_interior_step():
    problem, steps = (METRIC, [6e4, 3e5], [-1, -1], [1, -1 + 1e-12]), []
    pnkhb.project(*problem, method="ipm", observer=steps.append)
    assert steps
    assert all(oracles.check_interior_step(*problem, step) for step in steps)


def test_the_lanczos_relations():
    curvatures, steps = np.geomspace(1, 50, 9), []
    pnkhb.minimize(
        lambda x: (curvatures @ x**2 / 2, curvatures * x),
        np.ones(9),
        jac=True,
        hessp=lambda x, v: curvatures * v,
        preset="paper",
        rank=4,
        maxiter=1,
        observer=steps.append,
    )
    run = steps[0].lanczos

    def check(run=run, product=lambda v: curvatures * v, start=curvatures):
        return oracles.check_lanczos(run, product, start)

    separates(check(), check(start=np.ones(9)))
    separates(check(), check(product=lambda v: (curvatures + 1e-4) * v))
    separates(check(), check(replace(run, tridiagonal=run.tridiagonal + np.diag([0, 0, 0, 1e-4]))))
    assert check(product=lambda v: (curvatures * v).astype(np.float32))
    separates(*(oracles.check_orthogonality(run.basis + drift) for drift in (0, 1e-7)))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_cvxpy_knows_the_optimum_of_example_1(scale):
    def check(x):
        return oracles.check_optimum(
            lambda v: scale * (cp.quad_form(v, H) / 2 + cp.sum(v)), x, Bounds(*BOX)
        )

    separates(check(BEST), check(CLIPPED))
    assert check(Y).verdict == "fail"


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_the_solver_reaches_the_optimum_of_a_logistic_regression(preset):
    A = np.random.default_rng(0).normal(size=(60, 15))

    def fun(x):
        return np.logaddexp(0, A @ x).sum(), A.T @ (1 / (1 + np.exp(-A @ x)))

    def check(maxiter):
        bounds = [(-0.2, 0.2)] * 14 + [(None, None)]
        x = pnkhb.minimize(
            fun, np.ones(15), jac=True, bounds=bounds, preset=preset, maxiter=maxiter
        ).x
        return oracles.check_optimum(lambda v: cp.sum(cp.logistic(A @ v)), x, bounds)

    separates(check(200), check(1))


def test_the_optimum_needs_a_convex_objective():
    with pytest.raises(ValueError, match="convex"):
        oracles.check_optimum(lambda v: -cp.sum_squares(v), [0.0])
    assert oracles.check_optimum(cp.sum, [0.0]).detail == "f is unbounded below"
