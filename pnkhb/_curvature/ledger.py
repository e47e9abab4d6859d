"""When the default factorises the Hessian: by counts of operations, and never by the clock.

Nobody knows beforehand how long the pairs will take. Giving them as many operations as factorising
would cost, and then factorising, takes at most twice as long as they would have taken alone. The
two models then take turns for as long as factorising lowers f by less for each operation.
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
from pnkhb._projection.matrix.reading import TooLarge
from pnkhb._projection.matrix.solve import CHEAP

MEMORY_LIMIT = 2 * 2**30
"""The bytes that the two factors in use may take together."""

_CALL = 20_000
"""The interpreter's work around one evaluation or factorisation."""
_PASSES, _PASSES_A_PAIR = 8, 1.5
"""A secant step's operations for each variable, from the `overhead` benchmark."""
_INTERIOR_PASSES = 60
"""The same for an interior-point iteration, apart from its factorisation and solves."""
_READING = 20
"""Operations an entry to build, copy and check a matrix. Analysing it takes ten times as many."""
_FACTORISATIONS, _CHEAP_FACTORISATIONS = 15, 2
"""A run of the `sparse` benchmark takes about the first number. A small problem is given the
second, since there an evaluation is likely to cost more than a factorisation."""

_WINDOW = 1.3
"""The pairs' progress is measured each time that their operations have grown by this factor."""
_CONVERGING = 1 / 3
"""Progress that slows by this factor a window gains six digits before the operations double. That
is convergence, whereas on a stiff problem progress slows by a half or less."""
_PATIENCE = 3
"""Pairs that seem to converge may run to this many times the price of factorising."""
_LEAST_TURN = 12
"""A small problem's turn at factorising has this many steps, which is enough for most to end."""

_SAVED = ("factorising", "losses", "spent", "mark", "gain", "rate")


class Ledger:
    """The operations that the current turn has spent, and what they have gained in f."""

    def __init__(self, hessian: HessianModel, budget: Budget, size: int) -> None:
        self._hessian, self._budget, self._size = hessian, budget, size
        self._product = float(size)
        """An evaluation is taken to cost as much as a product with the Hessian."""
        self._price = self._least_price(0.0)
        """Of a run with factorisations. It is a lower bound until `_priced`."""
        self._priced = self._cheap = self._patient = False
        self._arc: Arc | None = None
        self._calls = self._steps = 0
        self._factorising, self._losses = False, 0
        self._spent = self._mark = self._gain = self._step_gain = 0.0
        """`_gain` is the fall in f since `_spent` stood at `_mark`."""
        self._rate = 0.0
        """The pairs' gain for each operation, in their latest window."""
        self._due = False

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
        """Return to the pairs, for twice as long as the last time."""
        self._losses += 1
        self._begin_turn(factorising=False)
        if for_good:
            self._price = math.inf

    def change_turns(self) -> bool:
        """After a failed search, give the other model a try. False if that is out of reach."""
        if self._factorising:
            self.give_way()
            return True
        if not (self._priced and (self._cheap or self._spent >= self._price / _PATIENCE)):
            return False
        self._begin_turn(factorising=True)
        return self._price < math.inf

    def state(self, *, final: bool) -> dict[str, Any]:
        return {f"ledger_{name}": float(getattr(self, f"_{name}")) for name in _SAVED}

    def restore(self, state: dict[str, Any]) -> None:
        saved = [state.get(f"ledger_{name}", 0.0) for name in _SAVED]
        if all(np.ndim(value) == 0 and 0 <= value < math.inf for value in saved):
            self._factorising, self._losses = bool(saved[0]), int(saved[1])
            self._spent, self._mark, self._gain, self._rate = map(float, saved[2:])

    def _begin_turn(self, *, factorising: bool) -> None:
        self._factorising, self._due = factorising, False
        self._spent = self._mark = self._gain = self._step_gain = 0.0
        self._steps = 0

    def _allowance(self) -> float:
        return self._price * 2.0 ** min(self._losses, 60)

    def _review_pairs(self) -> None:
        earlier, self._rate = self._rate, self._gain / (self._spent - self._mark)
        converging = self._mark > 0 and 0 < self._rate < _CONVERGING * earlier
        self._patient = converging
        self._mark, self._gain = self._spent, 0.0
        self._due = self._spent >= self._allowance()

    def _review_factorising(self, gain: float) -> None:
        if self._spent < self._price or (self._cheap and self._steps < _LEAST_TURN):
            return
        if gain < _CONVERGING * self._step_gain:
            return
        if self._gain < self._rate * self._spent:
            self.give_way()
        else:
            self._begin_turn(factorising=True)

    def _find_price(self, point: Point, held: Mask) -> bool:
        """Learn the price in steps, each only once the pairs have spent the last lower bound."""
        if not self._priced:
            entries = self._hessian.entries(point)
            self._product = self._size + min(entries, self._size**2 / 4)
            analysis = 10 * _READING * entries * (entries < self._size**2)
            self._price = self._least_price(analysis + 2 * _READING * entries)
            if not (self._factorising or self._spent >= self._allowance() or self._size <= 150):
                return False
        elif not (self._factorising or self._is_due()):
            return False
        matrix = self._hessian.read(point, held).matrix
        if 2 * matrix.bytes > MEMORY_LIMIT:
            raise TooLarge(
                f"the factors of hess would take {2 * matrix.bytes / 2**30:.1f} GiB, and the "
                f'limit is {MEMORY_LIMIT / 2**30:g}; curvature="hessian" has none'
            )
        self._priced, self._cheap = True, matrix.cost < CHEAP
        self._price = self._price_at(matrix.cost)
        return self._factorising or self._is_due()

    def _is_due(self) -> bool:
        patient = self._patient and not self._cheap
        return self._spent >= self._allowance() * (_PATIENCE if patient else 1)

    def _least_price(self, preparation: float) -> float:
        return max(preparation, self._price_at(self._size * min(3 * self._size, 60)))

    def _price_at(self, cost: float) -> float:
        count = _CHEAP_FACTORISATIONS if cost < CHEAP else _FACTORISATIONS
        return count * (cost + _INTERIOR_PASSES * self._size)

    def _cost(self, arc: Arc) -> float:
        if not isinstance(arc, MatrixArc):
            return self._size * (_PASSES + _PASSES_A_PAIR * arc.rank)
        matrix = arc.metric.symmetric
        iteration = _CALL + matrix.cost + _INTERIOR_PASSES * self._size
        return _READING * matrix.values.size + arc.iterations * iteration
