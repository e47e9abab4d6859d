"""The Lanczos process, with full reorthogonalisation."""

import numpy as np

from pnkhb._arrays import EPS, Array, Index, Operator
from pnkhb._curvature.preconditioner import UnusablePreconditioner
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._records import Lanczos

_BREAKDOWN = 1e3 * EPS
"""A coupling below this share of the largest entry of T is the rounding of a product, so the Krylov
space is invariant."""


def lanczos(
    product: Operator,
    start: Array,
    rank: int,
    reducer: Reducer,
    *,
    precondition: Operator | None = None,
    forcing: float | None = None,
) -> tuple[Lanczos, float]:
    """Tridiagonalise `product` on the Krylov space of `start`, in at most `rank` products.

    Returns the run and the number β with start = β·images[:, 0]. The run is cut short by an
    invariant subspace or a product that is not finite. With `forcing`, it also ends once the
    relative residual of product(s) = start is that small, or at negative curvature.
    """
    basis = np.empty((rank, len(start)))
    images = basis if precondition is None else np.empty_like(basis)
    diagonal, couplings = np.zeros(rank), np.zeros(rank + 1)
    scale = float(reducer.max(largest(start)))
    image = start / (scale or 1.0)
    vector, first = _norm(image, precondition, reducer)
    if scale and not first > 0:
        raise UnusablePreconditioner
    coupling, pivot, residual, size = first, 1.0, float(scale > 0), 0
    while size < rank and coupling > 0:
        np.divide(vector, coupling, out=basis[size])
        if precondition is not None:
            np.divide(image, coupling, out=images[size])
        image, curvature = _multiply(product, basis[size], reducer)
        if not np.isfinite(curvature):
            break
        diagonal[size] = curvature
        with np.errstate(all="ignore"):
            image -= curvature * images[size]
            if size:
                image -= coupling * images[size - 1]
            pivot = curvature - couplings[size] * np.divide(couplings[size], pivot)
        size += 1
        _reorthogonalise(image, basis[:size], images[:size], reducer)
        vector, coupling = _norm(image, precondition, reducer)
        if coupling <= _BREAKDOWN * max(largest(diagonal[:size]), couplings.max()):
            coupling = 0.0
        couplings[size] = coupling
        residual = residual * coupling / abs(float(pivot)) if pivot else np.inf
        if forcing is not None and (residual <= forcing or not pivot > 0):
            break
    beside = np.diag(couplings[1:size], 1)[:size, :size]
    columns = basis[:size].T
    run = Lanczos(
        basis=columns,
        images=columns if precondition is None else images[:size].T,
        tridiagonal=np.diag(diagonal[:size]) + beside + beside.T,
        residual=residual,
    )
    return run, first * scale


def _multiply(product: Operator, vector: Array, reducer: Reducer) -> tuple[Array, float]:
    """The product and its curvature. One that is not finite gets a second chance."""
    for _ in range(2):
        image = product(vector)
        with np.errstate(all="ignore"):
            curvature = reducer.dot(vector, image)
        if np.isfinite(curvature):
            break
    return image, curvature


def _norm(image: Array, precondition: Operator | None, reducer: Reducer) -> tuple[Array, float]:
    """M⁻¹·image and the norm that it defines, 0 if that is not a positive number."""
    vector = image if precondition is None else precondition(image)
    with np.errstate(all="ignore"):
        square = reducer.dot(image, vector)
    return vector, float(np.sqrt(square)) if 0 < square < np.inf else 0.0


def _reorthogonalise(image: Array, basis: Array, images: Array, reducer: Reducer) -> None:
    """One Gram-Schmidt pass, and a second if the first removed more than rounding."""
    for _ in range(2):
        totals = reducer.sum(np.append(basis @ image, image @ image))
        removed = totals[:-1] @ images
        image -= removed
        lost = totals[:-1] @ totals[:-1] if basis.base is images.base else None
        if (reducer.dot(removed, removed) if lost is None else lost) <= 1e-4 * totals[-1]:
            return


def restricted(operator: Operator, free: Index, size: int) -> Operator:
    """The rows and columns of `operator` that belong to the free variables."""
    if len(free) == size:
        return operator
    whole = np.zeros(size)

    def apply(vector: Array) -> Array:
        whole[free] = vector
        return operator(whole)[free]

    return apply
