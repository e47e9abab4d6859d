"""A Jacobian in each of its three forms: a dense array, a sparse matrix or an operator."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pnkhb._arrays import Array, Mask, is_plain, real_array

Jacobian: TypeAlias = Array | sparse.csr_array | LinearOperator

_DENSE_ENTRIES = 2**25
"""A sparse J is made dense for a QR factorisation up to this mn, which is 256 MB."""
_DENSE_WORK = 2e9
"""It must also have no more than this mn², about a second of work."""
_DENSER = 10
"""JᵀJ is not formed if it has this many times the entries of J."""
_SMALL_GRAM = 500**2
"""It is formed all the same up to this many entries."""
_SAMPLE = 32
"""The columns of a sparse JᵀJ from which its entries are estimated."""
_CACHED = 4096
"""An array with no more entries is read as fast by columns as by rows."""
_PROBES = 3
"""The products from which an operator's column norms are estimated, to a factor of about 2."""


def read_jacobian(given: Any, name: str, *, copy: bool) -> Jacobian:
    """Whatever has `matvec` is an operator, as PyLops's are, and a vector is one row."""
    if is_plain(given) and given.ndim == 2:
        return given.copy(order="K") if copy else given
    if hasattr(given, "matvec"):
        operator = aslinearoperator(given)
        if operator.dtype is not None and operator.dtype.kind == "c":
            raise ValueError(f"{name} must hold real numbers: its type is {operator.dtype}")
        return operator
    if sparse.issparse(given):
        if given.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers: its type is {given.dtype}")
        matrix = sparse.csr_array(given.reshape(-1, given.shape[-1]), dtype=float, copy=copy)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix
    if given is None:
        raise ValueError(f"{name} must be an array, a sparse matrix or a LinearOperator, not None")
    array = np.atleast_2d(real_array(given, name))
    return array.copy(order="K") if copy else array


def read_if_few(jacobian: Jacobian, few: int, check_time: Callable[[], None]) -> Jacobian:
    """An operator with at most `few` columns, as a matrix."""
    wanted = is_operator(jacobian) and jacobian.shape[1] <= few and is_small(jacobian)
    return dense(jacobian, check_time) if wanted else jacobian


def is_operator(jacobian: Jacobian) -> bool:
    return isinstance(jacobian, LinearOperator)


def transposed_product(jacobian: Jacobian, vector: Array) -> Array:
    """Jᵀv."""
    if not isinstance(jacobian, LinearOperator):
        return jacobian.T.dot(vector)
    return np.array(jacobian.rmatvec(vector.copy()), float).ravel()


def dense(jacobian: Jacobian, check_time: Callable[[], None] = lambda: None) -> Array:
    """An operator is applied to one vector at a time, since few can take a block."""
    if isinstance(jacobian, LinearOperator):
        columns = []
        for unit in units(jacobian.shape[1]):
            check_time()
            columns.append(np.array(jacobian.matvec(unit), float))
        return np.array(columns).T
    return jacobian if isinstance(jacobian, np.ndarray) else jacobian.toarray()


def is_small(jacobian: Jacobian) -> bool:
    rows, columns = jacobian.shape
    return bool(rows * columns <= _DENSE_ENTRIES and rows * columns**2 <= _DENSE_WORK)


def can_be_dense(jacobian: Jacobian) -> bool:
    return isinstance(jacobian, np.ndarray) or is_small(jacobian)


def without_columns(jacobian: Array | sparse.csr_array, unwanted: Mask) -> Jacobian:
    if isinstance(jacobian, np.ndarray):
        return np.where(unwanted, 0.0, jacobian)
    values = np.where(unwanted[jacobian.indices], 0.0, jacobian.data)
    return sparse.csr_array((values, jacobian.indices, jacobian.indptr), jacobian.shape)


def units(size: int) -> Any:
    """The unit vectors, one at a time."""
    return (np.eye(1, size, index).ravel() for index in range(size))


def scale_rows(jacobian: Jacobian, factors: Array) -> Jacobian:
    if isinstance(jacobian, np.ndarray):
        return factors[:, None] * jacobian
    diagonal = sparse.diags_array(factors, format="csr")
    return (aslinearoperator(diagonal) if is_operator(jacobian) else diagonal) @ jacobian


@np.errstate(over="ignore")
def column_norms(jacobian: Jacobian, count: int = _PROBES) -> Array:
    """For an operator, an estimate from `count` random products."""
    rows, columns = jacobian.shape
    if isinstance(jacobian, np.ndarray):
        if jacobian.size <= _CACHED:
            return np.sqrt(np.vecdot(jacobian.T, jacobian.T))
        return np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
    if isinstance(jacobian, LinearOperator):
        rng = np.random.default_rng(0)
        images = (
            transposed_product(jacobian, rng.standard_normal(int(rows))) for _ in range(count)
        )
        return np.sqrt(sum(image**2 for image in images) / count)
    return np.sqrt(np.bincount(jacobian.indices, jacobian.data**2, columns))


def has_compact_gram(jacobian: Jacobian) -> bool:
    """Whether JᵀJ may be formed. One full row, or few rows, make it far denser than J."""
    if isinstance(jacobian, LinearOperator):
        return False
    size = jacobian.shape[1]
    room = max(_DENSER * jacobian.size, _SMALL_GRAM)
    if isinstance(jacobian, np.ndarray) or size**2 <= room:
        return size**2 <= room
    lengths = np.diff(jacobian.indptr).astype(float)
    if lengths @ lengths <= room or lengths.max() ** 2 > room:
        return bool(lengths @ lengths <= room)
    pattern = jacobian.astype(bool)
    sample = pattern[:, np.random.default_rng(0).choice(size, _SAMPLE, replace=False)]
    return bool((sample.T.tocsr() @ pattern).nnz * size / _SAMPLE <= room)


def gram(jacobian: Jacobian) -> Any:
    """JᵀJ, sparse if J is."""
    if isinstance(jacobian, LinearOperator):
        images = (jacobian.matvec(unit) for unit in units(jacobian.shape[1]))
        return np.array([transposed_product(jacobian, image) for image in images])
    if isinstance(jacobian, np.ndarray):
        return jacobian.T.dot(jacobian)
    return jacobian.T.tocsr() @ jacobian
