"""The test of a differenced matrix against a random product that did not go into it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._derivatives.sparsity.products import Products

WRONG = 1e-2
"""A row fails if it is off by this share of its terms, and the matrix fails if that is so of its
rows' root mean square. A few rows fail wherever f has no second derivative."""
_OUTLIER = 1e4
"""A row with this many times the median error has probably lost an entry. Even a faint one matters,
as it spoils another entry of its colour and can make an ill-conditioned matrix indefinite."""
_FAINT = 1e-6
"""A row below this share of the median one may hold only rounding, so it is judged more mildly."""


class Checked(NamedTuple):
    matrix: sparse.csr_array
    errors: Array
    """Each row's, over the size of its terms; 1 where that is not finite."""

    def error(self, rows: Mask | bool = True) -> float:
        """The root mean square, with the other rows taken as right."""
        return float(np.sqrt((self.errors * rows) @ self.errors / len(self.errors)))

    def suspects(self) -> Mask:
        """The rows that fail or stand out."""
        return self.errors > np.clip(_OUTLIER * np.median(self.errors), EPS**0.5, WRONG)


class Check:
    """It costs one product, and serves any number of matrices."""

    def __init__(self, products: Products, rng: np.random.Generator) -> None:
        shares = rng.random(len(products.steps))
        self._steps, self._vector = products.steps, products.steps * shares
        self._image = products(shares)

    @np.errstate(all="ignore")
    def __call__(self, matrix: sparse.csr_array) -> Checked:
        steps, vector, image = self._steps, self._vector, self._image
        errors = np.abs(steps * (matrix @ vector) - image)
        sizes = np.abs(steps) * (abs(matrix) @ np.abs(vector)) + np.abs(image)
        sizes += _FAINT * np.median(np.nan_to_num(sizes))
        return Checked(matrix, np.where(errors == 0, 0.0, np.nan_to_num(errors / sizes, nan=1.0)))
