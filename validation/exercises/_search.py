"""The exercise on the search along the projected arc."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import oracles
from oracles import textbook
from validation.exercises._marking import Case, Exercise, demand, numbers
from validation.problems._problem import Array


def _cases() -> Iterator[Case]:
    def case(
        title: str,
        reach: float,
        trap: str = "",
        *,
        floor: float = -99,
        wall: Any = None,
        **change: Any,
    ) -> Case:
        """f = ‖z‖²/2 in the metric I/reach, so that z = t·x. Below t = −2, f may be `wall`."""
        x = np.array([0.6, 0.8])

        def trial(mu: float) -> tuple[Array, float]:
            t = max(1 - mu * reach, floor)
            return t * x, t**2 / 2 if wall is None or t >= -2 else wall

        given = {"trial": trial, "x": x, "f": 0.5, "g": x.copy(), "mu": 1.0}
        given |= {"armijo": 1e-4, "backtrack": 0.5, "maxls": 11} | change
        arc = f"t·x, with t = max(1 − {reach:g}μ, {floor:g})"
        formula = "‖z‖²/2" if wall is None else f"‖z‖²/2, or {wall} below t = −2"
        return Case(title, 2, given, {"z": arc, "f(z)": formula}, trap)

    yield case("A first trial that passes", 1)
    yield case("A step that overshoots", 10)
    # The test passes while μ·reach ≤ 2(1 − armijo), which is 1.4 in the next two.
    yield case("A fall that is too small", 8 * 1.42, armijo=0.3)
    yield case("A fall that is just enough", 4 * 1.38, armijo=0.3)
    trap = "Start from the mu that you are given, and multiply it by backtrack."
    yield case("Other constants", 50, trap, mu=0.6, backtrack=0.2)
    trap = "A bound cuts the move short. Predict the fall from z − x, and not from the direction."
    yield case("A bound in the way", 30, trap, floor=0.5, armijo=0.3)
    trap = "NaN fails every comparison. Ask whether a trial passes, and not whether it fails."
    yield case("A value that is NaN", 10, trap, wall=math.nan)
    trap = "Make exactly maxls trials before you give up, and then return None."
    yield case("The last trial passes", 10, trap, maxls=4)
    yield case("No trial passes", 10, trap, maxls=3)


def _examine(function: Callable[..., Any], case: Case) -> None:
    trial, x, f, g, first, armijo, backtrack, maxls = case.arguments.values()
    sizes: list[float] = []

    def watched(mu: float) -> tuple[Array, float]:
        hint = "Count the trials. After maxls of them, return None."
        demand(len(sizes) < maxls, "There are at most maxls trials", hint)
        hint = "Each trial costs a projection. Call trial once for each μ, starting with mu itself."
        in_turn = math.isclose(mu, first * backtrack ** len(sizes))
        demand(in_turn, "The trials are at mu, backtrack·mu, and so on", hint)
        sizes.append(mu)
        return trial(mu)

    def passes(mu: float, share: float = armijo) -> oracles.Finding:
        z, after = trial(mu)
        return oracles.check_armijo(x, g, z, before=f, after=after, armijo=share)

    answer = function(watched, x, f, g, first, armijo, backtrack, maxls)
    demand(sizes, "There is at least one trial", "trial(mu) gives z and f(z).")
    hint = "Stop at the first trial with f(z) < f + armijo·gᵀ(z − x). Note that gᵀ(z − x) < 0."
    for mu in sizes if answer is None else sizes[:-1]:
        demand(not passes(mu), f"The trial at μ = {mu:g} passes, so the search returns it", hint)
    if answer is None:
        demand(len(sizes) == maxls, "The search gives up only after maxls trials", hint)
        return
    hint = "Return the μ that passed, as it was when you tried it."
    is_last = math.isclose(numbers(answer, "The step size"), sizes[-1])
    demand(is_last, f"The result is the last trial's step size, {sizes[-1]:g}", hint)
    hint = "f must fall: the test is f(z) < f + armijo·gᵀ(z − x), where gᵀ(z − x) < 0."
    if passes(sizes[-1], 0.0):
        hint = (
            "f falls, but not by enough. It must give the share armijo of the fall gᵀ(z − x) that "
            "is predicted, and z − x has μ in it already."
        )
    demand(passes(sizes[-1]), "f(z) ≤ f + armijo·gᵀ(z − x) at the step that is returned", hint)


SEARCH = Exercise(_cases, _examine, textbook._search)
