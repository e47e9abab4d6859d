"""Ties a metric that is a matrix to the user's Hessian."""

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


def check_hessian_metric(
    step: pnkhb.Step, point: Point, H: MatrixOperator, evaluator: Evaluator
) -> Finding:
    """H is the symmetric part of `hess` on the free variables, plus the reported diagonal."""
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
            _check_added(G, added),
        ]
    )


def is_unfit(point: Point, evaluator: Evaluator) -> bool:
    """Whether `hess` gives a matrix that is not finite, not symmetric, or too large to use."""
    G = scipy.sparse.csr_array(evaluator.objective.hessian_matrix(point.x))
    skew, roots = scipy.sparse.coo_array(G - G.T), np.sqrt(np.abs(G.diagonal()))
    lopsided = np.abs(skew.data) > 1e-6 * roots[skew.row] * roots[skew.col]
    return bool(lopsided.any() or not np.abs(G.data).max(initial=0) < 1e150)


def _check_added(G: scipy.sparse.csr_array, added: Array) -> Finding:
    """A shift is for a Hessian that needs one."""
    if not added.any():
        return judge("metric", 0.0, 0.0)
    plain = MatrixOperator(G)
    return require(
        "metric", not plain.whole.least > 1e-6, "a positive definite Hessian was shifted"
    )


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
