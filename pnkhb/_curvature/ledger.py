"""When the default factorises the Hessian: by counts of operations, and never by the clock.

Nobody knows beforehand how long the pairs will take. Factorising once they have spent what it
would cost takes at most twice as long as they would have taken alone. Their progress so far moves
that moment: sooner if they are getting nowhere, and later if they are nearly done. The two models
then take turns for as long as factorising lowers f by less for each operation.
"""

import math
from typing import Any

import numpy as np

from pnkhb._arrays import Mask
from pnkhb._curvature.hessian import HessianModel
from pnkhb._problem.budget import Budget
from pnkhb._problem.objective import Point
from pnkhb._projection.arc import Arc
from pnkhb._projection.matrix.arc import MatrixArc
from pnkhb._projection.matrix.reading import ALWAYS_DENSE, TooLarge, within_memory
from pnkhb._projection.matrix.solve import CHEAP

MEMORY_LIMIT = 2 * 2**30
"""The bytes that the two factors in use may take together."""

_CALL = 20_000
"""The interpreter's work around one evaluation or factorisation."""
_PASSES, _PASSES_A_PAIR, _WITH_DIAGONAL = 8, 2, 1.5
"""A secant step's operations for each variable, and the factor by which a learnt diagonal raises
them, from the `overhead` benchmark."""
_INTERIOR_PASSES = 60
"""The same for an interior-point iteration, apart from its factorisation and solves."""
_READING, _ANALYSIS = 20, 20
"""Operations an entry to build, copy and check a matrix, and how many such readings it takes to
analyse a sparse one."""
_DENSE_SPEED = 4
"""A dense product gets through this many entries in an operation."""
_FACTORISATIONS = 15
"""About how many a run of the `sparse` benchmark takes."""
_FEWEST_FACTORISATIONS, _SMALL = 2, 10_000
"""The count starts at the first, and rises by one for each `_SMALL` operations of a factorisation:
on a small problem, the evaluations that it saves cost more than it does. Set on CUTEst."""

_WINDOW = 1.15
"""The pairs' progress is measured each time that their operations have grown by this factor."""
_GOAL = math.log(1e6)
"""The pairs are expected to go on until they have closed all but a millionth of the gap in f."""
_REGRET, _EARLIEST = 1.5, 0.25
"""The switch may lengthen the run that is expected of the pairs by the first factor, which leaves
room for error below 2. It never comes before they have spent the second share of the price."""
_SURE = 0.5
"""Before this share of the price, the expected run is discounted in proportion. On a uniform grid
the pairs start slowly and then speed up, so that early on it is about twice the true one."""
_CONVERGING = 1 / 3
"""Newton's method is about to end when a step gains less than this share of the last one's gain."""
_LEAST_TURN, _LEAST_CHEAP_TURN = 3, 12
"""The fewest steps in a turn at factorising. The first solves a large quadratic, and the second
most small problems."""
_TRUSTED = 0.5
"""A small problem's turn goes on if the Hessian proved true on this share of the steps. Newton's
steps then beat the pairs' even where they gain little, as in a curved valley. Set on CUTEst."""

_SAVED = ("factorising", "owed", "spent", "mark", "gain", "gained", "rate", "rival")


