"""The scale of a fit's damping."""

from pnkhb._arrays import Array
from pnkhb._kernels.compiler import kernel


@kernel(exact=True)
def note_extremes(norms: Array, x: Array, longest: Array, sizes: Array, terms: Array) -> int:
    """Raise `longest` to the `norms`, and `sizes` to |x| but for those of 0 while |x| ≤ 1.

    The first of the `terms` get longest·size where the size is not 0. Returns their number.
    """
    count = 0
    for i in range(len(x)):
        size, at = sizes[i], abs(x[i])
        longest[i] = norms[i] if norms[i] > longest[i] else longest[i]
        sizes[i] = size = at if at > size and (size > 0 or at > 1) else size
        terms[count] = longest[i] * size
        count += size > 0
    return count


@kernel(exact=True)
def raise_scale(longest: Array, sizes: Array, least: float, misfit: float, out: Array) -> None:
    """out = max(longest, least/size, misfit/max(size, 1)), without the second where the size is 0.
    It is 1 where that leaves 0."""
    for i in range(len(out)):
        scale, size = longest[i], sizes[i]
        for floor in (least / size if size > 0 else 0.0, misfit / size if size > 1 else misfit):
            scale = floor if floor > scale else scale
        out[i] = scale if scale > 0 else 1.0
