"""Newton's steps as the policy sees them: where the matrix comes from, and when it is of use."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from pnkhb._arrays import Mask
from pnkhb._curvature.hessian import HessianModel
from pnkhb._curvature.switching import Switch
from pnkhb._derivatives.sparsity.colouring import read_pattern
from pnkhb._derivatives.sparsity.source import SparseHessian
from pnkhb._metrics.matrix.reading import NotAMatrix, OutOfMemory, Unusable
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._projection.arc import Arc
from pnkhb._status import Stop

_LEAST_SEARCHED = 200
"""With no more variables than this, a search costs about as much as differencing every column."""
_VERIFIED = 0.05
"""The relative error that a step's record claims for a matrix whose every row passed its check."""


class Newton:
    """The Hessian model, on the matrix from `hess` or else on a sparse one by differences."""

    def __init__(
        self,
        source: SparseHessian | None,
        objective: Objective,
        box: Box,
        options: Options,
        reducer: Reducer,
    ) -> None:
        self._sparse, self._objective = source, objective
        self._source = None if objective.has_matrix else source
        """The sparse Hessian, unless `hess` takes its place."""
        self.model = HessianModel(objective, box, options, reducer, self._matrix)
        self._forced = options.curvature == "hessian"
        self.switch = None if self._forced else Switch(self.model, objective.budget, len(box.lower))
        """None where there is nothing to decide."""
        self._warned = False

    def arc(self, point: Point, held: Mask, *, first: bool) -> Arc | None:
        """None if the step is the pairs', or if the matrix is of no use at this point."""
        switch, source = self.switch, self._source
        try:
            if not (switch.factorises(point, held, source) if switch else self._forced):
                self.model.release()
                return None
            arc = self.model.arc(point, held, None)
        except Unusable as cause:
            self._give_up(cause, first=first)
            return None
        except Stop:
            # A run that is resumed in pieces too short for its differences must still get on.
            if source is not None and switch is not None:
                switch.back_off()
            raise
        if source is not None:
            arc.matrix_error = _VERIFIED if source.verified else math.inf
        return arc

    def known_hessian(self, point: Point, held: Mask) -> sparse.csr_array | None:
        source = self._source
        if source is None or source.pattern is None:
            return None
        matrix = source.at(point, held, may_search=False)
        return matrix if source.verified else None

    def state(self) -> dict[str, Any]:
        state = self.model.state(final=False)
        for part in (self.switch, self._sparse):
            state |= {} if part is None else part.state()
        return state

    def restore(self, state: dict[str, Any]) -> None:
        for part in (self.model, self.switch, self._sparse):
            if part is not None:
                part.restore(state)

    def _matrix(self, point: Point, held: Mask) -> Any:
        if self._source is None:
            return self.model.call_hess(point, held)
        if (matrix := self._source.at(point, held)) is None:
            raise Unusable("the Hessian on hess_sparsity's entries disagreed with the gradient")
        return matrix

    def _give_up(self, cause: Unusable, *, first: bool) -> None:
        if self._forced and isinstance(cause, OutOfMemory):
            raise MemoryError(str(cause)) from None
        if self._forced and first and self._source is None:
            raise ValueError(str(cause)) from None  # Bad input, and no run to lose.
        if isinstance(cause, NotAMatrix) and self._source is not self._sparse:
            self._source = self._sparse  # `hess` gives an operator, whose products will serve.
            return
        asked = self._source is None or self._source.given
        if asked and not (self._warned or isinstance(cause, NotAMatrix)):
            self._objective.notes[f"Steps were taken without factorising: {cause}."] = None
        self._warned = True
        if cause.lasting:
            self.switch = None
            self.model.release()
        elif self.switch is not None:
            self.switch.back_off()


def newton_for(objective: Objective, box: Box, options: Options, reducer: Reducer) -> Newton | None:
    """The default leaves the matrix alone on shards, which each hold only a part of it, and under
    an option that asks for a particular low-rank metric or projection."""
    given, forced, size = options.hess_sparsity, options.curvature == "hessian", len(box.lower)
    if reducer.distributed:
        if forced:
            raise ValueError('curvature="hessian" factorises on one process, so it takes no comm')
        if reducer.max(float(not (given is None or np.isscalar(given)))):
            raise ValueError("hess_sparsity takes no comm: the matrix is factorised on one process")
        return None
    pattern = read_pattern(given, size)
    if forced and not objective.has_matrix and pattern is None:
        raise ValueError(
            'curvature="hessian" needs hess, a function that returns the matrix, or hess_sparsity'
        )
    low_rank = options.rank or options.shift or options.projection != "auto" or not options.diagonal
    if not forced and (options.curvature != "auto" or low_rank):
        return None
    allowed = size > _LEAST_SEARCHED and options.preset != "paper"
    if pattern is not None or (allowed and (given is None or given)):
        return Newton(SparseHessian(objective, box, pattern), objective, box, options, reducer)
    return Newton(None, objective, box, options, reducer) if objective.has_matrix else None
