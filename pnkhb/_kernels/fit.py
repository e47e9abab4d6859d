"""The scale of a fit's damping."""

from pnkhb._arrays import Array
from pnkhb._kernels.compiler import kernel


@kernel(exact=True)
def raise_scale(longest: Array, sizes: Array, least: float, misfit: float, out: Array) -> None:
    """out = max(longest, least/size, misfit/max(size, 1)), without the second where the size is 0.
    It is 1 where that leaves 0."""
    for i in range(len(out)):
        scale, size = longest[i], sizes[i]
        for floor in (least / size if size > 0 else 0.0, misfit / size if size > 1 else misfit):
            scale = floor if floor > scale else scale
        out[i] = scale if scale > 0 else 1.0
