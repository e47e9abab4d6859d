"""Work that the objective, the gradient and Hessian products share at one point."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from validation.problems._problem import Array

State = TypeVar("State")


class Latest(Generic[State]):
    """`build(x)`, remembered for the latest x. It keeps its own copy, so callers may reuse x."""

    def __init__(self, build: Callable[[Array], State], size: int) -> None:
        self._build = build
        self._size = size
        self._kept: tuple[Array, State] | None = None

    def __call__(self, x: ArrayLike) -> State:
        kept = self._kept
        if kept is None or not np.array_equal(kept[0], x):
            point = np.array(x, dtype=float)
            if point.shape != (self._size,):
                raise ValueError(f"x must have shape ({self._size},), not {point.shape}")
            kept = self._kept = point, self._build(point)
        return kept[1]
