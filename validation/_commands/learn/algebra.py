"""Lessons on the linear algebra: building the metric, and solving with it."""

import numpy as np

import oracles
import pnkhb
from validation._commands.learn.drawing import BLUE, GREY, ORANGE, chart, legend
from validation._commands.learn.examples import Array, valley
from validation._commands.learn.lesson import Demonstration, Lesson, worst


def lanczos() -> Lesson:
    problem, rank = valley(), 16
    step = problem.solve(rank=rank, maxiter=1)[1][0]
    run, trial, hessian = step.lanczos, step.trials[0], problem.hess(problem.x0)
    assert run is not None
    careless = _three_term_lanczos(hessian, step.gradient, rank)

    figures = []
    for source, colour in ((run, BLUE), (careless, ORANGE)):
        figure, axes = chart("Lanczos steps ℓ", "curvature", log=True)
        axes.hlines(np.linalg.eigvalsh(hessian), 0, rank + 1, GREY, lw=0.3, label="G's eigenvalues")
        for size in range(1, len(source.tridiagonal) + 1):
            ritz = np.linalg.eigvalsh(source.tridiagonal[:size, :size])
            (dots,) = axes.plot([size] * size, ritz, "o", color=colour, ms=4)
            twins = ritz[1:][np.diff(ritz) < 1e-2 * ritz[1:]]
            axes.plot([size] * len(twins), twins, "o", color=colour, mfc="none", ms=10)
        dots.set_label("Ritz values")
        figures.append(legend(figure))

    def relations(source: pnkhb.Lanczos) -> dict[str, oracles.Finding]:
        return {
            "V is orthonormal": oracles.check_orthogonality(source.basis),
            "T is G, seen from V": oracles.check_lanczos(source, hessian.dot, step.gradient),
        }

    return Lesson(
        anchor="lanczos",
        source=[oracles.textbook._lanczos, oracles.textbook._metric],
        title="What Lanczos captures",
        claim="A few Hessian products find the steep directions, and give a metric with Hs = −g.",
        formulas=[
            (r"V^T V = I, \quad V^T G\, V = T", "VᵀV = I and VᵀGV = T"),
            (r"H = V\, T\, V^T + c\,(I - V V^T)", "H = VTVᵀ + c(I − VVᵀ)"),
            (r"s = -V\, T^{-1} V^T g", "s = −VT⁻¹Vᵀg"),
        ],
        reasons=[
            "With a million variables we cannot store the Hessian G, but we can multiply by it. "
            "Lanczos spends ℓ products on an orthonormal basis V of g, Gg, G²g, …, and on the "
            "small tridiagonal matrix T that is G within that space. T's eigenvalues, the Ritz "
            "values, settle first on the isolated eigenvalues of G: here, the steep directions "
            "in which a wrong move costs most.",
            "Of all other directions we know nothing, so H gives them one curvature, the shift c. "
            "As g is V's first column, up to scale, the step s never involves c, and Hs = −g holds "
            "exactly. The shift matters only when a bound pushes the step out of V's span.",
        ],
        sound=Demonstration(
            text=f"We take the solver's first step, at rank {rank}, on a quadratic in "
            f"{len(hessian)} variables with a few steep directions and many gentle ones.",
            checks=relations(run)
            | {
                "H has the Ritz values and c": oracles.check_spectrum(step.metric),
                "Hs = −g": oracles.check_newton_equation(
                    step.metric, step.x, step.gradient, trial.y, trial.step_size
                ),
            },
            figure=figures[0],
            caption="Each column holds the Ritz values after ℓ products. They lock on to the "
            "large eigenvalues one by one, and a few of them stand for the whole cluster below.",
        ),
        broken=Demonstration(
            text="In exact arithmetic, a new column need only be made orthogonal to the last two. "
            "Trust that in floating point. Once a Ritz value converges, rounding lets its "
            "direction back in, and Lanczos finds it again.",
            checks=relations(careless),
            figure=figures[1],
            caption="Without reorthogonalisation. A ring marks two Ritz values within 1% of each "
            "other: a ghost copy, which wastes a product and counts a direction twice.",
        ),
    )


