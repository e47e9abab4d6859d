"""Lessons on the three lemmas, and the theorem that they prove."""

from dataclasses import replace

import numpy as np

import oracles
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
from validation._commands.learn.examples import Array, funnel, tilted_bowl, valley
from validation._commands.learn.lesson import Demonstration, Lesson, worst


def descent() -> Lesson:
    bowl = replace(tilted_bowl(), x0=np.array([-3.0, 3.5]))
    step, clipping = bowl.solve()[1][0], bowl.solve(projection="euclidean")[1][0]
    metric, x, g = step.metric, step.x, step.gradient
    y, z, clipped = step.trials[0].y, step.trials[0].x, clipping.trials[0].x
    larger = [
        oracles.check_descent(each.metric, each.x, each.gradient, trial.x, trial.step_size)
        for each in valley().solve(rank=8, maxiter=15)[1]
        for trial in each.trials
    ]

    geometry, axes = plane(bowl, (-6, 2), (-1, 5.5))
    axes.fill(*circle(metric, (x + y) / 2, x).T, color=GREEN, alpha=0.18, label="where z must be")
    downhill = np.array([g[1], -g[0]])
    path(axes, [x - 2 * downhill, x + 2 * downhill], "--", c=GREEN, label="$g^Td = 0$")
    path(axes, [x, y], ":", color=INK)
    path(axes, [x, z, y], color=BLUE)
    mark(axes, x, "$x$", INK, (4, 6))
    mark(axes, y, "$y$", INK, (7, -7))
    mark(axes, z, "$z$", BLUE, (-7, -9))
    mark(axes, clipped, "clipped", ORANGE, (6, 5))

    slopes, axes = chart("step size μ", "predicted change $g^Td$")
    sizes = np.linspace(0.005, 1, 80)
    moves = [bowl.projected(metric, x, mu) - x for mu in sizes]
    axes.axhline(0, color=GREY, lw=0.8)
    axes.plot(sizes, [g @ d for d in moves], color=BLUE, lw=2, label="metric arc")
    bound = [-d @ (metric @ d) / mu for d, mu in zip(moves, sizes, strict=True)]
    axes.plot(sizes, bound, ":", color=BLUE, label=r"its bound $-d^THd/\mu$")
    along = [g @ (bowl.clipped(metric, x, mu) - x) for mu in sizes]
    axes.plot(sizes, along, "--", color=ORANGE, lw=2, label="clipped arc")

    return Lesson(
        anchor="descent",
        title="Lemma 1: the arc points downhill",
        claim="For every μ > 0, the move d = z − x is a descent direction, unless it is zero.",
        formulas=[
            (r"(y - z)^T H\, (x - z) \leq 0", "(y − z)ᵀH(x − z) ≤ 0"),
            (r"\Rightarrow\quad g^T d \leq -\, d^T H d\, /\, \mu", "so gᵀd ≤ −dᵀHd/μ"),
        ],
        reasons=[
            "Stand at the projection z, and look at y and at any point of the box. In the metric "
            "H the angle between them is at least a right angle; otherwise a small move towards "
            "that point would bring us nearer to y. The iterate x is such a point. Substitute "
            "H(y − x) = −μg, and the lemma follows.",
            "This is Thales' theorem: z lies in the ball that has the segment from x to y as a "
            "diameter. In the metric H that ball is an ellipse, and it lies wholly on the "
            "downhill side of x.",
        ],
        sound=Demonstration(
            text="We start Example 1 from (−3, 3.5), just above the edge, and then check each "
            "trial of a run on the larger quadratic.",
            checks={
                "The step in the picture": oracles.check_descent(metric, x, g, z, 1.0),
                f"The worst of {len(larger)} trials in 80 variables": worst(larger),
            },
            figure=legend(geometry),
            caption="The ellipse touches the dashed line at x. Everything below that line is "
            "downhill, to first order. The clipped point is above it.",
        ),
        broken=Demonstration(
            text="Clip instead. The angle is then wide only in the Euclidean sense, so the proof "
            f"collapses. At μ = 1 the move has gᵀd = {g @ (clipped - x):+.2g}: it points uphill.",
            checks={"The clipped step": oracles.check_descent(metric, x, g, clipped, 1.0)},
            figure=legend(slopes),
            caption="The arcs agree until they meet the edge. From there, the clipped one gives "
            "back all that it gained.",
        ),
    )


