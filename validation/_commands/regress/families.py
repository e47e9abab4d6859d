"""Small seeded problems, each made to send the solver down some branch."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess
from scipy.special import xlogy

Arguments = dict[str, Any]


def coupled(rng: Generator, size: int) -> Arguments:
    """Convex, with dense coupling that pushes variables across both of their bounds."""
    return _quartic(_spectrum(rng, size, 100), 1.5 * rng.standard_normal(size), 0.5) | _box(
        rng, size
    )


def capped(rng: Generator, size: int) -> Arguments:
    box = {"x0": -rng.random(size), "bounds": Bounds(-np.inf, 0.5 * rng.random(size))}
    return coupled(rng, size) | box


def stiff(rng: Generator, size: int) -> Arguments:
    return _quartic(_spectrum(rng, size, 1e5), 0.7 * rng.standard_normal(size), 0.1) | _box(
        rng, size
    )


def rigid(rng: Generator, size: int) -> Arguments:
    """So ill conditioned that the quick ways to a projection give up."""
    return _quartic(_spectrum(rng, size, 1e9), rng.standard_normal(size), 0.0) | _box(rng, size)


def uneven(rng: Generator, size: int) -> Arguments:
    scales = rng.permutation(np.geomspace(0.1, 30, size))
    matrix = _spectrum(rng, size, 5) * scales * scales[:, None]
    return _quartic(matrix, rng.standard_normal(size), 0.1) | _box(rng, size)


def chain(rng: Generator, size: int) -> Arguments:
    """A tridiagonal Hessian, at any size."""
    springs = 1 + 9 * rng.random(size + 1)
    diagonals = [-springs[1:-1], 0.3 + springs[1:] + springs[:-1], -springs[1:-1]]
    matrix = sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")
    return _quartic(matrix, rng.standard_normal(size), 0.5) | _box(rng, size)


def wide(rng: Generator, size: int) -> Arguments:
    """A dense Hessian, at sizes where factorising it has a price."""
    places = np.sort(rng.uniform(0, 10, size))
    matrix = 30 * np.exp(-np.abs(places - places[:, None])) + 0.2 * np.eye(size)
    return _quartic(matrix, rng.standard_normal(size), 0.5) | _box(rng, size)


def floored(rng: Generator, size: int) -> Arguments:
    """The solver stores a bound that is the same for all variables in another way."""
    return chain(rng, size) | {"bounds": Bounds(-0.7, rng.uniform(0.2, 1.2, size))}


def roofed(rng: Generator, size: int) -> Arguments:
    return chain(rng, size) | {"bounds": Bounds(-rng.uniform(0.2, 1.2, size), 0.7)}


def network(rng: Generator, size: int) -> Arguments:
    """A sparse Hessian that no ordering makes banded."""
    ends = rng.integers(size, size=(2, 2 * size))
    links = sparse.csr_array((rng.uniform(1, 30, 2 * size), tuple(ends)), shape=(size, size))
    links = links + links.T
    matrix = (sparse.diags_array(links.sum(axis=0) + 0.3) - links).tocsr()
    return _quartic(matrix, rng.standard_normal(size), 0.5) | _box(rng, size)


def distant(rng: Generator, size: int) -> Arguments:
    """The first trials are far too short."""
    problem = _quartic(1e-3 * _spectrum(rng, size, 10), 3e3 * rng.standard_normal(size), 0.0)
    return problem | {"x0": np.zeros(size), "bounds": Bounds(-2e3, np.full(size, 2e3))}


def offset(rng: Generator, size: int) -> Arguments:
    """The last changes in f are lost in its rounding."""
    problem = coupled(rng, size)
    return problem | {"fun": lambda x: problem["fun"](x) + 1e11}


def rounded(rng: Generator, size: int) -> Arguments:
    """f has few digits, as if it were read from a file."""
    problem = coupled(rng, size)
    return problem | {"fun": lambda x: float(f"{problem['fun'](x):.8e}")}


def entropy(rng: Generator, size: int) -> Arguments:
    """The slope is infinite on the lower bound."""
    costs = rng.uniform(0, 3, size)
    return {
        "fun": lambda x: costs @ x + xlogy(x, x).sum(),
        "jac": lambda x: costs + 1 + xlogy(1, x),
        "x0": rng.uniform(0.3, 0.6, size),
        "bounds": Bounds(np.zeros(size), 1),
    }


def valley(rng: Generator, size: int) -> Arguments:
    start = {"x0": rng.uniform(-1.4, 0.7, size), "bounds": Bounds(-1.5, rng.uniform(0.7, 2, size))}
    return _functions(rosen, rosen_der, rosen_hess) | start


def wells(rng: Generator, size: int) -> Arguments:
    """The start has negative curvature."""
    problem = _quartic(_spectrum(rng, size, 10) - 4 * np.eye(size), np.zeros(size), 4.0)
    return problem | {"x0": rng.uniform(-0.2, 0.2, size), "bounds": Bounds(-0.8, np.ones(size))}


def saddle(rng: Generator, size: int) -> Arguments:
    """The start is stationary, and two variables rest on a bound there without pressing."""
    lower, upper = -np.ones(size), np.ones(size)
    lower[0] = upper[1] = 0
    return wells(rng, size) | {"x0": np.zeros(size), "bounds": Bounds(lower, upper)}


def barrier(rng: Generator, size: int) -> Arguments:
    """f is NaN in a part of the box that long steps reach."""
    costs = rng.uniform(5, 50, size)
    return {
        "fun": lambda x: costs @ x - np.log(x).sum() if (x > 0).all() else np.nan,
        "jac": lambda x: costs - 1 / x,
        "x0": rng.uniform(0.3, 0.6, size),
        "bounds": Bounds(-np.ones(size), 2),
    }


def slope(rng: Generator, size: int) -> Arguments:
    costs = rng.uniform(0.5, 2, size)
    bounds = Bounds(np.append(-np.inf, -np.ones(size - 1)), np.inf)
    flat = _functions(costs.dot, lambda x: costs, lambda x: np.zeros((size, size)))
    return flat | {"x0": np.zeros(size), "bounds": bounds}


def kink(rng: Generator, size: int) -> Arguments:
    """No gradient is small, since the first variable's minimum is a corner between two floats."""
    problem = coupled(rng, size)
    problem.update(x0=rng.random(size), bounds=Bounds(-np.ones(size), 1))
    first = 1e3 * np.eye(size)[0]
    return problem | {
        "fun": lambda x: problem["fun"](x) + abs(first @ x - 100),
        "jac": lambda x: problem["jac"](x) + np.copysign(first, first @ x - 100),
    }


