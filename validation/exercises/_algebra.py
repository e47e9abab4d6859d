"""The exercises on the metric: Lanczos, the product with H, and the solve with H + D."""

import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import oracles
import pnkhb
from oracles import textbook
from validation.exercises._marking import Case, Exercise, demand, numbers, unpack
from validation.exercises._matrices import Metric, metric, noise, small_metric, symmetric
from validation.problems._problem import Array

_LARGE = 300
"""At this size, an n×n matrix stands out from everything else that a function allocates."""
_BROADCAST = "H.T - H.shift takes c from every entry. T − cI needs an identity matrix."


def as_run(answer: Any) -> pnkhb.Lanczos:
    """The pair V, T, or the textbook's record of them."""
    if isinstance(answer, pnkhb.Lanczos):
        return answer
    V, T = unpack(answer, "V", "T")
    return pnkhb.Lanczos(basis=V, images=V, tridiagonal=T, residual=np.nan)


def _lanczos_cases() -> Iterator[Case]:
    def case(title: str, G: Array, g: Array, rank: int, columns: int, trap: str = "") -> Case:
        given = {"product": partial(np.matmul, G), "g": g, "rank": rank}
        return Case(title, g.size, given, {"G": G, "columns expected": columns}, trap)

    G = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 1]])
    yield case("Two steps", G, np.array([1.0, 2, 2]), 2, 2)
    yield case("A plain matrix", symmetric(np.arange(1.0, 7)), noise(6), 4, 4)
    trap = "G need not be positive definite. Lanczos divides only by the lengths of vectors."
    yield case("An indefinite matrix", symmetric([-3, -1, 1, 2, 5]), noise(5), 3, 3, trap)
    trap = "There are at most n orthonormal columns, whatever rank asks for."
    yield case("A rank above n", symmetric([1, 2, 4, 8, 9]), noise(5), 8, 5, trap)
    trap = (
        "The Krylov space has run out. Stop when the new vector is only rounding beside T's "
        "entries, before you divide by its length, and return the columns that you have."
    )
    yield case("An eigenvector", np.diag([2.0, 3, 4, 5]), np.array([3.0, 0, 0, 0]), 3, 1, trap)
    yield case("Two distinct eigenvalues", symmetric([1, 3, 1, 3]), noise(4), 4, 2, trap)
    trap = "Small is not zero. Compare the new vector's length with T's entries, not with 1."
    yield case("Tiny units", 1e-15 * symmetric(np.arange(1.0, 7)), 1e-15 * noise(6), 3, 3, trap)
    trap = "With g = 0 there is nothing to find: V is n×0 and T is 0×0."
    yield case("A zero gradient", symmetric(np.arange(1.0, 8)), np.zeros(7), 2, 0, trap)
    trap = (
        "Once a Ritz value converges, rounding brings its direction back. Orthogonalise each new "
        "vector against all the earlier columns, and not only the last two."
    )
    yield case("A wide spectrum", symmetric(np.geomspace(1, 1e6, 40)), noise(40), 25, 25, trap)


def _examine_lanczos(function: Callable[..., Any], case: Case) -> None:
    (product, g, rank), columns, calls = case.arguments.values(), case.facts["columns expected"], []

    def counted(v: Array) -> Array:
        calls.append(v)
        hint = "Products are the whole cost. Take one for each column, and read T off from them."
        demand(len(calls) <= rank, "There are at most rank products with G", hint)
        return product(v)

    run = as_run(function(counted, g, rank))
    hint = "The vectors are the columns of V: rank of them, unless the Krylov space runs out first."
    V = numbers(run.basis, "V", g.size, columns, hint=hint)
    T = numbers(run.tridiagonal, "T", columns, columns)
    run = as_run((V, T))

    hint = "Take from Gv its part along every earlier column, before you scale it to length 1."
    if not all(oracles.check_orthogonality(column[:, None]) for column in V.T):
        hint = "Scale each column to length 1, the first one included."
    demand(oracles.check_orthogonality(V), "VᵀV = I", hint)
    form = oracles.check_lanczos(run, product, g, columns=())
    if form.detail == "start":
        demand(form, "The first column of V is along g", "Start from −g, scaled to length 1.")
    hint = "The length of each new vector goes both above and below the diagonal."
    demand(form, "T is symmetric and tridiagonal", hint)
    hint = (
        "T[j, j] is vⱼᵀGvⱼ. Beside it goes the length of the next vector, taken after you "
        "orthogonalise it and before you scale it."
    )
    demand(oracles.check_lanczos(run, product, g), "VᵀGV = T, and V spans the Krylov space", hint)


def _lean_answer(function: Callable[..., Any], case: Case, name: str) -> Array:
    """The function's vector, which it must find without an n×n matrix."""
    tracemalloc.start()
    try:
        answer, peak = function(*case.arguments.values()), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    answer = numbers(answer, name, case.size)
    demand(case.size < _LARGE or peak < 8 * case.size**2, "No n×n matrix is formed", case.trap)
    return answer


def _shifted_everywhere(H: Metric) -> Metric:
    """The metric of someone who takes c from every entry of T, and not from its diagonal."""
    return replace(H, T=H.T - H.shift * (1 - np.eye(len(H.T))))


