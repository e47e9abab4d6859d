"""Ties a metric that claims to be the Hessian to `hess`, or to products of the audit's own."""

import math
from typing import Any

import numpy as np
import scipy.sparse

import pnkhb
from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.parts import check_given
from oracles._checks.lanczos import NOISE_MARGIN, nonlinearity, restricted
from oracles._checks.metric import check_form, probes_for
from oracles._finding import Finding, judge, judge_capped, require
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import EPS, Operator


def check_hessian(step: pnkhb.Step, point: Point, H: Operator, evaluator: Evaluator) -> Finding:
    """H is the Hessian of the free variables plus the reported diagonal, of any size ≥ 0."""
    added = np.asarray(getattr(step.metric, "added", np.zeros(H.size)))
    if not (added >= 0).all():
        return require("metric", False, "the shift is negative")
    if step.matrix_error and evaluator.settings["hess_sparsity"] is False:
        return require("model", False, "a Hessian was found, though hess_sparsity is False")
    if step.matrix_error:
        return _check_by_products(step, point, H, added, evaluator)
    returned = _returned(point, evaluator)
    if any(hasattr(returned, part) for part in ("factors", "shift", "added")):
        return check_given(step, H, returned, "the metric that hess gave")
    given = _matrix(returned)
    if given is None or not isinstance(H, MatrixOperator) or (step.scaling != 1).any():
        return require("metric", False, "the metric is no matrix that hess gave")
    free, least = np.flatnonzero(~step.held), math.inf
    G = given.real[free][:, free]
    recorded = scipy.sparse.csr_array(H.matrix) - scipy.sparse.diags_array(added, shape=G.shape)
    roots = np.sqrt(np.abs(G.diagonal()) + added)
    readings = [G / 2 + G.T / 2]
    if _is_triangle(given):
        readings.append(G + G.T - scipy.sparse.diags_array(G.diagonal(), shape=G.shape))
    for reading in readings:
        difference = scipy.sparse.coo_array(recorded - reading)
        errors = np.abs(difference.data) / (roots[difference.row] * roots[difference.col])
        least = min(least, errors.max(initial=0))
    return judge("metric", least, 1e4 * EPS, detail="the Hessian plus its shift")


def is_unfit(point: Point, evaluator: Evaluator) -> bool:
    """Whether `hess` gives no matrix, or one that is not real, symmetric and safe to square."""
    G = _matrix(_returned(point, evaluator))
    if G is None or np.iscomplexobj(G):
        return True
    skew, roots = scipy.sparse.coo_array(G - G.T), np.sqrt(np.abs(G.diagonal()))
    lopsided = np.abs(skew.data) > math.sqrt(EPS) * roots[skew.row] * roots[skew.col]
    return bool(lopsided.any() or not np.abs(G.data).max(initial=0) < 1e100)


def check_products(step: pnkhb.Step, point: Point, H: Operator, evaluator: Evaluator) -> Finding:
    """A low-rank metric that names no model may be the Hessian itself, on the span of its V."""
    product = restricted(evaluator.objective.hessian(point.x), ~step.held)
    probes = probes_for(H, step.iteration, step.gradient[~step.held] / step.scaling)
    if not H.rank:
        return require("metric", False, "it has no curvature")
    probes = H.V @ H.team.sum(H.V.T @ probes)
    images = np.array([product(column / step.scaling) / step.scaling for column in probes.T])
    wanted = H.team.sum(images @ probes)
    return check_form(H, probes, lambda _: wanted, "the Hessian")


def _check_by_products(
    step: pnkhb.Step, point: Point, H: Operator, added: Any, evaluator: Evaluator
) -> Finding:
    """A matrix that the solver found for itself gives a random product to its claimed error."""
    objective, team = evaluator.objective, evaluator.team
    if not (objective.has_hessian or objective.has_gradient):
        return require("metric", False, "its error is stated, but no derivative can bear that out")
    whole = (
        objective.hessian(point.x)
        if objective.has_hessian
        else evaluator.hessian_by_differences(point)
    )
    product = restricted(whole, ~step.held)
    v = np.random.default_rng(step.iteration).normal(size=H.size)
    scaled = v * step.scaling
    image = product(v)
    error, size = team.norm((H @ scaled - added * scaled) * step.scaling - image), team.norm(image)
    allowed = step.matrix_error * size + H.rounding * team.norm(added * scaled * step.scaling)
    detail = "the found Hessian against a product"
    if error <= allowed:
        return judge("metric", error, allowed, size, detail)
    allowed += NOISE_MARGIN * nonlinearity(product, v, image, team)
    return judge_capped("metric", error, allowed, size, detail, why="the product is too noisy")


def _returned(point: Point, evaluator: Evaluator) -> Any:
    return evaluator.objective.hessian_matrix(point.x) if evaluator.objective.has_matrix else None


def _matrix(G: Any) -> Any:
    """What `hess` returned, as a CSR array; None if that is no matrix."""
    if not (scipy.sparse.issparse(G) or isinstance(G, np.ndarray)):
        return None
    return scipy.sparse.csr_array(G, dtype=np.result_type(G.dtype, float))


def _is_triangle(G: Any) -> bool:
    return not (scipy.sparse.triu(G, 1).data.any() and scipy.sparse.tril(G, -1).data.any())
