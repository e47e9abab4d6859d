"""Lessons on the projection: why it needs the metric, and how Algorithm 1 finds it."""

import numpy as np
from scipy.optimize import brentq

import oracles
import pnkhb
from validation._commands.learn import explorers
from validation._commands.learn.drawing import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    chart,
    circle,
    legend,
    mark,
    path,
    plane,
)
from validation._commands.learn.examples import Array, Example, tilted_bowl
from validation._commands.learn.lesson import Demonstration, Lesson, worst


def stall() -> Lesson:
    bowl = tilted_bowl()
    solved, (first, *_) = bowl.solve()
    stuck, (clipping, *_) = bowl.solve(projection="euclidean")
    metric, x0, y, box = first.metric, bowl.x0, first.trials[0].y, (bowl.lower, bowl.upper)
    sizes = np.linspace(0, 1, 57)

    def checks(z: Array, end: Array) -> dict[str, oracles.Finding]:
        return {
            "The first trial, against exact arithmetic": oracles.check_projection(
                metric, y, *box, z, referee="exact"
            ),
            "The point where the solver stops": oracles.check_stationarity(
                end, bowl.jac(end), *box, gtol=1e-6
            ),
        }

    arcs, axes = plane(bowl, (-7.5, 3), (-1, 8.5))
    path(axes, [x0, y], ":", color=INK, label="Newton step")
    path(axes, [bowl.projected(metric, x0, mu) for mu in sizes], c=BLUE, lw=3, label="metric arc")
    clipped = [bowl.clipped(metric, x0, mu) for mu in sizes]
    path(axes, clipped, "--", color=ORANGE, lw=2, label="clipped arc")
    path(axes, [x0, solved.x], "-.", color=GREEN, label="project once, then search")
    path(axes, circle(metric, y, solved.x), color=BLUE, lw=0.8)
    mark(axes, x0, "$x_0$", INK, (7, 3))
    mark(axes, y, "$y$", INK, (7, -3))
    mark(axes, solved.x, _name(solved.x), BLUE, (-6, 6))
    mark(axes, stuck.x, _name(stuck.x), ORANGE, (6, 6))

    values, axes = chart("step size μ", f"f along the arc from {_name(stuck.x)}")
    for land, style, colour, name in (
        (bowl.projected, "-", BLUE, "metric arc"),
        (bowl.clipped, "--", ORANGE, "clipped arc"),
    ):
        along = [bowl.fun(land(metric, stuck.x, mu)) for mu in sizes]
        axes.plot(sizes, along, style, color=colour, lw=2, label=name)

    return Lesson(
        anchor="stall",
        title="Why clipping stalls",
        claim="A Newton step that leaves the box must return in the metric that chose it.",
        formulas=[
            (r"y = x - \mu H^{-1} g", "y = x − μH⁻¹g"),
            (
                r"z = \mathrm{arg\,min}_{w \in \mathrm{box}}\; (w - y)^T H\, (w - y)",
                "z is the w in the box that minimises (w − y)ᵀH(w − y)",
            ),
        ],
        reasons=[
            "Newton's method models f as a bowl, and a full step aims at its bottom, y. When y "
            "is out of bounds, the best we can do is the bowl's lowest point inside the box. The "
            "bowl's level curves are ellipses around y, so we grow an ellipse until it touches "
            "the box. That is the projection in the metric H.",
            "Clipping each coordinate grows a circle instead. It forgets that the variables are "
            "coupled: when a bound stops one of them, the best value of the other changes. As μ "
            "runs from 0 to 1, each rule traces a bent path, its projected arc.",
        ],
        sound=Demonstration(
            text="The paper's Example 1 is f = xᵀGx/2 + x₁ + x₂ with G = [1 1; 1 2], on "
            f"[−5, 0] × [3, 8]. With H = G the model is f itself, and step {solved.nit} lands on "
            f"the minimum, {_name(solved.x)}.",
            checks=checks(first.trials[0].x, solved.x),
            figure=legend(arcs),
            caption="The paper's Figure 1, from real solves. At the edge, the two arcs turn "
            "opposite ways. The thin ellipse around y touches the box at the minimum.",
        ),
        broken=Demonstration(
            text=f"Keep the exact Hessian, but clip. The solver reaches {_name(stuck.x)}, where "
            f"f is {stuck.fun:.3g} and not {solved.fun:.3g}. From there Newton's step points "
            "straight down, and clipping undoes all of it.",
            checks=checks(clipping.trials[0].x, stuck.x),
            figure=legend(values),
            caption="No line search can rescue clipping: every μ gives the same point. The "
            "metric arc from that point goes downhill to the minimum.",
        ),
        explorer=explorers.arcs,
    )


