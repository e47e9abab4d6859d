"""A run goes on without a preconditioner that breaks, and owns up to a poor projection."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import pnkhb

SCALE = np.geomspace(1, 1e3, 8)
MODELS = {
    "lbfgs": {},
    "hessp": {"hessp": lambda x, v: SCALE * v},
    "lanczos": {"curvature": "lanczos"},
    "paper": {"preset": "paper"},
}
models = pytest.mark.parametrize("model", MODELS)


def solve(model, precond):
    return pnkhb.minimize(
        lambda x: SCALE @ ((x - 1) ** 2 + (x - 1) ** 4) / 2,
        np.zeros(8),
        jac=lambda x: SCALE * (x - 1 + 2 * (x - 1) ** 3),
        bounds=Bounds(-5, 5),
        precond=precond,
        **MODELS[model],
    )


def assert_solved_without_it(result, named=True):
    assert result.success, result.message
    assert_allclose(result.x, 1, atol=1e-5)
    assert "precond" in result.message or not named


SINGULAR = {
    "last row": aslinearoperator(np.diag([1.0] * 7 + [0])),
    "first row": sparse.diags_array([0] + [1.0] * 7),
    "constants": np.eye(8) - 1 / 8,
    "rank two": np.diag([1.0, 1] + [0] * 6),
}


@models
@pytest.mark.parametrize("kind", SINGULAR)
def test_a_singular_preconditioner_is_dropped_and_named(model, kind):
    result = solve(model, lambda x: SINGULAR[kind])
    # Rounding may leave this one barely positive definite, and then usable.
    assert_solved_without_it(result, named=kind != "constants")


@models
@pytest.mark.parametrize(
    "broken", [np.full(8, np.nan), np.zeros(8), -np.eye(8), np.full((8, 8), np.nan)], ids=range(4)
)
def test_a_preconditioner_that_breaks_on_the_way_does_not_lose_the_run(model, broken):
    assert_solved_without_it(solve(model, lambda x: broken if x.any() else 1 / SCALE))


@models
def test_a_sound_preconditioner_is_not_blamed(model):
    result = solve(model, lambda x: np.diag(1 / SCALE))
    assert result.success
    assert "precond" not in result.message


def test_a_preconditioner_may_be_zero_where_a_variable_is_held():
    result = pnkhb.minimize(
        lambda x: ((x - [-1, 2]) ** 2).sum(),
        [0.0, 1.0],
        jac=lambda x: 2 * (x - [-1, 2]),
        bounds=Bounds(0, 5),
        precond=lambda x: x,
    )
    assert_allclose(result.x, [0, 2], atol=1e-6)
    assert "precond" not in result.message


@pytest.mark.parametrize("scale", [1.0, 1e-16])
def test_the_result_counts_the_projections_that_did_not_converge(scale):
    steps = []
    result = pnkhb.minimize(
        lambda x: scale * rosen(x),
        np.linspace(-1, 0.5, 6),
        jac=lambda x: scale * rosen_der(x),
        hessp=lambda x, v: scale * rosen_hess_prod(x, v),
        bounds=Bounds(-1, 0.5),
        preset="paper",
        gtol=1e-6 * scale,
        maxiter=5,
        active_set="none",
        observer=steps.append,
    )
    missed = sum(not trial.projection.converged for step in steps for trial in step.trials)
    assert result.unconverged_projections == missed
    assert (missed > 0) == (scale < 1) == ("did not converge" in result.message)
