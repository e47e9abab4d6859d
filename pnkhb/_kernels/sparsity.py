"""Colouring a symmetric pattern, and decoding an unknown one from products with its matrix.

In the decoding, `sums[group, row]` is what the unknown entries of a row add up to over a group of
columns: first plainly, then weighted by each digit of the columns' `codes`. Its last item is the
variance of their errors. `members[column, group]` says who is in a group. A row of `places` holds
the row and column of a known entry, and the same row of `entries` its value and variance.
"""

from pnkhb._arrays import Array, Index, Mask
from pnkhb._kernels.compiler import kernel

SIGNIFICANT = 30.0
"""A sum within this many deviations of zero is empty. Each row's deviation comes from one sample,
so the margin is wide."""


@kernel
def colour(starts: Index, columns: Index, order: Index, colours: Index, marks: Index) -> int:
    """Fill `colours` so that no row meets its own colour, or a lower one, in two columns.

    This is Powell and Toint's direct method. It overwrites `order` and `marks`, and returns the
    number of colours.
    """
    left, current = len(order), 0
    for row in range(left):
        colours[row], marks[row] = left, -1
    while left:
        kept = 0
        for k in range(left):
            column, fits = order[k], True
            for place in range(starts[column], starts[column + 1]):
                if marks[columns[place]] == current:
                    fits = False
                    break
            if not fits:
                order[kept] = column
                kept += 1
                continue
            colours[column] = current
            for place in range(starts[column], starts[column + 1]):
                if colours[columns[place]] >= current:
                    marks[columns[place]] = current
        left, current = kept, current + 1
    return current


@kernel(callee=True)
def _remove(
    sums: Array, members: Mask, codes: Array, first: int, place: Index, entry: Array
) -> None:
    """Take an entry and its mirror image out of the groups from `first` on."""
    digits = codes.shape[1]
    for side in range(1 if place[0] == place[1] else 2):
        row, column = place[side], place[1 - side]
        for group in range(first, len(sums)):
            if members[column, group]:
                sums[group, row, 0] -= entry[0]
                for digit in range(digits):
                    sums[group, row, 1 + digit] -= entry[0] * codes[column, digit]
                sums[group, row, 1 + digits] += entry[1]


@kernel
def remove_known(sums: Array, members: Mask, codes: Array, places: Index, entries: Array) -> None:
    """Take the known entries out of the newest group."""
    for k in range(len(places)):
        _remove(sums, members, codes, len(sums) - 1, places[k], entries[k])


@kernel(callee=True)
def _is_empty(cell: Array) -> bool:
    return not cell[0] * cell[0] > SIGNIFICANT * SIGNIFICANT * cell[len(cell) - 1]


@kernel(callee=True)
def _number(cell: Array, base: int, window: float) -> int:
    """The number that the ratios spell, if each is within `window` of a digit; or else −1."""
    number = 0
    for k in range(1, len(cell) - 1):
        position = cell[k] / cell[0] * base
        if not 0 < position < base or abs(position - int(position) - 0.5) > window:
            return -1
        number = number * base + int(position)
    return number


@kernel
def peel(
    sums: Array,
    members: Mask,
    codes: Array,
    owners: Index,
    base: int,
    window: float,
    places: Index,
    entries: Array,
    known: int,
    queue: Index,
    waiting: Mask,
) -> int:
    """Read each sum that holds one entry alone, remove that entry, and repeat while any is left.

    `owners` has the column for each number. New entries follow the `known` ones, and the count of
    all is returned. `queue` and `waiting` are scratch space.
    """
    size, head, count = len(owners), 0, 0
    for row in range(size):
        # The first group has all columns, so a row that is empty there has nothing left to find.
        waiting[row] = not (_is_empty(sums[0, row]) or _is_empty(sums[len(sums) - 1, row]))
        if waiting[row]:
            waiting[row] = _number(sums[len(sums) - 1, row], base, window) >= 0
            queue[count] = row
            count += waiting[row]
    while count:
        row, head, count = queue[head], (head + 1) % size, count - 1
        waiting[row] = False
        for group in range(len(sums) - 1, -1, -1):
            cell = sums[group, row]
            if known == len(places) or _is_empty(sums[0, row]):
                break
            number = -1 if _is_empty(cell) else _number(cell, base, window)
            if not (0 <= number < size and members[owners[number], group]):
                continue
            places[known, 0], places[known, 1] = row, owners[number]
            entries[known, 0], entries[known, 1] = cell[0], cell[len(cell) - 1]
            _remove(sums, members, codes, 0, places[known], entries[known])
            for touched in (row, owners[number]):
                if not waiting[touched]:
                    waiting[touched], queue[(head + count) % size] = True, touched
                    count += 1
            known += 1
    return known
