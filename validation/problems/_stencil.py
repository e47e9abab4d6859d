"""The five-point stencil, without a matrix."""

from validation.problems._problem import Array


def five_point(values: Array, width: int) -> Array:
    """Four times each value less its four neighbours, on flattened rows with zero outside."""
    result = 4.0 * values
    result[width:] -= values[:-width]
    result[:-width] -= values[width:]
    # Flat shifts are contiguous and so faster, but they join each row's end to the next row.
    result[1:] -= values[:-1]
    result[:-1] -= values[1:]
    result[width::width] += values[width - 1 : -1 : width]
    result[width - 1 : -1 : width] += values[width::width]
    return result
