"""An orthonormal basis for vectors that are spread over shards."""

import numpy as np

from pnkhb._arrays import EPS, Array
from pnkhb._parallel.reducer import Reducer


def orthonormalise(rows: Array, reducer: Reducer) -> tuple[Array, Array]:
    """Overwrite `rows` and return (basis, coordinates), with rows = coordinatesᵀ·basis.

    Gram-Schmidt, repeated until a pass removes little. A row that adds nothing beyond rounding
    adds no basis vector.
    """
    coordinates, size = np.zeros((len(rows), len(rows))), 0
    for index, row in enumerate(rows):
        original = None
        for _ in range(5):
            totals = reducer.sum(np.append(rows[:size] @ row, row @ row))
            along, square = totals[:-1], totals[-1]
            original = square if original is None else original
            if square <= (4 * EPS) ** 2 * original:
                break
            row -= along @ rows[:size]
            coordinates[:size, index] += along
            if along @ along <= square / 2:
                coordinates[size, index] = np.sqrt(square - along @ along)
                np.divide(row, coordinates[size, index], out=rows[size])
                size += 1
                break
    return rows[:size], coordinates[:size]
