"""The ends of a symmetric operator's spectrum, in the memory of a few vectors."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from oracles._inputs.reductions import Array, norm

_MOST_STEPS = 2000
_CHANCE = 0.01
"""Roughly the chance that a random start has too little of an eigenvector for it to show."""


class Lanczos:
    """A run from a random start, until no eigenvalue can hide a tenth below the least found.

    Eigenvalues within `resolution` of the largest's size need not be told from each other.
    """

    def __init__(
        self, product: Callable[[Array], Array], start: Array, steps: int, resolution: float
    ) -> None:
        self._product, self._start = product, start / norm(start)
        self._unseen = math.log(_CHANCE / math.sqrt(np.count_nonzero(start)))
        self._diagonal: list[float] = []
        self._beside: list[float] = []
        steps, review = min(max(steps, 2), _MOST_STEPS), 1
        for count, (_, alpha, beta) in enumerate(islice(self._recurrence(), steps), 1):
            self._diagonal.append(alpha)
            self._beside.append(beta)
            if count >= review or count == steps or not beta:
                review = count + 1 + count // 8
                self._values = eigvalsh_tridiagonal(self._diagonal, self._beside[:-1])
                self.least, self.largest = float(self._values[0]), float(abs(self._values).max())
                margin = max(abs(self.least) / 10, resolution * self.largest)
                self.settled = self.excludes(self.least - margin)
                if self.settled:
                    break

    def excludes(self, level: float) -> bool:
        """Whether an eigenvalue at or below `level` would have shown by now.

        Conjugate gradients on the operator less `level` would leave a residual of Πβ/Π(θ − level),
        and cannot shrink the start's part along such an eigenvector, which is about 1/√n.
        """
        if not self._beside[-1]:
            return True
        if level >= self.least:
            return False
        return bool(np.log(self._beside).sum() - np.log(self._values - level).sum() <= self._unseen)

    @cached_property
    def direction(self) -> Array:
        """The unit Ritz vector of the least value. The run is repeated, as no basis is kept."""
        weights = eigh_tridiagonal(self._diagonal, self._beside[:-1], False, "i", (0, 0))[1][:, 0]
        total = np.zeros(self._start.size)
        for weight, (vector, _, _) in zip(weights, self._recurrence(), strict=False):
            total += weight * vector
        return total / norm(total)

    def _recurrence(self) -> Iterator[tuple[Array, float, float]]:
        vector, previous, beta = self._start, self._start, 0.0
        while True:
            image = self._product(vector)
            image -= beta * previous
            alpha = float(vector @ image)
            image -= alpha * vector
            beta = math.sqrt(image @ image)
            yield vector, alpha, beta
            if not beta:
                return
            image /= beta
            vector, previous = image, vector