def central_path() -> Lesson:
    bowl = tilted_bowl()
    first = bowl.solve()[1][0]
    metric, y = first.metric, first.trials[0].y
    problem = metric, y, bowl.lower, bowl.upper
    steps: list[pnkhb.InteriorStep] = []
    found = pnkhb.project(*problem, method="ipm", observer=steps.append)
    gaps = [float(np.mean(step.slack * step.multipliers)) for step in steps]
    residuals = np.array([_residual(bowl, metric, y, step) for step in steps])
    early = int(np.argmax(residuals < 1e-10))

    iterates = np.array([step.z for step in steps])
    strays = np.count_nonzero(np.abs(iterates - iterates.clip(*problem[2:])).max(axis=1) > 1e-9)

    route, axes = plane(bowl, (-5.4, 0.4), (iterates[:, 1].min() - 0.6, 6))
    centres = [_centre(bowl, metric, y, gap) for gap in np.geomspace(1e-4, 1e4, 60)]
    path(axes, centres, color=GREY, lw=4, alpha=0.6, label="central path")
    path(axes, iterates, "o-", color=BLUE, ms=4, lw=1, label="Algorithm 1")
    mark(axes, steps[0].z, "start", INK, (7, 5))
    mark(axes, found.x, "projection", BLUE, (10, 5))

    progress, axes = chart("interior-point iteration", "size", log=True)
    axes.plot(gaps, "o-", color=BLUE, ms=4, label="gap")
    errors = [np.linalg.norm(step.z - found.x) for step in steps]
    axes.plot(errors, ":", color=INK, label="distance to the projection")
    axes.plot(np.maximum(residuals, 1e-16), "s--", color=ORANGE, ms=4, label="residuals")
    axes.axvline(early, color=GREY, lw=1, label="early stop")

    return Lesson(
        anchor="central-path",
        source=[oracles.textbook._interior_step, oracles.textbook.project],
        title="The central path",
        claim="Algorithm 1 homes in on a smooth path, and is done only when the gap closes.",
        formulas=[
            (r"H(z - y) = K^T \lambda", "H(z − y) = Kᵀλ"),
            (r"Kz - b = w", "Kz − b = w"),
            (r"w_i \lambda_i = t \;\rightarrow\; 0", "wᵢλᵢ = t, which tends to 0"),
        ],
        reasons=[
            "Write the bounds as Kz ≥ b. Each has a slack w, the room that is left, and a "
            "multiplier λ, the force with which it pushes. At the projection the forces balance "
            "the pull towards y, and a bound pushes only if it is touched: wλ = 0. The hard part "
            "is to decide, for every bound, which of the two is zero.",
            "An interior-point method puts the decision off. With wλ = t > 0 every wall repels a "
            "little, and the equations have one solution, which moves smoothly with t: the "
            "central path. Each iteration takes one Newton step, by Woodbury's identity, towards "
            "a t below the present gap, which is the mean of wλ.",
            "What must stay in the interior is w and λ, which are kept positive, and not z. The "
            "slack is an unknown of its own, and need not start equal to Kz − b. Until a full "
            "Newton step makes them equal, z may lie outside the box. That does no harm: f is "
            "evaluated only at the finished projection.",
        ],
        sound=Demonstration(
            text="We project the y of the first lesson by the solver's Algorithm 1, which starts "
            "from other slacks than the listing does. Each Newton step is put back into the full "
            "system of equations that it should solve.",
            checks={
                f"The worst of {len(steps)} Newton steps": worst(
                    oracles.check_interior_step(*problem, step) for step in steps
                ),
                "The answer and its multipliers": oracles.check_kkt(
                    *problem,
                    found.x,
                    multipliers=(found.lower_multipliers, found.upper_multipliers),
                ),
            },
            figure=legend(route),
            caption="The central path runs from the middle of the box to the projection. The "
            f"iterates start at the clipped point, and {strays} of them lie outside the box. They "
            "meet the path only near its end.",
        ),
        broken=Demonstration(
            text="Stop as soon as the first two equations hold, as the printed algorithm does. "
            f"They are linear, so one full Newton step solves them. That stops at iteration "
            f"{early}, with a gap of {gaps[early]:.2g}.",
            checks={
                "The early answer, against exact arithmetic": oracles.check_projection(
                    *problem, steps[early].z, referee="exact"
                ),
                "Its balance of forces": oracles.check_kkt(*problem, steps[early].z),
            },
            figure=legend(progress),
            caption="The residuals of the two linear equations fall to rounding at the first step "
            "that is not cut short to keep w and λ positive. The error follows the gap.",
        ),
    )


def _name(point: Array) -> str:
    return f"({point[0]:.3g}, {point[1]:.3g})".replace("-", "−")


def _residual(
    example: Example, metric: pnkhb.LowRankMetric, y: Array, step: pnkhb.InteriorStep
) -> float:
    """The larger of the primal and dual residuals, on a box with finite bounds."""
    from_lower, from_upper = np.split(step.multipliers, 2)
    dual = metric @ (step.z - y) - from_lower + from_upper
    primal = np.concatenate([step.z - example.lower, example.upper - step.z]) - step.slack
    return float(max(np.linalg.norm(dual), np.linalg.norm(primal)))


def _centre(example: Example, metric: pnkhb.LowRankMetric, y: Array, gap: float) -> Array:
    """The point of a two-variable central path, by one root search inside another."""
    lower, upper = example.lower, example.upper
    matrix = np.column_stack([metric @ unit for unit in np.eye(2)])
    inside = np.column_stack([lower + 1e-12, upper - 1e-12])

    def force(z: Array) -> Array:
        return matrix @ (z - y) - gap / (z - lower) + gap / (upper - z)

    def balanced(first: float) -> Array:
        return np.array([first, brentq(lambda up: force(np.array([first, up]))[1], *inside[1])])

    return balanced(brentq(lambda first: force(balanced(first))[0], *inside[0]))
