"""A Hessian matrix as the metric of a step."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Face, Mask, Operator
from pnkhb._curvature.model import Model
from pnkhb._curvature.shift import Shifted, free_the_held, is_within_reach, make_definite
from pnkhb._metrics.matrix.reading import (
    NotAMatrix,
    OutOfMemory,
    Reader,
    Reading,
    stored_entries,
    within_memory,
)
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.objective import Objective, Point
from pnkhb._problem.options import Options
from pnkhb._projection.arc import Arc
from pnkhb._projection.matrix.arc import LOOSE, MatrixArc
from pnkhb._projection.matrix.quadratic import Solution
from pnkhb._projection.matrix.solve import CHEAP

_ONWARD = 0.1
"""The error of later projections on a quadratic, where the interior-point method just goes on."""
_FORCING = 3.0
"""Elsewhere the error is this times the step's share of the whole path. Against 1, it saves 6% of
the factorisations on `phase-field`."""
_TIGHT = 1e-2
"""Below this error, the exact answer costs little more, and it lands on the bounds."""
_RETREAT = 10
"""More variables than this leaving their bounds at once are taken for a contact line in retreat.
Freeing the rest then saves a third of the factorisations on `composite` with a free boundary."""
_MISMATCH = 0.1
"""A Hessian that is off by less than this share still gains a digit a step."""

Source = Callable[[Point, Mask], Any]
"""Gives the symmetric n × n Hessian, dense or sparse, at a point where some variables are held."""


class HessianModel(Model):
    """Each step minimises Newton's model over the box, with a shift if that is not convex.

    The matrix is the user's `hess`, or else comes from `source`, which is called once for each
    point, counts its own evaluations, and may raise `Unusable`.
    """

    def __init__(
        self,
        objective: Objective,
        box: Box,
        options: Options,
        reducer: Reducer,
        source: Source | None = None,
    ) -> None:
        super().__init__(objective, box, options, reducer)
        self._source = source or self.call_hess
        self._reader = Reader(len(box.lower))
        self._movable = ~box.fixed
        self._given: tuple[Point, Any] | None = None
        self._reading: tuple[Point, Reading] | None = None
        self._hessian: Symmetric | None = None
        self._shifted: Shifted | None = None
        self._arc: MatrixArc | None = None
        self._earlier: Solution | None = None
        """The projection that gave the last step."""
        self._shift = self._gained = self._latest_gain = 0.0
        self._taken: tuple[Array, float] | None = None
        """The last step and the rise in slope along it."""
        self.consistent = True
        """The Hessians at the two ends of that step account for the rise."""
        self._out_of_memory = False
        self._insists = self._damped = False
        """A search has failed, so the next projection is exact, and its step of modest length."""

    def entries(self, point: Point, held: Mask) -> int:
        """How many numbers the matrix holds. It costs one call, which `read` then reuses."""
        if self._given is None or self._given[0] is not point:
            self.objective.check_time()
            self._given = point, self._source(point, held)
        return stored_entries(self._given[1], len(point.x))

    def read(self, point: Point, held: Mask) -> Reading:
        if self._reading is None or self._reading[0] is not point:
            self.entries(point, held)
            assert self._given is not None
            given, self._given = self._given[1], None
            with within_memory():
                self._reading = point, self._reader.read(given, held)
        return self._reading[1]

    def arc(self, point: Point, held: Mask, given: Operator | Array | None) -> Arc:
        self._arc = None
        if self._out_of_memory:
            raise OutOfMemory
        hessian, broken, note = self.read(point, held)
        if note is not None:
            self.objective.notes[note] = None
        with np.errstate(all="ignore"), within_memory():
            cheap, constant = hessian.cost < CHEAP, hessian.equals(self._hessian)
            self._check_last_step(hessian)
            choices = [~held] if broken else self._choices(point, held, cheap or constant)
            factorisations = self._factorise(hessian, point, choices, constant)
            assert self._shifted is not None
            metric, added = self._shifted.metric, self._shifted.added
            earlier = self._earlier
            if earlier is not None and factorisations:
                earlier = earlier._replace(iterate=None)  # The metric is a new one.
            settled = earlier is not None and earlier.face is not None
            self._arc = MatrixArc(
                point,
                self.box,
                self.reducer,
                metric,
                added,
                tolerance=0.0 if cheap or self._insists else self._tolerance(constant),
                face=self._pressed(point, metric.free) if cheap or settled else None,
                earlier=earlier,
                options=self.options,
            )
        self._arc.iterations += factorisations
        if callable(self.options.projection):
            arc = self._general_arc(point, self._arc.held, self._arc.step_metric())
            arc.curvature = "hessian"
            return arc
        return self._arc

    def learn(self, before: Point, after: Point, curvature: float) -> None:
        self._latest_gain = max(before.fun - after.fun, 0.0)
        self._gained += self._latest_gain
        self._out_of_memory = self._arc is not None and self._arc.out_of_memory
        self._earlier = None if self._arc is None else self._arc.solution_at(after.x)
        self._arc, self._insists, self._damped = None, False, False
        self._taken = after.x - before.x, curvature

    def reset(self) -> bool:
        arc = self._arc
        if arc is None or self._insists:
            return False
        self._insists, self._damped = True, not is_within_reach(arc.direction, arc.point.x)
        self._out_of_memory = arc.out_of_memory
        return self._damped or arc.residual > 0

    def release(self) -> None:
        """Free the matrix and its factors while another model makes the steps."""
        self._given = self._reading = self._hessian = self._shifted = None
        self._arc = self._earlier = self._taken = None
        self._gained, self._insists, self._damped = 0.0, False, False

    def state(self, *, final: bool) -> dict[str, Any]:
        return {"hessian_shift": self._shift}

    def restore(self, state: dict[str, Any]) -> None:
        shift = state.get("hessian_shift", 0.0)
        self._shift = float(shift) if np.ndim(shift) == 0 and 0 < shift < math.inf else 0.0

    def call_hess(self, point: Point, held: Mask) -> Any:
        given = self.objective.hessian_matrix(point)
        if not stored_entries(given, len(point.x)):
            raise NotAMatrix(
                'curvature="hessian" needs hess to return a dense array or a sparse matrix, '
                f"not {type(given).__name__}"
            )
        self.objective.budget.nhev += 1
        return given

    def _check_last_step(self, hessian: Symmetric) -> None:
        """A true Hessian misses the curvature along a step by no more than it changes there."""
        if self._taken is not None and self._hessian is not None:
            (move, rise), self._taken = self._taken, None
            first, last = move @ (self._hessian.matrix @ move), move @ (hessian.matrix @ move)
            self.consistent = bool(abs(rise - first) <= abs(last - first) + _MISMATCH * abs(first))

    def _choices(self, point: Point, held: Mask, affordable: bool) -> list[Mask]:
        """The sets of free variables to try, of which the first that needs no shift serves.

        Holding a variable on its bound would let a contact line retreat by only one cell a step,
        so all are free if the Hessian allows. Once the bounds have settled, though, holding them
        lets one factorisation both prove the metric definite and solve on the face.
        """
        options, earlier, rest = self.options, self._earlier, ~held
        if options.active_set != "augmented" or options.projection == "euclidean":
            return [rest]
        if not (held & self._movable).any():
            return [rest]
        exact = earlier is not None and earlier.face is not None
        if exact and not (affordable or self._released(point, rest)):
            return [rest]
        return [self._movable, rest]

    def _factorise(
        self, hessian: Symmetric, point: Point, choices: list[Mask], constant: bool
    ) -> int:
        """Make the metric, unless the last one serves. Returns the factorisations spent."""
        kept, self._shifted, self._hessian = self._shifted, None, hessian
        same = constant and kept is not None and np.array_equal(kept.metric.free, choices[0])
        if same and kept is not None and not (kept.added.any() or self._damped):
            self._shifted = kept
            return 0
        del kept
        made = make_definite(hessian, point, choices, self._shift, damped=self._damped)
        if made.metric.free is not choices[0] and self._released(point, choices[-1]) > _RETREAT:
            made = free_the_held(hessian, point, made, choices[0])
        made.metric.check_time = self.objective.check_time
        self._shifted, self._shift = made, made.shift or self._shift
        return made.factorisations

    def _released(self, point: Point, rest: Mask) -> int:
        """How many variables the gradient is about to lift off their bounds."""
        on_bound = (point.x == self.box.lower) | (point.x == self.box.upper)
        return int(np.count_nonzero(on_bound & rest))

    def _pressed(self, point: Point, free: Mask) -> Face:
        """The bounds against which the gradient presses."""
        below = (point.x == self.box.lower) & (point.gradient > 0)
        above = (point.x == self.box.upper) & (point.gradient < 0)
        return (above.view(np.int8) - below.view(np.int8)) * free

    def _tolerance(self, constant: bool) -> float:
        """The error shrinks with the length of the steps, which keeps convergence quadratic.

        On a quadratic, the last projection's error is all that stands between x and the answer.
        """
        if not self._gained or self._earlier is None:
            return LOOSE
        shortening = math.sqrt(self._latest_gain / self._gained)
        if constant:
            return _ONWARD if shortening * self._earlier.error > _ONWARD * _TIGHT else 0.0
        return min(LOOSE, _FORCING * shortening) if shortening > _TIGHT else 0.0