class Ledger:
    """The operations that the current turn has spent, and what they have gained in f."""

    def __init__(self, hessian: HessianModel, budget: Budget, size: int) -> None:
        self._hessian, self._budget, self._size = hessian, budget, size
        self._product = float(size)
        """An evaluation is taken to cost as much as a product with the Hessian."""
        self._price, self._cheap = 0.0, False
        self._set_price(size * min(3 * size, _INTERIOR_PASSES))
        self.priced = False
        """Until the matrix has been analysed, the price is a lower bound."""
        self._arc: Arc | None = None
        self._calls = self._steps = self._truthful = 0
        self._owed = 0.0
        """The operations that the pairs get after factorising has given way to them."""
        self._factorising = self._due = False
        self._spent = self._mark = self._gain = self._gained = self._step_gain = 0.0
        """`_gain` is the fall in f since `_spent` stood at `_mark`, and `_gained` before that."""
        self._rate = self._rival = 0.0
        """The pairs' latest gain for each operation, and the operations of their turn."""

    def factorises(self, point: Point, held: Mask) -> bool:
        """Whether the step from this point is the Hessian's. Raises `Unusable`."""
        if self._due or self._factorising:
            self._due = False
            affordable = self._find_price(point, held)
            if affordable and not self._factorising:
                self._begin_turn(factorising=True)
            self._factorising = affordable
        return self._factorising

    def charge(self, arc: Arc) -> None:
        """The arc of a step is paid for when its search has ended."""
        self._arc = arc

    def credit(self, gain: float) -> None:
        """Enter an accepted step, which lowered f by `gain`."""
        arc, self._arc = self._arc, None
        if arc is None or self._price == math.inf:
            return
        calls = self._budget.nfev + self._budget.nhev
        self._spent += (calls - self._calls) * (_CALL + self._product) + self._cost(arc)
        self._calls, self._steps, self._gain = calls, self._steps + 1, self._gain + max(gain, 0.0)
        if self._factorising:
            self._review_factorising(gain)
        elif self._spent >= _WINDOW * self._mark:
            self._review_pairs()
        self._step_gain = gain

    def give_way(self, *, for_good: bool = False) -> None:
        """Return to the pairs, for as long as this turn took and twice as long as last time."""
        self._owed = max(self._spent, 2 * self._owed, self._price)
        self._begin_turn(factorising=False)
        if for_good:
            self._price = math.inf

    def change_turns(self) -> bool:
        """After a failed search, give the other model a try. False if that is out of reach."""
        if self._factorising:
            self.give_way()
            return True
        affordable = self._cheap or self._spent >= _EARLIEST * self._price
        if self.priced and affordable and self._price < math.inf:
            self._begin_turn(factorising=True)
        return self._factorising

    def state(self, *, final: bool) -> dict[str, Any]:
        return {f"ledger_{name}": float(getattr(self, f"_{name}")) for name in _SAVED}

    def restore(self, state: dict[str, Any]) -> None:
        saved = [state.get(f"ledger_{name}", 0.0) for name in _SAVED]
        if all(np.ndim(value) == 0 and 0 <= value < math.inf for value in saved):
            self._factorising = bool(saved[0])
            for name, value in zip(_SAVED[1:], saved[1:], strict=True):
                setattr(self, f"_{name}", float(value))

    def _begin_turn(self, *, factorising: bool) -> None:
        self._factorising, self._due = factorising, False
        self._spent = self._mark = self._gain = self._gained = self._step_gain = 0.0
        self._steps = self._truthful = 0

    def _review_pairs(self) -> None:
        self._rate, self._rival = self._gain / (self._spent - self._mark), self._spent
        self._mark, self._gained, self._gain = self._spent, self._gained + self._gain, 0.0
        self._due = self._is_due()

    def _review_factorising(self, gain: float) -> None:
        """A turn that has cost the price must have beaten the pairs' rate, or be about to end."""
        self._truthful += self._hessian.truthful
        least = _LEAST_CHEAP_TURN if self._cheap else _LEAST_TURN
        too_soon = self._spent < self._price or self._steps < least
        if too_soon or gain < _CONVERGING * self._step_gain:
            return
        trusted = self._cheap and self._truthful >= _TRUSTED * self._steps
        # Over a long turn the pairs would have slowed too, with a gap that falls as 1/operations.
        slowing = 1.0 if self._cheap else self._rival / (self._rival + self._spent)
        if self._gain < self._rate * self._spent * slowing and not trusted:
            self.give_way()
        else:
            self._begin_turn(factorising=True)

    def _is_due(self) -> bool:
        spent, price = self._spent, self._price
        if self._factorising:
            return True
        if self._cheap or spent < max(_EARLIEST * price, self._owed):
            return spent >= max(price, self._owed)
        return spent + price <= _REGRET * min(1.0, spent / (_SURE * price)) * self._expected_run()

    def _expected_run(self) -> float:
        """The operations that the pairs will take in all, should they converge linearly.

        Once the gap has fallen by a factor of eᵘ, rate·spent is then u·e⁻ᵘ of the whole gain.
        """
        recent = self._rate * self._spent
        if not 0 < recent < math.inf:
            return self._spent
        depth = math.log(max(self._gained / recent, math.e))
        return self._spent * max(1.0, _GOAL / (depth + math.log(depth)))

    def _find_price(self, point: Point, held: Mask) -> bool:
        """Whether the turn is still due once the price is known. Analysing the matrix costs too,
        so that waits until the pairs have spent more."""
        if not self.priced:
            entries, full = self._hessian.entries(point, held), self._size**2
            self._product = self._size + min(entries, full / _DENSE_SPEED)
            preparation = _READING * entries * (2 if entries == full else _ANALYSIS)
            if self._size > ALWAYS_DENSE:
                self._price = max(self._price, preparation)
            if not self._is_due():
                return False
            _require_memory(8.0 * entries * (entries == full))  # Before it is copied.
        matrix = self._hessian.read(point, held).matrix
        with within_memory():
            _require_memory(matrix.bytes)
        self.priced = True
        self._set_price(matrix.cost)
        return self._is_due()

    def _set_price(self, cost: float) -> None:
        """That of a run whose factorisations cost this much each."""
        count = min(_FACTORISATIONS, _FEWEST_FACTORISATIONS + cost / _SMALL)
        self._price, self._cheap = count * (cost + _INTERIOR_PASSES * self._size), cost < CHEAP

    def _cost(self, arc: Arc) -> float:
        if not isinstance(arc, MatrixArc):
            passes = _PASSES + _PASSES_A_PAIR * arc.rank
            return self._size * passes * (1 if arc.diagonal_pairs is None else _WITH_DIAGONAL)
        matrix = arc.metric.symmetric
        iteration = _CALL + matrix.cost + _INTERIOR_PASSES * self._size
        return _READING * matrix.values.size + arc.iterations * iteration


def _require_memory(factor_bytes: float) -> None:
    if 2 * factor_bytes > MEMORY_LIMIT:
        raise TooLarge(
            f"the factors of hess would take {2 * factor_bytes / 2**30:.2g} GiB, and the limit "
            f'is {MEMORY_LIMIT / 2**30:.2g} GiB; curvature="hessian" has no limit'
        )
