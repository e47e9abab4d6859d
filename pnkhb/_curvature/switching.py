"""When the default factorises the Hessian: by counts of operations, and never by the clock.

Nobody knows beforehand how long the secant pairs will take. As in the ski-rental problem, switching
once they have cost what Newton's method would takes at most twice as long as the better of the two.
Their rate of progress moves that moment: sooner if they are getting nowhere, and later if they are
nearly done. The two models then alternate while Newton's steps lower f by less for each operation.
"""

import math
from typing import Any

import numpy as np

from pnkhb._arrays import Mask
from pnkhb._curvature.sources import Source
from pnkhb._metrics.matrix.reading import ALWAYS_DENSE, TooLarge, WithinMemory
from pnkhb._problem.budget import Budget
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Arc
from pnkhb._projection.matrix.solve import CHEAP

MEMORY_LIMIT = 2 * 2**30
"""The bytes that the two factors in use may take together."""

_CALL = 20_000
"""The interpreter's work around one evaluation or factorisation."""
_DIFFERENCING = 50 * _CALL
"""The same around differencing and checking a matrix, from chained Rosenbrock at n = 400."""
_PASSES = 8
"""A secant step's operations for each variable, from the `evaluation` benchmark."""
_PASSES_A_PAIR = 2
"""The further operations for each variable and pair."""
_WITH_DIAGONAL = 1.5
"""The factor by which a learnt diagonal raises both."""
_INTERIOR_PASSES = 60
"""The same for an interior-point iteration, apart from its factorisation and solves."""
_READING = 20
"""Operations an entry to build, copy and check a matrix."""
_ANALYSIS = 20
"""Analysing a sparse matrix costs this many readings."""
_PLANE_GRID = 11
"""An unknown pattern is taken for a plane grid's, which costs about this times ⁴√n an entry."""
_SEARCH = 2000
"""Operations an entry to find, colour and analyse a pattern, as timed on `torsion`. Counting them
keeps `torsion` and `bearing` with the pairs, where they take a quarter and a third less time."""
_DENSE_SPEED = 4
"""A dense product gets through this many entries in an operation."""
_FACTORISATIONS = 15
"""About how many a run of the `sparse` benchmark takes."""
_FEWEST_FACTORISATIONS = 2
"""A tiny problem is charged only this many, since the evaluations that Newton saves cost more than
it does. That saves 4% of the evaluations on CUTEst."""
_SMALL = 10_000
"""The charge rises by one for so many operations of a factorisation."""

_WINDOW = 1.15
"""The pairs' progress is measured each time that their operations have grown by this factor."""
_GOAL = math.log(1e6)
"""The pairs are expected to go on until they have closed all but a millionth of the gap in f."""
_REGRET = 1.5
"""The switch may lengthen the run that is expected of the pairs by this factor, which leaves room
for error below 2."""
_EARLIEST = 0.25
"""It never comes before they have spent this share of Newton's cost, or the slow start of `torsion`
would call for it. `plate` switches at that share."""
_SURE = 0.5
"""Before this share of Newton's cost, the expected run is discounted in proportion. On a uniform
grid the pairs start slowly and then speed up, so that early on it is about twice the true one."""
_CONVERGING = 1 / 3
"""Newton's method is about to end when a step gains less than this share of the last one's gain.
Its last steps gain next to nothing in f, and would otherwise be left to the pairs."""
_LEAST_STEPS = 3
"""The fewest steps in a Newton phase, which solve a large quadratic."""
_LEAST_CHEAP_STEPS = 12
"""The same for a small problem, most of which they solve. That saves 1% of the evaluations on
CUTEst."""
_TRUSTED = 0.5
"""A small problem's Newton phase goes on if the Hessian agreed with the gradients on this share of
the steps. Its steps then beat the pairs' even where they gain little, as in a curved valley, which
saves 12% of the evaluations on CUTEst. A matrix by differences costs too many gradients."""

