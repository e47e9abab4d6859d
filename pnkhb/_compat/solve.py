"""One run of our solver, in the place of SciPy's `_minimize_lbfgsb`."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg import norm
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult
from scipy.optimize._optimize import _call_callback_maybe_halt

from pnkhb._arrays import Array
from pnkhb._compat.call import DEFAULTS, Call, by_name
from pnkhb._compat.stopping import Gains, judge
from pnkhb._loop import iterate
from pnkhb._output.reporter import Reporter
from pnkhb._parallel.reducer import SERIAL, largest
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point
from pnkhb._run import Run
from pnkhb._status import Status, Stop

_MESSAGES = {
    Status.CONVERGED: "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL",
    Status.FTOL: "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH",
    Status.MAXITER: "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT",
    Status.MAXFEV: "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT",
    Status.CALLBACK: "STOP: CALLBACK REQUESTED HALT",
}
_ABNORMAL = "ABNORMAL: "
_MORE_PAIRS = 20
"""We keep this many pairs, unless `maxcor` asks for fewer than its default. They save 5% of the
evaluations in the longer runs of scikit-learn's tests. Thirty save 1% more, but more often make the
compact form too ill conditioned to use."""
_SMALL = 10_000
"""We do so up to this size, at which they take under 4 MB."""
_ENDLESS = 2**31
"""Stands for a count that was given as infinity."""
_DOUBLINGS = 20
"""The trials of a step out of a start where f is not finite, as many as in L-BFGS-B's search."""


def solve(*args: Any, **given: Any) -> OptimizeResult:
    """It takes the arguments of the installed SciPy's `_minimize_lbfgsb`."""
    call = Call(by_name(args, given))
    box, size = call.box, len(call.start)
    pairs = int(min(max(call.maxcor, 1), _ENDLESS))
    rank = max(pairs, _MORE_PAIRS) if pairs >= DEFAULTS["maxcor"] and size <= _SMALL else pairs
    options = _options(rank, math.ceil(min(call.maxls, _ENDLESS)))
    evaluator = _Evaluator(call, options)
    first = _evaluate(call.start, evaluator, call)
    if (error := call.error()) is not None:
        return _unmoved(call, first, Status.STALLED, f"ERROR: {error}")
    start = first if _is_finite(first) else _finite_start(first, evaluator, call)
    if start is None:
        return _unmoved(call, first, Status.NOT_FINITE, None)
    evaluator.remember(start)
    reporter = _Callback(call.callback)
    run = Run(start, evaluator, options, reporter, watcher=partial(Gains, call))
    if np.isfinite(box.packed[0]).any() or np.isfinite(box.packed[1]).any():
        # Our first step is 1 long. With bounds, L-BFGS-B's is no longer than the gradient.
        slopes = start.gradient[~run.stationarity.held]
        run.search.step_size = min(float(norm(slopes, check_finite=False)), 1.0) or 1.0
    try:
        status = iterate(run, partial(judge, gtol=call.gtol)).status
    except Stop as stop:
        status = stop.status
    optimality, state = run.stationarity.optimality, run.state(final=True)
    inverse = LbfgsInvHessProduct(
        *(np.asarray(state[k][-pairs:], float) for k in ("steps", "changes"))
    )
    message = _MESSAGES.get(status, _ABNORMAL)
    return _result(call, run.point, reporter.count, inverse, message, status, optimality)


@lru_cache(maxsize=16)
def _options(rank: int, maxls: int) -> Options:
    # A learnt diagonal would take the steps out of the span of the gradients, and so lose the
    # answer of least norm. The judge holds the tolerances and the limits.
    return Options(diagonal=False, hess_sparsity=False, adapts=False, rank=rank, maxls=maxls)


