"""Hypothesis strategies that draw hard metrics, boxes, projections and objectives.

Hypothesis chooses the structure (sizes, scales and which special cases occur) and one seed, from
which NumPy fills in the numbers. That keeps a case cheap, and shrinks a failure towards a small,
plain one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from random import Random
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import hessenberg
from scipy.optimize import Bounds
from scipy.special import expit

import pnkhb
from oracles._case import Case
from oracles._inputs.matrix import read_metric
from oracles._inputs.reductions import Array

try:
    from hypothesis import HealthCheck, Phase, find, settings
    from hypothesis import strategies as st
    from hypothesis.errors import Flaky, NoSuchExample
except ImportError as error:
    raise ImportError(
        f'oracles.strategies needs Hypothesis; run pip install ".[verify]" in a clone ({error})'
    ) from None

__all__ = [
    "Objective",
    "boxes",
    "factor_metrics",
    "factor_projections",
    "matrices",
    "matrix_projections",
    "metrics",
    "objectives",
    "projections",
]

_SEEDS = st.integers(0, 2**32 - 1)
_SPECTRA = st.sampled_from(["above", "repeated", "at shift", "below", "both sides", "clustered"])
_FORMS = st.sampled_from(["diagonal", "dense", "tridiagonal"])
_BASES = st.sampled_from(["dense", "axes", "graded", "twin rows"])
_FACTORS = st.sampled_from(["dense", "graded", "sparse", "dependent"])
_PATTERNS = st.sampled_from(["dense", "diagonal", "banded", "grid", "arrow", "scattered", "blocks"])
_STORAGE = st.sampled_from(["array", "csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
_BOXES = st.sampled_from(["finite", "mixed", "one-sided", "equal", "narrow", "wide", "unbounded"])
_POINTS = st.sampled_from(["near", "far", "faces", "degenerate", "barely outside", "newton step"])
_KINDS = st.sampled_from(["quadratic", "logistic", "singular", "linear", "indefinite", "wavy"])


@dataclass(frozen=True, eq=False)
class Objective:
    """scale·(Σ wᵢφ((Ax − b)ᵢ) + cᵀx) with |wᵢ| ≤ 1, bounded below on its box."""

    kind: str
    """φ is log(1 + eᵗ) for "logistic", cos t for "wavy", and otherwise t²/2."""
    A: Array
    b: Array
    weights: Array
    linear: Array
    scale: float
    x0: Array
    bounds: Bounds

    @property
    def convex(self) -> bool:
        return self.kind not in ("indefinite", "wavy")

    @property
    def lipschitz(self) -> float:
        """A Lipschitz constant of the gradient."""
        return self.scale * float(np.linalg.norm(self.A, 2) ** 2)

    def fun(self, x: Array) -> float:
        return self.scale * float(self.weights @ self._terms(x)[0] + self.linear @ x)

    def jac(self, x: Array) -> Array:
        return self.scale * (self.A.T @ (self.weights * self._terms(x)[1]) + self.linear)

    def hessp(self, x: Array, v: Array) -> Array:
        return self.scale * (self.A.T @ (self.weights * self._terms(x)[2] * (self.A @ v)))

    def _terms(self, x: Array) -> tuple[Array, Array, Array]:
        t = self.A @ x - self.b
        if self.kind == "logistic":
            return np.logaddexp(0, t), expit(t), expit(t) * expit(-t)
        if self.kind == "wavy":
            return np.cos(t), -np.sin(t), -np.cos(t)
        return t**2 / 2, t, np.ones_like(t)


def _powers(draw: st.DrawFn, low: float, high: float) -> float:
    """A power of ten between two positive limits, which shrinks towards 1."""
    if not 0 < low <= high < math.inf:
        raise ValueError(f"a limit on condition or scale must be finite and at least 1, not {high}")
    return 10.0 ** draw(st.integers(math.ceil(math.log10(low)), math.floor(math.log10(high))))


@st.composite
def metrics(
    draw: st.DrawFn, size: int, *, max_condition: float = 1e8, max_scale: float = 1e9
) -> pnkhb.LowRankMetric:
    """Metrics of rank 0 to `size`, scaled by 1/max_scale to max_scale.

    Ritz values lie above, at or below the shift, and may repeat. T is diagonal, tridiagonal or
    dense. V is dense, made of coordinate axes, graded over many orders, or has equal rows.
    """
    rank, spectrum, form = draw(st.integers(0, size)), draw(_SPECTRA), draw(_FORMS)
    condition, scale = _powers(draw, 1, max_condition), _powers(draw, 1 / max_scale, max_scale)
    basis, rng = draw(_BASES), np.random.default_rng(draw(_SEEDS))

    V = rng.normal(size=(size, rank))
    if basis == "axes":
        V = np.eye(size)[:, rng.permutation(size)[:rank]]
    elif basis == "graded":
        V *= 10.0 ** rng.uniform(-8, 0, (size, 1))
    elif basis == "twin rows":
        V[1::2] = V[: size - 1 : 2]
    V = np.linalg.qr(V)[0]

    levels = rng.uniform(0, 1, rank)
    levels[:1] = 1
    if spectrum == "repeated":
        levels = np.ceil(2 * levels) / 2
    elif spectrum == "at shift":
        levels[rank // 2 :] = 0
    elif spectrum == "below":
        levels = -levels
    elif spectrum == "both sides":
        levels[1:2] = 0
        levels -= rng.uniform(0, 1)
    elif spectrum == "clustered":
        levels = 1 - 1e-9 * levels
    values = scale * condition**levels
    # A rotated T keeps its least eigenvalue positive only if that stands clear of rounding.
    if form == "diagonal" or rank < 2 or values.max() > 1e14 * values.min():
        return pnkhb.LowRankMetric(V, np.diag(values), scale)
    rotation = np.linalg.qr(rng.normal(size=(rank, rank)))[0]
    T = rotation * values @ rotation.T
    if form == "tridiagonal":
        T = np.triu(np.tril(hessenberg(T), 1), -1)
    return pnkhb.LowRankMetric(V, (T + T.T) / 2, scale)


@st.composite
def factor_metrics(
    draw: st.DrawFn, size: int, *, max_condition: float = 1e8, max_scale: float = 1e9
) -> pnkhb.FactorMetric:
    """Metrics diag(d) + FFᵀ with 0 to `size` + 2 factors, scaled by 1/max_scale to max_scale.

    d is even or graded. The factors are dense, graded over many orders, sparse, or dependent.
    """
    count, kind, graded = draw(st.integers(0, size + 2)), draw(_FACTORS), draw(st.booleans())
    condition, scale = _powers(draw, 1, max_condition), _powers(draw, 1 / max_scale, max_scale)
    rng = np.random.default_rng(draw(_SEEDS))

    F = rng.normal(size=(size, count))
    if kind == "graded":
        F *= 10.0 ** rng.uniform(-4, 0, (size, 1)) * 10.0 ** rng.uniform(-4, 0, count)
    elif kind == "sparse":
        F *= rng.random(F.shape) < 0.3
    elif kind == "dependent":
        F[:, 1::2] = F[:, : count - 1 : 2]
    diagonal = condition ** (graded * rng.uniform(0, 0.5, size))
    if F.any():
        F *= math.sqrt(condition - diagonal.max()) / np.linalg.norm(F, 2)
    return pnkhb.FactorMetric(scale * diagonal, math.sqrt(scale) * F)


@st.composite
def matrices(
    draw: st.DrawFn, size: int, *, max_condition: float = 1e8, max_scale: float = 1e9
) -> Any:
    """Symmetric positive definite matrices, as a dense array or in any SciPy sparse format.

    The pattern is dense, diagonal, banded, a grid, an arrow, scattered or in blocks. Couplings are
    all negative, as in a membrane, or of both signs, and may jump by orders of magnitude. The
    condition number is at most `max_condition`, and may come partly from the variables' units.
    """
    pattern, storage, graded = draw(_PATTERNS), draw(_STORAGE), draw(st.booleans())
    condition, scale = _powers(draw, 1, max_condition), _powers(draw, 1 / max_scale, max_scale)
    membrane, rng = draw(st.booleans()), np.random.default_rng(draw(_SEEDS))

    i, j = np.indices((size, size))
    side = max(math.isqrt(size), 1)
    coupled = {
        "dense": i != j,
        "diagonal": np.zeros((size, size), dtype=bool),
        "banded": j - i <= rng.integers(1, 4),
        "grid": ((j - i == 1) & (j % side > 0)) | (j - i == side),
        "arrow": i == 0,
        "scattered": rng.random((size, size)) < 3 / max(size, 1),
        "blocks": i // 3 == j // 3,
    }[pattern] & (i < j)
    weights = coupled * 10.0 ** rng.choice([0, 0, -3], (size, size)) * rng.uniform(0.5, 1, i.shape)
    weights *= -1 if membrane else rng.choice([-1, 1], i.shape)
    H = weights + weights.T
    H += np.diag(np.abs(H).sum(axis=1) if membrane else rng.uniform(0, 1, size))
    # The spectrum is moved onto [1, spread], and the units may take the rest of the condition.
    spread = math.sqrt(condition) if graded else condition
    values = np.linalg.eigvalsh(H) if size else np.zeros(1)
    if (width := values[-1] - values[0]) > 0:
        H = (spread - 1) / width * (H - values[0] * np.eye(size))
    H = (H if width > 0 else 0.0) + np.eye(size)
    units = (condition / spread) ** rng.uniform(0, 0.5, size)
    H = scale * (H * np.outer(units, units))
    return H if storage == "array" else scipy.sparse.coo_array(H).asformat(storage)


@st.composite
def boxes(draw: st.DrawFn, size: int) -> tuple[Array, Array]:
    """(lower, upper) near the unit box: finite, one-sided, infinite, equal, narrow or very wide."""
    kind, rng = draw(_BOXES), np.random.default_rng(draw(_SEEDS))
    lower, width = rng.uniform(-1, 0, size), rng.uniform(0.1, 2, size)
    some = rng.random((4, size)) < 0.3
    lower[some[0]] = 0
    if kind in ("equal", "mixed"):
        width[some[1]] = 0
    elif kind == "narrow":
        width[some[1]] *= 10.0 ** rng.uniform(-15, -3)
    elif kind == "wide":
        width[some[1]] *= 10.0 ** rng.uniform(3, 20)
    upper = lower + width
    if kind == "one-sided":
        lower[some[2]], upper[~some[2]] = -np.inf, np.inf
    elif kind == "mixed":
        lower[some[2]], upper[some[3]] = -np.inf, np.inf
    elif kind == "unbounded":
        lower[~some[2]], upper[~some[2]] = -np.inf, np.inf
    return lower, upper


@st.composite
def projections(
    draw: st.DrawFn, *, max_size: int = 8, max_condition: float = 1e8, max_scale: float = 1e9
) -> Case:
    """Projection problems. The metric and the coordinates are scaled independently.

    y is near the box, far from it, on its faces or barely outside, a Newton step from inside, or
    degenerate: its projection touches bounds whose multipliers are zero.
    """
    size = draw(st.integers(1, max_size))
    metric = draw(metrics(size, max_condition=max_condition, max_scale=max_scale))
    return _projection(draw, metric, size, max_scale)


@st.composite
def matrix_projections(
    draw: st.DrawFn, *, max_size: int = 12, max_condition: float = 1e8, max_scale: float = 1e9
) -> Case:
    """The problems of `projections`, with a metric from `matrices`."""
    size = draw(st.integers(1, max_size))
    metric = draw(matrices(size, max_condition=max_condition, max_scale=max_scale))
    return _projection(draw, metric, size, max_scale)


@st.composite
def factor_projections(
    draw: st.DrawFn, *, max_size: int = 8, max_condition: float = 1e8, max_scale: float = 1e9
) -> Case:
    """The problems of `projections`, with a metric from `factor_metrics`."""
    size = draw(st.integers(1, max_size))
    metric = draw(factor_metrics(size, max_condition=max_condition, max_scale=max_scale))
    return _projection(draw, metric, size, max_scale)


def _smallest(
    cases: st.SearchStrategy[Case], failure: Callable[[Case], Case | None], examples: int
) -> Case | None:
    """What `failure` makes of the simplest case for which it gives anything."""
    effort = settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate, Phase.shrink],
        suppress_health_check=list(HealthCheck),
    )
    failures: list[Case] = []

    def fails(case: Case) -> bool:
        if (found := failure(case)) is not None:
            failures[:] = [found]
        return found is not None

    # Hypothesis ends on its simplest failure. It calls a function flaky if that does not recur.
    with suppress(NoSuchExample, Flaky):
        find(cases, fails, settings=effort, random=Random(0))
    return failures[0] if failures else None


def _projection(draw: st.DrawFn, metric: Any, size: int, max_scale: float) -> Case:
    lower, upper = draw(boxes(size))
    kind, unit = draw(_POINTS), _powers(draw, 1 / max_scale, max_scale)
    rng = np.random.default_rng(draw(_SEEDS))

    noise, keep = rng.normal(size=size), rng.random(size) < 0.5
    z = np.clip(2 * rng.normal(size=size), lower, upper)
    outward = (z == upper).astype(float) - (z == lower)
    if kind == "near":
        y = 2 * noise
    elif kind == "far":
        y = noise * 10.0 ** rng.uniform(1, 6)
    elif kind == "faces":
        y = z + keep * noise
    elif kind == "barely outside":
        y = z + outward * np.abs(noise) * 10.0 ** rng.uniform(-15, -4)
    else:
        force = keep * outward * np.abs(noise) if kind == "degenerate" else noise
        step = read_metric(metric).solve(force)
        y = z + step / (np.abs(step).max() or 1.0)
    return Case(metric, unit * y, unit * lower, unit * upper)


@st.composite
def objectives(
    draw: st.DrawFn, *, max_size: int = 8, max_condition: float = 1e6, max_scale: float = 1e6
) -> Objective:
    """Bounded problems with positive, zero and negative curvature; x0 is often on a face."""
    size, kind = draw(st.integers(1, max_size)), draw(_KINDS)
    condition, scale = _powers(draw, 1, max_condition), _powers(draw, 1 / max_scale, max_scale)
    (lower, upper), rng = draw(boxes(size)), np.random.default_rng(draw(_SEEDS))

    rows = size + 2
    A = rng.normal(size=(rows, size)) * condition ** rng.uniform(-0.5, 0, size)
    weights, linear = np.ones(rows), np.zeros(size)
    if kind == "singular":
        weights[(size + 1) // 2 :] = 0
    elif kind == "linear":
        weights, linear = np.zeros(rows), rng.normal(size=size)
    elif kind == "indefinite":
        weights[::2] = -1
    if kind != "quadratic":
        lower, upper = np.maximum(lower, -5), np.minimum(upper, 5)
    x0 = np.clip(rng.normal(size=size), lower, upper)
    b = 2 * rng.normal(size=rows)
    return Objective(kind, A, b, weights, linear, scale, x0, Bounds(lower, upper))
