"""The low-rank metric H = V(T − cI)Vᵀ + cI."""

import sys
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dgetrf, dgetrs

from pnkhb._arrays import EPS, Array, Index, finite_array
from pnkhb._kernels.gram import RowSums
from pnkhb._metrics.metric import Metric, validating
from pnkhb._metrics.orthonormal import thin_svd
from pnkhb._parallel.cached import cached_property
from pnkhb._parallel.reducer import Reducer, reducer_for

_TOLERANCE = 1e-8
"""How far V may be from orthonormal, and T from symmetric: about half the digits of a double."""


class LowRankMetric(Metric):
    """The positive definite matrix V(T − shift·I)Vᵀ + shift·I, never formed.

    The eigenvalues are those of T, on either side of the shift, and the shift itself n − l times.

    Parameters
    ----------
    V : array_like, shape (n, l)
        Orthonormal columns. V is not copied, so do not change it afterwards.
    T : array_like, shape (l, l)
        Symmetric and positive definite.
    shift : float
        The metric's value off the span of V, above 0.
    comm : mpi4py communicator, optional
        V then holds this rank's rows.

    Examples
    --------
    >>> metric = pnkhb.LowRankMetric([[1.0], [0.0]], [[4.0]], shift=0.5)
    >>> metric @ [1.0, 1.0]
    array([4. , 0.5])
    """

    V: Array
    T: Array
    shift: float

    def __init__(self, V: ArrayLike, T: ArrayLike, shift: float, comm: Any = None) -> None:
        self.comm = comm
        with validating(), reducer_for(comm) as reducer:
            with reducer.agreeing():
                self._assign(*_checked(V, T, shift))
            # Under mpiexec, a short V may be a shard whose communicator comes with `project`.
            if comm is not None or not _under_mpiexec():
                self._verify(reducer)

    @classmethod
    def _trusted(cls, V: Array, T: Array, shift: float, size: int, comm: Any = None) -> Self:
        """A metric on `size` variables in all, whose V is orthonormal by construction."""
        metric = cls.__new__(cls)
        metric.comm = comm
        metric._assign(V, T, shift)
        metric._spectrum = Spectrum(metric, size, np.eye(len(T)))
        return metric

    def _assign(self, V: Array, T: Array, shift: float) -> None:
        self.V, self.T, self.shift = V, T, shift
        self._spectrum: Spectrum | None = None

    def _verify(self, reducer: Reducer) -> "Spectrum":
        if self._spectrum is not None:
            return self._spectrum
        rank = len(self.T)
        if reducer.distributed:
            shared = np.array([rank, self.shift, np.abs(self.T).sum()])
            spread = reducer.max([shared, -shared]).sum(axis=0)
            if (spread > 0).any():
                raise ValueError("T and shift must be the same on every rank")
        totals = reducer.sum(np.append(self.V.T @ self.V, len(self.V)))
        gram = totals[:-1].reshape(rank, rank)
        defect = np.abs(gram - np.eye(rank)).max(initial=0.0)
        if not defect <= _TOLERANCE:
            raise ValueError(f"V must have orthonormal columns, but max |VᵀV − I| is {defect:.1e}")
        self._spectrum = Spectrum(self, int(totals[-1]), gram)
        return self._spectrum

    @property
    def _size(self) -> int:
        return len(self.V)

    @property
    def _rank(self) -> int:
        return len(self.T)

    @property
    def _softest(self) -> float:
        """A curvature for a step that has nothing else to go by."""
        return self.shift

    def __repr__(self) -> str:
        return f"LowRankMetric(n={len(self.V)}, rank={len(self.T)}, shift={self.shift:g})"

    def __matmul__(self, vector: ArrayLike) -> Array:
        """H times a vector, or times each column of a matrix."""
        with reducer_for(self.comm) as reducer:
            self._verify(reducer)
            with reducer.agreeing():
                operand = self._operand(vector, "the operand of @", (1, 2))
            inside = reducer.sum(self.V.T @ operand)
        return self.V @ (self.T @ inside - self.shift * inside) + self.shift * operand

    def solve(self, rhs: ArrayLike, diagonal: ArrayLike | None = None) -> Array:
        """Solve (H + diag(diagonal))x = rhs for diagonal ≥ 0, in O(nl²) by Woodbury's identity."""
        with reducer_for(self.comm) as reducer:
            spectrum = self._verify(reducer)
            with reducer.agreeing():
                rhs, extra = self._system(rhs, diagonal)
            weights = spectrum.shift / (spectrum.shift + extra)
            system = Woodbury(spectrum, reducer.sum(RowSums(self.V)(weights, weights)[:-1]))
            x, force = np.zeros(len(rhs)), np.zeros(len(self.T))
            if not system.regular:
                raise ValueError("T has an eigenvalue so far below the shift that H is singular")
            for _ in range(2):  # The second round refines what cancellation cost the first.
                residual = (rhs - extra * x) / spectrum.shift - x - self.V @ force
                pull = reducer.sum((x + weights * residual) @ self.V)
                change = system.solve(spectrum.excess @ pull - force)
                x += weights * (residual - self.V @ change)
                force += change
        return x

    def _step(self, gradient: Array, reducer: Reducer) -> Array:
        """−H⁻¹g, in O(nl)."""
        spectrum, V = self._verify(reducer), self.V
        inside = reducer.sum(gradient @ V)
        outside = gradient - V @ inside
        # What rounding left of `outside` along V would swamp the step in a stiff direction.
        stray = reducer.sum(outside @ V)
        along = spectrum.rotation @ ((inside + stray) @ spectrum.rotation / spectrum.ritz)
        return (V @ (stray - along) - outside) / spectrum.shift

    def _block(self, free: Index, reducer: Reducer) -> "LowRankMetric":
        with validating():
            self._verify(reducer)
        count, held = reducer.sum((len(free), self._size - len(free)))
        if not held and self.comm is reducer.comm:
            return self
        V, values, right = thin_svd(self.V[free], reducer)
        right *= values[:, None]
        T = right @ self.T @ right.T + self.shift * np.diag(np.maximum(1 - values**2, 0.0))
        return LowRankMetric._trusted(V, (T + T.T) / 2, self.shift, int(count), reducer.comm)


