"""The last stage of every projection: solve on the face that was found, and certify the result."""

from typing import Any, NamedTuple

import numpy as np

from pnkhb._arrays import EPS, Array, Face
from pnkhb._kernels.certificate import force_doubt, squared_residuals
from pnkhb._metrics.low_rank import Woodbury
from pnkhb._parallel.cached import cached_property
from pnkhb._projection.problem import TOLERANCE, Candidate, Problem

_REFINEMENTS = 8
"""Rounds of refinement on one face, at most. They also stop once the error fails to halve, as in
LAPACK's iterative refinement, which allows 5."""
_AMPLE = TOLERANCE / 1000
"""An error bound below this is not worth the factorisations that might sharpen it."""


def finish(
    problem: Problem, face: Face, move: Array, force: Array, faces: int, *, fresh: bool = False
) -> Candidate:
    """Return the best certified point on `face`, or on up to `faces` corrections of it.

    `fresh` says that `move` is the product −V·force, which then need not be taken again.
    Residuals are taken in extended precision when rounding alone would spoil the certificate.
    """
    best: Candidate | None = None
    kind = _FaceSolver
    for _ in range(faces + 1):
        solver = kind(problem, face, move, force)
        candidate, blurred = solver.refine(solver.move - move if fresh else None)
        if blurred and kind is _FaceSolver and not candidate.converged:
            kind = _ExtendedFaceSolver
            solver = kind(problem, face, solver.move, solver.force)
            candidate, _ = solver.refine()
        if best is None or candidate.error < best.error:
            best = candidate
        if candidate.converged:
            break
        corrected = solver.corrected_face()
        if not problem.reducer.sum(np.count_nonzero(corrected != face)):
            break
        face, move, force, fresh = corrected, solver.move, solver.force, False
    assert best is not None
    return best


class _Residuals(NamedTuple):
    """The 2-norms that `squared_residuals` names, and the residual of the equation for p."""

    length: float
    stray: float
    outside: float
    inward: float
    coordinates: Array
    """Vᵀd."""
    mismatch: Array
    """excess·Vᵀd − p."""


