"""How a projection in a matrix was reached: its iterates, and how loosely it could be solved."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator
from oracles._audit.trial_checks import ScaledStep
from oracles._checks.matrix_interior import Model, Path
from oracles._finding import VACUOUS, Finding, amend, judge, require
from oracles._inputs.matrix import MatrixOperator
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, norm

_LOOSE, _ONWARD, _TIGHT = 0.45, 0.1, 1e-2
"""The error allowed far from the answer, that allowed later on a quadratic, and the one below which
a projection is exact."""
_FINISH = 1e-6
"""A loose solve turns to pivoting only at a gap well below this share of its decrease."""
_WELL_POSED = 1e-9
"""With a unit diagonal and a least eigenvalue below this, rounding may cut the method short."""
_COSTLY_DENSE, _COSTLY_SPARSE = 300, 10_000
"""From these sizes on, no factorisation counts as cheap."""
_MOST_FOLLOWED = 20_000
"""Following an iteration takes a factorisation, which above this size is the audit's main cost."""
UNFOLLOWED = "The matrix is large, so its interior-point method was checked only by its answers."


class LooseAudit:
    """Keeps what the next projection starts from: the last gains, and the last multipliers."""

    def __init__(self, evaluator: Evaluator, notes: dict[str, None]) -> None:
        self._evaluator, self._notes = evaluator, notes
        self._costly = False
        """The matrix is known not to be one of those that are always solved exactly."""
        self.release()

    def release(self, *, known: bool = True) -> None:
        """Another model has made a step. It is not `known` what the solver kept if that was only
        because the Hessian was unfit."""
        self._earlier: Array | None = None
        self._matrix: Any = None
        self._last: Any = None
        """The last interior-point step of a full, loose trial that was accepted."""
        self._gained = self._gain = self._error = 0.0
        self.failed, self._known = False, known

    def check(self, scaled: ScaledStep, H: MatrixOperator) -> Iterator[Finding]:
        step, free, constant = scaled.step, scaled.free, self._is_constant(scaled.step, H)
        tolerances, earlier, unit = self._tolerances(constant), self._earlier, None
        self._costly |= free.size >= (_COSTLY_SPARSE if H.sparse else _COSTLY_DENSE)
        for index, trial in enumerate(step.trials):
            found, size = trial.projection, trial.step_size
            moves = scaled.lower - scaled.x, scaled.upper - scaled.x
            model, d = Model(H, scaled.x, size * scaled.gradient, *moves), trial.x[free] - scaled.x
            self._costly |= not found.converged
            if not step.euclidean and 0 < norm(d) < math.inf and H.whole.least > _WELL_POSED:
                findings = [*self._check_error(model, found, d, tolerances)]
                if trial.interior and model.x.size > _MOST_FOLLOWED:
                    self._notes[UNFOLLOWED] = None
                elif trial.interior and (path := Path(model, trial.interior)).has_its_rows():
                    findings += self._check_path(path, found, d, tolerances)
                    start = None if earlier is None else earlier[:, free] * size / (unit or size)
                    findings.append(self._check_start(path, start, constant, index))
                elif trial.interior:
                    findings.append(require("interior_step", False, "a finite bound has no slack"))
                elif not index and self._needs_a_path(model, earlier, tolerances):
                    findings.append(require("interior_path", False, "it made no iteration"))
                yield from (amend(finding, trial=index) for finding in findings)
            earlier, unit = np.zeros((2, free.size)), size
            earlier[:, free] = found.lower_multipliers, found.upper_multipliers
            if trial.accepted:
                self._earlier, self._error = earlier / size, 0.0 if found.converged else found.error
                loose = size == 1 and not found.converged and trial.interior
                self._last = trial.interior[-1] if loose else None
                self._gain = max(step.fun - trial.fun, 0.0)
                self._gained += self._gain
        self.failed = not any(trial.accepted for trial in step.trials)

    def _is_constant(self, step: pnkhb.Step, H: MatrixOperator) -> bool | None:
        """Whether the Hessian is that of the last step; None if the records cannot tell."""
        before = self._matrix
        self._matrix = None if np.any(getattr(step.metric, "added", 0)) else (step.held, H.matrix)
        if not (before and self._matrix and np.array_equal(before[0], step.held)):
            return None
        if abs(before[1] - H.matrix).sum():
            return False
        return None if step.held.any() else True

    def _tolerances(self, constant: bool | None) -> list[float]:
        """Those that the solver may have had. They shrink with the gains, and 0 means exact."""
        if self.failed or not self._known:
            return [0.0, _LOOSE]
        if not self._gained or self._earlier is None:
            return [_LOOSE]
        shortening = math.sqrt(self._gain / self._gained)
        onward = _ONWARD * (shortening * self._error > _ONWARD * _TIGHT)
        changing = min(_LOOSE, shortening) * (shortening > _TIGHT)
        return {True: [onward], False: [changing], None: [onward, changing]}[constant]

    def _check_error(
        self, model: Model, found: pnkhb.Projection, d: Array, tolerances: list[float]
    ) -> Iterator[Finding]:
        """The claimed error is the one that the duality gap gives, and is within the tolerance."""
        H, multipliers = model.H, (found.lower_multipliers, found.upper_multipliers)
        error, length = model.error(d, *multipliers), math.sqrt(d @ (H @ d))
        stored = 8 * EPS * (np.abs(model.x) + np.abs(d))
        blur = (math.sqrt(sum(multipliers) @ stored) + H.width * norm(H.scales * stored)) / length
        allowed = 1e-4 * error + 1e-6 + (blur + H.rounding) / math.sqrt(H.whole.least)
        if allowed < VACUOUS:
            yield judge("records", abs(found.error - error), allowed, detail="the claimed error")
        if not found.converged:
            yield judge("interior_path", found.error, max(tolerances), detail="a loose solve")

    def _needs_a_path(self, model: Model, earlier: Array | None, tolerances: list[float]) -> bool:
        """Pivoting comes first only on a cheap matrix, or after an exact projection."""
        loose = self._costly and min(tolerances) > 0 and (earlier is None or self._error > 0)
        if not (loose and self._evaluator.records_interior):
            return False
        newton = -model.H.solve(model.slope)
        return norm(np.clip(newton, model.lower, model.upper) - newton) > 1e-3 * norm(newton)

    def _check_start(
        self, path: Path, earlier: Array | None, constant: bool | None, index: int
    ) -> Finding:
        if not self._known:
            return require("interior_path", True, "")
        if earlier is None:
            return path.check_cold_start()
        if (
            index
            or constant is False
            or self._last is None
            or self._last.z.shape != path.model.x.shape
        ):
            return path.check_warm_start(earlier)
        continued = path.check_continued(self._last)
        return continued if continued or constant else path.check_warm_start(earlier)

    def _check_path(
        self, path: Path, found: pnkhb.Projection, d: Array, tolerances: list[float]
    ) -> Iterator[Finding]:
        model = path.model
        yield from path.check_steps()
        tolerance = 0.999 * min(tolerances) * self._costly
        for step in path.steps[: None if found.converged else -1]:
            move, slack, multipliers = path.after(step)
            if slack @ multipliers < tolerance**2 * -model.value(move):
                error = model.error(model.shortened(move), *path.by_side(multipliers))
                yield require("interior_path", not error < tolerance, "it went on when it was done")
        if found.converged and tolerance:
            move, slack, multipliers = path.after(path.steps[-1])
            done = slack @ multipliers <= _FINISH * abs(model.value(move))
            yield require("interior_path", done, "it ended before it was done")
        if not found.converged:
            move, _, multipliers = path.after(path.steps[-1])
            near = norm(model.shortened(move) - d) <= 1e-8 * norm(d) + 100 * EPS * norm(model.x)
            sides = found.lower_multipliers, found.upper_multipliers
            same = near and np.allclose(path.by_side(multipliers), sides, 1e-10, 0)
            yield require("interior_path", same, "the loose answer is not its last iterate")
