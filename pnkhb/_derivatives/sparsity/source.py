"""The sparse Hessian of a run without `hess`: when it is searched for, and how it is checked."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._derivatives.sparsity.colouring import Colouring, read_pattern
from pnkhb._derivatives.sparsity.products import Products
from pnkhb._derivatives.sparsity.search import (
    expected_products,
    find_pattern,
    probe_columns,
    sample_degree,
)
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point

_MOST_ENTRIES, _FULLEST = 200, 0.1
"""A Hessian is dense if a row has more entries than the first, or than the second share of n. The
search would then cost as much as differencing every column, or fill its memory."""
_JOSTLE = 1e-3
"""The pattern is sought this share of each variable's size away from x, since entries vanish by
chance where x is flat or on its bounds. The test for sparsity takes steps of this length too."""
_WRONG = 1e-2
"""A row fails the check if it is off by this share of its terms, and the matrix fails if that is so
of its rows' root mean square. A few rows fail wherever f has no second derivative."""
_FAINT = 1e-6
"""A row below this share of the median one may hold only rounding, so it is judged less strictly."""
_OUTLIER, _MENDED = 1e4, 4
"""A row stands out if its error is the first times the median. A missing entry spoils up to four,
and up to the second times the number of colours are probed, which is less than a search costs."""
_COUNTS = ("degree", "stepping", "searching", "last_search")