def step_size() -> Lesson:
    problem = funnel()
    step = problem.solve(maxiter=1)[1][0]
    metric, x, g, armijo = step.metric, step.x, step.gradient, step.armijo
    least, local = np.linalg.eigvalsh(metric.T)[[0, -1]]

    def change(mu: float) -> float:
        return problem.fun(problem.projected(metric, x, mu)) - step.fun

    def experiment(lipschitz: float, colour: str, text: str, caption: str) -> Demonstration:
        safe = 2 * least * (1 - armijo) / lipschitz
        findings = []
        for mu in np.linspace(0.05, 0.999, 20) * safe:
            z = problem.projected(metric, x, mu)
            values = {"before": step.fun, "after": problem.fun(z), "armijo": armijo}
            findings.append(
                oracles.check_step_size(metric, x, g, z, mu, lipschitz=lipschitz, **values)
            )
        figure, axes = chart("step size μ", "f(z) − f(x)")
        sizes = np.linspace(0, 1.4, 80)
        axes.axvspan(0, safe, color=colour, alpha=0.15, lw=0, label="promised to pass")
        axes.plot(sizes, [change(mu) for mu in sizes], color=BLUE, lw=2, label="along the arc")
        limit = [armijo * g @ (problem.projected(metric, x, mu) - x) for mu in sizes]
        axes.plot(sizes, limit, "--", color=GREY, label="Armijo's limit")
        tried = [(trial.step_size, trial.fun - step.fun) for trial in step.trials]
        path(axes, tried, "o", color=INK, label="the solver's trials")
        return Demonstration(
            text=text,
            checks={f"The worst of {len(findings)} steps up to μ = {safe:.2g}": worst(findings)},
            figure=legend(figure),
            caption=caption,
        )

    return Lesson(
        anchor="step-size",
        title="Lemma 2: a short step passes",
        claim="Halving μ ends: below a fixed threshold, every step passes Armijo's test.",
        formulas=[
            (r"\mu \leq 2\, (1 - \alpha)\, \lambda_{\min}(H)\, /\, L", "μ ≤ 2(1 − α)λmin(H)/L"),
            (r"\Rightarrow\quad f(z) \leq f(x) + \alpha\, g^T d", "so f(z) ≤ f(x) + αgᵀd"),
        ],
        reasons=[
            "Armijo's test asks a step to deliver a small share α of the fall that the gradient "
            "predicts. If f's curvature never exceeds L, that prediction is off by at most "
            "L‖d‖²/2. By Lemma 1 the predicted fall is at least λ‖d‖²/μ, where λ is H's least "
            "eigenvalue. Both scale with ‖d‖², but only the fall is divided by μ, so a small "
            "μ wins.",
            "The solver never needs to know L. The lemma promises only that its search ends, with "
            "a μ that is not vanishingly small.",
        ],
        sound=experiment(
            1.0,
            GREEN,
            "The funnel f = Σ√(1 + xᵢ²) has its greatest curvature, L = 1, at the bottom. We "
            "start up the side, where it is nearly straight and Newton's step overshoots.",
            "The solver halves μ until f drops below the dashed line. The shaded range is safe, "
            "with room to spare.",
        ),
        broken=experiment(
            local,
            ORANGE,
            f"Take for L the greatest curvature at x, which is {local:.2g}. But L must hold along "
            "the whole step, and this step crosses the bottom of the funnel.",
            "The same arc, with the false L. The promise now covers steps that raise f.",
        ),
    )


def fixed_points() -> Lesson:
    problem, bowl = valley(), tilted_bowl()
    steps = problem.solve(rank=8, shift=0.1, maxiter=60)[1]
    box = problem.lower, problem.upper
    trials = [
        (step.metric, step.x, step.gradient, *box, step.trials[-1].x, step.trials[-1].step_size)
        for step in steps
    ]
    rows = []
    for metric, x, g, lower, upper, z, mu in trials:
        curvatures = [metric.shift, *np.linalg.eigvalsh(metric.T)]
        p = np.linalg.norm(x - np.clip(x - mu * g / max(curvatures), lower, upper))
        rows.append((p / 2, np.linalg.norm(z - x), p * max(curvatures) / min(curvatures)))
    below, moves, above = np.transpose(rows)
    band, axes = chart("iteration", "length", log=True)
    axes.fill_between(
        range(len(rows)), below, above, fc=GREEN, alpha=0.18, label="from ‖p‖/2 to κ‖p‖"
    )
    axes.plot(moves, "o-", color=BLUE, ms=4, label="the move ‖d‖")

    solved, (first, *_) = bowl.solve()
    best, stuck = solved.x, bowl.solve(projection="euclidean")[0].x

    def clipped_at(x: Array) -> tuple:
        z = bowl.clipped(first.metric, x, 1.0)
        return first.metric, x, bowl.jac(x), bowl.lower, bowl.upper, z, 1.0

    edge, axes = chart("$x_1$, on the edge $x_2 = 3$", "length of the move ‖d‖")
    points = np.linspace((-5, 3), (0, 3), 21)
    for land, style, colour, name in (
        (bowl.projected, "-", BLUE, "projected"),
        (bowl.clipped, "--", ORANGE, "clipped"),
    ):
        lengths = [np.linalg.norm(land(first.metric, x, 1.0) - x) for x in points]
        axes.plot(points[:, 0], lengths, style, color=colour, lw=2, label=name)
    axes.axvline(best[0], color=GREY, ls=":", label="the stationary point")

    return Lesson(
        anchor="fixed-points",
        title="Lemma 3: it stops only where it should",
        claim="The move is zero if, and only if, x is stationary.",
        formulas=[
            (r"p = x - \mathrm{clip}\,(x - \mu\, g\, /\, \|H\|)", "p = x − clip(x − μg/‖H‖)"),
            (r"\|p\|\, /\, 2 \;\leq\; \|d\| \;\leq\; \kappa\, \|p\|", "‖p‖/2 ≤ ‖d‖ ≤ κ‖p‖"),
        ],
        reasons=[
            "A point is stationary if no direction into the box leads downhill. The move d "
            "minimises the model gᵀd + dᵀHd/(2μ) over the box. That model is convex, and at d = 0 "
            "it has the same slope as f. So it has a way down exactly when f has one, whatever H "
            "is. A poor metric can slow the method, but cannot change where it rests.",
            "A computed move is seldom exactly zero, so the checks use a sharper form. The "
            "clipped gradient step p measures how far x is from stationary, and it bounds d from "
            "both sides. κ is the condition number of H.",
        ],
        sound=Demonstration(
            text="We follow the quadratic in 80 variables towards its minimum, and check both "
            "directions at every step.",
            checks={
                f"Small move, so nearly stationary: worst of {len(trials)}": worst(
                    oracles.check_stationary_if_fixed(*trial) for trial in trials
                ),
                f"Nearly stationary, so small move: worst of {len(trials)}": worst(
                    oracles.check_fixed_if_stationary(*trial) for trial in trials
                ),
            },
            figure=legend(band),
            caption="The move stays in a band that the clipped gradient sets. Neither can go to "
            "zero without the other.",
        ),
        broken=Demonstration(
            text="Clip in Example 1, and both directions fail. The iteration rests at a point "
            "that is not stationary, and its full step leaves the true minimum.",
            checks={
                "At (−1, 3), where clipping rests": oracles.check_stationary_if_fixed(
                    *clipped_at(stuck)
                ),
                "At (−4, 3), the minimum": oracles.check_fixed_if_stationary(*clipped_at(best)),
            },
            figure=legend(edge),
            caption="Each rule rests where its curve reaches zero. Only one has the right place.",
        ),
    )


