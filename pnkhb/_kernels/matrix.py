"""The pass over a sparse matrix that comes before each factorisation."""

from pnkhb._arrays import Array, Index
from pnkhb._kernels.compiler import kernel


@kernel
def scale_entries(
    values: Array, places: Index, rows: Index, columns: Index, weights: Array, out: Array
) -> None:
    """Write some entries of diag(weights)·matrix·diag(weights), with 1 on the diagonal."""
    for k in range(len(out)):
        row, column = rows[k], columns[k]
        out[k] = 1.0 if row == column else values[places[k]] * weights[row] * weights[column]
