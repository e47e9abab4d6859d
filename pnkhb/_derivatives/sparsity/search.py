"""The pattern of a sparse Hessian, from its products with random groups of columns.

Each column has a random number. A group costs one plain product, and one more for each digit, in
which the columns are weighted by that digit of their numbers. Where a row meets the group in just
one unknown entry, the ratios of these products spell its column's number. That entry and its mirror
image are then taken out of all groups, which leaves more rows with one unknown entry. This is the
peeling decoder of erasure codes.
"""

import math

import numpy as np
from scipy import sparse

from pnkhb._arrays import EPS, Array, Index, Mask
from pnkhb._derivatives.sparsity.colouring import symmetric_pattern
from pnkhb._derivatives.sparsity.products import Products
from pnkhb._kernels import sparsity as kernels

_MOST_ENTRIES = 200
"""With more entries than this in a row, factors fill in beyond use."""
_FULLEST = 0.1
"""With more than this share of n in a row, a search costs about as much as differencing every
column."""
_MISREAD = 1e-4
"""The chance that the ratios of a sum of several entries pass for digits. Such a false entry leaves
its negative behind, which is found in turn and cancels it."""
_SMALLEST = 1e-3
"""The digits are coarse enough to be read from an entry that is this share of its row."""
_MOST_DIGITS = 5
"""With more, a gradient would have under three good figures, too few for a Newton step."""
_LOAD = 1.5
"""The mean number of unknown entries in which an unfinished row is to meet a group."""
_PATIENCE = 8
"""A group with half of the columns should finish half of the rows that are left. The search ends
when it takes this many, since those rows then hold entries that are too faint to read."""
_MEMORY = 2**31
"""The bytes that the search may reserve, as many as the factors may take."""


def expected_products(size: int, degree: int) -> float:
    """A group for each entry of a row, and log₂ n more to part the last pairs, at two digits."""
    return 3 * (degree + math.log2(size))


def most_entries(size: int) -> int:
    """A Hessian with fuller rows counts as dense."""
    groups = _MEMORY / (8 * size * 6)
    return int(min(_MOST_ENTRIES, _FULLEST * size, groups - math.log2(size)))


def sample_degree(products: Products, rng: np.random.Generator) -> int | None:
    """The entries in a typical row, or None if the Hessian is dense.

    One full row may belong to a global parameter, so it takes two to call the matrix dense.
    """
    movable, counts = np.flatnonzero(products.steps), []
    for tried, column in enumerate(rng.choice(movable, min(3, len(movable)), replace=False), 1):
        if (count := len(_reached(products, column))) <= most_entries(len(products.steps)):
            counts.append(count)
        if tried - len(counts) == 2:
            return None
        if len(counts) == 2:
            break
    return max([1, *counts])


def probe_columns(products: Products, columns: Index) -> sparse.csr_array:
    """The entries of these columns, at one product each. A dense column gives only its diagonal,
    since rounding in a sum or a transform may be all that fills it."""
    rows = [_reached(products, column) for column in columns]
    rows = [each if len(each) <= _MOST_ENTRIES else each[:0] for each in rows]
    repeated = columns.repeat([len(each) for each in rows])
    return symmetric_pattern(np.concatenate(rows), repeated, len(products.steps))


def _reached(products: Products, column: int) -> Index:
    """When one variable moves, the gradient keeps its bits wherever the Hessian is zero."""
    return np.flatnonzero(products(np.arange(len(products.steps)) == column))


