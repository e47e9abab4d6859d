"""preset="paper" is the published method, and its variants are choices of parts."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds
from scipy.special import expit, logsumexp, softmax

import pnkhb
from oracles import textbook


def reference(kind):
    """The stored problem, as keywords for `minimize`, and its iterates."""
    data = json.loads((Path(__file__).parent / "reference" / f"{kind}.json").read_text())
    A, b, reg = np.array(data["A"]), np.array(data["b"]), data["reg"]

    def loss(z):
        """The loss of z = Ax, with its gradient and Hessian."""
        if kind == "squares":
            return (z - b) @ (z - b) / 2, z - b, np.eye(len(z))
        if kind == "logistic":
            return np.logaddexp(0, -b * z).sum(), -b * expit(-b * z), np.diag(expit(z) * expit(-z))
        p = softmax(z + b)
        return logsumexp(z + b), p, np.diag(p) - np.outer(p, p)

    problem = {
        "fun": lambda x: loss(A @ x)[0] + reg * x @ x / 2,
        "jac": lambda x: A.T @ loss(A @ x)[1] + reg * x,
        "hessp": lambda x, v: A.T @ (loss(A @ x)[2] @ (A @ v)) + reg * v,
        "x0": data["x0"],
        "bounds": Bounds(data["lower"], data["upper"]),
        "preset": "paper",
        "rank": data["rank"],
    }
    return problem, data["iterates"]


@pytest.mark.parametrize("projection", ["ipm", "dual", "auto"])
@pytest.mark.parametrize("active_set", ["none", "augmented"])
@pytest.mark.parametrize("kind", ["squares", "logistic", "logsumexp"])
def test_the_iterates_are_those_of_the_authors_program(kind, active_set, projection):
    problem, iterates = reference(kind)
    seen = [np.array(problem["x0"])]
    result = pnkhb.minimize(
        **problem,
        active_set=active_set,
        projection=projection,
        gtol=0,
        maxiter=6,
        callback=seen.append,
    )
    np.testing.assert_allclose(seen, iterates[active_set], rtol=0, atol=1e-9)
    np.testing.assert_array_equal(result.x, seen[-1])


@pytest.mark.parametrize("active_set", ["none", "augmented"])
@pytest.mark.parametrize("kind", ["squares", "logistic", "logsumexp"])
def test_the_textbook_has_the_authors_iterates_too(kind, active_set):
    problem, iterates = reference(kind)
    del problem["preset"]
    seen = [np.array(problem["x0"])]
    textbook.minimize(**problem, active_set=active_set, gtol=0, maxiter=6, callback=seen.append)
    np.testing.assert_allclose(seen, iterates[active_set], rtol=0, atol=1e-9)


def drawn_problem(seed):
    """A quartic, convex or not, in a box with every kind of bound, and any of the options."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 30)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    curvatures = np.geomspace(0.1, 30, size) - rng.choice([0, 1])
    A, centre = rotation * curvatures @ rotation.T, 1.5 * rng.normal(size=size)
    quartic = 10 ** rng.uniform(-2, 1)
    lower = rng.choice([-np.inf, -1, 0.5], size, p=[0.2, 0.7, 0.1])
    upper = rng.choice([np.inf, 2, 0.5], size, p=[0.2, 0.5, 0.3])
    problem = {
        "fun": lambda x: (x - centre) @ A @ (x - centre) / 2 + quartic * np.sum(x**4),
        "jac": lambda x: A @ (x - centre) + 4 * quartic * x**3,
        "hessp": lambda x, v: A @ v + 12 * quartic * x**2 * v,
        "x0": rng.choice([0.1, 2]) * rng.normal(size=size),
        "bounds": Bounds(lower, upper),
        "active_set": str(rng.choice(["none", "boundary", "augmented"])),
    }
    options = {
        "rank": int(rng.integers(1, 8)),
        "shift": 10 ** rng.uniform(-3, 1),
        "margin": 10 ** rng.uniform(-8, -1),
        "armijo": rng.uniform(0.01, 0.45),
    }
    return problem | {name: value for name, value in options.items() if rng.random() < 0.5}


