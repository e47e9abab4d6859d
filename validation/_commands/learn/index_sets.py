"""The lesson on which variables to hold."""

from dataclasses import replace

import numpy as np

import oracles
from validation._commands.learn.drawing import BLUE, GREEN, GREY, INK, ORANGE, chart, legend
from validation._commands.learn.examples import string
from validation._commands.learn.lesson import Demonstration, Lesson

_RULES = {
    "none": ("no index", ":", INK),
    "boundary": ("boundary index", "--", GREEN),
    "augmented": ("augmented index", "-", BLUE),
}


def index_sets() -> Lesson:
    problem, gtol = string(), 1e-6
    box, rank = (problem.lower, problem.upper), 10
    options = {"rank": rank, "shift": 1.0, "projection": "auto", "gtol": gtol, "maxiter": 5000}
    results = {rule: problem.solve(active_set=rule, **options)[0] for rule in _RULES}
    race, axes = chart("iteration", "projected gradient", log=True)
    axes.set_xscale("log")
    checks = {}
    for rule, (name, style, colour) in _RULES.items():
        result = results[rule]
        history = [max(entry["optimality"], gtol / 10) for entry in result.history[1:]]
        axes.plot(range(1, len(history) + 1), history, style, color=colour, lw=2, label=name)
        checks[f"{name.capitalize()}, after {result.nit} steps"] = oracles.check_stationarity(
            result.x, problem.jac(result.x), *box, gtol=gtol
        )

    touching = problem.x0 == problem.lower
    glued = replace(problem, upper=np.where(touching, problem.lower, problem.upper))
    frozen = glued.solve(active_set="boundary", gtol=gtol)[0].x
    shapes, axes = chart("bead", "height")
    beads = np.arange(1, len(frozen) + 1)
    axes.fill_between(beads, -0.25, problem.lower, fc=GREY, alpha=0.35, label="lower bound")
    axes.plot(beads, results["augmented"].x, "o-", color=BLUE, ms=3, label="the minimum")
    axes.plot(beads, frozen, "s--", color=ORANGE, ms=3, label="held beads frozen")

    return Lesson(
        anchor="index-sets",
        source=[oracles.textbook._held],
        title="The index sets",
        claim="Holding variables at their bounds changes the speed, and not the answer.",
        formulas=[
            (
                r"H = \mathrm{diag}\,(H_{\mathrm{free}},\; \nu I_{\mathrm{held}})",
                "H is block diagonal: the Lanczos metric on the free variables, νI on the held",
            ),
            (
                r"z_i = \mathrm{clip}\,(x_i - \mu\, g_i\, /\, \nu) \quad \mathrm{if\ held}",
                "a held variable goes to clip(xᵢ − μgᵢ/ν)",
            ),
        ],
        reasons=[
            "Near the answer, most of the gradient pushes against bounds. Lanczos starts from the "
            "gradient, so it would spend its few products on variables that cannot move. An index "
            "set holds them out. The boundary index holds each variable that is at a bound, or "
            "within a small margin of one. The augmented index holds it only if the gradient also "
            "pushes it outward, so a variable that wants to leave gets curvature at once.",
            "Held does not mean frozen. A held variable takes a gradient step, scaled by ν to "
            "match the others. Its block of H is diagonal, and there clipping is the true "
            "projection. So H is still one positive definite metric, and all three lemmas apply.",
        ],
        sound=Demonstration(
            text=f"A taut string of {len(beads)} beads starts draped over two humps, and must "
            f"lift off their sides. We solve it with each rule, at rank {rank} and shift 1.",
            checks=checks,
            figure=legend(race),
            caption="All three reach the same tolerance. The rule decides how soon.",
        ),
        broken=Demonstration(
            text="Freeze the beads that start on a bound, as if ν were infinite. The rest settle, "
            "but nothing can release a bead that was held by mistake.",
            checks={
                "The string with frozen beads": oracles.check_stationarity(
                    frozen, problem.jac(frozen), *box, gtol=gtol
                )
            },
            figure=legend(shapes),
            caption="The frozen string clings to the humps where the true one spans the gaps.",
        ),
    )
