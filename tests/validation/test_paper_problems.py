import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

import oracles
from validation.problems import (
    Multinomial,
    Resistivity,
    SpectralCT,
    _resistivity,
    _spectral_ct,
    _thin_products,
)

SMALL = {
    "resistivity": lambda: Resistivity(cells=(8, 7, 5), sources_per_side=2),
    "multinomial": lambda: Multinomial(features=30, train=200, held_out=100),
    "ct": lambda: SpectralCT(pixels=10, angles=14),
}


@pytest.fixture(scope="module", params=SMALL)
def problem(request):
    return SMALL[request.param]()


def point_and_directions(problem):
    random = np.random.default_rng(0)
    width = problem.bounds.ub - problem.bounds.lb
    x = problem.bounds.lb + width * random.uniform(0.2, 0.8, width.size)
    return x, *(width * random.standard_normal((2, width.size)))


def slope(function, x, v):
    return (function(x + 1e-6 * v) - function(x - 1e-6 * v)) / 2e-6


def test_the_gradient_is_the_slope_of_the_objective(problem):
    x, v, _ = point_and_directions(problem)
    assert problem.jac(x) @ v == pytest.approx(slope(problem.fun, x, v), rel=1e-6)


def test_the_product_is_the_hessian_or_its_gauss_newton_part(problem, monkeypatch):
    x, v, w = point_and_directions(problem)
    if not problem.exact_hessian:
        # The two agree where the misfit is zero.
        monkeypatch.setattr(problem, "data", problem.predict(x))
        problem.fun(problem.x0)
    product = problem.hessp(x, v)
    assert np.linalg.norm(product - slope(problem.jac, x, v)) < 1e-6 * np.linalg.norm(product)
    assert w @ product == pytest.approx(v @ problem.hessp(x, w), rel=1e-10)


def test_the_derivative_checker_passes(problem):
    report = oracles.check_derivatives(
        problem.fun,
        problem.x0,
        jac=problem.jac,
        hessp=problem.hessp,
        bounds=problem.bounds,
        gauss_newton=not problem.exact_hessian,
    )
    assert report.ok, str(report)


def test_callers_may_reuse_their_arrays(problem):
    x, _, _ = point_and_directions(problem)
    gradient, start = problem.jac(x).copy(), problem.fun(problem.x0)
    problem.jac(x)[:] = 0
    np.testing.assert_array_equal(problem.jac(x), gradient)
    x[:] = problem.x0
    assert problem.fun(x) == start


@pytest.mark.parametrize("method", ["L-BFGS-B", "TNC", "trust-constr"])
def test_scipy_solvers_reduce_the_objective(problem, method):
    result = minimize(
        problem.fun,
        problem.x0,
        jac=problem.jac,
        hessp=problem.hessp if method == "trust-constr" else None,
        bounds=problem.bounds,
        method=method,
        options={"maxfun": 50} if method == "TNC" else {"maxiter": 12},
    )
    assert result.fun < 0.9 * problem.fun(problem.x0)


def test_a_wrong_length_is_refused(problem):
    with pytest.raises(ValueError, match="x must have shape"):
        problem.fun(np.zeros(3))


@pytest.mark.parametrize(
    ("kind", "argument", "value"),
    [
        (Resistivity, "cells", (8, 8)),
        (Resistivity, "sources_per_side", 0),
        (Resistivity, "noise", -1),
        (Resistivity, "data_rms", 0),
        (Multinomial, "features", 0),
        (Multinomial, "dtype", int),
        (Multinomial, "train", 4001),
        (SpectralCT, "pixels", 1),
        (SpectralCT, "angles", 0),
        (SpectralCT, "photons", np.nan),
    ],
)
def test_a_bad_size_is_named(kind, argument, value):
    with pytest.raises(ValueError, match=f"{argument} must"):
        kind(**{argument: value})


def test_default_sizes_are_the_papers():
    survey = Resistivity()
    assert (survey.shape, survey.data.shape) == ((30, 30, 11), (1369, 25))
    assert np.std(survey.data / survey.predict(survey.truth)) == pytest.approx(0.01, rel=0.02)
    assert survey.truth.max() > survey.bounds.ub.max() == -1
    assert Multinomial(train=10, held_out=10).x0.size == 40_010
    assert SpectralCT(angles=1).x0.size == 8192


@pytest.mark.filterwarnings("ignore:.*(SolverLU|splu converted)")
def test_resistivity_matches_simpeg():
    from discretize import TensorMesh
    from simpeg.electromagnetics.static import resistivity as dc
    from simpeg.utils import get_default_solver

    problem = Resistivity(cells=(12, 10, 6), sources_per_side=2)
    mesh = TensorMesh([12, 10, 6])
    model = np.full(mesh.shape_cells, -2.8)
    model[1:-1, 1:-1, :-1] = problem.truth.reshape(problem.shape, order="F")
    receivers = dc.receivers.Pole(mesh.nodes[mesh.nodes[:, 2] > 0.99])
    dipoles = zip(*_resistivity._dipoles(2), strict=True)
    survey = dc.Survey([dc.sources.Dipole([receivers], a, b) for a, b in dipoles])
    simulation = dc.Simulation3DNodal(
        mesh,
        survey=survey,
        sigma=np.exp(model.ravel(order="F")),
        bc_type="Neumann",
        solver=get_default_solver(),
    )
    theirs = simulation.dpred().reshape(4, -1).T
    np.testing.assert_allclose(
        problem.predict(problem.truth), problem._current * (theirs - theirs.mean(0)), atol=1e-9
    )


