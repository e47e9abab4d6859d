"""The linear algebra behind a step: Lanczos, the metric, Woodbury and Algorithm 1's Newton step."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from oracles._finding import Finding, Verdict, judge, worst
from oracles._inputs.arguments import box, positive, real, vector
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array, Team, norm

_SEMIORTHOGONAL = math.sqrt(EPS)
_DENSE = 2000
_VACUOUS = 1e-2
"""A relative tolerance above this says too little for a pass."""


def check_orthogonality(basis: Any, images: Any = None, *, comm: Any = None) -> Finding:
    """VᵀMV = I, where `images` is MV for a preconditioner M⁻¹ and is otherwise V.

    No entry may be off by more than √ε times the lengths of its two columns: up to that level,
    T is still the Hessian's projection to working precision.
    """
    basis, team = real(basis, "basis"), Team(comm)
    images = basis if images is None else real(images, "images")
    if basis.ndim != 2 or images.shape != basis.shape:
        raise ValueError(f"basis and images must be n×l, not {basis.shape} and {images.shape}")
    defect = np.abs(team.sum(basis.T @ images) - np.eye(basis.shape[1]))
    lengths = [np.sqrt(team.sum(np.einsum("ij,ij->j", a, a))) for a in (basis, images)]
    relative = defect / np.maximum(np.outer(*lengths), 1)
    return judge("orthogonality", relative.max(initial=0), _SEMIORTHOGONAL)


def check_lanczos(
    run: Any,
    hessp: Callable[[Array], Any],
    gradient: Any,
    *,
    columns: Iterable[int] | None = None,
    comm: Any = None,
) -> Finding:
    """The run starts at g, T is tridiagonal, VᵀGV = T, and GV = MVT but for the last column.

    `run` is a `pnkhb.Lanczos`, and `hessp(v)` is Gv. Each of `columns`, by default all, costs one
    product. The tolerance is √ε of the terms, plus the noise in `hessp`, which two more products
    measure when that is not enough.
    """
    team = Team(comm)
    V, W = real(run.basis, "basis"), real(run.images, "images")
    T, g = real(run.tridiagonal, "tridiagonal"), vector(gradient, "gradient", len(V))
    if not len(T):
        return judge("lanczos", 0.0, _SEMIORTHOGONAL)
    off_start = team.norm(g - W[:, 0] * team.dot(V[:, 0], g))
    skew = team.norm(V[:, 0]) * team.norm(W[:, 0])
    size, off_band = np.abs(T).max(), np.abs(np.triu(T, 2)).max() + np.abs(T - T.T).max()
    findings = [
        judge("lanczos", off_start, _SEMIORTHOGONAL * skew * team.norm(g), team.norm(g), "start"),
        judge("lanczos", off_band, _SEMIORTHOGONAL * size, size, "T is symmetric tridiagonal"),
    ]

    def product(v: Array) -> Array:
        return vector(hessp(v), "hessp's result", len(V), finite=False)

    basis_size, images_size = team.norm(V.ravel("K")), team.norm(W.ravel("K"))
    for j in range(len(T)) if columns is None else columns:
        image = product(V[:, j].copy())
        error = norm(team.sum(V.T @ image) - T[:, j]) / basis_size
        if j % len(T) < len(T) - 1:
            error = max(error, team.norm(image - W @ T[:, j]))
        terms = team.norm(image) + images_size * size
        tolerance = _SEMIORTHOGONAL * terms
        if error > tolerance:
            part = V[:, j] * np.random.default_rng(team.rank).uniform(0, 1, len(V))
            tolerance += 100 * team.norm(product(part) + product(V[:, j] - part) - image)
        findings.append(judge("lanczos", error, tolerance, terms, f"column {j}"))
    return worst(findings)


def check_spectrum(metric: Any) -> Finding:
    """H is positive definite, with T's eigenvalues on the range of V and the shift elsewhere.

    The metric's own product `metric @ v` is compared with that on a random vector from each part.
    The tolerance is (γ + ‖VᵀV − I‖)‖H‖‖v‖, and figures are fractions of ‖H‖‖v‖.
    """
    return spectrum(metric, Operator(metric))


def spectrum(metric: Any, H: Operator) -> Finding:
    """`check_spectrum` for a metric that has been read already."""
    team, lowest = H.team, H.ritz_values.min(initial=H.shift)
    if lowest <= 0:
        finding = judge("spectrum", -lowest, -math.ulp(0), H.largest, "T is not positive definite")
        unsure = -H.rounding * H.largest < lowest and H.T.diagonal().min() > 0
        return replace(finding, verdict=Verdict.INCONCLUSIVE) if unsure else finding
    weights = np.random.default_rng(0).normal(size=H.rank)
    probe = np.random.default_rng(1 + team.rank).normal(size=(H.size,))
    inside = H.V @ weights
    outside = probe - H.V @ team.sum(H.V.T @ probe)
    error = team.norm(metric @ inside - H.V @ (H.T @ weights))
    error += team.norm(metric @ outside - H.shift * outside) + np.abs(H.T - H.T.T).max(initial=0)
    scale = H.largest * (team.norm(inside) + team.norm(probe))
    return judge("spectrum", error, (H.rounding + H.defect) * scale, scale)


def check_newton_equation(metric: Any, x: Any, gradient: Any, y: Any, step_size: float) -> Finding:
    """Hs = −g for the direction s = (y − x)/μ. Every lemma rests on it.

    The tolerance is ‖H‖((γ + 2‖VᵀV − I‖)‖s‖ + 4ε(‖x‖ + ‖y‖)/μ), and figures are fractions of ‖g‖.
    """
    H = Operator.of(metric)
    x, g = vector(x, "x", H.size), vector(gradient, "gradient", H.size)
    y, step_size = vector(y, "y", H.size, finite=False), positive(step_size, "step_size")
    team = H.team
    blur = H.direction_error * team.norm(y - x) + 4 * EPS * (team.norm(x) + team.norm(y))
    error = team.norm(H @ (y - x) / step_size + g)
    return judge("newton_equation", error, H.largest * blur / step_size, team.norm(g))


def check_woodbury(metric: Any, rhs: Any, diagonal: Any = None, solution: Any = None) -> Finding:
    """`solution` solves (H + D)x = rhs, by comparison with a dense solve. At most 2000 variables.

    D = diag(diagonal) ≥ 0, and the solution defaults to `metric.solve(rhs, diagonal)`. Errors are
    weighted by (c + D)^½, which bounds the system's condition by H's. The tolerance is γκ, and
    figures are fractions of the solution.
    """
    H = Operator.of(metric)
    if H.size > _DENSE or H.team.comm is not None:
        raise ValueError(f"a dense solve takes at most {_DENSE} variables, in one process")
    rhs = vector(rhs, "rhs", H.size)
    extra = np.zeros(H.size) if diagonal is None else vector(diagonal, "diagonal", H.size)
    if (extra < 0).any():
        raise ValueError("diagonal must not be negative")
    solution = metric.solve(rhs, diagonal) if solution is None else solution
    weights = np.sqrt(H.shift + extra)
    found = weights * vector(solution, "solution", H.size, finite=False)
    matrix = (H.dense() + np.diag(extra)) / np.outer(weights, weights)
    expected = np.linalg.lstsq(matrix, rhs / weights, rcond=0)[0]
    relative = min(H.direction_error * H.condition, 1 / EPS)
    finding = judge("woodbury", norm(found - expected), relative * norm(expected), norm(expected))
    return _unless_vacuous(finding, relative)


def check_interior_step(metric: Any, y: Any, lower: Any, upper: Any, step: Any) -> Finding:
    """A `pnkhb.InteriorStep` solves the full KKT system, and stays in the interior:

        HΔz − KᵀΔλ = Kᵀλ − H(z − y),   KΔz − Δw = w + b − Kz,   λ∘Δw + w∘Δλ = target − w∘λ.

    Each block's residual is a fraction of the size of its terms. The tolerance is γ for the last
    two. The first comes from a Woodbury solve, and has γκ, plus the rounding 4ε‖λ∘KΔz/w‖ from
    eliminating Δλ.
    """
    H = Operator.of(metric)
    y, team = vector(y, "y", H.size), H.team
    lower, upper = box(lower, upper, H.size)
    below, above = step.lower_rows, step.upper_rows
    w, dw, lam, dlam = step.slack, step.dslack, step.multipliers, step.dmultipliers

    def rows(v: Array) -> Array:
        return np.concatenate([v[below], -v[above]])

    def block(name: str, residual: Array, size: float, relative: float) -> Finding:
        return judge("interior_step", team.norm(residual), relative * size, size, name)

    def size(*terms: Array) -> float:
        return sum(team.norm(term) for term in terms)

    dual, count = H @ (step.z - y + step.dz), np.count_nonzero(below)
    dual[below] -= (lam + dlam)[:count]
    dual[above] += (lam + dlam)[count:]
    # A box narrower than the rounding of bound − y may count as a pair of equal bounds.
    roomy = upper - lower > 4 * EPS * np.abs(np.clip(y, lower, upper) - y)
    dual_size = H.largest * size(step.z - y, step.dz) + size(lam, dlam)
    relative = min(H.direction_error * H.condition, _VACUOUS)
    stored = 4 * EPS * (H.largest * size(step.z, y) + size(lam / w * rows(step.dz))) / relative
    b = np.concatenate([lower[below], -upper[above]])
    primal = (rows(step.z), rows(step.dz), -b, -w, -dw)
    products = (lam * dw, w * dlam, w * lam, np.full(w.size, -step.target))
    reached = np.concatenate([w + step.length * dw, lam + step.length * dlam, w, lam])
    return worst(
        [
            block("dual rows", dual[below | above | roomy], dual_size + stored, relative),
            block("primal rows", np.sum(primal, axis=0), size(*primal, y), H.rounding),
            block("complementarity rows", np.sum(products, axis=0), size(*products), H.rounding),
            judge("interior_step", team.count(~(reached > 0)), 0, detail="entries not positive"),
        ]
    )


def _unless_vacuous(finding: Finding, relative: float) -> Finding:
    if finding and relative > _VACUOUS:
        return replace(finding, verdict=Verdict.INCONCLUSIVE, detail="too ill-conditioned to tell")
    return finding
