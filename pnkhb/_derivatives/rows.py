"""The scale of each of the Hessian's rows, from a few products with random signs.

It is the stochastic equilibration of Bradley and Murray, "Matrix-free approximate equilibration"
(2011). Most Hessians need none, which the first round shows.
"""

import math
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.point import Point
from pnkhb._problem.probe import probe

PROBES = 2
"""The products of one round."""
_JITTER = 0.2
"""Each sign is off by up to this share. Exact ones cancel in one row of 16 on a uniform grid."""
_ROUNDS = 8
"""Each round halves the error in the logarithm of a scale, down to the scatter of the estimates."""
_LONG = 1e2
"""A row stands out if it is this many times as long as their geometric mean."""
_SHORT = 1e-4
"""A row stands out if it is this share of that mean. By chance, one in 1e8 seems so."""
_EVEN = 30.0
"""Rounds end once no row is this many times the mean, nor its inverse square."""
_SIZE_SPREAD = 1e3
"""The first round moves all variables equally, but none by more than this factor from its size."""


class RowScales(NamedTuple):
    curvatures: Array
    """A positive diagonal D such that the rows of D^(-1/2)·H·D^(-1/2) have a length of about 1."""
    empty: Mask
    """The rows in which nothing was seen."""
    products: int


def measure_rows(
    evaluator: Evaluator, point: Point, free: Mask, product: Operator, most: float = math.inf
) -> RowScales:
    """After the first round, it takes no more than `most` products in all."""
    reducer, size = evaluator.reducer, len(free)
    sizes = evaluator.sizes.cautious(point.x)
    scales = np.clip(
        _geometric_mean(sizes * free, reducer), sizes / _SIZE_SPREAD, sizes * _SIZE_SPREAD
    )
    del sizes
    high, low = _LONG, _SHORT
    for count in range(1, _ROUNDS + 1):
        lengths = np.zeros(size)
        for k in range(PROBES):
            signs = probe(np.arange(size), size, reducer, stream=count * PROBES + k)
            signs = np.copysign(1 - _JITTER, signs) + 2 * _JITTER * signs
            signs *= free * scales
            with np.errstate(all="ignore"):
                np.hypot(lengths, product(signs) * scales / PROBES**0.5, out=lengths)
            del signs
        empty = free & (lengths == 0)
        with np.errstate(all="ignore"):
            # A slope that has not changed at all has changed by less than its rounding.
            unseen = evaluator.gradient_precision**0.5 * np.abs(point.gradient) * scales
        lengths = np.where(empty, unseen, lengths * free)
        seen, typical = (lengths > 0) & (lengths < np.inf), _geometric_mean(lengths, reducer)
        lengths = np.where(seen, lengths / typical, 1.0)
        uneven = reducer.max(float(((lengths > high) | (lengths < low)).any()))
        if uneven:
            scales /= np.sqrt(lengths)
        if not uneven or (count + 1) * PROBES > most:
            break
        high, low = _EVEN, _EVEN**-2
    with np.errstate(all="ignore"):
        return RowScales((typical / scales / scales).clip(1e-250, 1e250), empty, count * PROBES)


def _geometric_mean(values: Array, reducer: Reducer) -> float:
    """Of the positive, finite entries; 1 if there is none."""
    logarithms = np.log(values[(values > 0) & (values < np.inf)])
    total, count = reducer.sum((logarithms.sum(), len(logarithms)))
    return math.exp(total / count) if count else 1.0
