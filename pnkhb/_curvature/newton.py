"""Newton's model: a matrix as the metric of a step, damped to keep that step within a radius."""

import math
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Mask, Operator, every, norm, some
from pnkhb._curvature.damping import Damped, damp, free_the_held, reach
from pnkhb._curvature.model import Model, Taken
from pnkhb._curvature.sources import Source
from pnkhb._metrics.matrix.reading import OutOfMemory, WithinMemory
from pnkhb._metrics.matrix.symmetric import Symmetric
from pnkhb._parallel.reducer import Reducer
from pnkhb._problem.box import Box
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._projection.arc import Arc
from pnkhb._projection.matrix.arc import LOOSE, MatrixArc
from pnkhb._projection.matrix.quadratic import Solution
from pnkhb._projection.matrix.solve import CHEAP

_POOR = 0.25
"""The radius shrinks after a step that gains less than this share of the model's promise, as in
Moré's "The Levenberg-Marquardt algorithm: implementation and theory" (1978)."""
_GOOD = 0.75
"""It grows after a step that gains more than this share."""
_DEEPEST_CUT = 0.25
"""After a search that cut the step, the radius keeps at least this share of its length."""
_FADING = 0.7
"""At each step, the stiffening of a variable is raised to this power."""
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


class NewtonModel(Model):
    """Each step minimises the quadratic model over the box. Its matrix H is the `source`'s plus
    λD², with about the least λ that makes H positive definite and keeps ‖D·H⁻¹g‖ within the radius.

    On a Jacobian's matrix this is the Levenberg-Marquardt method.
    """

    def __init__(
        self, source: Source, evaluator: Evaluator, box: Box, options: Options, reducer: Reducer
    ) -> None:
        super().__init__(evaluator, box, options, reducer)
        self.source, self._movable = source, ~box.fixed
        self._hessian: Symmetric | None = None
        self._damped: Damped | None = None
        self._arc: MatrixArc | None = None
        self._earlier: Solution | None = None
        """The projection that gave the last step."""
        self._radius: float | None = None
        self._stiffening: Any = 1.0
        """A factor on D, for the variables that have led to where f has no value."""
        self._shift = self._gained = self._latest_gain = 0.0
        self._taken: tuple[Array, float] | None = None
        """The last step and the rise in slope along it."""
        self.consistent = True
        """The Hessians at the two ends of that step account for the rise."""
        self._out_of_memory = False
        self._insists = False
        """A search has failed, so the next projection is exact, and its step of modest length."""

    @property
    def matrix(self) -> Symmetric | None:
        """That of the latest step, before its damping."""
        return self._hessian

    def arc(self, point: Point, held: Mask, given: Operator | Array | None) -> Arc:
        self._arc, source = None, self.source
        if self._out_of_memory:
            raise OutOfMemory
        hessian, broken, note = source.read(point, held)
        if note is not None:
            self.evaluator.notes[note] = None
        with np.errstate(all="ignore"), WithinMemory():
            cheap, constant = source.dear or hessian.cost < CHEAP, hessian.equals(self._hessian)
            self._check_last_step(hessian)
            choices = [~held] if broken else self._choices(point, held, cheap or constant)
            factorisations = self._factorise(hessian, point, choices, constant)
            assert self._damped is not None
            metric, added = self._damped.metric, self._damped.added
            earlier = self._earlier
            if earlier is not None and earlier.iterate is not None and factorisations:
                earlier = earlier._replace(iterate=None)  # The metric is a new one.
            settled = earlier is not None and earlier.face is not None
            self._arc = MatrixArc(
                point,
                self.box,
                self.reducer,
                metric,
                added,
                tolerance=0.0 if cheap or self._insists else self._tolerance(constant),
                pivots=cheap or settled,
                earlier=earlier,
                options=self.options,
            )
        arc: Arc = self._arc
        arc.iterations += factorisations
        if callable(self.options.projection):
            arc = self._general_arc(point, arc.held, arc.step_metric())
        arc.curvature, arc.matrix_error = "hessian", source.error
        arc.in_region = not source.trusted
        return arc

    def learn(self, taken: Taken) -> None:
        before, after, curvature, *_ = taken
        move = after.x - before.x
        if not self.evaluator.quadratic:
            self._resize(taken, move)
        self._latest_gain = max(before.fun - after.fun, 0.0)
        self._gained += self._latest_gain
        self._out_of_memory = self._arc is not None and self._arc.out_of_memory
        self._earlier = None if self._arc is None else self._arc.solution_at(after.x)
        self._arc, self._insists, self._taken = None, False, (move, curvature)
        self.source.learn(before, after)

    def reset(self) -> bool:
        """Try a fresh matrix, and then an exact projection of a step within the usual reach."""
        arc, damped = self._arc, self._damped
        if self.source.renew():
            return True
        if arc is None or damped is None or self._insists:
            return False
        self._insists, self._out_of_memory = True, arc.out_of_memory
        with np.errstate(all="ignore"):
            usual = reach(arc.point, damped.scale, damped.rest)
        if self.evaluator.quadratic or not self._length() > usual:
            return arc.residual > 0
        self._radius = usual
        return True

    def release(self) -> None:
        """Free the matrix and its factors while another model makes the steps."""
        self.source.release()
        self._hessian = self._damped = self._arc = self._earlier = self._taken = None
        self._gained, self._insists, self._radius = 0.0, False, None

    def state(self, *, final: bool) -> dict[str, Any]:
        return {"hessian_shift": self._shift}

    def restore(self, state: dict[str, Any]) -> None:
        """The radius is found afresh."""
        shift = state.get("hessian_shift", 0.0)
        self._shift = float(shift) if np.ndim(shift) == 0 and 0 < shift < math.inf else 0.0

    @np.errstate(all="ignore")
    def _resize(self, taken: Taken, move: Array) -> None:
        """Set the radius by how much of the full step was taken, and of its promise kept."""
        assert self._hessian is not None
        assert self._radius is not None
        assert self._damped is not None
        before, after, curvature, step_size, walled = taken
        slope, gain = float(before.gradient.dot(move)), before.fun - after.fun
        promised = -slope - self._hessian.curvature(move) / 2
        if abs(gain) <= self.evaluator.resolution(before):
            gain = -slope - curvature / 2  # The slopes tell what f cannot.
        self._stiffening **= _FADING
        if walled:
            # A shorter step would run into the same wall, so those that moved most are held back.
            shares = np.abs(move) / self.evaluator.sizes.at(before.x)
            self._stiffening *= (2 / min(step_size, 1.0)) ** ((shares / shares.max()) ** 4)
            self._radius = self._length()
        elif not self._damped.shift and self.source.trusted:
            self._radius = math.inf
        elif step_size < 1:
            self._radius = self._length() * max(step_size, _DEEPEST_CUT)
        elif step_size > 1:
            self._radius = max(self._radius, self._length() * step_size)
        elif gain < _POOR * promised:
            self._radius = self._length() / 2
        elif gain > _GOOD * promised:
            self._radius = 2 * self._length()

    def _length(self) -> float:
        """‖Dd‖ for the latest step, before its projection."""
        assert self._damped is not None
        assert self._arc is not None
        return self._damped.length or norm(self._damped.scale * self._arc.direction)

    def _check_last_step(self, hessian: Symmetric) -> None:
        """A true Hessian misses the curvature along a step by no more than it changes there."""
        if self._taken is not None and self._hessian is not None and not self.source.dear:
            (move, rise), self._taken = self._taken, None
            first, last = self._hessian.curvature(move), hessian.curvature(move)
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
        if not some(held & self._movable):
            return [rest]
        exact = earlier is not None and earlier.face is not None
        if exact and not (affordable or self._released(point, rest)):
            return [rest]
        return [self._movable, rest]

    def _factorise(
        self, hessian: Symmetric, point: Point, choices: list[Mask], constant: bool
    ) -> int:
        """Make the metric, unless the last one serves. Returns the factorisations spent."""
        kept, self._damped, self._hessian = self._damped, None, hessian
        same = constant and kept is not None and every(kept.metric.free == choices[0])
        same = same and self._radius == math.inf
        if same and kept is not None and not kept.added.any() and kept.metric.root is None:
            self._damped = kept
            return 0
        del kept
        scale = self.source.scale(hessian, point) * self._stiffening
        if self._radius is None:
            self._radius = self.source.first_radius(point, scale, choices[-1])
        place = hessian, point, choices, scale, self._radius, self._shift
        made = damp(*place, check_time=self.evaluator.check_time)
        if made.metric.free is not choices[0] and self._released(point, choices[-1]) > _RETREAT:
            made = free_the_held(hessian, point, made, choices[0])
        made.metric.check_time = self.evaluator.check_time
        self._damped, self._shift, self._radius = made, made.shift or self._shift, made.radius
        return made.factorisations

    def _released(self, point: Point, rest: Mask) -> int:
        """How many variables the gradient is about to lift off their bounds."""
        on_bound = (point.x == self.box.lower) | (point.x == self.box.upper)
        return int(np.count_nonzero(on_bound & rest))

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
