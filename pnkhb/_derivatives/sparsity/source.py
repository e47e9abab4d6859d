"""The sparse Hessian of a run without `hess`: when it is searched for, renewed and trusted."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._derivatives.sparsity import search
from pnkhb._derivatives.sparsity.check import WRONG, Check, Checked
from pnkhb._derivatives.sparsity.colouring import Colouring, read_pattern
from pnkhb._derivatives.sparsity.products import Products, shorter
from pnkhb._parallel.cached import cached_property
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.point import Point

_TYPICAL = 9
"""The entries in a row until they are sampled, as for bilinear elements."""
_PERTURBATION = 1e-3
"""The first search is made this share of each variable's size away from x, since entries vanish by
chance where x is flat or on its bounds. Single columns are sampled with steps of this length."""
_NEW_RUN = 10
"""A run that has made no more evaluations than this began with its search."""
_TO_START = 3
"""The products that a search takes before its first group."""


@dataclass
class _Progress:
    """What a resumed run needs, beside the pattern."""

    degree: int = 0
    """The entries in a typical row: 0 until sampled, and n for a dense Hessian."""
    stepping: int = 0
    searching: int = 0
    """The evaluations and products that were spent on steps, and on finding entries."""
    wait: int = 0
    """After a search that found nothing, the next waits until `stepping` has doubled to this."""


class SparseHessian:
    """Hessians by differences or products over a pattern, which is given or found."""

    def __init__(self, evaluator: Evaluator, box: Box, pattern: sparse.csr_array | None) -> None:
        self._evaluator, self._box, self._size = evaluator, box, len(box.lower)
        self.pattern, self.given = pattern, pattern is not None
        self.verified = False
        """No free row of the latest matrix was suspect."""
        self._progress, self._calls = _Progress(), 0
        self._weights: Array | None = None
        self._length = 0.0
        """That of the differences, once it has been chosen."""
        self._colouring: Colouring | None = None
        self._latest: tuple[sparse.csr_array, float] | None = None
        """The last matrix, and its error at the point where it was made."""

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @property
    def dense(self) -> bool:
        return self.pattern is None and self._progress.degree == self._size

    def entries(self, point: Point) -> int:
        """About how many the matrix has. 0 if it is dense, or if it is too soon for a search."""
        if self.pattern is not None:
            return int(self.pattern.nnz)
        progress = self._progress
        if not progress.degree and self._may_spend(self._search_cost):
            degree = search.sample_degree(self._products(point, _PERTURBATION), self._rng)
            progress.degree, progress.searching = degree or self._size, self._new_calls()
        return (
            self._size * progress.degree * (not self.dense and self._may_spend(self._search_cost))
        )

    def at(self, point: Point, held: Mask) -> sparse.csr_array | None:
        """The Hessian, or None if none passes the check.

        A held variable whose row fails, as on a singular bound, has NaN on the diagonal.
        """
        if self.pattern is None and not self._add(self._search(self._perturbed(point))):
            return None
        products = self._products(point, self._length or 1.0)
        self._length = self._length or products.choose_length()
        check = Check(products, self._rng)
        checked = self._renewed(products, check)
        suspects = checked.suspects() & ~held
        if suspects.any() and self._add(self._missing(point, products, suspects)):
            checked = self._renewed(products, check)
            suspects = checked.suspects() & ~held
        self.verified = not suspects.any()
        if not self.verified:
            self._length = shorter(self._length)
        if checked.error(~held) > WRONG:
            self._length = 0.0  # It may be what is wrong.
            return None
        if (unknown := held & (checked.errors > WRONG)).any():
            return checked.matrix + sparse.diags_array(np.where(unknown, np.nan, 0.0))
        return checked.matrix

    def state(self) -> dict[str, Any]:
        self._progress.stepping += self._new_calls()
        state = {f"sparsity_{name}": count for name, count in asdict(self._progress).items()}
        if (pattern := self.pattern) is not None:
            state |= {"sparsity_starts": pattern.indptr, "sparsity_columns": pattern.indices}
        return state

    def restore(self, state: dict[str, Any]) -> None:
        counts = [state.get(f"sparsity_{name}") for name in asdict(self._progress)]
        self._progress = _Progress(*(max(n, 0) if isinstance(n, int) else 0 for n in counts))
        if (pattern := read_pattern(stored_pattern(state, self._size), self._size)) is not None:
            self.pattern = pattern if self.pattern is None else self.pattern + pattern

    def _renewed(self, products: Products, check: Check) -> Checked:
        """The last matrix if it is about as good here as where it was made, or else a new one."""
        if self._latest is not None:
            checked = check(self._latest[0])
            if checked.error() <= 4 * max(self._latest[1], EPS) and not checked.suspects().any():
                return checked
        self._colouring = self._colouring or Colouring(self.pattern)
        checked = check(self._colouring.matrix(products))
        self._latest = checked.matrix, checked.error()
        return checked

    def _missing(self, point: Point, products: Products, rows: Mask) -> sparse.csr_array | None:
        """The entries of some rows, from their columns one by one unless a search costs less."""
        columns = np.flatnonzero(rows)
        if not self._may_spend(min(len(columns), self._search_cost)):
            return None
        if len(columns) > self._search_cost:
            return self._search(point)
        return search.probe_columns(products, columns)

    def _search(self, point: Point) -> sparse.csr_array | None:
        progress, products = self._progress, self._products(point, 1.0)
        length = products.choose_length()
        self._length = self._length or length
        progress.searching += self._new_calls()
        budget = 2 * progress.stepping - progress.searching
        if not (self._evaluator.has_hessian or self._evaluator.budget.nfev > _NEW_RUN):
            # A resumed run may be too short for a whole search, and keeps what it can find.
            budget = int(min(budget, self._evaluator.budget.left - _TO_START))
        return search.find_pattern(products, self._degree, budget, self._rng)

    def _add(self, found: sparse.csr_array | None) -> bool:
        """Close a search, and say whether the pattern has grown."""
        progress, former, calls = self._progress, self.pattern, self._new_calls()
        progress.searching += calls
        if found is not None and former is not None:
            found = found + former
        if found is None or (former is not None and found.nnz == former.nnz):
            progress.wait = 2 * progress.stepping if calls else progress.wait
            return False
        self.pattern, self._colouring, self._latest = found, None, None
        if self.given:
            self._evaluator.notes["hess_sparsity lacked entries, which the result's has."] = None
        return True

    def _may_spend(self, calls: float) -> bool:
        """Searches are planned to cost no more than the steps have, and are cut off at twice."""
        progress, evaluator = self._progress, self._evaluator
        progress.stepping += self._new_calls()
        rough = evaluator.differenced and not evaluator.has_hessian
        return progress.stepping >= max(progress.searching + calls, progress.wait) and not rough

    def _new_calls(self) -> int:
        budget = self._evaluator.budget
        before, self._calls = self._calls, budget.nfev + budget.nhev
        return self._calls - before

    @property
    def _degree(self) -> int:
        if self.pattern is None:
            return self._progress.degree or _TYPICAL
        return int(self.pattern.nnz) // self._size

    @property
    def _search_cost(self) -> float:
        return search.expected_products(self._size, self._degree)

    def _perturbed(self, point: Point) -> Point:
        moves = _PERTURBATION * self._rng.random(self._size) * self._products(point, 0.0).steps
        nearby = self._evaluator.at(self._box.clip(point.x + moves))
        return nearby if nearby is not None and self._evaluator.has_slopes(nearby) else point

    def _products(self, point: Point, length: float) -> Products:
        if self._weights is None:
            self._weights = self._rng.uniform(0.5, 1.0, self._size)
        return Products(self._evaluator, self._box, point, length, self._weights)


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
