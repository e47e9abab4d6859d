"""The diagonal of a sparse matrix's inverse, at about the cost of its factorisation."""

from pnkhb._arrays import Array, Index
from pnkhb._kernels.compiler import kernel


@kernel(exact=True)
def invert_pivots(
    starts: Index, rows: Index, entries: Array, inverse: Array, diagonal: Array
) -> None:
    """Overwrite D with the `diagonal` of (LDLᵀ)⁻¹, from the columns of L below its unit diagonal,
    each sorted by row. `inverse` starts as zeros, one for each of their `entries`.

    Takahashi's recurrence Z = D⁻¹L⁻¹ + (I − Lᵀ)Z needs only the entries of Z = (LDLᵀ)⁻¹ on L's
    pattern, provided that this holds all the fill, zeros included.
    """
    for j in range(len(diagonal) - 1, -1, -1):
        first, last = starts[j], starts[j + 1]
        for a in range(first, last):
            k, b = rows[a], a + 1
            inverse[a] -= diagonal[k] * entries[a]
            for place in range(starts[k], starts[k + 1]):
                if b == last:
                    break
                if rows[place] == rows[b]:
                    inverse[b] -= inverse[place] * entries[a]
                    inverse[a] -= inverse[place] * entries[b]
                    b += 1
        diagonal[j] = 1 / diagonal[j]
        for a in range(first, last):
            diagonal[j] -= inverse[a] * entries[a]
