"""What every evaluator does whose derivatives come from differences."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pnkhb._arrays import Array, every
from pnkhb._derivatives.differences import Differences
from pnkhb._derivatives.intervals import Weighing
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.point import Point


class Differencing(Evaluator, ABC):
    """Such a run is never sharded."""

    inexact = costly_gradient = True
    _differences: Differences

    @abstractmethod
    def _values(self, point: Any) -> tuple[Array, Weighing]:
        """Those of the differenced function at a point, and how f depends on them."""

    @abstractmethod
    def _with_entries(self, point: Any, entries: Array) -> Point:
        """The same point with another Jacobian."""

    def close(self) -> None:
        """End any worker processes. They also end when nothing refers to the run any more."""
        self._differences.sampler.close()

    def refine(self, point: Point) -> Point | None:
        entries = self._differences.refine(point.x, point.fun, *self._values(point))
        if entries is None or not every(np.isfinite(entries)):
            return None
        self.remember(point := self._with_entries(point, entries))
        return point

    def resize(self, point: Point, sizes: Array) -> Point:
        self._differences.forget()
        return super().resize(point, sizes)

    def measure_noise(self, point: Point) -> float:
        """Refinement measures it, and follows any failed search."""
        return point.noise
