"""A Lanczos run, against the products that it claims to come from."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from oracles._finding import Finding, judge, judge_capped, worst
from oracles._inputs.arguments import real, vector
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, Team, norm

SEMIORTHOGONAL = math.sqrt(EPS)
NOISE_MARGIN = 100
"""One sample of a product's noise stands for errors this many times larger."""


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
    return judge("orthogonality", relative.max(initial=0), SEMIORTHOGONAL)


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
    product. The tolerance is √ε of the terms, plus the noise in `hessp`, which a few more products
    measure when that is not enough. An error above 1% that noise might explain is inconclusive.
    """
    relations = LanczosRelations(run, Team(comm))
    findings, axes = relations.check_form(gradient), np.eye(len(relations.T))

    def product(v: Array) -> Array:
        return vector(hessp(v), "hessp's result", len(v), finite=False)

    for j in range(len(axes)) if columns is None or not len(axes) else columns:
        findings.append(relations.check_product(product, axes[j], f"column {j}")[0])
    return worst(findings)


def nonlinearity(product: Callable[[Array], Array], v: Array, image: Array, team: Team) -> float:
    """The noise in `image`, the product with v: its distance from the sum of two parts'."""
    part = v * np.random.default_rng(team.rank).uniform(0, 1, len(v))
    return team.norm(product(part) + product(v - part) - image)


class LanczosRelations:
    """The basis V, its images W = MV and the tridiagonal T of one run."""

    def __init__(self, run: Any, team: Team) -> None:
        self.V, self.W = real(run.basis, "basis"), real(run.images, "images")
        self.T, self.team = real(run.tridiagonal, "tridiagonal"), team
        self.size = float(np.abs(self.T).max(initial=0))
        self._basis_size, self._images_size = (team.norm(a.ravel("K")) for a in (self.V, self.W))

    def check_form(self, gradient: Any) -> list[Finding]:
        V, W, T, team = self.V, self.W, self.T, self.team
        g = vector(gradient, "gradient", len(V))
        if not len(T):
            return [judge("lanczos", 0.0, SEMIORTHOGONAL)]
        off_start, length = team.norm(g - W[:, 0] * team.dot(V[:, 0], g)), team.norm(g)
        skew = team.norm(V[:, 0]) * team.norm(W[:, 0])
        off_band = np.abs(np.triu(T, 2)).max() + np.abs(T - T.T).max()
        band = "T is symmetric tridiagonal"
        return [
            judge("lanczos", off_start, SEMIORTHOGONAL * skew * length, length, "start"),
            judge("lanczos", off_band, SEMIORTHOGONAL * self.size, self.size, band),
        ]

    def check_product(
        self,
        product: Callable[[Array], Array],
        weights: Array,
        detail: str,
        accuracy: float = SEMIORTHOGONAL,
    ) -> tuple[Finding, Array]:
        """Check a combination of columns with one product, and return GVw − MVTw too."""
        team, v = self.team, self.V @ weights
        image = product(v.copy())
        remainder = image - self.W @ (self.T @ weights)
        error = norm(team.sum(self.V.T @ image) - self.T @ weights) / self._basis_size
        if not weights[-1]:
            error = max(error, team.norm(remainder))
        terms = team.norm(image) + self._images_size * self.size
        tolerance = accuracy * terms
        if error > tolerance:
            tolerance += NOISE_MARGIN * nonlinearity(product, v, image, team)
        if error > tolerance:
            # T takes its entries from the earlier columns' products, which have their own noise.
            earlier = self.V[:, np.flatnonzero(weights)[0] - 1].copy()
            tolerance += NOISE_MARGIN * nonlinearity(product, earlier, product(earlier), team)
        why = "the product is too noisy to tell"
        return judge_capped("lanczos", error, tolerance, terms, detail, why=why), remainder


def krylov_projection(
    product: Callable[[Array], Array], start: Array, count: int, team: Team
) -> Array:
    """QGQᵀ, where Q's rows are an orthonormal basis for at most `count` Krylov vectors."""
    basis, images, candidate = np.zeros((count, start.size)), np.zeros((count, start.size)), start
    size = 0
    while size < count:
        length = team.norm(candidate)
        for _ in range(2):
            candidate = candidate - team.sum(basis @ candidate) @ basis
        if not team.norm(candidate) > 1e3 * EPS * length:
            break
        basis[size] = candidate / team.norm(candidate)
        images[size] = candidate = product(basis[size])
        size += 1
    return team.sum(basis[:size] @ images[:size].T)


def restricted(product: Callable[[Array], Array], free: Array) -> Callable[[Array], Array]:
    """The rows and columns of an operator that belong to the variables of a mask."""

    def apply(v: Array) -> Array:
        whole = np.zeros(free.size)
        whole[free] = v
        return product(whole)[free]

    return apply
