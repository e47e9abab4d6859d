"""The last stage of every projection: solve on the face that was found, and certify the result."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pnkhb._arrays import EPS, Array
from pnkhb._metric import Woodbury
from pnkhb._projection.problem import TOLERANCE, Candidate, Face, Problem

_REFINEMENTS = 8


def finish(problem: Problem, face: Face, move: Array, force: Array, faces: int) -> Candidate:
    """Return the best certified point on `face`, or on up to `faces` corrections of it.

    Residuals are taken in extended precision when rounding alone would spoil the certificate.
    """
    best: Candidate | None = None
    extended, gram = False, problem.gram
    for _ in range(faces + 1):
        system = _FaceSystem(face, Woodbury(problem.spectrum, gram.on(face)), gram.stiffness())
        solver = _FaceSolver(problem, system, move, force, extended)
        candidate, blurred = solver.refine()
        if blurred and not (extended or candidate.converged):
            extended = True
            solver = _FaceSolver(problem, system, solver.move, solver.force, extended)
            candidate, _ = solver.refine()
        if best is None or candidate.error < best.error:
            best = candidate
        if candidate.converged:
            break
        corrected = solver.corrected_face()
        if not problem.reducer.sum(np.count_nonzero(corrected != face)):
            break
        face, move, force = corrected, solver.move, solver.force
    assert best is not None
    return best


class _FaceSystem(NamedTuple):
    face: Face
    woodbury: Woodbury
    stiffness: float


class _FaceSolver:
    """Iterative refinement of d + Vp = 0 on the free variables, with p = excess·Vᵀd.

    Keeping p as an unknown of its own keeps the system well conditioned for a stiff metric.
    """

    def __init__(
        self,
        problem: Problem,
        system: _FaceSystem,
        move: Array,
        force: Array,
        extended: bool,
    ) -> None:
        self.problem = problem
        self.face, self.system, self.stiffness = system
        face = self.face
        spectrum, moves = problem.spectrum, problem.moves
        kind: Any = np.longdouble if extended else np.float64
        self.free = face == 0
        on_bound = np.where(face < 0, moves.lower, moves.upper)
        self.move: Array = np.where(self.free, move, on_bound).astype(kind, copy=False)
        self.force: Array = force.astype(kind)
        self.excess = spectrum.T.astype(kind) / spectrum.shift - np.eye(spectrum.rank)
        self.precision = float(np.finfo(kind).eps)
        self.extended = extended
        self.push = self.move

    def refine(self) -> tuple[Candidate, bool]:
        """The certified point, and whether rounding, not a wrong face, is what limits it."""
        previous = np.inf
        for remaining in reversed(range(_REFINEMENTS)):
            self.push = self.move + self._outward(self.force)
            candidate, unsolved, misplaced, mismatch = self._certify()
            settled = unsolved <= TOLERANCE / 10 or not unsolved < previous / 2
            if settled or not remaining:
                break
            previous = unsolved if remaining < _REFINEMENTS - 2 else np.inf
            self._correct(mismatch)
        return candidate, not misplaced > 100 * unsolved

    def corrected_face(self) -> Face:
        """Hold the free variables that left the box, and free those that pull inward."""
        moves = self.problem.moves
        pulled = (self.face * self.push > 0) & ~moves.fixed
        return np.where(self.free, self.problem.face_of(self.move), self.face * ~pulled)

    def _correct(self, mismatch: Array) -> None:
        spectrum = self.problem.spectrum
        stray = (self.push * self.free).astype(np.float64, copy=False)
        pull = self.problem.reducer.sum(stray @ spectrum.V)
        change = self.system.solve(mismatch - spectrum.excess @ pull)
        self.move = self.move - (stray + (spectrum.V @ change) * self.free)
        self.force = self.force + change

    def _certify(self) -> tuple[Candidate, float, float, Array]:
        """Bound the distance to the true projection, as a fraction of the move.

        If H·d equals multipliers of the right sign plus an error e, strong convexity gives
        ‖d − d*‖ ≤ ‖e‖_{H⁻¹}/√λmin. Here e/c is the stray part of d + Vp, plus V times the
        mismatch in p. Returns the point, the parts of its error that are due to the solve and to
        a wrong face, and the mismatch.
        """
        spectrum, moves = self.problem.spectrum, self.problem.moves
        inside = moves.clip(self.move)
        stray, outside = self.push * self.free, self.move - inside
        inward = np.maximum(self.face * self.push, 0) * ~moves.fixed
        squares = [vector @ vector for vector in (self.move, stray, outside, inward)]
        totals = self.problem.reducer.sum(np.concatenate([squares, self._inward(self.move)]))
        length, strayed, overshoot, wrong_sign = np.sqrt(totals[:4]).astype(np.float64)
        coordinates = totals[4:]
        mismatch = (self.excess @ coordinates - self.force).astype(np.float64)

        pull = float(np.linalg.norm(self.force))
        sizes = (np.abs(self.excess) @ np.abs(coordinates) + np.abs(self.force)).astype(np.float64)
        rounding = sizes @ np.abs(spectrum.rotation) + np.abs(spectrum.values) * length
        doubt = np.abs(mismatch @ spectrum.rotation) + 2 * self.precision * rounding
        least = max(spectrum.least, 0.0)
        energy = np.linalg.norm(doubt / np.sqrt(spectrum.ritz))
        anywhere = energy / np.sqrt(least)
        # The face's own Newton step measures the same error far more sharply in a stiff metric.
        on_face = 2 * np.linalg.norm(self.system.solve_rotated(np.diag(doubt))) / least
        blur = 2 * self.precision * (length + pull)
        unsolved = (np.fmin(anywhere, on_face) + (strayed + blur) / least) / length
        stiffest = spectrum.ritz.max(initial=1.0)
        if self.stiffness > least:
            # If errors of this size cannot turn a multiplier round, only the face matters.
            energy += (strayed + blur) / np.sqrt(self.stiffness)
            pressed = (self.face * self.push)[~self.free & ~moves.fixed]
            weakest = -self.problem.reducer.max(float(pressed.max(initial=-np.inf)))
            if weakest > 2 * (np.sqrt(stiffest) * energy + blur):
                least = self.stiffness
                # The point may be exact already, but its multipliers still need the force.
                unforced = np.linalg.norm(mismatch) / stiffest
                unsolved = min(unsolved, (energy / np.sqrt(least) + unforced) / length)
        misplaced = (wrong_sign / least + overshoot * (1 + np.sqrt(stiffest / least))) / length

        violation = np.linalg.norm(mismatch) + strayed + wrong_sign + stiffest * overshoot
        candidate = Candidate(
            move=inside.astype(np.float64, copy=False),
            force=self.force.astype(np.float64),
            push=self.push.astype(np.float64, copy=False),
            face=self.face,
            residual=float(violation / (stiffest * length)),
            error=float(unsolved + misplaced + EPS),
        )
        if np.isnan(candidate.error):
            candidate = replace(candidate, error=np.inf)
        return candidate, float(unsolved), float(misplaced), mismatch

    # BLAS has no extended precision; einsum converts V a buffer at a time.
    def _outward(self, force: Array) -> Array:
        V = self.problem.spectrum.V
        return np.einsum("ij,j->i", V, force) if self.extended else V @ force

    def _inward(self, move: Array) -> Array:
        V = self.problem.spectrum.V
        return np.einsum("ij,i->j", V, move) if self.extended else move @ V
