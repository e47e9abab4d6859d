"""The Jacobian of a vector-valued function by differences. A gradient is that of one value.

Forward differences serve while they can. Each refinement then fits the intervals to the function
and bounds the errors: first for central differences, and at last for those of order 4.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pnkhb._arrays import EPS, Array, Mask, every, some
from pnkhb._derivatives.intervals import LEAST_ULPS, IntervalSearch, Weighing
from pnkhb._derivatives.layout import Layout
from pnkhb._derivatives.sampler import Sampler
from pnkhb._derivatives.stencil import Stencil
from pnkhb._problem.evaluator import STALE, Evaluator
from pnkhb._problem.noise import measure_noise
from pnkhb._status import Stop

SCHEMES = ("2-point", "3-point", "cs")

_SMALLEST_USUAL = 1e-4
"""Down to this size, a forward step keeps five digits whether the variable's scale is its size or
1, if it is halfway between the two on a logarithmic scale."""
_LARGEST_USUAL = 3e2
"""The same holds up to this size. Beyond it, a size may be only a place."""
_IMAGINARY = 1e-20
"""The complex step over a size. Its square is below rounding even if the size is off by 1e10."""
_REACH = 1e-3
"""Measured errors hold within this share of each size."""
_MOST_INTERVALS = 100
"""They hold for no more than this many intervals."""
_ELSEWHERE = 0.5
"""Once a variable has moved this share of its size, the intervals are fitted afresh."""
_HIGHER = 10.0
"""The search at order 4 starts from this many times the interval of order 2."""
_LOST = "Differences over {} were lost in the noise of f, so longer steps were used from then on."


class Steps(NamedTuple):
    """The steps that the user has set, under the name of that option."""

    name: str
    lengths: Any
    relative: bool


class Calibration(NamedTuple):
    """The errors that were measured at one point."""

    x: Array
    fun: float
    errors: Array
    reach: Array

    def holds_at(self, x: Array, fun: float) -> bool:
        return every(np.abs(x - self.x) <= self.reach) and abs(fun) >= abs(self.fun) / STALE


class Differences:
    """Those of the `sampler`'s function, for an `evaluator` that has remembered its start.

    `read` turns what the function returns into its values, and `not_analytic` is called if the
    function spoils a complex step.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        sampler: Sampler,
        read: Callable[[Any], Any],
        layout: Layout,
        scheme: Any,
        given: Steps | None,
        not_analytic: Callable[[], object],
    ) -> None:
        self._evaluator, self.sampler, self.layout = evaluator, sampler, layout
        self._box, self._given, self._not_analytic = evaluator.box, given, not_analytic
        self.sample = partial(sampler.results, read=read)
        self._movable = ~self._box.fixed
        self.complex, self.order = scheme == "cs", 2 if scheme in ("3-point", "cs") else 1
        self._resumed = False
        self.forget()

    def forget(self) -> None:
        """Take the next Jacobian as a first one."""
        self._scales: Array | None = None
        """The length over which the function varies, or its share of the size if that is more."""
        self._fitted: dict[int, Array] = {}
        """For each order, the intervals that a search has found."""
        self._searched: Array | None = None
        """Where the latest search was made."""
        self.noise = np.zeros(1)
        """The latest measured noise in each value."""
        self.treads = np.zeros(())
        """The further noise in each entry, where its variable is rounded."""
        self.calibration: Calibration | None = None

    def jacobian(self, x: Array, values: Array, weighing: Weighing) -> Array:
        """The entries at x, where the function has `values`. Those of a fixed variable are 0."""
        if self._scales is None:
            return self._first(x, values, weighing)
        if self.complex and (exact := self._by_complex_steps(x, values)) is not None:
            return exact
        intervals = self.intervals(x, self.order)
        return self._stencil(x, values).slopes(intervals, self._movable, self.order)

    def errors(self, x: Array, fun: float) -> Array | None:
        """A bound on the error of each entry, if one has been measured near x."""
        known = self.calibration
        return known.errors if known is not None and known.holds_at(x, fun) else None

    def refine(self, x: Array, fun: float, values: Array, weighing: Weighing) -> Array | None:
        """The entries with their errors measured, or if those are known, by a higher order.

        None if there is nothing better.
        """
        searched, sizes = self._searched, self._evaluator.sizes.at(x)
        if searched is not None and some(np.abs(x - searched) > _ELSEWHERE * sizes):
            # The edge of a plateau passes for a tread, and leaves intervals that span the model.
            self.treads, self._fitted = np.zeros(()), {}
        if self.errors(x, fun) is None:
            self.order = max(self.order, 2)
            self.measure_noise(x, values)
        elif self.order == 4 or self.complex:
            return None
        else:
            self.order, self.calibration = 4, None
        asked = self.intervals(x, self.order)
        search = self._fit(x, values, self._movable, self.order, weighing)
        slopes, errors, intervals = search.slopes, search.errors, search.intervals
        if self._given is not None:
            if self.order == 2 and (self.layout.norms(slopes) > 0)[intervals > asked].any():
                self._evaluator.notes[_LOST.format(self._given.name)] = None
            intervals = np.where(intervals > asked, intervals, self._fitted.get(self.order, 0.0))
        self._fitted[self.order] = intervals
        if self.complex and (exact := self._by_complex_steps(x, values)) is not None:
            # abs, conj and comparisons spoil a complex step in silence.
            if (self.layout.norms(exact - slopes) <= 10 * self.layout.norms(errors)).all():
                slopes, errors = exact, 0 * errors
            else:
                self._abandon_complex_steps()
        central = self.intervals(x, 2)
        reach = np.minimum(np.maximum(_REACH * sizes, central), _MOST_INTERVALS * central)
        self.calibration = Calibration(x, fun, errors, reach)
        return slopes

    def measure_noise(self, x: Array, values: Array) -> None:
        place = x, values, self._box, self._evaluator.sizes.at(x)
        found = measure_noise(self.sample, *place) if some(self._movable) else None
        # The lowest tread of a rounded f is wide, and shows none of the noise seen on the way.
        self.noise = self.noise + np.zeros(len(values)) if found is None else found

    def intervals(self, x: Array, order: int) -> Array:
        """The spacing of the points that each variable's formula takes around x."""
        assert self._scales is not None
        fitted, ulp = self._fitted.get(order), np.spacing(np.abs(x))
        if fitted is not None and self._given is None:
            return np.maximum(fitted, LEAST_ULPS * ulp)
        usual = np.maximum(self._scales[0], self._scales[1] * self._evaluator.sizes.at(x))
        usual *= self._evaluator.precision ** (1 / 2 if order == 1 else 1 / 3)
        if self._given is not None:
            lengthened = self._fitted.get(min(order, 2), ulp) if fitted is None else fitted
            return np.maximum(np.maximum(self._given_or(x, usual), lengthened), ulp)
        return np.maximum(_HIGHER * self.intervals(x, 2) if order == 4 else usual, LEAST_ULPS * ulp)

    def state(self) -> dict[str, Any]:
        """The order that has been reached, and the intervals that have been fitted so far."""
        state: dict[str, Any] = {"order": self.order}
        if self._fitted:
            order = max(self._fitted)
            intervals = self._fitted[order]
            state |= {"intervals": intervals, "orders": np.full(len(intervals), order)}
            state["central_intervals"] = self._fitted.get(2, intervals)
        return state

    def restore(self, state: dict[str, Any]) -> None:
        self._resumed = True
        if "intervals" in state and self._given is None:
            self.order = 4 if (state["orders"] == 4).all() else 2
            self._fitted = {2: state.get("central_intervals", state["intervals"])}
            self._fitted[self.order] = state["intervals"]
        if state.get("order") in (2, 4):
            self.order = max(self.order, state["order"])

    def _first(self, x: Array, values: Array, weighing: Weighing) -> Array:
        """Take the scales from the start. One that is in doubt is measured: 1e-9 or 1e9 may be a
        variable's scale or only its place, and a difference of 0 may be only too short."""
        sizes = self._evaluator.sizes.at(x)
        lengths = np.minimum(
            sizes / np.sqrt(np.maximum(np.minimum(sizes, 1.0), _SMALLEST_USUAL)), 1.0
        )
        self._scales = np.array([lengths, np.ones(len(x))])
        entries = self.jacobian(x, values, weighing)
        if self._given is not None or self.complex or self._fitted:
            return entries
        doubtful = (sizes < _SMALLEST_USUAL) | (sizes > _LARGEST_USUAL)
        doubtful |= (self.layout.norms(entries) == 0) & (not self._resumed)
        doubtful &= self._movable
        if not some(doubtful):
            return entries
        self.measure_noise(x, values)
        fitted = self._fit(x, values, doubtful, 2, weighing)
        lengths = fitted.intervals / self._evaluator.precision ** (1 / 3)
        lengths = np.minimum(lengths, sizes / EPS**0.5)
        self._scales[:, doubtful] = np.array([lengths, np.minimum(lengths / sizes, 1)])[:, doubtful]
        return np.where(self.layout.by_column(doubtful), fitted.slopes, entries)

    def _fit(
        self, x: Array, values: Array, wanted: Mask, order: int, weighing: Weighing
    ) -> IntervalSearch:
        intervals, sizes = self.intervals(x, order), self._evaluator.sizes.at(x)
        if self._given is None:
            # Of a slope on a bound only the sign is tested, which a long interval can get wrong.
            on_bound = (x == self._box.lower) | (x == self._box.upper)
            usual = self._evaluator.precision ** (1 / 3) * sizes
            intervals = np.where(on_bound, np.minimum(intervals, usual), intervals)
        search = IntervalSearch(
            self._stencil(x, values),
            order,
            weighing,
            noise=self.noise + np.zeros(len(values)),
            treads=self.treads,
            precision=self._evaluator.precision,
            sizes=sizes,
        )
        search.run(intervals, wanted, given=self._given is not None)
        self.treads, self._searched = search.treads, x
        return search

    def _stencil(self, x: Array, values: Array) -> Stencil:
        return Stencil(self.sample, self.layout, self._box, x, values)

    def _given_or(self, x: Array, usual: Array) -> Array:
        """The user's steps. One that x would absorb gives way to the usual one, as in SciPy."""
        if self._given is None:
            return usual
        steps = self._given.lengths * (np.abs(x) if self._given.relative else 1.0)
        return np.where(x + steps != x, steps, usual)

    def _by_complex_steps(self, x: Array, values: Array) -> Array | None:
        """Im f(x + i·h·eⱼ)/h, which subtracts nothing. None if the function drops the imaginary
        part, or refuses it."""
        steps = _IMAGINARY * self._evaluator.sizes.at(x)
        sample = partial(self.sampler.results, read=_complex)
        try:
            rises = self.layout.rises(sample, x + 0j, values, (x + 1j * steps)[None], self._movable)
        except Stop:
            raise
        except Exception:
            # Libraries refuse in many ways. Any other error comes again with real differences.
            self._abandon_complex_steps()
            return None
        return np.where(np.isfinite(rises[0]), rises[0].imag, np.nan) / self.layout.by_column(steps)

    def _abandon_complex_steps(self) -> None:
        self.complex = False
        self._not_analytic()


def _complex(returned: Any) -> Any:
    values = np.array(returned).ravel()
    if values.dtype.kind != "c":
        raise TypeError("the imaginary part was dropped")
    return values