def misled(rng: Generator, size: int) -> Arguments:
    problem = coupled(rng, size)
    return problem | {"jac": lambda x: -problem["jac"](x)}


def island(rng: Generator, size: int) -> Arguments:
    """f is defined at the start alone."""
    problem = coupled(rng, size)
    problem.update(x0=np.zeros(size), bounds=None)
    return problem | {"fun": lambda x: np.nan if x.any() else problem["fun"](x)}


def peaks(rng: Generator, size: int) -> Arguments:
    """The residuals of a fit from far away, in which Newton's radius both grows and shrinks."""
    t, centres = np.linspace(0, size, 15 * size)[:, None], np.arange(1.5, size, 3)
    right = np.r_[rng.uniform(1, 4, len(centres)), centres, rng.uniform(0.4, 0.7, len(centres))]

    def jac(x: Any) -> Any:
        height, centre, width = x.reshape(3, -1)
        distance = (t - centre) / width
        shape = np.exp(-(distance**2) / 2)
        return np.hstack([shape, *(shape * height * distance**k / width for k in (1, 2))])

    def model(x: Any) -> Any:
        return jac(x)[:, : len(centres)] @ x[: len(centres)]

    data, spread = (
        model(right) + 0.1 * rng.standard_normal(len(t)),
        np.repeat([1.5, 0.1, 1], size // 3),
    )
    start = {"x0": right * np.exp(spread * rng.uniform(-1, 1, size)), "bounds": Bounds(0.01, 30)}
    return {"fun": lambda x: model(x) - data, "jac": jac} | start


def _spectrum(rng: Generator, size: int, condition: float) -> Any:
    """A matrix with eigenvalues from 1 to `condition`. A reflection's sign cancels in it."""
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    matrix = basis * np.geomspace(1, condition, size) @ basis.T
    return (matrix + matrix.T) / 2


def _box(rng: Generator, size: int) -> Arguments:
    """Two-sided, one-sided and equal bounds, and a start that lies on some of them."""
    lower, upper = -rng.uniform(0.2, 1.2, size), rng.uniform(0.2, 1.2, size)
    lower[::5], upper[1::7] = -np.inf, np.inf
    if size >= 10:
        lower[3] = upper[3]
    return {"x0": rng.uniform(-0.6, 0.6, size).clip(lower, upper), "bounds": Bounds(lower, upper)}


def _quartic(matrix: Any, centre: Any, weight: float) -> Arguments:
    diagonal = sparse.diags_array if sparse.issparse(matrix) else np.diag
    return {
        "fun": lambda x: (x - centre) @ (matrix @ (x - centre)) / 2 + weight * (x**2 @ x**2) / 4,
        "jac": lambda x: matrix @ (x - centre) + weight * x * x * x,
        "hess": lambda x: matrix + diagonal(3 * weight * x**2),
        "hessp": lambda x, v: matrix @ v + 3 * weight * x**2 * v,
    }


def _functions(fun: Any, jac: Any, hess: Callable[[Any], Any]) -> Arguments:
    return {"fun": fun, "jac": jac, "hess": hess, "hessp": lambda x, v: hess(x) @ v}
