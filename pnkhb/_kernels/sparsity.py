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
_NOISIER = 1e3
"""A row leaves an entry to its mirror image if it is this much noisier than the row there, whose
other entries its error would drown. That happens where a stiff material meets a soft one."""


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
def _subtract(
    sums: Array, group: int, row: int, codes: Array, column: int, value: float, variance: float
) -> None:
    last = sums.shape[2] - 1
    sums[group, row, 0] -= value
    for k in range(1, last):
        sums[group, row, k] -= value * codes[column, k - 1]
    # The errors in a sum largely cancel. Adding their variances would hide faint entries.
    sums[group, row, last] = max(sums[group, row, last], variance)


@kernel
def remove_known(
    sums: Array, group: Mask, codes: Array, unfinished: Mask, places: Index, entries: Array
) -> None:
    """Take the known entries and their mirror images out of the newest group."""
    for k in range(len(places)):
        row, column = places[k, 0], places[k, 1]
        if unfinished[row] and group[column]:
            _subtract(sums, len(sums) - 1, row, codes, column, entries[k, 0], entries[k, 1])
        if unfinished[column] and group[row] and row != column:
            _subtract(sums, len(sums) - 1, column, codes, row, entries[k, 0], entries[k, 1])


@kernel(callee=True)
def _is_empty(sums: Array, group: int, row: int) -> bool:
    return not sums[group, row, 0] ** 2 > SIGNIFICANT**2 * sums[group, row, sums.shape[2] - 1]


@kernel(callee=True)
def _number(sums: Array, group: int, row: int, base: int, window: float) -> int:
    """The number that the ratios spell, or −1 if one is further from a digit than its error
    explains, or than `window`."""
    if _is_empty(sums, group, row):
        return -1
    number, last, scale = 0, sums.shape[2] - 1, base / sums[group, row, 0]
    allowed = min(window**2, (SIGNIFICANT * scale) ** 2 * sums[group, row, last])
    for k in range(1, last):
        position = sums[group, row, k] * scale
        if not 0 < position < base or (position - int(position) - 0.5) ** 2 > allowed:
            return -1
        number = number * base + int(position)
    return number


@kernel(callee=True)
def _is_refuted(sums: Array, member: Mask, row: int, value: float) -> bool:
    """A true entry shows in every group that has its column."""
    for group in range(len(sums)):
        if member[group] and _is_empty(sums, group, row) and abs(sums[group, row, 0] / value) < 0.1:
            return True
    return False


@kernel
def peel(
    sums: Array,
    members: Mask,
    codes: Array,
    unfinished: Mask,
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
    all is returned. The first group has all columns, so a row is finished once it is empty there.
    `queue` and `waiting` are scratch space.
    """
    size, newest, head, count = len(owners), len(sums) - 1, 0, 0
    for row in range(size):
        waiting[row] = unfinished[row] and _number(sums, newest, row, base, window) >= 0
        queue[count] = row
        count += waiting[row]
    while count:
        row, head, count = queue[head], (head + 1) % size, count - 1
        waiting[row] = False
        for group in range(newest, -1, -1):
            if known == len(places) or not unfinished[row]:
                break
            number = _number(sums, group, row, base, window)
            if not (0 <= number < size and members[owners[number], group]):
                continue
            column, value, variance = owners[number], sums[group, row, 0], sums[group, row, -1]
            deferred = unfinished[column] and variance > _NOISIER**2 * sums[0, column, -1]
            if deferred or _is_refuted(sums, members[column], row, value):
                continue
            places[known, 0], places[known, 1] = row, column
            entries[known, 0], entries[known, 1] = value, variance
            known += 1
            for side in range(1 if row == column else 2):
                here, there = (column, row) if side else (row, column)
                if not unfinished[here]:
                    continue
                for other in range(newest + 1):
                    if members[there, other]:
                        _subtract(sums, other, here, codes, there, value, variance)
                unfinished[here] = not _is_empty(sums, 0, here)
                if unfinished[here] and not waiting[here]:
                    waiting[here], queue[(head + count) % size] = True, here
                    count += 1
    return known
