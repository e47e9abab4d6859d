"""The size of a sparse Cholesky factor, from the matrix's pattern alone.

A pattern is symmetric, with row i in `columns[starts[i]:starts[i + 1]]`. Variable `order[k]` is
eliminated at step k, and `position` is the inverse of `order`. Trees are over the steps.
"""

from pnkhb._arrays import Index
from pnkhb._kernels.compiler import kernel


@kernel
def elimination_tree(
    starts: Index, columns: Index, order: Index, position: Index, parent: Index, shortcut: Index
) -> None:
    """Write each step's parent, or −1 for a root, by Liu's method. `shortcut` is scratch."""
    for step in range(len(order)):
        parent[step] = shortcut[step] = -1
        for entry in range(starts[order[step]], starts[order[step] + 1]):
            node = position[columns[entry]]
            while 0 <= node < step:
                above = shortcut[node]
                shortcut[node] = step
                if above < 0:
                    parent[node] = step
                node = above


@kernel
def postorder(parent: Index, number: Index, size: Index) -> None:
    """Number the nodes so that each subtree is a run that ends at its root. `size` is scratch."""
    count = len(parent)
    for node in range(count):
        size[node] = 1
    for node in range(count):
        if parent[node] >= 0:
            size[parent[node]] += size[node]
    # Once a node has its number, its `size` holds the highest number left for its children.
    for_roots = count - 1
    for node in range(count - 1, -1, -1):
        if parent[node] < 0:
            number[node] = for_roots
            for_roots -= size[node]
        else:
            number[node] = size[parent[node]]
            size[parent[node]] -= size[node]
        size[node] = number[node] - 1


@kernel
def column_counts(
    starts: Index,
    columns: Index,
    order: Index,
    position: Index,
    parent: Index,
    counts: Index,
    latest: Index,
    joined: Index,
) -> None:
    """Write the number of entries in each column of the factor, for a tree in postorder.

    Row i of the factor is the union of the tree's paths from the entries of the matrix's row up
    to i. Gilbert, Ng and Peyton mark each path +1 at its foot and −1 where it meets the one
    before, so that a column's count is the sum of the marks below it. The time is nearly linear
    in the size of the matrix, however large the factor. `latest` and `joined` are scratch.
    """
    count = len(order)
    for step in range(count):
        counts[step], latest[step], joined[step] = 0, -1, step
    for step in range(count):
        for entry in range(starts[order[step]], starts[order[step] + 1]):
            row = position[columns[entry]]
            if row < step:
                continue
            counts[step] += 1
            node = latest[row]
            if node >= 0:
                while joined[node] != node:
                    joined[node] = joined[joined[node]]
                    node = joined[node]
                counts[node] -= 1
            latest[row] = step
        if parent[step] >= 0:
            counts[parent[step]] -= 1
            joined[step] = parent[step]
    for step in range(count):
        if parent[step] >= 0:
            counts[parent[step]] += counts[step]