def _times_cases() -> Iterator[Case]:
    def case(title: str, H: Metric, trap: str = "") -> Case:
        return Case(title, len(H.V), {"H": H, "v": noise(len(H.V))}, trap=trap)

    yield case("Rank one", small_metric())
    yield case("Rank three", metric(5, [2, 7, 30], 0.3))
    yield case("Full rank", metric(3, [1, 4, 9], 2.0))
    yield case("A stiff metric", metric(8, [1e-2, 1, 1e6], 1e-3))
    yield case("Rank zero", metric(4, [], 2.0), "V may have no columns. H is then cI.")
    trap = "Multiply from the right, Vᵀv first, so that every intermediate result is a vector."
    yield case("Many variables", metric(_LARGE, [1, 5, 20], 0.1), trap)


def _examine_times(function: Callable[..., Any], case: Case) -> None:
    (H, v), answer = case.arguments.values(), _lean_answer(function, case, "Hv")

    def is_product(H: Metric, image: Array) -> oracles.Finding:
        return oracles.check_newton_equation(H, 0 * v, -image, v, 1.0)

    inside = H.V @ (H.V.T @ v)
    hint = "Split v into VVᵀv and the rest. H acts as T on the first, and as c on the second."
    if is_product(H, answer - H.shift * inside):
        hint = "On the range of V you have T + cI, so the shift counts twice there."
    elif any(is_product(H, answer + H.shift * lost) for lost in (v, v - inside)):
        hint = "The part of v outside the range of V is lost. H multiplies it by c."
    elif is_product(_shifted_everywhere(H), answer):
        hint = _BROADCAST
    demand(is_product(H, answer), "The result is V(T − cI)Vᵀv + cv", hint)


def _woodbury_cases() -> Iterator[Case]:
    def case(title: str, H: Metric, D: Any, trap: str = "") -> Case:
        given = {"H": H, "D": np.array(D, dtype=float), "rhs": noise(len(D))}
        return Case(title, len(D), given, trap=trap)

    yield case("Rank one", small_metric(), [1.5, 0.5])
    yield case("Rank two", metric(3, [2, 9], 0.3), [0.5, 0, 4])
    yield case("Rank three", metric(6, [0.1, 7, 30], 0.4), np.arange(6))
    yield case("No diagonal", metric(4, [2, 9], 0.3), np.zeros(4))
    trap = (
        "B = T − cI is singular when c is an eigenvalue of T. Multiply the small system through "
        "by B, so that no inverse of it is left."
    )
    H = replace(metric(4, [1, 1], 2.0), T=np.diag([2.0, 5]))
    yield case("A shift that is a Ritz value", H, [1, 2, 3, 4], trap)
    trap = "Dividing by c + D gives the 0 that is wanted. Multiplying by it gives NaN."
    yield case("Infinite entries in D", metric(4, [2, 9], 0.3), [np.inf, 1, 0, np.inf], trap)
    trap = "Late in a projection D is like this. Divide by c + D, and never subtract its entries."
    D = np.geomspace(1e-12, 1e12, 8)
    yield case("A diagonal from 1e-12 to 1e12", metric(8, [1, 20, 300], 0.1), D, trap)
    yield case("Rank zero", metric(5, [], 2.0), np.arange(5), "V may have no columns.")
    trap = "Keep c + D as a vector and divide by it. The only system to solve is l×l."
    yield case("Many variables", metric(_LARGE, [1, 5, 20], 0.1), np.arange(_LARGE), trap)


def _examine_woodbury(function: Callable[..., Any], case: Case) -> None:
    (H, D, rhs), u = case.arguments.values(), _lean_answer(function, case, "u")
    D = np.minimum(D, 1e100)  # The check takes finite entries, and these act as infinite ones.
    if finding := oracles.check_woodbury(H, rhs, D, u):
        return
    doubled = replace(H, T=H.T + H.shift * np.eye(len(H.T)))
    hint = "Put u = E⁻¹(rhs − Va) into a = BVᵀu, and solve that l×l system for a. "
    hint += "Keep the order of the factors, since B and VᵀE⁻¹V do not commute."
    if oracles.check_woodbury(doubled, rhs, D, u):
        hint = "The shift counts twice. E already holds c, so the low-rank part is T − cI, not T."
    elif oracles.check_woodbury(H, rhs, None, u):
        hint = "You have solved Hu = rhs. D belongs in the diagonal part, E = c + D."
    elif oracles.check_woodbury(H, rhs, D, 2 * rhs / (H.shift + D) - u):
        hint = "The low-rank correction has the wrong sign: it is taken away from E⁻¹rhs."
    elif oracles.check_woodbury(_shifted_everywhere(H), rhs, D, u):
        hint = _BROADCAST
    demand(finding, "(H + diag(D))u = rhs", hint)


LANCZOS = Exercise(_lanczos_cases, _examine_lanczos, textbook._lanczos, ("V", "T"))
TIMES = Exercise(_times_cases, _examine_times, textbook._times)
WOODBURY = Exercise(_woodbury_cases, _examine_woodbury, textbook._woodbury)
