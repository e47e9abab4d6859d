"""A metric against the matrix that it should be, compared as quadratic forms on a few vectors."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgesv

from oracles._checks.lanczos import NOISE_MARGIN
from oracles._finding import Finding, judge_capped
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array, Team, random_vector

_ACCURACY = 1e-7
"""An error of this fraction of a vector's own energy changes no step by more than that."""


def probes_for(H: Operator, seed: int, *others: Array) -> Array:
    """Unit columns: `others`, a random vector, and one with like energy along each Ritz vector."""
    weights = random_vector(seed, H.rank)
    balanced = H.V @ (H.ritz_vectors @ (weights / np.sqrt(np.abs(H.ritz_values))))
    anywhere = random_vector(seed + 1 + H.team.rank, H.size)
    columns = [anywhere, balanced, *others]
    lengths = [H.team.norm(column) for column in columns]
    kept = [c / length for c, length in zip(columns, lengths, strict=True) if 0 < length < math.inf]
    return np.array(kept).reshape(len(kept), H.size).T


def check_form(
    H: Operator,
    probes: Array,
    expected: Callable[[bool], Array],
    detail: str,
    floor: float = 0.0,
) -> Finding:
    """PᵀHP equals `expected(False)`, each entry to 1e-7 of the energies of its two vectors.

    `expected(True)` is the same from data with other rounding errors, which shows how well the data
    decide it. H may be up to `floor` stiffer by design.
    """
    team = H.team
    if isinstance(H, MatrixOperator):
        found = probes.T @ (H @ probes)
    else:
        along = team.sum(H.V.T @ probes)
        across = probes - H.V @ along
        found = along.T @ H.T @ along + H.shift * team.sum(across.T @ across)
    wanted = expected(False)
    roots = np.sqrt(np.abs(wanted.diagonal()) + floor)
    units = np.outer(roots, roots)
    error = np.max(np.maximum(np.abs(found - wanted) - floor, 0) / units, initial=0)
    tolerance = _ACCURACY
    if error > tolerance:
        rounding = H.direction_error * H.largest + NOISE_MARGIN * np.abs(expected(True) - wanted)
        tolerance += np.max(rounding / units)
    why = "its source is too ill-conditioned to tell"
    return judge_capped("metric", error, tolerance, 1.0, detail, why=why)


def bfgs_form(steps: Array, changes: Array, shift: float, probes: Array, team: Team) -> Array:
    """PᵀBP for the BFGS matrix B that the pairs in these rows, oldest first, make of shift·I.

    Householder's QR leaves a few coordinates for each vector. In those B is kept as JJᵀ, which
    subtracts no large terms where the pairs are nearly parallel.
    """
    count = len(steps)
    columns = np.concatenate([steps, changes, probes.T]).T
    if team.comm is not None or columns.shape[0] > columns.shape[1]:
        columns = team.triangle(columns)
    J = math.sqrt(shift) * np.eye(len(columns))
    for s, y in zip(columns.T[:count], columns.T[count : 2 * count], strict=True):
        w = s @ J
        w /= math.sqrt(w @ w)
        J += (y / np.sqrt(s @ y) - J @ w)[:, None] * w
    images = columns[:, 2 * count :].T @ J
    return images @ images.T


def compact_form(steps: Array, changes: Array, shift: float, probes: Array, team: Team) -> Array:
    """`bfgs_form` by Byrd, Nocedal and Schnabel's formula: quicker, but spoilt by cancellation
    where the pairs are nearly parallel."""
    count = len(steps)
    rows = np.concatenate([shift * steps, changes])
    middle, along = team.sum(steps @ rows.T), team.sum(rows @ probes)
    cross = np.tril(middle[:, count:], -1)
    system = np.diag(np.concatenate([np.zeros(count), -middle[:, count:].diagonal()]))
    system[:count, :count], system[:count, count:] = middle[:, :count], cross
    system[count:, :count] = cross.T
    solved = dgesv(system, along)[2] if count else along
    return shift * team.sum(probes.T @ probes) - along.T @ solved


def subspace_form(
    basis: Array, images: Array, T: Array, shift: float, probes: Array, team: Team
) -> Array:
    """Pᵀ(W·T·Wᵀ + c(I − Π))P, with W the images and Π the orthogonal projector on the basis."""
    Q = basis if images is basis else team.qr(basis)[0]
    along, across = team.sum(images.T @ probes), probes - Q @ team.sum(Q.T @ probes)
    return along.T @ T @ along + shift * team.sum(across.T @ across)


def rounded_again(values: Array, seed: int = 0) -> Array:
    """The same numbers, with new errors in their last bits."""
    return values * (1 + 4 * EPS * np.random.default_rng(seed).uniform(-1, 1, values.shape))
