"""The exercises on the lemmas. The notebook shows the two solutions as they are written here."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import oracles
from oracles._inputs.operator import Operator
from validation.exercises._marking import Case, Exercise, demand, numbers, unpack
from validation.exercises._matrices import Metric, metric, small_metric, symmetric
from validation.problems._problem import Array


def _uphill(H: Array) -> tuple[Array, Array]:
    """A point x ≥ 0 and a gradient g from which the clipped Newton step goes uphill."""
    coupling = np.abs(H - np.diag(np.diag(H)))
    i, j = np.unravel_index(coupling.argmax(), H.shape)
    # Choose the step s first. Clipping removes s[i] and leaves d = s[j]·eⱼ, so that
    # gᵀd = −dᵀHs = −H[j, j] − s[j]·H[i, j]·s[i]. A long s[i] makes that positive.
    x, s = np.ones(len(H)), np.zeros(len(H))
    x[i], s[i], s[j] = 0, -2 * H[j, j] / coupling[i, j], np.sign(H[i, j])
    return x, -H @ s


def _uphill_cases() -> Iterator[Case]:
    def case(title: str, H: Any, trap: str = "") -> Case:
        return Case(title, len(H), {"H": np.array(H, dtype=float)}, trap=trap)

    yield case("The metric of Example 1", [[1, 1], [1, 2]])
    trap = "The sign of H[i, j] decides which way the free variable must move."
    yield case("A negative coupling", [[2, -1], [-1, 1]], trap)
    trap = "The weaker the coupling, the longer the part of the step that clipping removes must be."
    yield case("A weak coupling", [[1, 1e-3], [1e-3, 1]], trap)
    trap = (
        "Not every pair of variables is coupled. Look for an entry off the diagonal that is not 0."
    )
    yield case("One coupled pair", [[1, 0, 0], [0, 2, 1], [0, 1, 3]], trap)
    trap = "Two coupled variables are enough. Choose the step s, with zeros elsewhere, and g = −Hs."
    yield case("A full matrix", symmetric(np.geomspace(1, 100, 5)), trap)


def _examine_uphill(function: Callable[..., Any], case: Case) -> None:
    H = case.arguments["H"]
    x, g = unpack(function(H), "x", "g")
    x, g = numbers(x, "x", len(H)), numbers(g, "g", len(H))
    hint = "The lemma starts from a point of the box. Put x on a bound, but not beyond it."
    demand(oracles.check_feasible(x, 0.0, None), "x ≥ 0", hint)
    y = x - np.linalg.solve(H, g)
    z = np.maximum(y, 0)
    hint = "Nothing is clipped, and Newton's own step goes downhill. Aim it through a bound."
    demand((y < 0).any(), "y = x − H⁻¹g is outside the box", hint)
    hint = (
        "Clipping is harmless here. Let it remove the part of the step that goes downhill, and "
        "leave a coupled part that goes uphill."
    )
    broken = oracles.check_descent(H, x, g, z, 1.0).verdict is oracles.Verdict.FAIL
    demand(broken, "The clipped step breaks Lemma 1", hint)
    hint = "Lemma 1 is broken, but f still falls. Make the part that clipping removes longer."
    demand(g @ (z - x) > 0, f"gᵀd > 0, where yours is {g @ (z - x):.3g}", hint)


def _safe_step(H: Metric, lipschitz: float, armijo: float) -> float:
    """The largest μ at which Armijo's test passes, whatever f, x and the box may be."""
    # With s the least eigenvalue of H, Lemma 1 gives ‖d‖² ≤ −μgᵀd/s. So the change in f is at
    # most gᵀd + L‖d‖²/2 ≤ (1 − μL/2s)·gᵀd, and the bracket must be at least α.
    n, rank = H.V.shape
    s = np.linalg.eigvalsh(H.T).min(initial=H.shift if rank < n else np.inf)
    return 2 * s * (1 - armijo) / lipschitz


def _safe_step_cases() -> Iterator[Case]:
    def case(title: str, H: Metric, lipschitz: float, armijo: float, trap: str = "") -> Case:
        return Case(title, len(H.V), {"H": H, "lipschitz": lipschitz, "armijo": armijo}, trap=trap)

    yield case("Rank one", small_metric(), 8.0, 0.25)
    yield case("The usual constants", metric(6, [2, 9, 40], 1e-3), 50.0, 1e-4)
    trap = "H has T's eigenvalues as well as c, and one of those may be the least."
    yield case("A Ritz value below the shift", metric(3, [0.2, 5], 1.0), 6.0, 0.1, trap)
    trap = "When V is square, nothing is left outside its range, and c is no eigenvalue of H."
    yield case("Full rank", metric(3, [1, 2, 5], 0.01), 9.0, 0.1, trap)
    yield case("Rank zero", metric(4, [], 0.5), 4.0, 0.1, "V may have no columns. H is then cI.")


def _examine_safe_step(function: Callable[..., Any], case: Case) -> None:
    H, lipschitz, armijo = case.arguments.values()
    mu = float(numbers(function(H, lipschitz, armijo), "μ"))
    demand(mu > 0, "μ > 0", "A short enough step always passes.")
    curvatures, axes = np.linalg.eigh(Operator(H).dense())

    def passes(size: float) -> bool:
        """On the worst problem: f = L‖x‖²/2 with no bounds, from x along H's softest direction."""
        x = axes[:, 0]
        z = x - size * lipschitz / curvatures[0] * x
        values = {"before": lipschitz * (x @ x) / 2, "after": lipschitz * (z @ z) / 2}
        return bool(oracles.check_armijo(x, lipschitz * x, z, armijo=armijo, **values))

    worst = "f = L‖x‖²/2, from x along the softest direction of H"
    hint = "A step is longest where H is softest, so it is H's least eigenvalue that counts."
    if passes(mu * (1 - armijo) * (1 - 1e-6)):
        hint = "That μ only keeps f from rising. The share α of the predicted fall must be left."
    demand(passes(mu * (1 - 1e-6)), f"Armijo's test passes at μ for {worst}", hint)
    hint = "Your μ is safe, but gives something away. The gradient's prediction is off by at most "
    hint += "L‖d‖²/2: keep the half."
    demand(not passes(mu * (1 + 1e-6)), f"Any longer step fails for {worst}", hint)


UPHILL = Exercise(_uphill_cases, _examine_uphill, _uphill, ("x", "g"))
SAFE_STEP = Exercise(_safe_step_cases, _examine_safe_step, _safe_step)