def find_pattern(
    products: Products, degree: int, budget: int, rng: np.random.Generator
) -> sparse.csr_array | None:
    """The entries that show within `budget` products. None if the products are too rough."""
    size = len(products.steps)
    total, errors, level = _measure_errors(products, rng)
    for digits in range(1, _MOST_DIGITS + 1):
        base, window = math.ceil(size ** (1 / digits)), _MISREAD ** (1 / digits) / 2
        if level * base <= _SMALLEST * window:
            break
    else:
        return None
    most = min(budget // (digits + 1), _MEMORY // (8 * size * (digits + 4)))
    most = min(most, int(expected_products(size, degree)))
    try:
        decoder = _Decoder(products, errors, digits, base, window, max(most, 1), rng)
    except MemoryError:
        return None
    decoder.add(np.ones(size, dtype=bool), total)
    share, idle, mark = min(_LOAD / degree, 0.5), 0.0, size
    while decoder.unfinished.any() and idle < _PATIENCE and decoder.groups < most:
        met = decoder.add(rng.random(size) < share)
        left = int(np.count_nonzero(decoder.unfinished))
        idle, mark = (0.0, left) if 2 * left <= mark else (idle + 2 * share, mark)
        # A row misses a group with probability exp(−load).
        load = -math.log(min(max(1 - met, 0.02), 0.6))
        share = min(share * _LOAD / load, 0.5)
    return decoder.pattern()


def _measure_errors(products: Products, rng: np.random.Generator) -> tuple[Array, Array, float]:
    """The product with all columns, each row's error in it, and their typical relative size."""
    shares = rng.random(len(products.steps))
    total, part, rest = products(np.ones(len(shares))), products(shares), products(1 - shares)
    with np.errstate(all="ignore"):
        sizes, errors = np.abs(part) + np.abs(rest), np.abs(part + rest - total)
        relative = errors / sizes
        relative = relative[np.isfinite(relative)]
        level = max(float(np.quantile(relative, 0.9)), EPS) if len(relative) else math.inf
        return total, errors + level * sizes, level


class _Decoder:
    """The sums of the groups so far, less the entries that are known. See the kernels' layout."""

    def __init__(
        self,
        products: Products,
        errors: Array,
        digits: int,
        base: int,
        window: float,
        most: int,
        rng: np.random.Generator,
    ) -> None:
        size, self._products = len(errors), products
        # The variances are squares, which this unit keeps in range.
        self._unit = float(errors[np.isfinite(errors)].max()) or 1.0
        self._variances = (errors / self._unit) ** 2
        numbers = rng.permutation(size)
        self._codes = (numbers[:, None] // base ** np.arange(digits)[::-1] % base + 0.5) / base
        self._reading = np.argsort(numbers), base, window
        # Memory is taken only as these fill.
        self._sums = np.empty((most, size, digits + 2))
        self._places = np.empty(((most + 1) * size // 2, 2), dtype=np.intp)
        self._entries = np.empty(self._places.shape)
        self._members = np.zeros((size, most), dtype=bool)
        self._scratch = np.empty(size, dtype=np.intp), np.empty(size, dtype=bool)
        self.unfinished = np.ones(size, dtype=bool)
        self.groups = self.known = 0

    def add(self, group: Mask, plain: Array | None = None) -> float:
        """Probe a group and read what it shows. Returns the share of the unfinished rows that met
        it in an unknown entry."""
        products, new, known = self._products, self._sums[self.groups], self.known
        rows = np.flatnonzero(self.unfinished)
        images = [products(group) if plain is None else plain]
        images += [products(group * code) for code in self._codes.T]
        for k, image in enumerate(images):
            new[rows, k] = image[rows] / self._unit
        new[rows, -1], self._members[group, self.groups] = self._variances[rows], True
        self.groups += 1
        sums, found = self._sums[: self.groups], (self._places[:known], self._entries[:known])
        kernels.remove_known(sums, group, self._codes, self.unfinished, *found)
        with np.errstate(all="ignore"):
            met = new[rows, 0] ** 2 > kernels.SIGNIFICANT**2 * new[rows, -1]
        if self.groups == 1:
            self.unfinished = met
        state = sums, self._members, self._codes, self.unfinished
        self.known = kernels.peel(
            *state, *self._reading, self._places, self._entries, known, *self._scratch
        )
        return float(met.mean())

    def pattern(self) -> sparse.csr_array:
        """The known entries, but for the false ones that were cancelled."""
        size, values = len(self._variances), self._entries[: self.known, 0]
        first, second = self._places[: self.known].T
        where = np.minimum(first, second), np.maximum(first, second)
        net = sparse.coo_array((values + 1j * np.abs(values), where), (size, size)).tocsr().tocoo()
        kept = np.abs(net.data.real) > net.data.imag / kernels.SIGNIFICANT
        return symmetric_pattern(net.row[kept], net.col[kept], size)