def theorem() -> Lesson:
    problem = funnel()
    result, steps = problem.solve()
    values = [entry["fun"] for entry in result.history]
    taken = [(step, trial) for step in steps for trial in step.trials if trial.accepted]
    energies = [
        float((trial.x - step.x) @ (step.metric @ (trial.x - step.x))) / trial.step_size
        for step, trial in taken
    ]
    points, wild_energies = [problem.x0], []
    for _ in range(5):
        step = replace(problem, x0=points[-1]).solve(maxiter=1)[1][0]
        points.append(z := step.trials[0].x)
        wild_energies.append(float((z - step.x) @ (step.metric @ (z - step.x))))
    wild_values = [problem.fun(x) for x in points]

    def checks(values: list[float], energies: list[float]) -> dict[str, oracles.Finding]:
        return {
            "f never rises": oracles.check_monotone(values),
            "The fall in f pays for the steps": oracles.check_vanishing_steps(values, energies),
        }

    settling, axes = chart("iteration", "size", log=True)
    axes.plot(-np.diff(values), "o-", color=BLUE, label="fall in f")
    least = steps[0].armijo * np.array(energies)
    axes.plot(least, "s:", color=GREEN, label=r"its bound $\alpha\, d^THd/\mu$")

    bouncing, axes = chart("iteration", "f")
    axes.plot(values, "o-", color=BLUE, label="with Armijo's test")
    axes.plot(wild_values, "s--", color=ORANGE, label="always μ = 1")

    return Lesson(
        anchor="theorem",
        source=[oracles.textbook._search, oracles.textbook.minimize],
        title="The theorem: the steps die out",
        claim="f falls at every step, and each point where the iterates gather is stationary.",
        formulas=[
            (
                r"\alpha\, \sum_k\; d_k^T H_k\, d_k\, /\, \mu_k \;\leq\; f(x_0) - \min\, f",
                "α Σ dᵀHd/μ ≤ f(x₀) − min f",
            )
        ],
        reasons=[
            "Armijo's test and Lemma 1 make each step pay for its length with a fall in f. As f "
            "has only so far to fall, the steps shrink to nothing. Lemma 2 says that a vanishing "
            "μ is not the cause. So by Lemma 3 the iterates become stationary.",
            "This needs H's eigenvalues to stay between two positive limits. It does not say "
            "that the iterates have a single limit, nor that a stationary point is a minimum.",
        ],
        sound=Demonstration(
            text=f"We solve the funnel to the end, which takes {result.nit} steps.",
            checks=checks(values, energies),
            figure=legend(settling),
            caption="Each fall in f is above its bound, and the falls have a finite sum. So the "
            "bound must go to zero, and the move with it.",
        ),
        broken=Demonstration(
            text="Drop the line search, and take the first trial every time. The function is "
            "convex and the projection is right, but that is not enough.",
            checks=checks(wild_values, wild_energies),
            figure=legend(bouncing),
            caption="Full Newton steps jump across the funnel, from corner to corner of the box.",
        ),
    )
