"""Where the matrix of Newton's model comes from: the user, colours, or a measurement.

A fit has a fourth source, its Jacobian.
"""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from pnkhb._arrays import Array, Mask
from pnkhb._derivatives.dense import FEW, DenseHessian, measure_hessian
from pnkhb._derivatives.sparsity.colouring import read_pattern
from pnkhb._derivatives.sparsity.source import SparseHessian
from pnkhb._metrics.matrix.reading import (
    NotAMatrix,
    Reader,
    Reading,
    Unusable,
    WithinMemory,
    stored_entries,
)
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point

_LEAST_SEARCHED = 200
"""With no more variables than this, a search costs about as much as differencing every column."""
_VERIFIED = 0.05
"""The relative error that a step's record claims for a matrix whose every row passed its check."""
_LIFETIME = 4
"""A Hessian is measured again after this many steps for each gradient that it costs. With updates
alone, NIST's MGH10 takes a third more evaluations, and MGH17 six times as many."""
_STEPS_A_VARIABLE = 2
"""The pairs get this many steps for each free variable before a Hessian is measured."""
_HEAD_START = 45
"""They get this many steps besides. On NIST's regressions, 20 saves a sixth of the evaluations, but
Newton's steps then begin so far out that up to three more runs end in another minimum."""


class Source(ABC):
    """It counts its own evaluations, and may raise `Unusable`."""

    error = 0.0
    """What the record of a step claims of the latest matrix, as `Step.matrix_error`."""
    trusted = True
    """Where the matrix needs no damping, its step needs no radius either. The search then shortens
    that step, which takes no further factorisation."""
    dear = False
    """A matrix costs more than any projection in it, so each projection is exact."""
    differenced = False
    """Each matrix costs gradients."""
    searching = False
    """Its pattern has yet to be found."""
    asked_for = False
    """The user has given it, and is told if it is of no use."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._reader = evaluator, Reader(len(evaluator.box.lower))
        self._reading: tuple[Point, Reading] | None = None

    @abstractmethod
    def _read(self, point: Point, held: Mask) -> Reading: ...

    def read(self, point: Point, held: Mask) -> Reading:
        """The symmetric n × n matrix at a point where some variables are held."""
        if self._reading is None or self._reading[0] is not point:
            self._reading = None
            self._evaluator.check_time()
            self._reading = point, self._read(point, held)
        return self._reading[1]

    def entries(self, point: Point) -> int:
        """About how many numbers the matrix holds, or 0 if it is too soon to tell."""
        return len(point.x) ** 2

    def head_start(self, point: Point, count: int, *, urgent: bool = False) -> float:
        """The steps that the pairs get on `count` free variables, before this source takes over
        for good. If it is `urgent`, this is finite provided that the source can serve at all."""
        return math.inf

    def curvatures(self, point: Point) -> Array | None:
        """A diagonal for the pairs, if one comes free."""
        return None

    def scale(self, hessian: Symmetric, point: Point) -> Array:
        """The D of the damping λD²: the root of the diagonal, or of the curvature that would stop
        a step at the size of x if that is more."""
        slopes = np.abs(point.gradient) / np.maximum(np.abs(point.x), 1.0)
        squares = np.fmax(np.abs(hessian.diagonal), slopes)
        return np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))

    def first_radius(self, point: Point, scale: Array, free: Mask) -> float:
        return math.inf

    def learn(self, before: Point, after: Point) -> None:  # noqa: B027
        """Take note of a step in this source's matrix."""

    def renew(self) -> bool:
        """Make the next matrix afresh, and say whether it may then differ."""
        return False

    def forget(self) -> None:  # noqa: B027
        """Drop the scales that earlier points have set."""

    def release(self) -> None:
        self._reading = None

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Go on from the state of an earlier run."""

    def _checked(self, given: Any, held: Mask) -> Reading:
        with WithinMemory():
            return self._reader.read(given, held)


class Given(Source):
    """What `hess` returns. It is called once for each point."""

    asked_for = True
    _given: tuple[Point, Any] | None = None

    def entries(self, point: Point) -> int:
        if self._given is None or self._given[0] is not point:
            self._evaluator.check_time()
            given = self._evaluator.hessian_matrix(point)
            if not stored_entries(given, len(point.x)):
                raise NotAMatrix(
                    'curvature="hessian" needs hess to return a dense array or a sparse matrix, '
                    f"not {type(given).__name__}"
                )
            self._evaluator.budget.nhev += 1
            self._given = point, given
        return stored_entries(self._given[1], len(point.x))

    def _read(self, point: Point, held: Mask) -> Reading:
        self.entries(point)
        assert self._given is not None
        given, self._given = self._given[1], None
        return self._checked(given, held)

    def release(self) -> None:
        self._given = self._reading = None


class Coloured(Source):
    """A sparse Hessian from one product for each colour of a pattern, which is given or found."""

    differenced = True

    def __init__(self, evaluator: Evaluator, hessian: SparseHessian) -> None:
        super().__init__(evaluator)
        self._hessian, self.asked_for = hessian, hessian.given

    @property
    def searching(self) -> bool:  # type: ignore[override]
        return self._hessian.pattern is None

    def entries(self, point: Point) -> int:
        entries = self._hessian.entries(point)
        if self._hessian.dense:
            raise NotAMatrix
        return entries

    def _read(self, point: Point, held: Mask) -> Reading:
        if (matrix := self._hessian.at(point, held)) is None:
            raise Unusable("the Hessian on hess_sparsity's entries disagreed with the gradient")
        self.error = _VERIFIED if self._hessian.verified else math.inf
        return self._checked(matrix, held)

    def state(self) -> dict[str, Any]:
        return self._hessian.state()

    def restore(self, state: dict[str, Any]) -> None:
        self._hessian.restore(state)


class Measured(Source):
    """The whole Hessian of a few variables, measured now and then. Between measurements, BFGS
    updates keep it current at no cost in evaluations."""

    error = math.inf

    def __init__(self, evaluator: Evaluator, most_calls: float) -> None:
        super().__init__(evaluator)
        self._known = np.zeros(len(evaluator.box.lower), bool)
        self._matrix, self._sizes = np.empty((0, 0)), np.empty(0)
        self._age, self._most_calls = math.inf, most_calls
        self._given = evaluator.has_hessian and not (evaluator.has_matrix or evaluator.squares)
        """Products are given, and cost no evaluations."""

    def head_start(self, point: Point, count: int, *, urgent: bool = False) -> float:
        evaluator = self._evaluator
        calls = 0 if self._given else evaluator.hessian_cost(count) * evaluator.gradient_calls
        if not 0 < count <= FEW or calls > self._most_calls:
            return math.inf
        return _STEPS_A_VARIABLE * count + _HEAD_START

    def adopt(self, hessian: DenseHessian, point: Point) -> None:
        """Go on from a Hessian that was measured at this point."""
        self._known.fill(False)
        self._known[hessian.which] = True
        self._matrix, self._sizes = hessian.definite(point.gradient), hessian.sizes
        self._age, self._reading = 0, None

    def _read(self, point: Point, held: Mask) -> Reading:
        free = np.flatnonzero(~held)
        if not 0 < len(free) <= FEW:
            raise Unusable("too many variables are free")
        lifetime = 1 if self._given else _LIFETIME * (len(free) + 2)
        measure, freed = partial(measure_hessian, self._evaluator, point), free[~self._known[free]]
        if self._age >= (min(lifetime, len(free)) if len(freed) else lifetime):
            self.adopt(measure(free, given=self._given), point)
        elif len(freed):
            self._extend(measure(freed, given=self._given), point)
        # NaN keeps those variables held whose curvature is not known.
        which, unknown = np.flatnonzero(self._known), np.where(self._known, 0.0, np.nan)
        if len(held) <= FEW:
            whole = np.diag(unknown)
            whole[np.ix_(which, which)] = self._matrix
            return self._checked(whole, held)
        places = np.repeat(which, len(which)), np.tile(which, len(which))
        block = sparse.coo_array((self._matrix.ravel(), places), (len(held), len(held)))
        return self._checked(block + sparse.diags_array(unknown), held)

    def _extend(self, freed: DenseHessian, point: Point) -> None:
        """Until the steps have cost as much as a measurement, variables that leave their bounds
        get only their own block. The updates then learn how they are coupled."""
        order = np.argsort(np.append(np.flatnonzero(self._known), freed.which))
        joined = block_diag(self._matrix, freed.definite(point.gradient))
        self._matrix = joined[np.ix_(order, order)]
        self._sizes = np.append(self._sizes, freed.sizes)[order]
        self._known[freed.which] = True

    def learn(self, before: Point, after: Point) -> None:
        self._age += 1
        step = (after.x - before.x)[self._known]
        change = (after.gradient - before.gradient)[self._known]
        with np.errstate(all="ignore"):
            image = self._matrix @ step
            gained, lost = change / np.sqrt(step @ change), image / np.sqrt(step @ image)
            matrix = self._matrix + np.outer(gained, gained) - np.outer(lost, lost)
        if np.isfinite(matrix).all():
            self._matrix = matrix

    def renew(self) -> bool:
        if not self._age:
            return False
        self._age, self._reading = math.inf, None
        return True

    def state(self) -> dict[str, Any]:
        if self._age == math.inf:
            return {}
        table = np.vstack([np.flatnonzero(self._known), self._sizes, self._matrix])
        return {"dense": table, "dense_age": self._age}

    def restore(self, state: dict[str, Any]) -> None:
        """A table that does not fit the problem is left out, and measured again."""
        table = np.atleast_2d(state["dense"])
        which, fits = table[0].astype(np.intp), len(table) == table.shape[1] + 2
        if fits and np.isfinite(table).all() and np.isin(which, np.arange(len(self._known))).all():
            self._known[which], self._sizes, self._matrix = True, table[1], table[2:]
            self._age = max(int(state["dense_age"]), 1)


def metered_sources(
    evaluator: Evaluator, box: Box, options: Options, reducer: Reducer
) -> list[Source]:
    """The sources that the ledger may call on, in order.

    The default leaves the matrix alone on shards, which each hold only a part of it, and under
    an option that asks for a particular low-rank metric or projection.
    """
    given, forced, size = options.hess_sparsity, options.curvature == "hessian", len(box.lower)
    if reducer.distributed:
        if forced:
            raise ValueError('curvature="hessian" factorises on one process, so it takes no comm')
        if reducer.max(float(not (given is None or np.isscalar(given)))):
            raise ValueError("hess_sparsity takes no comm: the matrix is factorised on one process")
        return []
    pattern = read_pattern(given, size)
    if forced and not evaluator.has_matrix and pattern is None:
        raise ValueError(
            'curvature="hessian" needs hess, a function that returns the matrix, or hess_sparsity'
        )
    low_rank = options.rank or options.shift or options.projection != "auto" or not options.diagonal
    if not forced and (options.curvature != "auto" or low_rank):
        return []
    sources: list[Source] = [Given(evaluator)] if evaluator.has_matrix else []
    searches = (
        size > _LEAST_SEARCHED
        and options.adapts
        and (given is None or pattern is not None or given)
    )
    if pattern is not None or searches:
        sources.append(Coloured(evaluator, SparseHessian(evaluator, box, pattern)))
    return sources
