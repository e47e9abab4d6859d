"""The looks at a run that is slow: for unlike units, for an ill-conditioned Hessian, and for a
curved valley."""

import numpy as np

from pnkhb._curvature.dense import FEW, DenseNewton
from pnkhb._run import Run
from pnkhb._search.trials import Outcome
from pnkhb._stopping.look import firmly_held
from pnkhb._stopping.partial import measure_diagonal
from pnkhb._stopping.second_order import ALWAYS_WHOLE, adopt, rescale, take_look
from pnkhb._stopping.valley import Valley

_EARLY, _SCATTER = 3, 1.5
"""After this many steps, a run is looked at if its variables' sizes deviate by this many decades.
Uniform or normal random numbers have 0.4 to 0.5. It saves a sixth of the evaluations on the
problems of tests/pnkhb/test_any_units.py."""
_CRAWL_A_VARIABLE, _CRAWL = 2, 45
"""The pairs crawl if they take this many steps for each free variable, and this many more. Set on
NIST's regressions, where 20 in place of 45 saves a sixth of the evaluations, but Newton's steps
then begin so far out that up to three more runs end in another minimum."""
_VALLEY = 20
"""Any method crawls if it takes this many steps for each free variable, and twice as many more."""


class Review:
    def __init__(self, run: Run) -> None:
        self._run, self._count = run, int(run.reducer.sum(len(run.point.x)))
        self._valley = Valley(run)
        # A run that has the Hessian as a matrix factorises that when it is slow.
        self._watches_pairs = run.may_rescale and not run.objective.has_matrix

    def __call__(self) -> Outcome | None:
        """Change the metric if that is due. Returns the outcome of a step, if it took one."""
        run = self._run
        count = self._count - run.stationarity.held_count
        few = 0 < count <= FEW
        in_valley = few and run.age >= _VALLEY * (count + 2) and run.may_use_newton
        if in_valley and (outcome := self._valley.follow()) is not None:
            return outcome
        if not self._watches_pairs or isinstance(run.curvature, DenseNewton):
            return None
        crawls = few and run.age > _CRAWL_A_VARIABLE * count + _CRAWL
        if crawls or (run.age == _EARLY and self._has_unlike_sizes()):
            self._watches_pairs = not crawls
            if (refined := run.objective.leave_forward_differences(run.point)) is not None:
                run.move_to(refined)
            if crawls or count <= ALWAYS_WHOLE:
                adopt(run, take_look(run, 0.0, thorough=True))
            else:
                rescale(run, measure_diagonal(run, ~firmly_held(run))[0])
        return None

    def _has_unlike_sizes(self) -> bool:
        decades = np.log10(self._run.objective.sizes.at(self._run.point.x))
        total, squares = self._run.reducer.sum((decades.sum(), decades @ decades))
        return bool(squares / self._count - (total / self._count) ** 2 > _SCATTER**2)
