"""A diagonal for the metric from each variable's own curvature, for variables in unlike units.

The diagonal that the pairs learn comes from the steps, and so never learns of a variable that the
steps do not move. This one is measured.
"""

import math

import numpy as np

from pnkhb._arrays import Array, Mask
from pnkhb._curvature.policy import Policy
from pnkhb._curvature.preconditioner import Preconditioner
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._problem.remainder import Remainder, survey_axes

_UNEVEN = 1e6
"""The metric is kept while the curvatures are within this factor of each other in it."""
_FIRST_REVIEW, _UNEVEN_SIZES = 3, 1e4
"""A run that lasts this many steps is reviewed if its variables' sizes differ by this factor."""
_SCATTER = 1.5
"""A deviation of the sizes, in decades. Uniform or normal random numbers have 0.4 to 0.5."""
_SPARE_STEPS, _REVIEW_GROWTH, _MOST_REVIEWED = 60, 3, 400
"""Any run is reviewed after twice as many steps as it has variables, plus the first of these, and
then at ever longer intervals. With more variables than the last, slow is no sign of trouble."""


class ScaledPolicy(Policy):
    """The usual choice of models, with the measured diagonal in the place of a user's `precond`."""

    def __init__(
        self, inverse: Array, objective: Objective, box: Box, options: Options, reducer: Reducer
    ) -> None:
        super().__init__(objective, box, options, reducer)
        self._preconditioner = _Measured(inverse)


class _Measured(Preconditioner):
    def __init__(self, inverse: Array) -> None:
        self._inverse = inverse

    def at(self, point: Point, held: Mask) -> Array:
        return self._inverse

    def is_blind(self) -> bool:
        return False


class Scaling:
    """Decides when the curvatures are measured, and whether they call for a new metric."""

    def __init__(self, objective: Objective, box: Box, options: Options, reducer: Reducer) -> None:
        self._objective, self._reducer = objective, reducer
        self.box = box
        """The box of the steps, which may be narrower than the user's."""
        chosen = options.preset == "paper" or options.precond or options.shift
        chosen = chosen or "curvature" in options.own_parts
        self.allowed = options.diagonal and not chosen
        self._options = options
        self._inverse: Array | None = None
        # A slow run that has the Hessian as a matrix factorises it, which needs no scaling.
        self.due = _FIRST_REVIEW if self.allowed and not objective.has_matrix else -1
        """The step after which `review` is next to be called."""

    def review(self, point: Point) -> Policy | None:
        """A new start for the metric of a slow run, if its scaling is the cause."""
        count, reducer = int(self._reducer.sum(len(point.x))), self._reducer
        first = self.due == _FIRST_REVIEW
        self.due = 2 * count + _SPARE_STEPS if first else _REVIEW_GROWTH * self.due
        if not (self._has_unlike_sizes(point, count) if first else count <= _MOST_REVIEWED):
            return None
        return self.renew(survey_axes(self._objective, point, self.box, reducer))

    @np.errstate(all="ignore")
    def renew(self, remainder: Remainder) -> Policy | None:
        """A new start for the metric, if these curvatures are far from its present diagonal."""
        present, distances = self._inverse, remainder.distances
        # Where little curvature shows, the step is to go as far as was seen to be downhill.
        inverse = np.where(
            remainder.curvatures > 0, 1 / remainder.curvatures, distances / np.abs(remainder.slopes)
        )
        seen = (inverse > 0) & (inverse < np.inf)
        if self._spread((inverse if present is None else inverse / present)[seen]) < _UNEVEN:
            return None
        # A variable on its bound shows nothing, and is taken to be typical for its size.
        squares = remainder.sizes**2
        total, count = self._reducer.sum((np.log(inverse / squares)[seen].sum(), seen.sum()))
        guess = squares * np.exp(total / count) if present is None else present
        self._inverse = np.where(seen, inverse, guess).clip(1e-250, 1e250)
        return self.policy()

    def policy(self) -> Policy:
        """A new policy, with the measured diagonal if there is one."""
        if self._inverse is None:
            return Policy(self._objective, self.box, self._options, self._reducer)
        return ScaledPolicy(self._inverse, self._objective, self.box, self._options, self._reducer)

    def _has_unlike_sizes(self, point: Point, count: int) -> bool:
        """Among many sizes a few are tiny by chance, so their scatter must be wide too."""
        sizes = self._objective.sizes.at(point.x)
        if self._spread(sizes) < _UNEVEN_SIZES:
            return False
        if count <= _MOST_REVIEWED:
            return True
        decades = np.log10(sizes, out=sizes)
        total, squares = self._reducer.sum((decades.sum(), decades @ decades))
        return bool(squares / count - (total / count) ** 2 > _SCATTER**2)

    def _spread(self, values: Array) -> float:
        high, low = self._reducer.max((values.max(initial=0.0), -values.min(initial=math.inf)))
        return float(high) / -float(low) if low else math.inf
