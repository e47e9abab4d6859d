"""Metrics for steps that a preconditioning operator M⁻¹ helped to make.

M itself is out of reach, so the metric is exact on the step's own subspace and a multiple of the
identity elsewhere.
"""

import numpy as np
from scipy.linalg import solve_triangular

from pnkhb._arrays import Array, Index, Operator
from pnkhb._curvature.pairs import Pairs
from pnkhb._curvature.preconditioner import UnusablePreconditioner
from pnkhb._metrics.low_rank import LowRankMetric
from pnkhb._metrics.orthonormal import orthonormalise
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.probe import probe
from pnkhb._projection.arc import StepMetric


def typical_stiffness(precondition: Operator, free: Index, size: int, reducer: Reducer) -> float:
    """The harmonic mean of M's eigenvalues, estimated from one probe.

    The step's own subspace is smooth and soft, while clipping is rough. A shift taken from that
    subspace would make clipping look free, and the step would pin far too many variables.
    """
    vector = probe(free, size, reducer)
    square, energy = reducer.sum((vector @ vector, vector @ precondition(vector)))
    if not 0 < energy < np.inf:
        raise UnusablePreconditioner
    return float(square / energy)


def subspace_metric(
    basis: Array, images: Array, T: Array, shift: float, count: int, reducer: Reducer
) -> LowRankMetric:
    """W·T·Wᵀ + c(I − P), with W the images and P the orthogonal projector on the basis.

    It has rank 2l. Wᵀ·basis = I makes it positive definite and keeps H·s = −g.
    """
    rank = len(T)
    V, coordinates = orthonormalise(np.vstack([basis.T, images.T]), reducer)
    spanned = int(np.count_nonzero(coordinates[:, :rank].any(axis=1)))
    core = coordinates[:, rank:] @ T @ coordinates[:, rank:].T
    core[spanned:, spanned:] += shift * np.eye(len(V) - spanned)
    try:
        return LowRankMetric._trusted(V.T, (core + core.T) / 2, shift, count, reducer.comm)
    except ValueError:
        raise UnusablePreconditioner(singular=True) from None


def secant_metric(
    pairs: Pairs,
    gradient: Array,
    free: Index,
    precondition: Operator,
    shift: float | None,
    reducer: Reducer,
) -> StepMetric:
    """The limited-memory BFGS step that starts from a multiple of M⁻¹ instead of a diagonal."""
    order, size, gradient = pairs.order, len(gradient), gradient[free]
    count, scale = int(reducer.sum(len(free))), 1.0
    stiffness = typical_stiffness(precondition, free, size, reducer)
    if len(order):
        S, Y = (rows[np.ix_(order, free)] for rows in (pairs.steps, pairs.changes))
        cross = pairs.cross[np.ix_(order, order)]
        energy = reducer.dot(Y[-1], precondition(Y[-1]))
        scale = cross[-1, -1] / energy if energy > 0 else 1.0
        first = solve_triangular(cross, reducer.sum(S @ gradient))
        step = scale * precondition(gradient - first @ Y)
        second = cross.diagonal() * first - reducer.sum(Y @ step)
        step += solve_triangular(cross, second, trans="T") @ S
    else:
        step = precondition(gradient)
    decrease = reducer.dot(gradient, step)
    if not 0 < decrease < np.inf:
        raise UnusablePreconditioner
    basis, images = (vector[:, None] / np.sqrt(decrease) for vector in (step, gradient))
    metric = subspace_metric(basis, images, np.eye(1), shift or stiffness / scale, count, reducer)
    return StepMetric(metric, None, -step)