def woodbury() -> Lesson:
    problem = valley()
    step = problem.solve(rank=8, maxiter=1)[1][0]
    metric, rhs = step.metric, step.gradient
    (size, rank), shift = metric.V.shape, metric.shift
    inner: list[pnkhb.InteriorStep] = []
    pnkhb.project(
        metric, step.trials[0].y, step.lower, step.upper, method="ipm", observer=inner.append
    )
    diagonals = [(each.multipliers / each.slack).reshape(2, size).sum(axis=0) for each in inner]
    right = [oracles.check_woodbury(metric, rhs, diagonal) for diagonal in diagonals]
    wrong = [
        oracles.check_woodbury(metric, rhs, diagonal, metric.solve(rhs, diagonal + shift))
        for diagonal in diagonals
    ]

    spectrum, axes = chart("eigenvalue, largest first", "size", log=True)
    diagonal = diagonals[len(diagonals) // 3]
    matrix = np.column_stack([metric @ unit for unit in np.eye(size)]) + np.diag(diagonal)
    scaled = matrix / np.sqrt(np.outer(shift + diagonal, shift + diagonal))
    for shown, colour, name in ((matrix, GREY, "$H + D$"), (scaled, BLUE, "$E^{-1}(H + D)$")):
        axes.plot(range(1, size + 1), np.linalg.eigvalsh(shown)[::-1], ".", c=colour, label=name)

    errors, axes = chart("interior-point iteration", "relative error of the solve", log=True)
    axes.plot([found.value for found in right], "o-", color=BLUE, ms=4, label="c once")
    axes.plot([found.value for found in wrong], "s--", color=ORANGE, ms=4, label="c twice")
    axes.plot([found.tolerance for found in right], ":", color=GREY, label="tolerance")

    return Lesson(
        anchor="woodbury",
        source=[oracles.textbook._woodbury],
        title="Woodbury's identity",
        claim="A solve with H plus any diagonal D ≥ 0 needs only an ℓ×ℓ system.",
        formulas=[
            (r"H + D = E + V B\, V^T", "H + D = E + VBVᵀ"),
            (r"E = cI + D, \quad B = T - cI", "E = cI + D and B = T − cI"),
            (r"(I + B\, V^T E^{-1} V)\, a = B\, V^T E^{-1} r", "(I + BVᵀE⁻¹V)a = BVᵀE⁻¹r"),
            (r"u = E^{-1}(r - V a)", "u = E⁻¹(r − Va)"),
        ],
        reasons=[
            "The projection of the next lesson solves (H + D)u = r again and again, each time "
            "with a new diagonal D. A dense solve would cost n³. But the matrix is a diagonal E "
            "plus a correction that acts through only ℓ numbers, a = BVᵀu. If we knew a, we would "
            "get u by division. Put that u back into the definition of a, and an ℓ×ℓ system is "
            "left. Forming it costs nℓ², which is linear in n.",
            "The usual form of the identity inverts B. This one does not, so it also works when a "
            "Ritz value equals the shift.",
        ],
        sound=Demonstration(
            text=f"We take a metric of rank {rank} from the same quadratic, and every D that "
            "arises in one real projection. A dense solve is the referee.",
            checks={f"The worst of {len(right)} solves": worst(right)},
            figure=legend(spectrum),
            caption=f"Divide by the diagonal E, and all but {rank} of the {size} eigenvalues "
            "are exactly 1. The small system deals with those few.",
        ),
        broken=Demonstration(
            text="The paper prints the left side as H + E. Both of those hold the shift, so "
            f"solving with that matrix counts c twice. The slip is only {shift:g} on the diagonal.",
            checks={f"The worst of {len(wrong)} solves": worst(wrong)},
            figure=legend(errors),
            caption="The slip grows as the projection converges: D fades on the free variables, "
            "until c is all that is left of their diagonal.",
        ),
    )


def _three_term_lanczos(matrix: Array, start: Array, rank: int) -> pnkhb.Lanczos:
    """Lanczos with no reorthogonalisation."""
    basis, band = np.zeros((len(start), rank + 1)), np.zeros((rank + 1, rank + 1))
    basis[:, 0] = start / np.linalg.norm(start)
    for j in range(rank):
        image = matrix @ basis[:, j]
        band[j, j] = basis[:, j] @ image
        image -= basis @ band[:, j]
        band[j, j + 1] = band[j + 1, j] = np.linalg.norm(image)
        basis[:, j + 1] = image / band[j, j + 1]
    basis, band = basis[:, :rank], band[:rank, :rank]
    return pnkhb.Lanczos(basis=basis, images=basis, tridiagonal=band, residual=np.nan)