class Spectrum:
    """A metric as H/shift = I + V·excess·Vᵀ, with excess = rotation·diag(values)·rotationᵀ."""

    def __init__(self, metric: LowRankMetric, size: int, gram: Array) -> None:
        self.V, self.T, self.gram = metric.V, metric.T, gram
        self.rank = rank = len(self.T)
        ritz, self.rotation = np.linalg.eigh(self.T)
        bottom, top = (float(ritz[0]), float(ritz[-1])) if rank else (np.inf, 0.0)
        dense = np.count_nonzero(self.T) > rank
        blur = rank * EPS * max(top, 0.0) if dense else 0.0
        if bottom < -blur or bottom == 0:
            raise ValueError(f"T must be positive definite, but has eigenvalue {bottom:.3g}")
        bottom = max(bottom, blur)
        # At full rank the shift drops out of H, and the least eigenvalue serves better.
        self.shift = float(max(bottom, metric.shift) if rank == size > 0 else metric.shift)
        self.ritz = np.maximum(ritz, blur) / self.shift
        self.values = self.ritz - 1
        identity = np.eye(rank)
        self.excess = self.T / self.shift - identity
        least = bottom / self.shift - blur / self.shift
        if least < 1:
            least -= np.abs(gram - identity).sum(axis=0).max() * (1 - least)
        self.least = float(min(1.0, least))
        """A lower bound on the eigenvalues of H/shift; not positive if rounding hides them."""

    @cached_property
    def damping(self) -> Array:
        """1/max(1, values), which scales the equations along stiff Ritz vectors to unit size."""
        return 1 / np.maximum(1.0, self.values)


class Woodbury:
    """The l×l matrix I + excess·gram, factored.

    With gram = VᵀWV, (W⁻¹ + V·excess·Vᵀ)⁻¹ = W − WV(I + excess·gram)⁻¹excess·VᵀW. Unlike the
    usual form, this needs no inverse of T − cI, which is singular when c is a Ritz value.
    """

    def __init__(self, spectrum: Spectrum, gram: Array) -> None:
        self._rotation = rotation = spectrum.rotation
        self._rows = spectrum.damping
        # This is the transpose, which is the order that LAPACK wants.
        matrix = rotation.T.dot(gram).dot(rotation)
        matrix *= self._rows * spectrum.values
        matrix.ravel()[:: spectrum.rank + 1] += self._rows
        self._factors: list[Any] = []
        singular = False
        if spectrum.rank:
            *self._factors, singular = dgetrf(matrix.T, overwrite_a=True)
        self.regular = not singular

    def solve(self, rhs: Array) -> Array:
        """Solve for one right-hand side. If rounding made the matrix singular, NaN comes out."""
        return self._rotation.dot(self.solve_rotated(rhs.dot(self._rotation)))

    def solve_rotated(self, rhs: Array) -> Array:
        """The same in the coordinates of the Ritz vectors, for a vector or a matrix."""
        if not self._factors:
            return rhs
        return dgetrs(*self._factors, (rhs.T * self._rows).T)[0]


def _checked(V: Any, T: Any, shift: Any) -> tuple[Array, Array, float]:
    V, T, shift = finite_array(V, "V"), finite_array(T, "T"), finite_array(shift, "shift")
    if V.ndim != 2:
        raise ValueError(f"V must be an n×l matrix, but has shape {V.shape}")
    rank = V.shape[1]
    if T.shape != (rank, rank):
        raise ValueError(f"T must have shape ({rank}, {rank}) to match V, not {T.shape}")
    skew = np.abs(T - T.T).max(initial=0.0)
    if skew > _TOLERANCE * np.abs(T).max(initial=0.0):
        raise ValueError(f"T must be symmetric, but max |T − Tᵀ| is {skew:.1e}")
    if shift.ndim or shift <= 0:
        raise ValueError(f"shift must be one positive number, not {shift}")
    if not (V.flags.c_contiguous or V.flags.f_contiguous):
        V = np.ascontiguousarray(V)
    return V, (T + T.T) / 2, float(shift)


def _under_mpiexec() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    running = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
    return mpi is not None and running and mpi.COMM_WORLD.Get_size() > 1
