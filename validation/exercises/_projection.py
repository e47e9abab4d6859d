"""The exercises on Algorithm 1: one Newton step, and the whole projection."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import oracles
import pnkhb
from oracles import textbook
from oracles._checks.interior import NewtonSteps, Quadratic
from oracles._inputs.operator import Operator
from validation.exercises._marking import Case, Exercise, Wrong, demand, numbers, unpack
from validation.exercises._matrices import Metric, metric, noise, small_metric
from validation.problems._problem import Array

ACCURACY = 1e-6
"""The error that a student's projection may have, as a fraction of ‖z − y‖."""
_STEP = "dz", "dw", "dlam", "beta"


def _step_cases() -> Iterator[Case]:
    def case(title: str, H: Metric, lower: Any, upper: Any, trap: str = "", **change: Any) -> Case:
        size, dense = len(H.V), Operator(H).dense()
        lower, upper = np.full(size, lower, dtype=float), np.full(size, upper, dtype=float)
        below, above, eye = np.isfinite(lower), np.isfinite(upper), np.eye(size)
        K, b = np.vstack([eye[below], -eye[above]]), np.append(lower[below], -upper[above])
        point: dict[str, Any] = {"y": 3 * noise(size), "z": noise(size, 1), "share": 0.1}
        point |= {"w": np.abs(noise(b.size, 2)), "lam": np.abs(noise(b.size, 3))} | change
        y, z, share, w, lam = point.values()
        given = {
            "solve": lambda D, rhs: np.linalg.solve(dense + np.diag(_diagonal(D, size)), rhs),
            "K": sparse.csr_array(K),
            "w": w,
            "lam": lam,
            "r": dense @ (z - y) - K.T @ lam,
            "v": K @ z - b - w,
            "target": share * float(np.mean(w * lam)),
            "to_boundary": 0.9,
        }
        return Case(title, size, given, {"H": H, "_point": (y, z, lower, upper)}, trap)

    yield case("Two lower bounds", small_metric(), 0, np.inf)
    yield case("A closed box", metric(3, [2, 9], 0.3), -1, 1)
    near: dict[str, Any] = {"w": np.array([0.1, 1]), "z": np.array([-1.0, 1])}
    yield case("A point outside the box", small_metric(), 0, np.inf, **near)
    far: dict[str, Any] = {
        "y": np.array([3.0, 2]),
        "z": np.ones(2),
        "w": np.ones(2),
        "lam": np.full(2, 4.0),
    }
    yield case("Bounds that should let go", small_metric(), 0, np.inf, **far)
    trap = "A variable may have no row in K, or one, or two. Leave the bookkeeping to K and Kᵀ."
    sides = [0, -np.inf, -1, -np.inf], [np.inf, 2, 1, np.inf]
    yield case("Every kind of bound", metric(4, [1, 5], 0.5), *sides, trap)
    trap = "No entry of w or λ falls here, so nothing limits the step, and β is 1."
    calm = {"y": np.zeros(3), "z": np.ones(3), "w": np.ones(3), "lam": np.ones(3), "share": 4.0}
    yield case("A step that is not blocked", metric(3, [1.0], 1.0), 0, np.inf, trap, **calm)
    trap = "Near the answer, w and λ range over many decades. Add no guard against small ones."
    ends = {"w": np.resize([1e-9, 1.0], 5), "lam": np.resize([1.0, 1e-9], 5)}
    yield case("Near the answer", metric(5, [1, 50], 0.1), 0, np.inf, trap, z=ends["w"], **ends)


def _diagonal(D: Array, size: int) -> Array:
    if np.shape(D) != (size,):
        raise ValueError(f"solve takes D as a vector of shape ({size},), not {np.shape(D)}")
    return D


def _examine_step(function: Callable[..., Any], case: Case) -> None:
    H, (y, z, lower, upper) = Operator(case.facts["H"]).claiming(ACCURACY), case.facts["_point"]
    w, lam, target, share = (case.arguments[key] for key in ("w", "lam", "target", "to_boundary"))
    dz, dw, dlam, beta = unpack(function(*case.arguments.values()), *_STEP)
    step = pnkhb.InteriorStep(
        lower_rows=np.isfinite(lower),
        upper_rows=np.isfinite(upper),
        z=z,
        slack=w,
        multipliers=lam,
        target=target,
        dz=numbers(dz, "dz", z.size),
        dslack=numbers(dw, "dw", w.size),
        dmultipliers=numbers(dlam, "dlam", w.size),
        length=0.0,
    )

    def check(length: float) -> oracles.Finding:
        return oracles.check_interior_step(H, y, lower, upper, replace(step, length=length))

    # With a length of 0 only the equations can fail. With those right, only the length can.
    if not check(0.0):
        raise _first_broken(NewtonSteps(Quadratic(H, y, (lower, upper)), [step]))
    beta = float(numbers(beta, "beta"))
    hint = "Only entries that fall can limit β. It is never more than the full step."
    demand(0 < beta <= 1, "0 < β ≤ 1", hint)
    hint = "Both w and λ limit β. Find where the first entry of either reaches 0."
    if check(beta * (1 - 1e-9)):
        hint = "Your step ends on the boundary. Go only the share to_boundary of the way there."
    demand(bool(check(beta * (1 + 1e-9))), "w + βΔw and λ + βΔλ are positive", hint)
    right = check(beta / share * (1 - 1e-9)) and (beta == 1 or not check(beta / share * (1 + 1e-9)))
    hint = "Find the length at which an entry first reaches 0. Scale it, and only then cap it at 1."
    demand(right, "β is to_boundary times the way to the boundary, or 1 if that is less", hint)