class _Evaluator(Evaluator):
    """The calls and the differences are SciPy's own, since callers count on their points."""

    def __init__(self, call: Call, options: Options) -> None:
        self._given = given = call.functions
        super().__init__(given.value, (), given.gradient, None, None, call.box, options, SERIAL)
        self.costly_gradient = given.differenced

    def remember_value(self, x: Array, value: float) -> None:
        """L-BFGS-B returns its latest point, and not its lowest."""

    def refine(self, point: Point) -> Point | None:
        """The bias of forward differences can fail a search. Central ones may save the run."""
        if not self._given.make_central(point.x) or (again := self.at(point.x)) is None:
            return None
        self.replace_infinite_slopes(again.x, again.gradient)
        return again if self.has_slopes(again) else None


class _Callback(Reporter):
    """Keeps no history. SciPy has already wrapped the callback to take a result."""

    def __init__(self, callback: Any) -> None:
        self._callback, self.count = callback, 0

    def searched(self, *_: Any) -> None:
        """L-BFGS-B tells nothing of a search."""

    def reached(self, *_: Any) -> None:
        """A step is told of in `call_back`, and the start not at all."""

    def call_back(self, point: Point, *_: Any) -> None:
        self.count += 1
        if self._callback is not None:
            latest = OptimizeResult(x=point.x.copy(), fun=np.float64(point.fun))
            if _call_callback_maybe_halt(self._callback, latest):
                raise Stop(Status.CALLBACK)


def _evaluate(x: Array, evaluator: Evaluator, call: Call) -> Point:
    value = evaluator.value(x)
    if value == math.inf:
        # The result tells NaN from infinity, as the evaluator does not.
        value = float(np.real(call.functions.latest))
        value = value if not math.isfinite(value) else math.nan
        if evaluator.costly_gradient:
            return Point(x, value, np.full(len(x), np.nan))
    point = evaluator.point(x, value)
    evaluator.replace_infinite_slopes(x, point.gradient)
    return point


def _is_finite(point: Point) -> bool:
    return math.isfinite(point.fun + largest(point.gradient) + largest(point.x))


def _finite_start(first: Point, evaluator: Evaluator, call: Call) -> Point | None:
    """Where f is not finite but the gradient is, L-BFGS-B follows the gradient until f is."""
    slope = largest(call.box.residual(first.x, first.gradient))
    if not (max(call.gtol, 0.0) < slope < math.inf and evaluator.has_slopes(first)):
        return None
    direction = first.gradient / largest(first.gradient)
    for trial in range(_DOUBLINGS):
        point = _evaluate(call.box.clip(first.x - 2.0**trial * direction), evaluator, call)
        if _is_finite(point):
            return point
    return None


def _unmoved(call: Call, first: Point, status: Status, message: str | None) -> OptimizeResult:
    """The result of a run that could not start."""
    with np.errstate(invalid="ignore"):
        optimality = largest(call.box.residual(first.x, first.gradient))
    if message is None:
        # L-BFGS-B tests the gradient alone, and callers that return (inf, 0) expect its success.
        passes = optimality <= call.gtol and np.isfinite(first.gradient).all()
        message = _MESSAGES[Status.CONVERGED] if passes else _ABNORMAL
    none = np.empty((0, len(first.x)))
    return _result(call, first, 0, LbfgsInvHessProduct(none, none), message, status, optimality)


def _result(
    call: Call,
    point: Point,
    steps: int,
    inverse: LbfgsInvHessProduct,
    message: str,
    status: Status,
    optimality: float,
) -> OptimizeResult:
    success = message.startswith("CONVERGENCE")
    if status in (Status.MAXITER, Status.MAXFEV) and optimality <= call.gtol:
        status = Status.CONVERGED  # L-BFGS-B reports the limit, although the point passes.
    return OptimizeResult(
        fun=np.float64(point.fun),
        jac=point.gradient,
        nfev=call.functions.nfev,
        njev=call.functions.njev,
        nit=steps,
        status=0 if success else 2 if call.spent(steps) is None else 1,
        message=message,
        x=point.x,
        success=success,
        hess_inv=inverse,
        pnkhb_status=status,
        optimality=optimality,
    )