def test_resistivity_converges_to_the_series_for_a_uniform_cube():
    """A mode cos(aπx)cos(bπy) of current gives coth(k)/(kσ) times itself, k = π√(a² + b²)."""
    errors = []
    for cells in 12, 24:
        problem = Resistivity(cells=(cells,) * 3, sources_per_side=1)
        potential = problem.predict(problem.x0).reshape(cells + 1, -1) / problem._current
        nodes = np.linspace(0, 1, cells + 1)
        mode = np.outer(np.cos(2 * np.pi * nodes), np.cos(np.pi * nodes))
        ours = np.trapezoid(np.trapezoid(potential * mode, nodes), nodes)
        current = -(np.cos(np.pi / 3) - np.cos(2 * np.pi / 3))
        k = np.pi * np.sqrt(5)
        errors.append(abs(ours / (current / np.tanh(k) / k / np.exp(-2.8)) - 1))
    assert errors[1] < 0.01
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_the_preconditioner_is_ssor_on_the_regulariser():
    problem = SMALL["resistivity"]()
    matrix = problem._regulariser.toarray()
    ssor = np.tril(matrix) / np.diag(matrix) @ np.triu(matrix)
    np.testing.assert_allclose(problem.precond(problem.x0) @ ssor, np.eye(len(ssor)), atol=1e-12)


def test_ray_lengths_match_points_sampled_along_each_ray():
    pixels, angles = 5, 8
    along = np.linspace(-5, 5, 20_000)
    edges = np.arange(pixels + 1) - pixels / 2
    sampled = [
        np.histogram2d(
            offset * np.sin(angle) + along * np.cos(angle),
            offset * np.cos(angle) - along * np.sin(angle),
            [edges, edges],
        )[0].ravel()
        for angle in np.pi * np.arange(angles) / angles
        for offset in edges[:-1] + 0.5
    ]
    lengths = _spectral_ct._path_lengths(pixels, angles).toarray()
    np.testing.assert_allclose(lengths, np.array(sampled) * (along[1] - along[0]), atol=1e-3)


def test_ct_is_the_papers_kronecker_formula():
    problem = SpectralCT(pixels=4, angles=3, photons=1e3)
    w, _, _ = point_and_directions(problem)
    attenuation, share = _spectral_ct._tables()
    rays = _spectral_ct._path_lengths(4, 3).toarray() * 2 / 4
    counts = np.kron(1e3 * share, np.eye(12)) @ np.exp(-np.kron(attenuation.T, rays) @ w)
    np.testing.assert_allclose(problem.predict(w).ravel(), counts, rtol=1e-12)
    w[:16] = 0.5
    misfit = problem.predict(w) - problem.data
    assert problem.fun(w) == pytest.approx(np.sum(misfit**2) / 2 + 1e3 * w[16:].sum())
    assert share.sum() == pytest.approx(1)
    # Chlorine absorbs soft rays, which is what tells the materials apart.
    ratio = attenuation[1] / attenuation[0]
    assert ratio[0] > 5 * ratio[-1] > 5


def test_multinomial_is_the_cross_entropy_even_where_scores_would_overflow():
    problem = SMALL["multinomial"]()
    x, _, _ = point_and_directions(problem)
    for weights in x, 1e5 * x:
        scores = problem._features @ weights.reshape(problem.shape).T
        loss = -log_softmax(scores, axis=1)[np.arange(200), problem._labels].mean()
        assert problem.fun(weights) == pytest.approx(loss, rel=1e-12)
        assert problem.accuracy(weights)[0] == np.mean(scores.argmax(1) == problem._labels)


def test_the_authors_regression_starts_at_random_and_damps_its_hessian():
    problem = Multinomial(features=300, train=50, held_out=10, authors_setup=True)
    assert np.std(problem.x0) == pytest.approx(0.005, rel=0.05)
    x, v, _ = point_and_directions(problem)
    np.testing.assert_allclose(
        problem.hessp(x, v) - 1e-5 * v, slope(problem.jac, x, v), rtol=0, atol=1e-9
    )
    assert not problem.exact_hessian


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_compiled_products_agree_with_blas(dtype, tolerance, monkeypatch):
    # The images fill several blocks, and leave some over from the last tile.
    monkeypatch.setattr("validation.problems._multinomial._BLOCK_BYTES", 0)
    sizes = {"features": 36, "train": 203, "held_out": 3, "authors_setup": True}
    plain = Multinomial(**sizes)
    monkeypatch.setattr(_thin_products, "_COMPILED_BYTES", 0)
    compiled = Multinomial(**sizes, dtype=dtype)
    assert compiled._products._compiled > plain._products._compiled
    x, v, _ = point_and_directions(plain)
    assert compiled.fun(x) == pytest.approx(plain.fun(x), rel=tolerance)
    assert compiled.accuracy(x) == plain.accuracy(x)
    for ours, theirs in (compiled.jac(x), plain.jac(x)), (compiled.hessp(x, v), plain.hessp(x, v)):
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)
