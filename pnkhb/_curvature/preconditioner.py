"""The user's preconditioner, for as long as it can be used."""

import numpy as np

from pnkhb._arrays import Array, Mask, Operator
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.point import Point

_LEAST_COSINE = 1e-4
"""A positive definite operator turns a vector this far only if its condition number is over 4e8."""


class UnusablePreconditioner(Exception):
    """The preconditioner gives no positive definite metric at this point."""

    def __init__(self, *, singular: bool = False) -> None:
        self.singular = singular
        super().__init__(
            "precond is singular, or too ill conditioned to make a metric"
            if singular
            else "precond must give positive, finite numbers, or a finite and positive definite "
            "operator, but vᵀ·precond·v is not above 0 for some v"
        )


class Preconditioner:
    def __init__(self, evaluator: Evaluator, reducer: Reducer) -> None:
        self._evaluator, self._reducer = evaluator, reducer
        self._latest: tuple[Operator | Array, Array, Mask] | None = None

    def at(self, point: Point, held: Mask) -> Operator | Array:
        """An operator, or a vector that is positive and finite on the free variables."""
        given = self._evaluator.preconditioner(point.x)
        assert given is not None
        if not callable(given):
            # A held variable's entry is never used, and may well be 0, as for x log x at 0.
            if self._reducer.max(float(not ((given > 0) & (given < np.inf) | held).all())):
                raise UnusablePreconditioner
            given[held] = 1.0
        self._latest = given, point.gradient, held
        return given

    def is_blind(self) -> bool:
        """Whether the latest gradient lay almost wholly in a null space of the preconditioner."""
        if self._latest is None:
            return False
        given, gradient, held = self._latest
        with np.errstate(all="ignore"):
            pull = self._unit(gradient * ~held)
            if not np.isfinite(self._reducer.max(largest(pull))):
                return False
            image = self._unit((given(pull) if callable(given) else given * pull) * ~held)
            return not self._reducer.dot(pull, image) > _LEAST_COSINE

    def _unit(self, vector: Array) -> Array:
        vector = vector / self._reducer.max(largest(vector))
        return vector / np.sqrt(self._reducer.dot(vector, vector))


class MeasuredScaling(Preconditioner):
    """The solver's own inverse diagonal, in the place of the user's."""

    def __init__(self, inverse: Array) -> None:
        self.inverse = inverse

    def at(self, point: Point, held: Mask) -> Array:
        return self.inverse

    def is_blind(self) -> bool:
        return False
