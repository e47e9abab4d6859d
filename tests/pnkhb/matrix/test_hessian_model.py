"""With curvature="hessian", each step minimises Newton's model over the box."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

import oracles
import pnkhb
from pnkhb._metrics.matrix.symmetric import Sparse
from pnkhb._problem.budget import Budget
from validation.problems import Composite, MinimalSurface, PhaseField, Plate, Smoother

ROSEN = {"fun": rosen, "x0": np.full(6, -0.5), "jac": rosen_der, "bounds": Bounds(-1, 0.8)}


def posed(problem):
    given = {"jac": True, "hess": problem.hess, "bounds": problem.bounds}
    return {"fun": problem.fun_and_jac, "x0": problem.x0, **given}


def forced(given, **options):
    steps = []
    return pnkhb.minimize(**(given | options), curvature="hessian", observer=steps.append), steps


def test_one_step_solves_a_small_quadratic_and_frees_the_whole_contact_set():
    problem = Composite(side=12)
    result, _ = forced(posed(problem), x0=problem.bounds.lb)
    assert result.success
    assert [row["curvature"] for row in result.history] == [None, "hessian"]
    assert result.history[0]["held"] > 3 * result.history[1]["held"] > 0


@pytest.mark.parametrize(
    "problem",
    [Plate(side=8), Smoother(size=200, weight=1e3), PhaseField(side=7), MinimalSurface(side=14)],
    ids=lambda problem: problem.name,
)
def test_runs_pass_the_audit(problem):
    report = oracles.audit(**posed(problem), curvature="hessian")
    assert report.ok, report
    assert report.result.success


def test_the_last_steps_converge_quadratically_and_land_on_the_bounds():
    problem = MinimalSurface(side=50)
    result, steps = forced(posed(problem), gtol=1e-13)
    assert result.success
    assert result.nit <= 8
    assert not steps[0].trials[0].projection.converged
    assert steps[-1].trials[0].projection.converged
    assert result.history[-1]["optimality"] < 1e-4 * result.history[-2]["optimality"]
    pressed = result.jac > 1e-10
    assert pressed.sum() > 100
    np.testing.assert_array_equal(result.x[pressed], problem.bounds.lb[pressed])


@pytest.mark.parametrize("side", [6, 40])
def test_the_observer_sees_the_shifted_hessian_and_changes_nothing(library, side):
    problem = PhaseField(side=side)
    result, steps = forced(posed(problem))
    assert result.success
    assert (steps[0].metric.added > 0).all()
    assert not steps[-1].metric.added.any()
    for step in steps:
        free = np.flatnonzero(~step.held)
        expected = problem.hess(step.x)[free][:, free] + sparse.diags_array(step.metric.added)
        assert abs(expected - step.metric.matrix).max() <= 1e-12
        pnkhb.MatrixMetric(step.metric.matrix)  # It refuses one that is not positive definite.
    unobserved = pnkhb.minimize(**posed(problem), curvature="hessian")
    np.testing.assert_array_equal(unobserved.x, result.x)


def test_negative_curvature_into_a_bound_needs_no_shift():
    hessian, linear = np.array([[-1.0, 0.5], [0.5, 2.0]]), np.array([3.0, -1.0])
    given = {"fun": lambda x: x @ hessian @ x / 2 + linear @ x, "x0": [0.0, 0.9]}
    given |= {"jac": lambda x: hessian @ x + linear, "hess": lambda x: hessian}
    result, (step,) = forced(given, bounds=Bounds(0, 1))
    np.testing.assert_allclose(result.x, [0, 0.5])
    assert step.held.tolist() == [True, False]
    assert not step.metric.added.any()


@pytest.mark.parametrize("rows", [0, 3, 30])
def test_a_singular_hessian_is_shifted(rows):
    rng = np.random.default_rng(rows)
    design, linear = rng.standard_normal((rows, 60)), rng.standard_normal(60)
    hessian = design.T @ design
    given = {"fun": lambda x: x @ hessian @ x / 2 + linear @ x, "x0": np.zeros(60)}
    given |= {"jac": lambda x: hessian @ x + linear, "hess": lambda x: hessian}
    result, steps = forced(given, bounds=Bounds(-2, 2))
    assert result.success
    assert result.nit <= 8
    assert steps[0].metric.added.all()


def in_pieces(matrix):
    """A CSR matrix with repeated and unsorted entries."""
    backwards = sparse.csr_array(matrix[:, ::-1])
    columns = np.repeat(matrix.shape[0] - 1 - backwards.indices, 2)
    return sparse.csr_array((np.repeat(backwards.data / 2, 2), columns, 2 * backwards.indptr))


FORMS = {
    **{
        name: getattr(sparse, name)
        for kind in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
        for name in (f"{kind}_array", f"{kind}_matrix")
    },
    "dense": lambda matrix: matrix.toarray(),
    "fortran": lambda matrix: matrix.toarray(order="F"),
    "list": lambda matrix: matrix.toarray().tolist(),
    "integers": lambda matrix: matrix.astype(np.int32),
    "single": lambda matrix: matrix.astype(np.float32),
    "pieces": in_pieces,
}


@pytest.mark.parametrize("side", [5, 13])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix_gives_the_same_step_and_is_left_alone(form, side):
    problem = Composite(side=side)
    matrix = FORMS[form](problem.hess(None))
    stored = getattr(matrix, "nnz", None)
    result, _ = forced(posed(problem), hess=lambda x: matrix, maxiter=1)
    np.testing.assert_allclose(result.x, forced(posed(problem), maxiter=1)[0].x, atol=1e-12)
    assert getattr(matrix, "nnz", None) == stored
    assert abs(sparse.csr_array(matrix) - problem.hess(None)).max() == 0


def test_a_pattern_that_changes_with_x(library):
    """A penalty couples two variables only while they are far apart."""
    size, rng = 400, np.random.default_rng(0)
    identity, target = sparse.eye_array(size, format="csr"), 3 * rng.standard_normal(size)
    pairs = identity - identity[rng.permutation(size)]

    def fun(x):
        excess = np.maximum(pairs @ x - 1, 0)
        return (x - target) @ (x - target) / 2 + (
            excess**3
        ).sum(), x - target + 3 * excess**2 @ pairs

    def hess(x):
        return identity + pairs.T @ sparse.diags_array(6 * np.maximum(pairs @ x - 1, 0)) @ pairs

    given = {"fun": fun, "x0": np.zeros(size), "jac": True, "hess": hess, "bounds": Bounds(-2, 2)}
    result, steps = forced(given)
    assert result.success
    assert result.nit <= 12
    assert len({hess(step.x).nnz for step in steps}) > 2


def test_a_hessian_in_a_reused_buffer_is_not_taken_for_a_constant():
    buffer = np.empty((6, 6))

    def hess(x):
        buffer[:] = rosen_hess(x)
        return buffer

    np.testing.assert_array_equal(
        forced(ROSEN, hess=hess)[0].x, forced(ROSEN, hess=rosen_hess)[0].x
    )


def test_infinite_curvature_on_a_held_bound_does_no_harm():
    linear = np.array([1.0, -3.0])

    def hess(x):
        with np.errstate(divide="ignore"):
            return np.diag(0.75 / np.sqrt(x))

    given = {"fun": lambda x: (x**1.5).sum() + linear @ x, "x0": [0.0, 1.0], "hess": hess}
    result, steps = forced(given, jac=lambda x: 1.5 * np.sqrt(x) + linear, bounds=Bounds(0, 9))
    np.testing.assert_allclose(result.x, [0, 4], atol=1e-5)
    assert {step.curvature for step in steps} == {"hessian"}


@pytest.mark.parametrize(
    "options",
    [
        {"active_set": "boundary"},
        {"active_set": "none"},
        {"margin": 1e-2},
        {"projection": "euclidean"},
    ],
    ids=str,
)
def test_the_other_index_sets_and_the_euclidean_baseline(options):
    report = oracles.audit(**ROSEN, hess=rosen_hess, curvature="hessian", **options)
    assert report.ok, report
    assert report.result.fun == pytest.approx(pnkhb.minimize(**ROSEN).fun)


@pytest.mark.parametrize("size", [6, 200])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda h: h + np.triu(h, 1), r"hess is not symmetric: entry \[\d+, \d+\] is"),
        (lambda h: h + np.diag(np.arange(len(h)) == 2) * np.nan, "hess is not finite: .* is NaN"),
        (lambda h: h[1:], "hess must have shape"),
        (lambda h: sparse.csr_array(h[1:, 1:]), "hess must have shape"),
        (lambda h: sparse.csr_array(h * 1j), "hess must hold real numbers"),
        (aslinearoperator, "needs hess to return a dense array or a sparse matrix"),
    ],
)
def test_a_bad_matrix_is_refused_with_its_cause(size, spoil, cause):
    with pytest.raises(ValueError, match=cause):
        forced(ROSEN, x0=np.full(size, -0.5), hess=lambda x: spoil(rosen_hess(x)))


def test_the_model_cannot_be_forced_without_hess():
    with pytest.raises(ValueError, match="needs hess"):
        forced(ROSEN, hessp=lambda x, v: v)


def test_a_floating_membrane_leaves_its_obstacle_in_a_few_steps(library):
    """With no edge held down, the Hessian is singular, and only the obstacle bears the load."""
    problem = Composite(side=45)
    stiffness = problem.hess(None)
    problem._matrix = sparse.csr_array(stiffness - sparse.diags_array(stiffness.sum(axis=1)))
    result, _ = forced(posed(problem))
    assert result.success
    assert result.nit <= 6
    assert sum(row["projection_iterations"] for row in result.history) < 45


def test_the_time_limit_ends_a_run_inside_a_projection(monkeypatch):
    factorise, made = Sparse.factorise, []
    monkeypatch.setattr(Sparse, "factorise", lambda *a: made.append(1) or factorise(*a))
    monkeypatch.setattr(Budget, "elapsed", property(lambda _: len(made)))
    result, _ = forced(posed(Plate(side=32)), max_time=3)
    assert (result.status, len(made)) == (pnkhb.Status.MAX_TIME, 3)


@pytest.mark.parametrize("start", [0.0, 1e-12])
def test_a_variable_without_curvature_does_not_pin_the_arc_to_the_box(start):
    given = {"fun": lambda x: (x**4 - x).sum(), "jac": lambda x: 4 * x**3 - 1, "x0": [start, 0.5]}
    result, _ = forced(given, hess=lambda x: np.diag(12 * x**2), bounds=Bounds(-3, 3))
    assert result.success
    np.testing.assert_allclose(result.x, 0.25 ** (1 / 3), atol=1e-6)
