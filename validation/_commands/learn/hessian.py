"""The lesson on projecting in the Hessian itself."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

import oracles
from validation._commands.learn.drawing import BLUE, GREEN, GREY, INK, ORANGE, chart, legend
from validation._commands.learn.examples import string
from validation._commands.learn.lesson import Demonstration, Lesson

_BEADS, _RANK = 200, 10
_GTOL = 1e-9
"""The force on a bead shrinks with the square of their spacing, and starts near 0.05."""
_MODELS = {
    "hessian": ("the Hessian", "o-", BLUE),
    "lanczos": ("Lanczos", "--", GREEN),
    "lbfgs": ("secant pairs", ":", INK),
}


def whole_hessian() -> Lesson:
    dense = string(_BEADS)
    matrix = csr_array(dense.hess(dense.x0))
    problem = replace(dense, hess=lambda _: matrix)
    box = problem.lower, problem.upper
    options = {"preset": "auto", "active_set": "augmented", "gtol": _GTOL, "maxiter": 5000}
    runs = {
        model: problem.solve(curvature=model, rank=None if model == "hessian" else _RANK, **options)
        for model in _MODELS
    }
    solved, (first, *_) = runs["hessian"]

    race, axes = chart("steps + 1", "projected gradient", log=True)
    axes.set_xscale("log")
    for model, (name, style, colour) in _MODELS.items():
        history = [max(entry["optimality"], _GTOL / 10) for entry in runs[model][0].history]
        axes.plot(range(1, len(history) + 1), history, style, color=colour, lw=2, label=name)

    aim, landing = first.trials[0].y, first.trials[0].x
    clipped = np.clip(aim, *box)
    shapes, axes = chart("bead", "height")
    beads = np.arange(1, _BEADS + 1)
    axes.fill_between(beads, -0.25, problem.lower, fc=GREY, alpha=0.35, label="lower bound")
    axes.plot(beads, aim, ":", color=INK, label="Newton's aim y")
    axes.plot(beads, landing, color=BLUE, lw=3, label="y projected in G")
    axes.plot(beads, clipped, "--", color=ORANGE, lw=2, label="y clipped")

    def checks(z: np.ndarray) -> dict[str, oracles.Finding]:
        return {
            "The first trial, as a projection in G": oracles.check_projection(matrix, aim, *box, z),
            "The first trial, as the minimum": oracles.check_stationarity(
                z, problem.jac(z), *box, gtol=_GTOL
            ),
        }

    return Lesson(
        anchor="whole-hessian",
        title="Projecting in the Hessian itself",
        claim="With the whole Hessian as the metric, one step solves a convex quadratic on a box.",
        formulas=[
            (r"H = G", "H = G"),
            (
                r"z = x + \mathrm{arg\,min}_{x + d\, \in\, \mathrm{box}}\; g^T d + d^T G\, d / 2",
                "z is x + d, for the d within the box that minimises gᵀd + dᵀGd/2",
            ),
        ],
        reasons=[
            "A string, a membrane or a smoother is stiff in most of its directions, so no low "
            "rank holds them. Its Hessian also links each variable only to its neighbours. One "
            "product, or one secant pair, carries news a single bead further, and a string peels "
            "off an obstacle about a bead at a time.",
            "Such a Hessian is sparse, so it is cheap to factorise, and a solve with it links all "
            "beads at once. Let hess return the matrix, and the metric can be G itself. "
            "Projecting y in G is then the same as minimising Newton's model over the box. That "
            "takes a few factorisations, each with another guess at which beads touch.",
            "If f is not quadratic, the search along the arc guards each step as before. If G is "
            "not positive definite, its diagonal is raised until it is. So H is always a metric, "
            "and the lemmas apply.",
        ],
        sound=Demonstration(
            text=f"The string over two humps here has {_BEADS} beads, and hess returns a sparse "
            f'matrix. With curvature="hessian" the run ends at step {solved.nit}. At rank '
            f"{_RANK}, Lanczos needs {runs['lanczos'][0].nit:,} steps, and secant pairs "
            f"{runs['lbfgs'][0].nit:,}.",
            checks=checks(landing),
            figure=legend(race),
            caption="The same loop with each curvature model. A step with the matrix is dearer, "
            "so this counts steps and not time.",
        ),
        broken=Demonstration(
            text="Take the same exact Newton step, but clip it. Without the humps the string "
            "would lie flat, so that is where y is. Clipping lifts only the beads that lie inside "
            "a hump, and the string is back where it began.",
            checks=checks(clipped),
            figure=legend(shapes),
            caption="In G, lifting a bead pulls its neighbours up too. The Hessian alone is not "
            "enough: the projection must use it as well.",
        ),
    )