class SparseHessian:
    """Hessians by differences or products over a pattern, which is given or found.

    Every matrix is checked at its point against a random product that did not go into it.
    """

    def __init__(self, objective: Objective, box: Box, pattern: sparse.csr_array | None) -> None:
        self._objective, self._box, self._size = objective, box, len(box.lower)
        self.pattern, self.given = pattern, pattern is not None
        self._colouring: Colouring | None = None
        self._rng = np.random.default_rng(0)
        self._weights: Array | None = None
        self._length = 0.0
        """That of the differences, once it has been chosen."""
        self._matrix: sparse.csr_array | None = None
        self._error = 0.0
        """The error of that matrix at the point where it was made."""
        self._mends = True
        """False once rows have stood out for another reason than a missing entry."""
        self.verified = False
        """Every row of the latest matrix passed the check."""
        self._counts = dict.fromkeys(_COUNTS, 0)
        """The entries in a typical row, 0 until sampled; the evaluations spent on steps and on
        searches; and the first of those two at the latest search."""
        self._calls = 0

    @property
    def dense(self) -> bool:
        return self.pattern is None and self._counts["degree"] == self._size

    def entries(self, point: Point) -> int:
        """About how many the matrix has. 0 if it is dense, or while a search would cost more than
        the steps have."""
        if self.pattern is not None:
            return int(self.pattern.nnz)
        if self._may_search() and not self._counts["degree"]:
            most = min(_MOST_ENTRIES, int(_FULLEST * self._size))
            degree = sample_degree(self._products(point, _JOSTLE), most, self._rng)
            self._counts["degree"] = degree or self._size
            self._charge("searching")
        return self._size * self._counts["degree"] * (not self.dense and self._may_search())

    def at(self, point: Point, held: Mask, *, may_search: bool = True) -> sparse.csr_array | None:
        """The Hessian, or None if none passes the check.

        A held variable whose row fails, as on a singular bound, has NaN on the diagonal.
        """
        self._charge("stepping")
        matrix = None if self.pattern is None else self._checked(point, held)
        self._charge(None)
        if may_search and not self.verified and self._may_search():
            if self._search(point):
                matrix = self._checked(point, held)
            self._charge(None)
        return matrix

    def state(self) -> dict[str, Any]:
        self._charge("stepping")
        state: dict[str, Any] = {f"sparsity_{name}": self._counts[name] for name in _COUNTS}
        if (pattern := self.pattern) is not None:
            state |= {"sparsity_starts": pattern.indptr, "sparsity_columns": pattern.indices}
        return state

    def restore(self, state: dict[str, Any]) -> None:
        for name in _COUNTS:
            count = state.get(f"sparsity_{name}")
            self._counts[name] = count if isinstance(count, int) and count > 0 else 0
        if (pattern := read_pattern(stored_pattern(state, self._size), self._size)) is not None:
            self._extend(pattern)

    def _charge(self, purpose: str | None) -> None:
        """Count the evaluations since the last call towards a purpose."""
        budget = self._objective.budget
        calls, self._calls = self._calls, budget.nfev + budget.nhev
        if purpose is not None:
            self._counts[purpose] += self._calls - calls

    def _may_search(self) -> bool:
        """A search waits until the steps have cost as much, and twice as much as at the last."""
        self._charge("stepping")
        counts, objective = self._counts, self._objective
        least = max(expected_products(self._size, self._degree), 2 * counts["last_search"])
        rough = objective.differenced and not objective.has_hessian
        return counts["stepping"] >= least and not rough

    @property
    def _degree(self) -> int:
        return self._counts["degree"] if self.pattern is None else self.pattern.nnz // self._size

    def _search(self, point: Point) -> bool:
        """Whether it added to the pattern. All searches cost at most twice what the steps have."""
        counts, box = self._counts, self._box
        counts["last_search"] = counts["stepping"]
        moves = _JOSTLE * self._rng.random(self._size) * self._products(point, 0.0).steps
        nearby = self._objective.point_at(box.clip(point.x + moves))
        if nearby is not None and np.isfinite(nearby.gradient).all():
            point = nearby
        products = self._products(point, 1.0)
        self._length = products.choose_length()
        self._charge("searching")
        budget = 2 * counts["stepping"] - counts["searching"]
        found = find_pattern(products, max(self._degree, 1), budget, self._rng)
        self._charge("searching")
        self._mends = True
        return found is not None and self._add_found(found)

    def _add_found(self, found: sparse.csr_array) -> bool:
        grown = self._extend(found)
        if grown and self.given:
            self._objective.notes["hess_sparsity lacked entries, which the result's has."] = None
        return grown

    def _extend(self, pattern: sparse.csr_array) -> bool:
        former = self.pattern
        self.pattern = pattern if former is None else former + pattern
        grown = former is None or self.pattern.nnz > former.nnz
        if grown:
            self._colouring = self._matrix = None
        return grown

    def _products(self, point: Point, length: float) -> Products:
        if self._weights is None:
            self._weights = self._rng.uniform(0.5, 1.0, self._size)
        return Products(self._objective, self._box, point, length, self._weights)

    def _checked(self, point: Point, held: Mask) -> sparse.csr_array | None:
        products = self._products(point, self._length or 1.0)
        self._length = self._length or products.choose_length()
        shares = self._rng.random(self._size)
        check = partial(_row_errors, products.steps, shares, products(shares))
        matrix, errors = self._renewed(products, check)
        if self._mends and self._mend(products, errors):
            matrix, errors = self._renewed(products, check)
        failed = errors > _WRONG
        self.verified = not (failed & ~held).any()
        self._matrix = None if failed.any() else matrix
        if _mean(errors * ~held) > _WRONG:
            self._length = 0.0  # It may be what is wrong.
            return None
        if (failed & held).any():
            return matrix + sparse.diags_array(np.where(failed & held, np.nan, 0.0))
        return matrix

    def _renewed(
        self, products: Products, check: Callable[[sparse.csr_array], Array]
    ) -> tuple[sparse.csr_array, Array]:
        """The last matrix if it is as good here as where it was made, or else a new one; and the
        errors of its rows."""
        if self._matrix is not None:
            errors = check(self._matrix)
            if _mean(errors) <= 4 * max(self._error, EPS):
                return self._matrix, errors
        self._colouring = self._colouring or Colouring(self.pattern)
        errors = check(matrix := self._colouring.matrix(products))
        self._error = _mean(errors)
        return matrix, errors

    def _mend(self, products: Products, errors: Array) -> bool:
        """Probe the columns of a few rows that stand out. One missing entry can make an
        ill-conditioned matrix indefinite."""
        assert self._colouring is not None
        outliers = np.flatnonzero(errors > max(_OUTLIER * np.median(errors), EPS**0.5))
        if not 0 < len(outliers) <= _MENDED * self._colouring.count:
            return False
        self._mends = self._add_found(probe_columns(products, outliers, _MOST_ENTRIES))
        return self._mends


@np.errstate(all="ignore")
def _row_errors(steps: Array, shares: Array, image: Array, matrix: sparse.csr_array) -> Array:
    """Each row's error in a product, over the size of its terms; 1 where that is not finite."""
    vector = steps * shares
    errors = np.abs(steps * (matrix @ vector) - image)
    sizes = np.abs(steps) * (abs(matrix) @ np.abs(vector)) + np.abs(image)
    floor = _FAINT * np.median(np.nan_to_num(sizes))
    return np.where(errors == 0, 0.0, np.nan_to_num(errors / (sizes + floor), nan=1.0))


def _mean(errors: Array) -> float:
    return float(np.sqrt(errors @ errors / len(errors)))


def stored_pattern(state: dict[str, Any], size: int) -> sparse.csr_array | None:
    """The pattern in a run's state, whose indices may have become floats in a file."""
    if "sparsity_starts" not in state:
        return None
    try:
        where = [np.array(state[f"sparsity_{name}"], np.intp) for name in ("columns", "starts")]
        pattern = sparse.csr_array((np.ones(len(where[0]), dtype=bool), *where), (size, size))
        pattern.check_format()
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"resume's state has a damaged sparsity pattern: {error}") from None
    return pattern
