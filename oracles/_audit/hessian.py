"""Ties a metric that is a matrix to the user's Hessian."""

import math
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

import pnkhb
from oracles._audit.evaluations import Evaluator, Point
from oracles._checks.lanczos import restricted
from oracles._checks.metric import check_form, probes_for
from oracles._finding import Finding, judge, require, worst
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array

_DEFINITE = 1e-6
"""A matrix with a unit diagonal is clearly definite if its least eigenvalue is above this."""
_REACH, _STIFFNESSES = 10.0, (1e-6, 1e-4, 1e-2)
_FINE, _COARSE, _CHEAP = (1.2, 1.5), (1.0, 4.0), 100
"""The least shift is raised by the first factor of each pair, and found to within the second. Up to
this many variables it is always found finely."""


def check_hessian_metric(
    step: pnkhb.Step,
    point: Point,
    H: MatrixOperator,
    pressed: Array,
    evaluator: Evaluator,
    *,
    retry: bool,
) -> Finding:
    """H is the symmetric part of `hess` on the free variables, plus the reported diagonal.

    `pressed` holds the variables that `active_set` would hold. A `retry` after a failed search
    may be shifted though it need not be.
    """
    if not evaluator.objective.has_matrix:
        return require("metric", False, "the metric is a matrix, but no hess was given")
    hessian = evaluator.objective.hessian_matrix(point.x)
    if not (scipy.sparse.issparse(hessian) or isinstance(hessian, np.ndarray)):
        return require("metric", False, "the metric is a matrix, but hess returns an operator")
    free = np.flatnonzero(~step.held)
    G = scipy.sparse.csr_array(hessian.real, dtype=float)[free][:, free]
    G = G / 2 + G.T / 2
    added = np.asarray(getattr(step.metric, "added", np.zeros(free.size)))
    difference = scipy.sparse.coo_array(
        scipy.sparse.csr_array(H.matrix) - G - scipy.sparse.diags_array(added, shape=G.shape)
    )
    roots = np.sqrt(np.abs(G.diagonal()) + np.abs(added))
    error = np.abs(difference.data) / (roots[difference.row] * roots[difference.col])
    unscaled = (step.scaling == 1).all()
    return worst(
        [
            judge("metric", error.max(initial=0), 1e4 * EPS, detail="the Hessian plus its shift"),
            require("metric", unscaled and (added >= 0).all(), "a scaling, or a negative shift"),
            _check_added(G, added, step, pressed[free], retry),
            require(
                "held", retry or not _holds_in_vain(hessian, step, evaluator), "it could be free"
            ),
        ]
    )


def _holds_in_vain(hessian: Any, step: pnkhb.Step, evaluator: Evaluator) -> bool:
    """A small problem holds a variable only where the whole Hessian is not positive definite."""
    settings, movable = evaluator.settings, np.flatnonzero(step.lower < step.upper)
    usual = settings["active_set"] == "augmented" and not step.euclidean
    if not (usual and step.x.size <= _CHEAP and step.held[movable].any()):
        return False
    G = hessian.toarray() if scipy.sparse.issparse(hessian) else hessian
    if not np.isfinite(G).all():
        return False
    G = G.real[np.ix_(movable, movable)]
    return MatrixOperator(G / 2 + G.T / 2).whole.least > _DEFINITE


def is_unfit(point: Point, evaluator: Evaluator) -> bool:
    """Whether `hess` gives no matrix, or one that is not finite, not symmetric or too large."""
    G = evaluator.objective.hessian_matrix(point.x)
    if not (scipy.sparse.issparse(G) or isinstance(G, np.ndarray)) or np.iscomplexobj(G):
        return True
    G = scipy.sparse.csr_array(G, dtype=float)
    skew, roots = scipy.sparse.coo_array(G - G.T), np.sqrt(np.abs(G.diagonal()))
    lopsided = np.abs(skew.data) > 1e-6 * roots[skew.row] * roots[skew.col]
    return bool(lopsided.any() or not np.abs(G.data).max(initial=0) < 1e150)


def _check_added(
    G: scipy.sparse.csr_array, added: Array, step: pnkhb.Step, pressed: Array, retry: bool
) -> Finding:
    """A shift is a multiple of each row's scale, and about the least that makes the matrix definite
    and keeps the step within ten times the size of x."""
    if not added.any():
        return judge("metric", 0.0, 0.0)
    if not retry and MatrixOperator(G).whole.least > _DEFINITE:
        return require("metric", False, "a positive definite Hessian was shifted")
    x, g = step.x[~step.held], step.gradient[~step.held]
    size = np.maximum(np.abs(x), 1.0)
    scale = np.maximum(np.abs(G.diagonal()), np.abs(g) / size)
    shifts = added / np.where(scale > 0, scale, scale.max() or 1.0)
    if pressed.any():
        # They have been freed under a stiffness of their own, which they do not feel on a bound.
        stiffness = shifts[pressed & (scale > 0)]
        if not any(np.allclose(stiffness, choice, 1e-9, 0) for choice in _STIFFNESSES):
            return require("metric", False, "the stiffness of the variables on their bounds")
        rest = np.flatnonzero(~pressed)
        G, (g, size, added, scale) = G[rest][:, rest], (v[rest] for v in (g, size, added, scale))
        shifts = added / np.where(scale > 0, scale, scale.max(initial=0) or 1.0)
    if not added.any():
        return judge("metric", 0.0, 0.0)
    if np.ptp(shifts) > 1e-9 * shifts.max():
        return require("metric", False, "the shift is no multiple of the rows' scale")

    @cache
    def reach(share: float) -> float:
        """Of the step with this share of the shift; infinite unless that is clearly definite."""
        H = MatrixOperator(G + scipy.sparse.diags_array(share * added, shape=G.shape))
        if not H.whole.least > _DEFINITE:
            return math.inf
        return float(np.abs(H.solve(g) / size).max())

    def fits(margin: float, resolution: float) -> bool:
        shares = np.geomspace(1 / resolution, 1, 3) / margin
        lost = shifts.max() * shares[0] < 10 * _DEFINITE
        too_long = _REACH * (1 + 1e-6) < reach(shares[-1]) < math.inf
        return not too_long and (lost or any(reach(share) > 0.7 * _REACH for share in shares))

    holds = fits(*_FINE) or (x.size > _CHEAP and fits(*_COARSE))
    return require("metric", holds, "the shift is not about the least that serves")


def check_products(step: pnkhb.Step, point: Point, H: Operator, evaluator: Evaluator) -> Finding:
    """Another solver's low-rank metric may be the Hessian itself, on the span of its V."""
    product = restricted(evaluator.objective.hessian(point.x), ~step.held)
    probes = probes_for(H, step.iteration, step.gradient[~step.held] / step.scaling)
    if not H.rank:
        return require("metric", False, "it has no curvature")
    probes = H.V @ H.team.sum(H.V.T @ probes)
    images = np.array([product(column / step.scaling) / step.scaling for column in probes.T])
    wanted = H.team.sum(images @ probes)
    return check_form(H, probes, lambda _: wanted, "the Hessian")