_SAVED = {
    "ledger_owed": "_delay",
    "ledger_spent": "_work",
    "ledger_mark": "_window_start",
    "ledger_gain": "_gain",
    "ledger_gained": "_earlier_gain",
    "ledger_rate": "_secant_rate",
    "ledger_rival": "_secant_work",
}
"""The keys of a stored state, and the attributes that they hold."""


class Switch:
    """The operations that the current phase has spent, and what they have gained in f."""

    def __init__(self, budget: Budget, size: int) -> None:
        self._budget, self._size = budget, size
        self._evaluation = float(size)
        """An evaluation is taken to cost as much as a product with the Hessian."""
        self._newton_cost, self._cheap = 0.0, False
        """The operations of a run of Newton's method; an estimate until `analysed`."""
        self._set_cost(size * min(3 * size, _INTERIOR_PASSES))
        self.analysed, self._search_cost = False, 0.0
        self.arc: Arc | None = None
        """That of the current step, whose work is counted when its search has ended."""
        self._calls = self._steps = self._consistent = 0
        self._delay = 0.0
        """The operations that the pairs get after a Newton phase that did not pay."""
        self._factorising = self._due = self._exact = False
        self._work = self._window_start = self._gain = self._earlier_gain = self._step_gain = 0.0
        """`_gain` is the fall in f since `_work` stood at `_window_start`."""
        self._secant_rate = self._secant_work = 0.0
        """The pairs' latest gain for each operation, and the operations of their phase."""

    def factorises(self, source: Source, point: Point, held: Mask) -> bool:
        """Whether the step from this point is Newton's. Raises `Unusable`."""
        if self._due or self._factorising:
            self._due, self._exact = False, not source.differenced
            affordable = self._is_still_due(source, point, held)
            if affordable and not self._factorising:
                self._begin_phase(factorising=True)
            self._factorising = affordable
        return self._factorising

    def record(self, gain: float, *, consistent: bool) -> None:
        """Take note of an accepted step, which lowered f by `gain`. The latest matrix was
        `consistent` if it agreed with the gradients."""
        arc, self.arc = self.arc, None
        if arc is None:
            return
        calls = self._budget.nfev + self._budget.nhev
        self._work += (calls - self._calls) * (_CALL + self._evaluation) + self._step_work(arc)
        self._calls, self._steps, self._gain = calls, self._steps + 1, self._gain + max(gain, 0.0)
        if self._factorising:
            self._consistent += consistent
            self._review_newton(gain)
        elif self._work >= _WINDOW * self._window_start:
            self._review_pairs()
        self._step_gain = gain

    def back_off(self) -> None:
        """Return to the pairs, for as long as this phase took and twice as long as last time."""
        self._delay = max(self._work, 2 * self._delay, self._newton_cost)
        self._begin_phase(factorising=False)

    def insist(self) -> None:
        """Consider Newton's method again at the very next step."""
        self._due = True

    def change_model(self) -> bool:
        """After a failed search, give the other model a try. False if that is out of reach."""
        if self._factorising:
            self.back_off()
            return True
        if self.analysed and (self._cheap or self._work >= _EARLIEST * self._newton_cost):
            self._begin_phase(factorising=True)
        return self._factorising

    def state(self) -> dict[str, Any]:
        numbers = {key: float(getattr(self, name)) for key, name in _SAVED.items()}
        return numbers | {
            "ledger_factorising": float(self._factorising),
            "ledger_due": float(self._due),
        }

    def restore(self, state: dict[str, Any]) -> None:
        saved = {key: state.get(key, 0.0) for key in (*_SAVED, "ledger_factorising", "ledger_due")}
        if all(np.ndim(value) == 0 and 0 <= value < math.inf for value in saved.values()):
            self._factorising = bool(saved["ledger_factorising"])
            self._due = bool(saved["ledger_due"])
            for key, name in _SAVED.items():
                setattr(self, name, float(saved[key]))

    def _begin_phase(self, *, factorising: bool) -> None:
        self._factorising, self._due = factorising, False
        self._work = self._window_start = self._gain = self._earlier_gain = self._step_gain = 0.0
        self._steps = self._consistent = 0

    def _review_pairs(self) -> None:
        self._secant_rate = self._gain / (self._work - self._window_start)
        self._secant_work = self._window_start = self._work
        self._earlier_gain, self._gain = self._earlier_gain + self._gain, 0.0
        self._due = self._is_due()

    def _review_newton(self, gain: float) -> None:
        """After its full cost, a phase must have beaten the pairs' rate, or be about to end."""
        least = _LEAST_CHEAP_STEPS if self._cheap else _LEAST_STEPS
        too_soon = self._work < self._newton_cost or self._steps < least
        if too_soon or gain < _CONVERGING * self._step_gain:
            return
        trusted = self._cheap and self._consistent >= _TRUSTED * self._steps and self._exact
        # Over a long phase the pairs would have slowed too, with a gap that falls as 1/operations.
        slowing = 1.0 if self._cheap else self._secant_work / (self._secant_work + self._work)
        if self._gain < self._secant_rate * self._work * slowing and not trusted:
            self.back_off()
        else:
            self._begin_phase(factorising=True)

    def _is_due(self) -> bool:
        work, cost = self._work, self._newton_cost
        if self._factorising:
            return True
        if self._cheap or work < max(_EARLIEST * cost, self._delay):
            return work >= max(cost, self._delay)
        cost += self._search_cost
        return work + cost <= _REGRET * min(1.0, work / (_SURE * cost)) * self._expected_work()

    def _expected_work(self) -> float:
        """The operations that the pairs will take in all, should they converge linearly.

        Once the gap has fallen by a factor of eᵘ, rate·work is then u·e⁻ᵘ of the whole gain.
        """
        recent = self._secant_rate * self._work
        if not 0 < recent < math.inf:
            return self._work
        depth = math.log(max(self._earlier_gain / recent, math.e))
        return self._work * max(1.0, _GOAL / (depth + math.log(depth)))

    def _is_still_due(self, source: Source, point: Point, held: Mask) -> bool:
        """Learn Newton's cost in stages, each of which waits until the pairs have cost as much:
        the number of entries, and then the pattern and its fill."""
        if not self.analysed:
            full = self._size**2
            if not (entries := source.entries(point)):
                return False
            self._evaluation = self._size + min(entries, full / _DENSE_SPEED)
            if source.searching:
                self._set_cost(_PLANE_GRID * self._size**0.25 * entries)
                self._search_cost = _SEARCH * entries
            if self._size > ALWAYS_DENSE:
                preparation = _READING * entries * (2 if entries == full else _ANALYSIS)
                self._newton_cost = max(self._newton_cost, preparation)
            if not self._is_due():
                return False
            _require_memory(8.0 * entries * (entries == full))  # Before it is copied.
        matrix = source.read(point, held).matrix
        with WithinMemory():
            _require_memory(matrix.bytes)
        self.analysed, self._search_cost = True, 0.0
        self._set_cost(matrix.cost)
        return self._is_due()

    def _set_cost(self, factorisation: float) -> None:
        count = min(_FACTORISATIONS, _FEWEST_FACTORISATIONS + factorisation / _SMALL)
        self._newton_cost = count * (factorisation + _INTERIOR_PASSES * self._size)
        self._cheap = factorisation < CHEAP

    def _step_work(self, arc: Arc) -> float:
        if (work := arc.work) is None:
            passes = _PASSES + _PASSES_A_PAIR * arc.rank
            return self._size * passes * (1 if arc.diagonal_pairs is None else _WITH_DIAGONAL)
        entries, factorisation = work
        iteration = _CALL + factorisation + _INTERIOR_PASSES * self._size
        setup = _READING * entries + (0 if self._exact else _DIFFERENCING)
        return setup + arc.iterations * iteration


def _require_memory(factor_bytes: float) -> None:
    if 2 * factor_bytes > MEMORY_LIMIT:
        raise TooLarge(
            f"the factors of hess would take {2 * factor_bytes / 2**30:.2g} GiB, and the limit "
            f'is {MEMORY_LIMIT / 2**30:.2g} GiB; curvature="hessian" has no limit'
        )