class _FaceSolver:
    """Iterative refinement of d + Vp = 0 on the free variables, with p = excess·Vᵀd.

    Keeping p as an unknown of its own keeps the system well conditioned for a stiff metric.
    """

    precision = EPS

    def __init__(self, problem: Problem, face: Face, move: Array, force: Array) -> None:
        self.problem, self.face = problem, face
        self.move, self.force = problem.onto(face, move), force

    @cached_property
    def system(self) -> Woodbury:
        self.problem.sums.move_to(self.face, self.problem)
        return Woodbury(self.problem.spectrum, self.problem.sums.gram)

    @cached_property
    def stiffness(self) -> float:
        self.problem.sums.move_to(self.face, self.problem)
        return self.problem.sums.stiffness()

    def refine(self, push: Array | None = None) -> tuple[Candidate, bool]:
        """The certified point, and whether rounding, not a wrong face, is what limits it.

        `push` is d + Vp at the start, if the caller has it.
        """
        previous = np.inf
        for remaining in reversed(range(_REFINEMENTS)):
            self.push, push = self._push() if push is None else push, None
            residuals = self._residuals()
            candidate, unsolved, misplaced = self._certify(residuals)
            settled = unsolved <= TOLERANCE / 10 or not unsolved < previous / 2
            if settled or not remaining:
                break
            previous = unsolved if remaining < _REFINEMENTS - 2 else np.inf
            self._correct(residuals.mismatch)
        return candidate, not misplaced > 100 * unsolved

    def corrected_face(self) -> Face:
        """Hold the free variables that left the box, and free those that pull inward."""
        problem = self.problem
        pulled = (self.face * self.push > 0) & (problem.lower != problem.upper)
        clipped = problem.face_of(_double(self.move))
        return np.where(self.face == 0, clipped, self.face * ~pulled)

    def _push(self) -> Array:
        push = self.problem.spectrum.V.dot(self.force)
        push += self.move
        return push

    def _residuals(self) -> _Residuals:
        problem, spectrum = self.problem, self.problem.spectrum
        totals = np.empty(4 + spectrum.rank)
        totals[:4] = squared_residuals(
            self.face, self.move, self.push, problem.lower, problem.upper
        )
        totals[4:] = self.move.dot(spectrum.V)
        totals = problem.reducer.sum(totals)
        length, stray, outside, inward = np.sqrt(totals[:4]).tolist()
        mismatch = spectrum.excess.dot(totals[4:]) - self.force
        return _Residuals(length, stray, outside, inward, totals[4:], mismatch)

    def _correct(self, mismatch: Array) -> None:
        spectrum, free = self.problem.spectrum, self.face == 0
        stray = self.push * free
        pull = self.problem.reducer.sum(stray.dot(spectrum.V))
        change = self.system.solve(mismatch - spectrum.excess.dot(pull))
        self.move = self.move - (stray + spectrum.V.dot(change) * free)
        self.force = self.force + change

    def _certify(self, residuals: _Residuals) -> tuple[Candidate, float, float]:
        """Bound the distance to the true projection, as a fraction of the move.

        If H·d equals multipliers of the right sign plus an error e, strong convexity gives
        ‖d − d*‖ ≤ ‖e‖_{H⁻¹}/√λmin. Here e/c is the stray part of d + Vp, plus V times the
        mismatch in p. Returns the point, and the parts of its error that are due to the solve and
        to a wrong face.
        """
        spectrum, force = self.problem.spectrum, _double(self.force)
        length, stray, outside, inward, coordinates, mismatch = residuals
        doubt = np.empty(spectrum.rank)
        metric = spectrum.excess, spectrum.rotation, spectrum.ritz
        energy, pull, missed = force_doubt(
            *metric, coordinates, force, mismatch, length, self.precision, doubt
        )
        # A NumPy number may be divided by although it is zero. The error is then infinite.
        size, least = np.float64(length), np.float64(max(spectrum.least, 0.0))
        stiffest = max(spectrum.ritz[-1], 1.0)
        blur = 2 * self.precision * (length + pull)

        def misplaced(least: Any) -> float:
            return float((inward / least + outside * (1 + (stiffest / least) ** 0.5)) / size)

        anywhere, loose = energy / least**0.5, (stray + blur) / least
        unsolved = (anywhere + loose) / size
        if not unsolved + misplaced(least) <= _AMPLE:
            # The face's own Newton step measures the same error far more sharply in a stiff metric.
            on_face = 2 * np.linalg.norm(self.system.solve_rotated(np.diag(doubt))) / least
            unsolved = (np.fmin(anywhere, on_face) + loose) / size
            if self.stiffness > least:
                # If errors of this size cannot turn a multiplier round, only the face matters.
                energy += (stray + blur) / self.stiffness**0.5
                if self._weakest_multiplier() > 2 * (stiffest**0.5 * energy + blur):
                    least = np.float64(self.stiffness)
                    # The point may be exact already, but its multipliers still need the force.
                    unsolved = min(unsolved, (energy / least**0.5 + missed / stiffest) / size)

        residual = float((missed + stray + inward + stiffest * outside) / (stiffest * size))
        wrong_face = misplaced(least)
        error = float(unsolved + wrong_face + EPS)
        error = error if error <= np.inf else np.inf
        candidate = Candidate(_double(self.move), force, self.push, self.face, residual, error)
        return candidate, float(unsolved), wrong_face

    def _weakest_multiplier(self) -> float:
        problem = self.problem
        pressed = (self.face * self.push)[(self.face != 0) & (problem.lower != problem.upper)]
        return -float(problem.reducer.max(float(pressed.max(initial=-np.inf))))


class _ExtendedFaceSolver(_FaceSolver):
    """The same with d and p in `long double`, which neither Numba nor BLAS has.

    Only the sums that cancel need it: once formed, a residual may be rounded to a double.
    NumPy's einsum converts V a buffer at a time.
    """

    precision = float(np.finfo(np.longdouble).eps)

    def __init__(self, problem: Problem, face: Face, move: Array, force: Array) -> None:
        super().__init__(problem, face, _double(move), force)
        kind: Any = np.longdouble
        self.move = np.where(face == 0, move, self.move).astype(kind)
        self.force = force.astype(kind)
        spectrum = problem.spectrum
        self.excess = spectrum.T.astype(kind) / spectrum.shift - np.eye(spectrum.rank)

    def corrected_face(self) -> Face:
        face = super().corrected_face()
        # Rounding must not pin a variable that is inside by less than a double can show.
        inside = (self.problem.lower < self.move) & (self.move < self.problem.upper)
        return face * ~inside

    def _push(self) -> Array:
        return _double(self.move + np.einsum("ij,j->i", self.problem.spectrum.V, self.force))

    def _residuals(self) -> _Residuals:
        problem, move = self.problem, self.move
        lower, upper = problem.lower, problem.upper
        totals = np.empty(4 + problem.spectrum.rank, move.dtype)
        totals[:4] = squared_residuals(self.face, _double(move), self.push, lower, upper)
        beyond = move - np.clip(move, lower, upper)
        totals[2] = beyond.dot(beyond)
        totals[4:] = np.einsum("ij,i->j", problem.spectrum.V, move)
        totals = problem.reducer.sum(totals)
        length, stray, outside, inward = _double(np.sqrt(totals[:4])).tolist()
        mismatch = _double(self.excess.dot(totals[4:]) - self.force)
        return _Residuals(length, stray, outside, inward, _double(totals[4:]), mismatch)


def _double(values: Array) -> Array:
    return values.astype(np.float64, copy=False)
