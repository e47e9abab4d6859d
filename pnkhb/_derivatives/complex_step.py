"""The gradient by complex steps: gᵢ = Im f(x + i·h·eᵢ)/h, which subtracts nothing."""

import numpy as np

from pnkhb._arrays import Array, Index
from pnkhb._derivatives.sampler import Sampler, moved
from pnkhb._status import Stop

RELATIVE_STEP = 1e-20
"""Its square is far below rounding even if a size is wrong by 1e10, and it cannot underflow."""


def complex_step_gradient(sampler: Sampler, x: Array, steps: Array, movable: Index) -> Array | None:
    """None if f drops the imaginary part of x, or refuses it."""
    moves = [(i, complex(x[i], steps[i])) for i in movable]
    gradient = np.zeros(len(x))
    try:
        values = sampler.results(moved(x + 0j, moves), lambda value: np.array(value).ravel())
    except Stop:
        raise
    except Exception:
        # Libraries refuse in many ways. Any other error comes again with the real differences.
        return None
    if any(value.dtype.kind != "c" for value in values):
        return None
    gradient[movable] = [value[0].imag if np.isfinite(value[0]) else np.nan for value in values]
    return gradient / steps