@pytest.mark.parametrize("seed", range(40))
def test_the_preset_tries_the_points_that_the_textbook_tries(seed):
    problem, ours, theirs = drawn_problem(seed), [], []
    pnkhb.minimize(**problem, preset="paper", maxiter=6, observer=ours.append)
    textbook.minimize(**problem, maxiter=6, observer=theirs.append)
    assert len(ours) >= len(theirs)
    for step, wanted in zip(ours, theirs, strict=False):
        if abs(wanted.trials[-1].fun - wanted.fun) < 1e-10 * abs(wanted.fun):
            break  # Rounding decides Armijo's test from here on.
        assert step.held.tolist() == wanted.held.tolist()
        assert [t.step_size for t in step.trials] == [t.step_size for t in wanted.trials]
        np.testing.assert_allclose(
            [t.x for t in step.trials], [t.x for t in wanted.trials], rtol=1e-6, atol=1e-6
        )


def example_one(**options):
    H, b = np.array([[1.0, 1.0], [1.0, 2.0]]), np.ones(2)
    return pnkhb.minimize(
        lambda x: x @ H @ x / 2 + b @ x,
        [-3, 7],
        jac=lambda x: H @ x + b,
        hess=lambda x: H,
        bounds=[(-5, 0), (3, 8)],
        preset="paper",
        maxiter=1,
        **options,
    )


def test_example_one_is_solved_in_one_step_by_the_metric_projection():
    result = example_one()
    np.testing.assert_allclose(result.x, [-4, 3], atol=1e-12)
    assert result.success
    np.testing.assert_allclose(result.lower_multipliers, [0, 3], atol=1e-12)
    assert result.active.tolist() == [0, -1]


def test_example_one_is_missed_by_the_euclidean_projection():
    result = example_one(projection="euclidean")
    np.testing.assert_allclose(result.x, [-1, 3], atol=1e-12)
    assert not result.success


@pytest.mark.parametrize(
    ("active_set", "projection"),
    [
        ("none", "ipm"),
        ("boundary", "ipm"),
        ("augmented", "ipm"),
        ("boundary", "euclidean"),
        ("augmented", "euclidean"),
    ],
)
def test_the_five_methods_reach_one_minimum(active_set, projection):
    problem, _ = reference("logistic")
    best = pnkhb.minimize(**problem | {"preset": "auto", "rank": None}, gtol=1e-10)
    result = pnkhb.minimize(
        **problem | {"rank": 20}, active_set=active_set, projection=projection, maxiter=300
    )
    assert result.fun == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize(
    ("active_set", "held"),
    [
        ("none", [0, 0, 0, 0, 0, 1]),
        ("boundary", [1, 1, 1, 1, 0, 1]),
        ("augmented", [1, 0, 0, 1, 0, 1]),
    ],
)
def test_each_index_set_holds_its_variables_and_scales_their_step(active_set, held):
    x0 = np.array([1e-7, 0, 1, 1, 0.5, 0.3])
    target = np.array([-1, 2, -3, 4, 0.7, 9])
    steps = []
    pnkhb.minimize(
        lambda x: (x - target) @ (x - target),
        x0,
        jac=lambda x: 2 * (x - target),
        hessp=lambda x, v: 2 * v,
        bounds=[(0, 1)] * 5 + [(0.3, 0.3)],
        preset="paper",
        active_set=active_set,
        maxiter=1,
        observer=steps.append,
    )
    (step,) = steps
    assert step.held.tolist() == held
    if active_set != "none":
        move = np.abs(step.trials[0].y - x0)[:5]
        assert move[step.held[:5]].max() == pytest.approx(move[~step.held[:5]].max())


def test_a_start_with_every_variable_held_still_moves():
    result = pnkhb.minimize(
        lambda x: 50 * (x - 0.2) @ (x - 0.2),
        np.zeros(3),
        jac=lambda x: 100 * (x - 0.2),
        hessp=lambda x, v: 100 * v,
        bounds=Bounds(0, np.inf),
        preset="paper",
        active_set="boundary",
    )
    assert result.success
    np.testing.assert_allclose(result.x, 0.2)


def test_a_linear_function_without_a_floor_is_called_unbounded():
    result = pnkhb.minimize(
        lambda x: -x[0],
        [0, 0],
        jac=lambda x: np.array([-1.0, 0.0]),
        hessp=lambda x, v: 0 * v,
        bounds=[(-1, None), (-1, 1)],
        preset="paper",
    )
    assert result.status is pnkhb.Status.UNBOUNDED
    assert result.nit < 50
