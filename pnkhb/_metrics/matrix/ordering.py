"""An elimination order that keeps a sparse factor small, and the fill that it will bring."""

import importlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pnkhb._arrays import Index
from pnkhb._kernels import fill

_DENSE_ROW = 10
"""A row with more than this many times √n entries is eliminated last, as AMD has it."""
NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
"""The settings with which SuperLU keeps to the diagonal."""

_OPTIONS_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child forked while another thread held the lock would wait for it for ever.
    os.register_at_fork(
        before=_OPTIONS_LOCK.acquire,
        after_in_parent=_OPTIONS_LOCK.release,
        after_in_child=_OPTIONS_LOCK.release,
    )


@cache
def suitesparse() -> Any:
    """CVXOPT, whose wheel carries AMD and CHOLMOD; None without the `sparse` extra."""
    try:
        for part in ("amd", "cholmod"):
            importlib.import_module(f"cvxopt.{part}")
    except ImportError:
        return None
    return importlib.import_module("cvxopt")


@contextmanager
def own_options(module: Any, **options: int) -> Iterator[None]:
    """Every call into a module of CVXOPT reads one dictionary, which the user may have set too."""
    with _OPTIONS_LOCK:
        theirs, module.options = module.options, options
        try:
            yield
        finally:
            module.options = theirs


def lower_triangle(size: int, rows: Index, columns: Index) -> Any:
    """CVXOPT's matrix for an upper triangle's transpose, which keeps the entries in their order."""
    return suitesparse().spmatrix(1.0, columns.astype(np.intc), rows.astype(np.intc), (size, size))


def minimum_degree(starts: Index, rows: Index, columns: Index) -> Index:
    """The order of SuiteSparse's AMD, or else of SuperLU's multiple minimum degree."""
    size = len(starts) - 1
    if (library := suitesparse()) is not None:
        above = rows <= columns
        pattern = lower_triangle(size, rows[above], columns[above])
        with own_options(library.amd):
            return np.array(library.amd.order(pattern), dtype=np.intp).ravel()
    # SuperLU's ordering takes quadratic time on dense rows, so it does not see them.
    degrees = np.diff(starts)
    crowded = degrees > _DENSE_ROW * np.sqrt(size)
    kept = np.flatnonzero(~crowded)
    if not len(kept):
        return np.arange(size)
    values = np.where(rows == columns, degrees[rows] + 1.0, 1.0)
    dominant = sparse.csc_array((values, columns, starts), (size, size))[kept][:, kept]
    # SciPy gives the order only with a factor, and one that drops every entry costs least.
    empty = spilu(dominant, np.inf, 1, permc_spec="MMD_AT_PLUS_A", **NO_PIVOTING)
    return np.concatenate([kept[np.argsort(empty.perm_c)], np.flatnonzero(crowded)])


def predict_fill(starts: Index, columns: Index, order: Index) -> tuple[Index, Index]:
    """An order of equal fill that keeps subtrees together, and its factor's column counts."""
    parent, number, counts, scratch = np.empty((4, len(order)), dtype=np.intp)
    fill.elimination_tree(starts, columns, order, inverse(order), parent, scratch)
    fill.postorder(parent, number, scratch)
    former = inverse(number)
    order, parent = order[former], np.where(parent < 0, -1, number[parent])[former]
    fill.column_counts(starts, columns, order, inverse(order), parent, counts, number, scratch)
    return order, counts


def inverse(permutation: Index) -> Index:
    result = np.empty_like(permutation)
    result[permutation] = np.arange(len(permutation))
    return result