def _first_broken(step: NewtonSteps) -> Wrong:
    """A wrong Δw spoils Δλ, and either spoils the first equation, so they are blamed in turn."""
    if not np.allclose(step.primal, 0):
        return Wrong("KΔz − Δw = −v", "Δw is not only KΔz. It also closes the residual v.")
    if not np.allclose(step.centring, 0):
        hint = "Solve this equation for Δλ, entry by entry, with the whole of Δw."
        return Wrong("λΔw + wΔλ = target − wλ", hint)
    if not np.allclose(step.dual, 0):
        hint = (
            "Put Δw and Δλ into this equation to get the system for Δz. Check the signs on its "
            "right side, and that an upper bound adds to the diagonal D just as a lower one does."
        )
        return Wrong("HΔz − KᵀΔλ = −r", hint)
    hint = "They nearly do. Add no small number to guard a division, and keep double precision."
    return Wrong("The three equations hold to rounding", hint)


def _project_cases() -> Iterator[Case]:
    def case(title: str, H: Metric, y: Any, lower: Any, upper: Any, trap: str = "") -> Case:
        vectors = {"y": y, "lower": lower, "upper": upper}
        given = {name: np.full(len(H.V), value, dtype=float) for name, value in vectors.items()}
        return Case(title, len(H.V), {"metric": H} | given, trap=trap)

    tilted, H = Metric(np.eye(2), np.array([[1.0, 1], [1, 2]]), 1.0), metric(4, [2, 30], 0.5)
    yield case("The paper's Example 1", tilted, [-1, 0], [-5, 3], [0, 8])
    yield case("A unit box", H, [-2, 0.5, 3, 1.5], -1, 1)
    yield case("Many bounds", metric(30, np.geomspace(1, 100, 5), 0.5), 2 * noise(30), -1, 1)
    trap = "If y is in the box, it is its own projection. Return it before you divide by w = 0."
    yield case("A point inside the box", H, noise(4), -9, 9, trap)
    yield case("No bounds", H, noise(4), -np.inf, np.inf, trap)
    trap = "An infinite bound has no row in K, so that no infinite number enters the arithmetic."
    sides = [0, -np.inf, -1, -np.inf], [np.inf, 0, 1, np.inf]
    yield case("Infinite bounds", H, [-2, 1, 3, 1], *sides, trap)
    trap = "A variable with equal bounds must not move. Give it an infinite D, and r = 0."
    yield case("Equal bounds", H, [-2, 1, 3, 1], [0.5, -1, -1, -2], [0.5, 1, 1, 2], trap)
    trap = "The stopping test must not depend on the units. Compare the gap with dᵀHd."
    tiny = metric(5, [2e-8, 3e-7], 5e-9)
    yield case("Tiny units", tiny, 2e-6 * noise(5), -1e-6, 1e-6, trap)
    trap = (
        "A bound is touched here with no force, so the error is only the square root of the gap. "
        "Stop at a gap of tol²·dᵀHd."
    )
    yield case("A bound with no force", tilted, [-1, 0], [-4, 3], [0, 8], trap)
    trap = "A small gap says less in a soft direction. Go on until it is below tol²·dᵀHd."
    yield case("A stiff metric", metric(10, [1, 30, 1e3], 1e-2), 2 * noise(10), -1, 1, trap)


def _examine_project(function: Callable[..., Any], case: Case) -> None:
    H, y, lower, upper = case.arguments.values()
    answer = function(H, y, lower, upper)
    z = numbers(answer.x if isinstance(answer, pnkhb.Projection) else answer, "z", y.size)
    check = partial(oracles.check_projection, H, y, lower, upper, referee="certificate")
    allowance = partial(Operator(H).claiming(ACCURACY).allowance, y)
    if finding := check(z, accuracy=allowance(z)):
        return
    hint = (
        "Exercises 2 to 4 must pass first. Then check r = Hd − Kᵀλ and v = Kd − b − w, and that "
        "d, w and λ all move by β at each step."
    )
    if np.array_equal(z, np.clip(y, lower, upper)):
        hint = "That is y clipped, which is nearest in the Euclidean norm and not in H."
    elif check(y + z, accuracy=allowance(y + z)):
        hint = "You have returned d. The point is z = y + d."
    elif ((lower < z) & (z < upper)).all():
        hint = (
            "Your point is still inside the box, on its way. One full step makes r and v zero, so "
            "test the gap wᵀλ as well, and aim each step at a target below the mean of wλ."
        )
    demand(finding, "z is the point of the box that is nearest to y in H", hint)


INTERIOR_STEP = Exercise(_step_cases, _examine_step, textbook._interior_step, _STEP)
PROJECT = Exercise(_project_cases, _examine_project, textbook.project)
